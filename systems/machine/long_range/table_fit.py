"""Split a wake or impedance table into poles that ring between bunches and a rest within the bunch.

`limits_of` says in sentences where the errors of that fit could change the beam's growth rates.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ....blocks.core import checks
from ....blocks.core.arrays import Complex, Real
from ...display.tables import Table, Tabulated, quantity
from ..machine import Machine, bucket_frequency, time_scale
from ..ring import Ring
from ..tables import ImpedanceTable, WakeTable
from .pole_fit import LEAST_IMPEDANCE, best_residues, fit_poles, impedance_of, wake_of
from .wake_rows import FEWEST_ROWS, WakeRows

DEAD_AFTER_A_BUCKET = 14
"""A term that decays by more e-folds than this in one RF period, to under 1e-6, acts within the bunch alone.

A larger number would gain nothing, and exp(-pτ) across a bucket would leave the range that single-precision
particles resolve.
"""
NEAREST_LAG = 0.5
"""In RF periods: the least time from the tail of one bunch to the head of the next that the fit covers."""
_LAST_HARMONIC = 2000
"""Rows count up to this many RF frequencies, where ωσ is about 50 for a natural electron bunch."""
_PEAK_QUALITY = 10
"""A pole of a higher Q is a peak of its own. Broader ones may serve only as a sum."""
_NEGLIGIBLE_SHARE = 0.05
"""An error below this share of the fitted impedance moves a rate as little, and hides no other mode."""
_NEGLIGIBLE_RATE = 0.02
"""Over the `time_scale`. A flat potential may make a rate five times the estimate, and so 10%."""
_UNSEEN_HEIGHT = 10
"""A peak that the table does not pin down is judged as if it were this many times the fitted one."""


@dataclass(frozen=True, eq=False, repr=False)
class TableFit(Tabulated):
    """The wake of a table at later bunches, W(t) = Re Σ residue exp(pole t), and how well it is known.

    Parameters
    ----------
    source
        The table.
    rf_frequency
        That of the ring, in Hz.
    poles, residues
        In 1/s and V/C, by rising frequency, shape (terms,). All poles are stable.
    frequency
        Where the errors are given, in Hz, shape (points,).
    background
        The smooth part of an impedance that is fitted along with the poles, in ohm; zero for a wake.
    error
        The size in ohm of what the fit leaves of the table's long-range part, shape (points,).
    unexplained
        The part of `error` that is neither noise nor a small share of a fitted peak, in ohm.
    unresolved
        The poles and residues, shape (2, any), that the table does not pin down: peaks that fall between
        the rows of an impedance, and terms that still ring where a wake ends.
    within_bunch
        What is left of the table, for a bunch's own wake, without the terms that are marked in `peaks`.
    peaks
        Shape (terms,). These terms stand in for the table's rows within a bunch too.
    """

    source: WakeTable | ImpedanceTable
    rf_frequency: float
    poles: Complex
    residues: Complex
    frequency: Real
    background: Complex
    error: Real
    unexplained: Real
    unresolved: Complex
    within_bunch: WakeTable | ImpedanceTable
    peaks: NDArray[np.bool_]

    def impedance(self, frequency: ArrayLike) -> Complex:
        """Z of the poles in ohm, at absolute `frequency` in Hz, and of its shape."""
        frequency = checks.array("TableFit.impedance", "frequency", frequency, "Hz", real=True)
        return impedance_of(self.poles, self.residues, 2 * np.pi * frequency)

    def wake(self, time: ArrayLike) -> Real:
        """W of the poles in V/C, at `time` in s behind the charge, and of its shape."""
        return wake_of(self.poles, self.residues, checks.array("TableFit.wake", "time", time, "s", real=True))

    def table(self) -> Table:
        """Each pole as a resonance, and the largest error."""
        rows = [
            (
                quantity(pole.imag / (2 * np.pi), "Hz"),
                f"{abs(pole) / (-2 * pole.real):.4g}",
                quantity(abs(residue) / (-2 * pole.real), "Ω"),
                "unresolved" if pole in self.unresolved[0] else "",
            )
            for pole, residue in zip(self.poles, self.residues, strict=True)
        ]
        worst = self.error.argmax()
        note = f"Largest error {quantity(self.error[worst], 'Ω')}, at {quantity(self.frequency[worst], 'Hz')}"
        title = f"{len(rows)} pole{'s' * (len(rows) != 1)} between bunches, for {self.source!r}"
        return Table(title, ("frequency", "Q", "peak", ""), rows, note)


def fit_table(table: WakeTable | ImpedanceTable, ring: Ring) -> TableFit:
    """The stable poles by which a table rings from bunch to bunch, in equilibrium, modes and tracking.

    They fit the wake from half an RF period behind the charge onwards, to the noise of the rows, or else to
    0.1% or 1 ohm. A wake that is cut off goes on as it was ringing. The last few fits are cached.

    Parameters
    ----------
    table
        A `WakeTable` or an `ImpedanceTable`.
    ring
        Only its RF frequency counts.

    Returns
    -------
    TableFit
        The poles, their residues and the error. `plot_table_fit` draws it.
    """
    checks.instance("fit_table", "table", table, (WakeTable, ImpedanceTable))
    checks.instance("fit_table", "ring", ring, Ring)
    return _fit(table, ring.rf_frequency)


@lru_cache(maxsize=64)
def _fit(table: WakeTable | ImpedanceTable, rf_frequency: float) -> TableFit:
    fit = (
        _of_wake(table, rf_frequency) if isinstance(table, WakeTable) else _of_impedance(table, rf_frequency)
    )
    for value in vars(fit).values():
        if isinstance(value, np.ndarray):
            value.flags.writeable = False
    return fit


def _of_impedance(table: ImpedanceTable, rf_frequency: float) -> TableFit:
    # scipy's splines take a third of a second to import, which a machine without such a table is spared.
    from .impedance_rows import ImpedanceRows

    count = int(np.searchsorted(table.frequency, _LAST_HARMONIC * rf_frequency, "right"))
    if count < 2:
        return _without_poles(table, rf_frequency)
    omega, values = 2 * np.pi * table.frequency[:count], table.values[:count]
    rows = ImpedanceRows(omega, values, rf_frequency)
    poles, residues = fit_poles(rows)
    rows.subtract(poles, residues)
    physical = rows.physical(poles, residues)
    if not physical.all():
        poles, residues = poles[physical], best_residues(rows, poles[physical])
        rows.subtract(poles, residues)
    poles, residues = _ringing(poles, residues, rf_frequency)
    # Straight lines between rows that are two RF frequencies apart leave nothing for the next bunch.
    error = np.where(np.gradient(omega) < 4 * np.pi * rf_frequency, abs(rows.residual), 0)
    # Five standard deviations are noise, unless they are so much of the value that a peak could hide there.
    allowed = np.minimum(5 * rows.noise, abs(values) / 4) + LEAST_IMPEDANCE
    peaks = np.imag(poles) > -2 * _PEAK_QUALITY * np.real(poles)
    of_peaks = impedance_of(poles[peaks], residues[peaks], 2 * np.pi * table.frequency)
    return TableFit(
        source=table,
        rf_frequency=rf_frequency,
        poles=poles,
        residues=residues,
        frequency=table.frequency[:count],
        background=values - rows.residual - impedance_of(poles, residues, omega),
        error=error,
        unexplained=(error - allowed - _NEGLIGIBLE_SHARE * abs(of_peaks[:count])).clip(0),
        unresolved=np.array([poles, residues])[:, rows.unresolved(poles)],
        within_bunch=ImpedanceTable(table.frequency, table.values - of_peaks) if peaks.any() else table,
        peaks=peaks,
    )


def _of_wake(table: WakeTable, rf_frequency: float) -> TableFit:
    # Zeros that pad a table are no part of its wake. One is kept, where a sketch comes down to it.
    last = int(np.flatnonzero(table.wake).max(initial=0))
    end = table.time[min(last + (last < FEWEST_ROWS), table.time.size - 1)]
    if end <= 0 or not table.wake.any():
        return _without_poles(table, rf_frequency)
    # A table that ends before the next bucket is fitted too, but only to see whether it ends while it rings.
    reaches, start = end * rf_frequency >= 1, min(NEAREST_LAG / rf_frequency, end / 2)
    time = table.time[(table.time >= start) & (table.time <= end)]
    if time.size < FEWEST_ROWS or time[0] > 1.5 * start:
        ends = (start, time[0]) if time.size >= FEWEST_ROWS else (start, end)
        time = np.union1d(time, np.linspace(*ends, 4 * FEWEST_ROWS))
    wake = np.interp(time, table.time, table.wake, left=0)
    rows = WakeRows(time - time[0], wake, rf_frequency)
    poles, residues = fit_poles(rows)
    omega, error = rows.error(poles, residues)
    allowed = _NEGLIGIBLE_SHARE * abs(impedance_of(poles, residues, omega)) + LEAST_IMPEDANCE
    alive = -np.real(poles) < DEAD_AFTER_A_BUCKET * rf_frequency
    poles, residues = _ringing(poles[alive], residues[alive] * np.exp(-poles[alive] * time[0]), rf_frequency)
    cut_off = np.exp(np.real(poles) * end) > _NEGLIGIBLE_SHARE
    if not reaches:
        cut_off &= np.imag(poles) * (end - start) > 2 * np.pi
    kept = slice(None if reaches else 0)
    return TableFit(
        source=table,
        rf_frequency=rf_frequency,
        poles=poles[kept],
        residues=residues[kept],
        frequency=omega / (2 * np.pi),
        background=np.zeros(omega.size, complex),
        error=error * reaches,
        unexplained=(error - allowed).clip(0) * reaches,
        unresolved=np.array([poles, residues])[:, cut_off],
        within_bunch=table,
        peaks=np.zeros(poles[kept].size, bool),
    )


def _without_poles(table: WakeTable | ImpedanceTable, rf_frequency: float) -> TableFit:
    none, zero = np.zeros(0, complex), np.zeros(1)
    errors, unresolved = (zero, zero.astype(complex), zero, zero), np.array([none, none])
    return TableFit(table, rf_frequency, none, none, *errors, unresolved, table, np.zeros(0, bool))


def _ringing(poles: Complex, residues: Complex, rf_frequency: float) -> tuple[Complex, Complex]:
    """The terms that leave the next bunch a tenth of `LEAST_IMPEDANCE` or more, by rising frequency."""
    decays = -np.real(poles) / rf_frequency
    left = abs(residues) * np.exp(-decays) / (2 * rf_frequency * -np.expm1(-decays))
    kept = np.flatnonzero((decays < DEAD_AFTER_A_BUCKET) & (left > LEAST_IMPEDANCE / 10))
    kept = kept[np.imag(poles[kept]).argsort()]
    return poles[kept], residues[kept]


def limits_of(fit: TableFit, machine: Machine) -> list[str]:
    """The sentences of `wake_limits` for the `fit` of one of the `machine`'s tables."""
    table, sentences, (poles, residues) = fit.source, [], fit.unresolved
    rates = relative_rates(machine, poles, _UNSEEN_HEIGHT * residues)
    if count := int((rates > 1).sum()):
        where = quantity(poles[rates.argmax()].imag / (2 * math.pi), "Hz", 6)
        where += f" (and at {count - 1} more)" * (count > 1)
        if isinstance(table, WakeTable):
            sentences.append(
                f"{table!r} is cut off while it rings at {where}, so the wake that later bunches meet is not "
                "known. Extend the table until the wake has died out, or give that mode as a Resonator."
            )
        else:
            sentences.append(
                f"The rows of {table!r} do not resolve its peak at {where}, so the peak's height is not "
                "known. Add rows within its width, or give that mode as a Resonator."
            )
    rates = fit.unexplained * _relative_rate_per_ohm(machine, 2 * np.pi * fit.frequency)
    if rates[worst := rates.argmax()] > 1:
        causes = (
            "noise, an echo, or more modes than the fit takes"
            if isinstance(table, WakeTable)
            else "noise, too few rows, the transform of a wake that was cut off, or an imaginary part that "
            "is missing or has the other sign"
        )
        sentences.append(
            f"Stable poles miss {quantity(fit.error[worst], 'Ω', 2)} of {table!r} near "
            f"{quantity(fit.frequency[worst], 'Hz')}, which does not reach later bunches here. The cause may "
            f"be {causes}: see plot_table_fit. Mend the table, or give its modes as Resonators."
        )
    return sentences


