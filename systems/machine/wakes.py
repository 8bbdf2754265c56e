"""A machine's wake, split in two: a bunch's own wake, and the terms that reach later bunches.

Equilibrium, modes and tracking all take the split from here, so they see the same machine. Within one passage
of a bunch, the whole wake acts, ringing terms included: that is `own_wake`. From one passage to any later
one, only `cavity_terms` and `ringing_terms` act. A wake is in V/C, and positive for a loss.

`wake_limits` and `envelope_limits` say where the tables, or a cavity's one pole, fall short of the real wake.
"""

from typing import NamedTuple

import numpy as np

from ...blocks import Resonator
from ...blocks.core import checks
from ...blocks.core.arrays import Real
from ...blocks.resonator import binned_terms
from ..display.tables import quantity
from .beam_impedance import BeamImpedance
from .long_range.table_fit import DEAD_AFTER_A_BUCKET, TableFit, fit_table, limits_of
from .machine import Impedance, Machine
from .station.station import Station
from .tables import ImpedanceTable, WakeTable

_PARTS_TO_A_RADIAN = 4
"""Steps in a radian of the fastest wake. The error of the binning, (1/4)⁴/30, is then about 1e-4."""
_MOST_FINE_LAGS = 1 << 14
"""Enough to bin a bunch's wake in a thousandth of its length, within a few milliseconds."""
_LAGS_IN_A_BUCKET = 256
"""They resolve a wake that rings at a hundred times the RF."""
_SPLINE_REACH = 14
"""The filter of an interpolating cubic spline falls as 0.268^k, which is 1e-8 here."""
_TOLERATED = 0.03
"""The relative error of the impedance at a line. That of its real part, and so of a rate, is up to double."""
_MATTERS = 0.1
"""A revolution line counts if it has this share of the impedance at the strongest, with the loops closed."""
_NARROW_Q = 1000
"""Such a cavity is 3% off only where it has fallen below 1% of its peak."""


class WakeTerm(NamedTuple):
    """One term of a wake, W(t) = Re[residue exp(pole t)] at the time t > 0 behind the charge.

    Parameters
    ----------
    residue
        In V/C.
    pole
        In 1/s, at its absolute frequency. The conjugate pole is implied by the real part, and is not listed.
    """

    residue: complex
    pole: complex


class Wave(NamedTuple):
    """A voltage Re[a exp(pτ)] that all bunches share: that of a cavity mode, a resonator or an ideal station.

    Its envelope a moves freely as exp(pole t), and a charge q at τ adds jump q exp(-pτ) to it.

    Parameters
    ----------
    pole
        In 1/s, about the carrier.
    carrier
        In rad/s; zero for a term of an impedance.
    jump
        In V/C.
    steady
        The phasor of an ideal station, in V.
    station
        Its station's name; None for a term of an impedance.
    """

    pole: complex
    carrier: float
    jump: complex
    steady: complex = 0
    station: str | None = None

    @property
    def exponent(self) -> complex:
        """p = pole + i carrier, in 1/s."""
        return self.pole + 1j * self.carrier


def waves_of(machine: Machine) -> list[Wave]:
    """The stations' waves in their order, and then the `ringing_terms`."""
    return _station_waves(machine) + [Wave(pole, 0, -residue) for residue, pole in ringing_terms(machine)]


def _station_waves(machine: Machine) -> list[Wave]:
    waves = []
    for name, station in machine.stations.items():
        carrier = 2 * np.pi * station.carrier
        waves += [Wave(mode.pole, carrier, -2 * mode.residue, 0, name) for mode in station.cavity_modes]
        if station.kind == "ideal":
            waves.append(Wave(0, carrier, 0, station.set_point, name))
    return waves


def cavity_terms(machine: Machine) -> list[WakeTerm]:
    """The wakes of the stations' cavities with their loops open, in the order of the stations.

    Each is W(t) = Re[(ω_r R_L/Q_L) exp((λ + iω_carrier) t)], and always counts as ringing.
    """
    return [WakeTerm(-wave.jump, wave.exponent) for wave in _station_waves(machine) if wave.jump]


def ringing_terms(machine: Machine) -> list[WakeTerm]:
    """The terms of all of `machine.impedances` that still ring one RF period behind a charge.

    The rule does not look at the fill, so an injection into an empty bucket cannot change the list. The terms
    of resonators come first, in their order, and then those fitted to tables. A checkpoint holds one state
    for each term, and relies on that order.
    """
    fastest_decay = DEAD_AFTER_A_BUCKET * machine.ring.rf_frequency
    resonators = [part for part in machine.impedances if isinstance(part, Resonator)]
    terms = [term for resonator in resonators for term in resonator.wake_terms()]
    terms += [term for fit in table_fits(machine) for term in zip(fit.residues, fit.poles, strict=True)]
    return [
        WakeTerm(complex(residue), complex(pole)) for residue, pole in terms if -pole.real < fastest_decay
    ]


