"""The noise budget: the rms jitter of the bunches that each source of noise or ripple causes."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .....blocks.core import checks
from .....blocks.core.arrays import Complex, Real
from ....display.activity import shows_progress
from ....display.tables import quantity
from ....machine.machine import Machine
from ....machine.noise.inputs import machine_inputs
from ....machine.noise.sources import Band, Noise, Source, checked_band, checked_sources
from ....machine.ring import Ring
from ...stationary.equilibrium import equilibrium
from ..bunch.models import SELF_CONSISTENT
from ..coupling import with_test_beam
from ..modes.modes import modes
from ..modes.result import Modes
from .grid import MOST_POINTS, TINY, first_grid, refined
from .response import BeamResponse

if TYPE_CHECKING:
    import xarray as xr

_QUANTITIES = {"arrival_time": ("s", "s²/Hz"), "energy": ("1", "1/Hz")}
_POINTS_A_DECADE = 60
"""The result has at least these, so that a smooth gain may be taken as its mean over each step."""
_BESIDE_A_LINE = 1e-9
"""A line has a point so far below it, as a share of its frequency, at which the cumulative sum steps."""
_MOST_RESONANCES = 12
"""So many of the least damped roots of each mode get points of their own. Halving finds the others."""
_WARNING_SHARE = 0.1
"""A share of a variance. What may be wrong or missing by more gets a warning."""


class NoBudget(ValueError):
    """The machine is not known to be stable, or its jitter has no finite value."""


@shows_progress
def noise_budget(
    machine: Machine, sources: Mapping[str, Noise], band: Band = None, *, model: str | None = None
) -> "xr.Dataset":
    """The rms jitter of the bunches' arrival time and energy, from each source of noise.

    A source of the one-sided density S(f) gives σ² = ∫ |H(f)|² S(f) df, where H is the transfer function from
    its input to a bunch's centroid with all loops closed. The grid is refined until σ is right to 0.2%. For a
    flat S of the reference's phase and a short bunch in one ideal RF, σ = √(S ω_s²/8γ) / ω_rf.

    Any fill is solved as it is, with the bunches and the loops of `modes`. Where bunches differ, σ² is the
    mean over their charge. The sources are independent, but for lines of one frequency.

    Parameters
    ----------
    machine
        It must be stable by `modes`.
    sources
        For each noisy input of `machine.diagram` by name, a `Spectrum`, a `SpectralLine` or a list of them,
        in the input's unit. Such inputs are `reference_phase` in rad at the RF frequency and, for a station
        `main`, `main_pickup_phase` and `main_generator_phase` in rad, `main_pickup_amplitude` and
        `main_generator_amplitude` as ratios, and `main_detuning` in Hz.
    band
        (lowest, highest) in Hz. By default all that the sources hold.
    model
        The bunch, as in `modes`: "fokker_planck", "vlasov", "mode_coupling" or "rigid".

    Returns
    -------
    xarray.Dataset
        By `source`, the rms `arrival_time` in s against a perfect clock, and the rms relative `energy`. For
        each of the two names there are also `total_<name>`, of all sources; `<name>_density` by (source,
        frequency), in s²/Hz and 1/Hz, without the lines; `cumulative_<name>` by (source, frequency), the rms
        up to each frequency, with the lines; and `cumulative_total_<name>` by frequency.
        `attrs["integration_error"]` is the most by which the grid's last halving changed an rms, as a share.

    Raises
    ------
    NoBudget
        If `modes` calls the machine unstable, marginal or undecided, or the integral does not converge.

    Examples
    --------
    >>> from ringloop.systems import Spectrum, petra4
    >>> reference = Spectrum.from_dbc([10, 1e3, 1e5], [-90, -125, -150])
    >>> budget = noise_budget(petra4(comb_gain=8), {"reference_phase": reference}, (10, 1e5))
    >>> bool(10e-15 < budget.total_arrival_time < 100e-15)
    True
    """
    checks.instance("noise_budget", "machine", machine, Machine)
    if model is not None:
        checks.one_of("noise_budget", "model", model, SELF_CONSISTENT)
    listed = checked_sources("noise_budget", sources, band, machine)
    return budget_with_modes(machine, listed, checked_band("noise_budget", band), modes(machine, model))


def budget_with_modes(
    machine: Machine, sources: Sequence[Source], band: tuple[float, float], beam: Modes
) -> "xr.Dataset":
    """`noise_budget` for `checked_sources` and a `checked_band`, where the modes of the `beam` are known."""
    if not beam.stable:
        raise NoBudget(
            f"noise_budget: the machine is {beam.verdict} ({beam.reason}), so it has no budget. "
            "Make it stable first: see check(), modes() and tune()."
        )
    machine = with_test_beam(machine)
    inputs, rate = machine_inputs(machine), -float(beam.fastest.growth_rate)
    # Near the threshold a resonance's power hangs on a small difference of rates, and needs the finer basis.
    level = 2 if machine.fill.is_uniform or rate < beam.damping_rate / 4 else 1
    entries, highest = [inputs[source.name] for source in sources], max(source.highest for source in sources)
    response = BeamResponse(equilibrium(machine), beam.model, level, entries, highest)

    def gains(frequency: Real) -> Real:
        times = response.mean_squares(frequency)
        return np.hstack([times, times * _energy_for_time(machine.ring, frequency)[:, None]])

    def variances(edges: Real) -> Real:
        return np.tile(np.transpose([source.variances(edges) for source in sources]), 2)

    lines = np.unique([line.frequency for source in sources for line in source.lines])
    ends = [end for source in sources if source.spectra for end in (source.low, source.high)]
    frequency, error = _output_frequencies(sources, lines, band), 0.0
    gain = np.zeros((frequency.size, 2 * len(sources)))
    if ends:
        grid, found, error = refined(gains, variances, _resonant_grid(response, beam, ends))
        if not math.isfinite(error):
            raise NoBudget(
                "noise_budget: the integral does not converge, since a resonance in the band is hardly "
                "damped, or the band holds too many. Damp the beam, or give a narrower band."
            )
        frequency = np.union1d(frequency, grid)
        gain = _interpolated(grid, found, frequency)

    density = gain * np.tile(np.transpose([source.density(frequency) for source in sources]), 2)
    steps = np.vstack([0 * gain[:1], (gain[:-1] + gain[1:]) / 2 * variances(frequency)])
    steps = steps.reshape(frequency.size, 2, -1)
    total = steps.sum(axis=2)
    for line in lines:
        each, together = _line_variances(response, sources, line)
        scales, at = np.array([1, _energy_for_time(machine.ring, line)]), np.searchsorted(frequency, line)
        steps[at] += np.outer(scales, each)
        total[at] += scales * together
    _warn_if_uncertain(machine, sources, band, beam, (frequency, gain, steps[:, 0].sum(axis=0)))
    attributes = {"model": beam.model, "band": frequency[[0, -1]], "integration_error": error / 2}
    return _dataset(sources, frequency, density.reshape(steps.shape), steps, total).assign_attrs(attributes)


def _energy_for_time(ring: Ring, frequency: Real) -> Real:
    """|δ/τ|² in 1/s²: a centroid moves by η T0 δ in a turn."""
    period = ring.revolution_period
    return (2 * np.sin(np.pi * frequency * period) / (ring.energy_slip * period)) ** 2


def _output_frequencies(sources: Sequence[Source], lines: Real, band: tuple[float, float]) -> Real:
    """The frequencies that every result has: the sources' rows and lines, and a log grid."""
    parts = [lines, lines * (1 - _BESIDE_A_LINE), np.array([end for end in band if 0 < end < math.inf])]
    parts += [spectrum.frequency.clip(s.low, s.high) for s in sources for spectrum in s.spectra]
    if not (points := np.concatenate(parts)).size:
        raise ValueError("noise_budget: no source has anything in the band. Give a band that holds them.")
    low, high = points.min(), points.max()
    ladder = np.geomspace(low, high, math.ceil(_POINTS_A_DECADE * math.log10(high / low)) + 1)
    return np.union1d(points, ladder[1:-1])