def relative_rates(machine: Machine, poles: Complex, residues: Complex) -> Real:
    """About how fast each wake term makes the beam grow through later bunches, over what is negligible.

    Above 1, a term matters. The `poles` are in 1/s and the `residues` in V/C, all of the shape (terms,).
    """
    spacing = machine.fill.least_spacing / machine.ring.rf_frequency
    advance = np.real(poles) * spacing
    # The peak impedance of a term, summed over the later bunches alone.
    heights = abs(residues) / 2 * spacing * np.exp(advance) / -np.expm1(advance)
    return heights * _relative_rate_per_ohm(machine, np.hypot(np.real(poles), np.imag(poles)))


def _relative_rate_per_ohm(machine: Machine, omega: Real) -> Real:
    """About how fast one ohm at `omega` in rad/s makes the beam grow, over the negligible rate.

    The rate is |η| I0 ω / (2 E T0 ω_s), the coupled-bunch rate of Li et al., for the steepest slope of the
    main voltage. 1/(1 + 2ω²σ²) follows the form factor of whichever azimuthal mode couples most strongly at
    ω.
    """
    ring, synchrotron = machine.ring, bucket_frequency(machine)
    response = abs(ring.energy_slip) / (ring.energy_voltage * ring.revolution_period)
    length = abs(ring.energy_slip) * ring.energy_spread / synchrotron
    rate = response * machine.fill.current * omega / (2 * synchrotron) / (1 + 2 * (omega * length) ** 2)
    return rate * time_scale(machine) / _NEGLIGIBLE_RATE