def table_fits(machine: Machine) -> list[TableFit]:
    """The `fit_table` of each table among `machine.impedances`, in their order."""
    tables = [part for part in machine.impedances if isinstance(part, WakeTable | ImpedanceTable)]
    return [fit_table(table, machine.ring) for table in tables]


def has_short_range_wake(machine: Machine) -> bool:
    """Whether a bunch feels more of its own wake than the cavities and the ringing resonators give."""
    fastest_decay = DEAD_AFTER_A_BUCKET * machine.ring.rf_frequency
    return not all(
        isinstance(part, Resonator) and all(-pole.real < fastest_decay for _, pole in part.wake_terms())
        for part in machine.impedances
    )


def wake_limits(machine: Machine) -> list[str]:
    """What the machine's tables leave unknown about the wake between bunches, as sentences.

    They name a peak that the rows do not resolve, a wake that is cut off while it rings, and what stable
    poles cannot fit. Each counts only if it could move a growth rate of this beam by 2% of the radiation
    damping rate. With any of them, a beam that seems stable may not be. An impedance of the user's own class
    is named too if its wake reaches the next bucket.

    Parameters
    ----------
    machine
        Its current and its spacing of bunches count too.

    Returns
    -------
    list of str
        Empty for a machine without tables, or with tables that say all that matters.
    """
    checks.instance("wake_limits", "machine", machine, Machine)
    sentences = [sentence for fit in table_fits(machine) for sentence in limits_of(fit, machine)]
    return sentences + [
        f"The wake of the {type(part).__name__} among the impedances reaches beyond one RF period, but an "
        "object of that class acts only within a bunch. Give it as resonators, a WakeTable or an "
        "ImpedanceTable."
        for part in machine.impedances
        if not isinstance(part, Resonator | WakeTable | ImpedanceTable) and _outlasts_a_bucket(part, machine)
    ]


def _outlasts_a_bucket(part: Impedance, machine: Machine) -> bool:
    """Whether the wake of `part` has not died away in the second RF period behind a charge."""
    wake = abs(part.binned_wake(1 / (_LAGS_IN_A_BUCKET * machine.ring.rf_frequency), 2 * _LAGS_IN_A_BUCKET))
    return bool(wake[-_LAGS_IN_A_BUCKET:].max() > np.exp(-DEAD_AFTER_A_BUCKET) * wake.max())


def own_wake(machine: Machine, step: float, count: int) -> Real:
    """The whole wake of the cavities and the impedances, as charges binned linearly on a grid feel it.

    That is W averaged under a triangle two steps wide. It keeps the area of a wake shorter than a step, and
    gives a charge half of its own W(0+).

    Parameters
    ----------
    machine
        Its stations count with their loops open, which are far too slow to act within a bunch.
    step
        The grid's step in s.
    count
        The largest lag, in steps.

    Returns
    -------
    ndarray, shape (2 count + 1,)
        In V/C, at the lags -count..count. A positive lag is behind the charge.
    """
    terms: list[tuple[complex, complex]] = [*cavity_terms(machine)]
    wake = np.zeros(2 * count + 1)
    for part in machine.impedances:
        if isinstance(part, Resonator):
            terms += part.wake_terms()
            continue
        if isinstance(part, ImpedanceTable):
            # Straight lines between rows would give a narrow peak another area than later bunches meet.
            fit = fit_table(part, machine.ring)
            terms += zip(fit.residues[fit.peaks], fit.poles[fit.peaks], strict=True)
            part = fit.within_bunch
        wake += part.binned_wake(step, count)
    return wake + binned_terms(terms, step, count)