def _resonant_grid(response: BeamResponse, beam: Modes, ends: Sequence[float]) -> Real:
    """The first grid, with the roots of the beam and the peaks of the loops at every line that shows them."""
    train, f0 = response.train, response.machine.ring.revolution_frequency
    first, last = math.floor(min(ends) / f0), math.ceil(max(ends) / f0)
    if last - first > MOST_POINTS / 200:
        raise ValueError(
            f"noise_budget: the band holds {last - first} revolution lines, each with its resonances. Give a "
            f"band of at most {quantity(MOST_POINTS / 200 * f0, 'Hz', 2)}."
        )
    lines = np.arange(first, last + 1)
    lines = np.union1d(lines, -lines)
    # A root that has hardly left a bunch's own pole is not listed, so the dipole's pole counts at every line.
    poles, shown = [train.kinds[0].dipole], [lines * f0]
    for harmonic in np.unique(lines % train.coupling.slots):
        roots = beam.roots[beam.root_mode % train.coupling.slots == harmonic][:_MOST_RESONANCES]
        poles += list(roots)
        shown += [lines[lines % train.coupling.slots == harmonic] * f0] * roots.size
    # In an uneven fill every root shows at every line of its sector, which matters for the least damped.
    for mode, root in list(zip(beam.root_mode, beam.roots, strict=True))[:_MOST_RESONANCES]:
        poles.append(root)
        shown.append(lines[(mode - lines) % train.repeats == 0] * f0)
    for line, pole in zip(response.poles.lines, response.poles.s, strict=True):
        poles.append(pole)
        shown.append(lines[(line - lines) % train.coupling.slots == 0] * f0)
    return first_grid(ends, f0, np.array(poles, complex), shown)