def own_wake_integral(machine: Machine, step: float, count: int) -> Real:
    """S(t) = ∫ W dt' up to t, as weights for a smooth density that is sampled on a grid.

    With the charges q_j = q ρ(τ_j) step, the sum Σ_j S[i - j] q_j is the integral over τ of the voltage that
    the bunch loses, up to a constant, with an error of fourth order in the step. The step must resolve the
    density, but need not resolve the wake. The arguments are those of `own_wake`.

    Returns
    -------
    ndarray, shape (2 count + 1,)
        In ohm, at the lags -count..count.
    """
    parts, reach = _parts_of_a_step(machine, step, count), count + _SPLINE_REACH + 2
    wake = own_wake(machine, step / parts, reach * parts + 1)
    fine = step / parts * (np.cumsum(wake) - wake / 2)
    # The triangle and the trapezoidal rule each smooth by step²/12 times the second derivative.
    fine = fine[1:-1] - np.diff(fine, 2) / 6
    # The density between the grid points is their cubic spline: B-splines, and the filter that makes those
    # pass through the points (Unser, IEEE Signal Process. Mag. 16(6), 22, 1999).
    distance = abs(np.arange(-2 * parts, 2 * parts + 1)) / parts
    b_spline = ((2 - distance) ** 3 - 4 * (1 - distance).clip(0) ** 3) / (6 * parts)
    coarse = np.lib.stride_tricks.sliding_window_view(fine, b_spline.size)[::parts] @ b_spline
    through_points = (np.sqrt(3) - 2) ** abs(np.arange(-_SPLINE_REACH, _SPLINE_REACH + 1))
    return np.real(np.convolve(coarse, through_points / through_points.sum(), "valid"))


def _parts_of_a_step(machine: Machine, step: float, count: int) -> int:
    """How finely to bin the wake. Binning delays a wake that is shorter than a step by half of the step."""
    fastest = max(
        (
            2 * np.pi * part.frequency * max(1, 1 / part.q) if isinstance(part, Resonator) else np.inf
            for part in machine.impedances
        ),
        default=0,
    )
    return max(round(min(_PARTS_TO_A_RADIAN * fastest * step, _MOST_FINE_LAGS / (count + _SPLINE_REACH))), 2)


def envelope_limits(machine: Machine) -> list[str]:
    """A sentence for each cavity whose one-pole envelope is off by over 3% at a revolution line that matters.

    The envelope R_L σ / (s + σ - iΔω) is compared with the resonator R_L / (1 + iQ (ω/ω_r - ω_r/ω)). They
    differ by about (ω - ω_r) / 2ω.
    """
    sentences = []
    for name, station in machine.stations.items():
        if any(np.pi * station.carrier < -mode.pole.real * _NARROW_Q for mode in station.cavity_modes):
            error, frequency = _worst_line(machine, station)
            if error > _TOLERATED:
                sentences.append(
                    f"The cavity of {name!r} is not narrow about its carrier: its one-pole envelope is off "
                    f"by {error:.0%} at the revolution line at {quantity(frequency, 'Hz')}. The growth rates "
                    "that such lines drive may be off by twice that, in theory and in tracking alike. If it "
                    "has no loops, give it as an ideal station and a Resonator."
                )
    return sentences


def cavity_error(machine: Machine) -> float:
    """The share by which the rates that cavities drive may be off, since each is a few poles of an envelope.

    One pole misses its resonator by 1/Q of the peak at most, for the loaded Q.
    """
    errors = [0.0]
    for station in machine.stations.values():
        errors += [-mode.pole.real / (np.pi * station.carrier) for mode in station.cavity_modes]
        errors += [
            whole.network.coupler.cavity.pole_error for whole in station.wholes if whole.network.coupler
        ]
    return max(errors)


def _worst_line(machine: Machine, station: Station) -> tuple[float, float]:
    """The largest relative error at a line that matters, and that line's frequency in Hz."""
    line = machine.harmonic(station) * machine.ring.harmonic_number
    frequency = np.arange(1, 2 * line + 1) * machine.ring.revolution_frequency
    offset, s = frequency - station.carrier, 2j * np.pi * frequency
    envelope, exact = np.zeros((2, s.size), complex)
    for mode in station.cavity_modes:
        resonance = 2 * np.pi * station.carrier + mode.pole.imag
        envelope += mode.residue / (2j * np.pi * offset - mode.pole)
        exact += 2 * mode.residue * s / (s * (s - 2 * mode.pole.real) + resonance**2)
    felt = abs(envelope)
    if station.has_feedback:
        # Half way between the lines no comb hides the impedance, and no integrator has its pole.
        between = offset + machine.ring.revolution_frequency / 2 * np.array([[-1], [1]])
        loop = BeamImpedance(station, -2 * machine.fill.current)
        felt *= abs(loop(2j * np.pi * between)[0] / loop.open_loop(2j * np.pi * between)).mean(axis=0)
    errors = abs(envelope / exact - 1) * (felt >= _MATTERS * felt.max())
    return float(errors.max()), float(frequency[errors.argmax()])