def _interpolated(grid: Real, gain: Real, frequency: Real) -> Real:
    """The gains between the points of `grid`, smooth on log-log axes and with no peak of their own."""
    from scipy.interpolate import PchipInterpolator

    axis, kept = np.unique(np.log(grid), return_index=True)
    curve = PchipInterpolator(axis, np.log(gain[kept] + TINY))
    return np.exp(curve(np.log(frequency).clip(axis[0], axis[-1]))) * gain.any(axis=0)


def _line_variances(
    response: BeamResponse, sources: Sequence[Source], frequency: float
) -> tuple[Real, float]:
    """The variance of τ in s² that the lines of this frequency give: by source, and all together."""
    amplitudes: Complex = np.array(
        [
            sum(line.amplitude * np.exp(1j * line.phase) for line in s.lines if line.frequency == frequency)
            for s in sources
        ]
    )
    motion = response.centroids(np.array([frequency]))[0] * amplitudes
    return response.weights @ abs(motion) ** 2 / 2, float(response.weights @ abs(motion.sum(axis=1)) ** 2 / 2)


def _warn_if_uncertain(
    machine: Machine,
    sources: Sequence[Source],
    band: tuple[float, float],
    beam: Modes,
    found: tuple[Real, Real, Real],
) -> None:
    """Warn where the budget may be off. `found` has the frequencies, the gains, and τ's variances."""
    frequency, gain, variance = found
    rate, length = -float(beam.fastest.growth_rate), float(equilibrium(machine).bunch_length.min())
    if not beam.damping_rate:
        checks.warn(
            "noise_budget: nothing damps the particles, so the noise also lengthens the bunches without end. "
            "The budget is the centroids' jitter about the present equilibrium."
        )
    elif beam.uncertainty > 2 * _WARNING_SHARE * rate:
        checks.warn(
            f"noise_budget: mode {beam.fastest.mode} decays at only {rate:.2g} ± {beam.uncertainty:.2g} 1/s, "
            "and the power in its resonance is as uncertain."
        )
    if variance.sum() > length**2:
        checks.warn(
            f"noise_budget: the jitter of {quantity(math.sqrt(variance.sum()), 's', 3)} is more than a bunch "
            "length, where the beam may not answer linearly. Check the sources' units, or track them."
        )
    for k, source in enumerate(sources):
        for edge, limit in ((source.low, band[0]), (source.high, band[1])) if source.spectra else ():
            # What the table would add if it went on as it ends, for an octave or to the end of the band.
            beyond = abs(np.clip(limit, edge / 2, 2 * edge) - edge) * (0 < limit < math.inf)
            level = gain[np.searchsorted(frequency, edge), k] * source.density(np.array([edge]))[0]
            if level * beyond > _WARNING_SHARE * variance[k]:
                checks.warn(
                    f"noise_budget: the spectrum of {source.name!r} ends at {quantity(edge, 'Hz')}, inside "
                    "the band and while it still matters. It counts as zero beyond. Extend it, narrow the "
                    "band, or end it with a row of zero."
                )


def _dataset(
    sources: Sequence[Source], frequency: Real, density: Real, steps: Real, total: Real
) -> "xr.Dataset":
    """`density` and the variances' `steps` are by (frequency, quantity, source); `total` has no source."""
    # xarray takes longer to import than most budgets take.
    import xarray as xr

    variables, both = {}, ("source", "frequency")
    for k, (name, (unit, density_unit)) in enumerate(_QUANTITIES.items()):
        each, together = np.sqrt(steps[:, k].cumsum(axis=0)).T, np.sqrt(total[:, k].cumsum())
        variables |= {
            name: ("source", each[:, -1], {"units": unit}),
            f"total_{name}": ((), together[-1], {"units": unit}),
            f"{name}_density": (both, density[:, k].T, {"units": density_unit}),
            f"cumulative_{name}": (both, each, {"units": unit}),
            f"cumulative_total_{name}": ("frequency", together, {"units": unit}),
        }
    names = [source.name for source in sources]
    return xr.Dataset(variables, {"source": names, "frequency": ("frequency", frequency, {"units": "Hz"})})
