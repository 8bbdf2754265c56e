"""A damper for mode 0 or low coupled-bunch modes, designed for a damping time and checked on all modes."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ...blocks import Block
from ...blocks.core import checks
from ...blocks.core.arrays import Complex, Integers, Real
from ..analysis.verdicts import Judged, Verdict
from ..display.tables import Table, Tabulated
from ..dynamics.coherent.modes.modes import modes
from ..dynamics.coherent.modes.result import Modes
from ..machine.machine import Machine
from .assessment import check_machine, with_station
from .damper_filters import Filters

_OWNER = "design_damper"
_MISSED = 0.1
"""A design says so if it misses the wanted rate by this share."""
_LISTED = 3
"""So many of the other modes fit in a glance."""


@dataclass(frozen=True, eq=False, repr=False)
class DamperDesign(Judged, Tabulated):
    """A damper, and what it does to every mode. It is true only if the machine is stable with it.

    Parameters
    ----------
    machine
        The machine with the damper.
    damper
        The block, from rad to rad. It ends in a gain of 1, which scans know as "damper.k".
    mode
        The modes that it is for, with the partner -μ of each, shape (modes,).
    dipole_rate
        Their growth rates for rigid bunches, in 1/s, shape (modes,).
    before, modes
        All modes without and with the damper.
    verdict, reason
        Those of `modes`.
    shortfalls
        Sentences on what was not reached, and on other modes that the damper harms.
    """

    machine: Machine
    damper: Block
    mode: Integers
    dipole_rate: Real
    before: Modes
    modes: Modes
    verdict: Verdict
    reason: str
    shortfalls: tuple[str, ...]

    def table(self) -> Table:
        """The damped modes, the fastest of the others, and the one that lost most."""
        before, after = self.before.growth_rate, self.modes.growth_rate
        others = np.setdiff1d(self.modes.mode, self.mode)
        fastest = others[np.argsort(-after[others], kind="stable")[:_LISTED]]
        harmed = others[np.argsort((before - after)[others], kind="stable")[:1]]
        dipoles = {mode: f"{rate:.4g} 1/s" for mode, rate in zip(self.mode, self.dipole_rate, strict=True)}
        rows = [
            (int(mode), f"{before[mode]:.4g} 1/s", f"{after[mode]:.4g} 1/s", dipoles.get(mode, ""))
            for mode in dict.fromkeys([*self.mode, *fastest, *harmed])
        ]
        note = "Each rate is that of the mode's least damped root, which may be a quadrupole's."
        return Table(
            f"With the damper, {self.verdict}: {self.reason}.",
            ("mode", "without", "with", "as rigid bunches"),
            rows,
            " ".join([note, *self.shortfalls]),
        )


def design_damper(
    machine: Machine, name: str, damping_time: float, mode: int | Iterable[int] = 0
) -> DamperDesign:
    """Design a station's `damper` for a damping time, and check all modes with it.

    A change θ of the voltage's phase moves the beam's phase φ by d²φ/dt² = -ω_s² (φ - θ), so
    θ = -2 Γ (dφ/dt) / ω_s² adds the damping rate Γ. The damper is a band-pass about the revolution line of
    each mode, with a zero on that line. Its gain and phase on both synchrotron sidebands make up for the
    station's own response, and the gain is then corrected until `modes` gives the wanted rate.

    Parameters
    ----------
    machine
        With any fill.
    name
        That of an active station. A damper that it has is replaced.
    damping_time
        In s, of the mode's amplitude, with radiation and the impedance included.
    mode
        μ, or a list of them. Each partner -μ, on the other sideband, is damped at least as fast.

    Returns
    -------
    DamperDesign
        With the new `machine`, its `damper` and its `modes`. Its `shortfalls` are also given as warnings.

    Raises
    ------
    ValueError
        If the station's own loop is unstable, the mode drifts without oscillating, or the damping time is
        under a synchrotron period over π.
    """
    check_machine(_OWNER, machine)
    checks.one_of(_OWNER, "station", checks.instance(_OWNER, "name", name, str), machine.stations)
    damping_time = checks.number(_OWNER, "damping_time", damping_time, "s")
    checks.positive(_OWNER, damping_time=damping_time)
    asked = list(mode) if isinstance(mode, Iterable) and not isinstance(mode, str) else [mode]
    if not (asked := [checks.whole(_OWNER, "mode", number, least=-(2**31)) for number in asked]):
        raise ValueError(f"{_OWNER}: mode is empty. Give one mode or more.")
    replace(machine.stations[name], damper=1)  # The station says why, if it cannot have one.
    bare = with_station(machine, replace(machine.stations[name], damper=None))
    before, target = modes(bare), -1 / damping_time
    # No dipole damper reaches the quadrupole roots, which decay at twice the radiation's rate and hide all
    # faster ones. So a shorter damping time is set for rigid bunches, which have no such roots.
    floor, rigid = -1.5 * before.damping_rate, modes(bare, "rigid")
    filters = Filters.of(bare, name, asked, before, rigid, target)
    start = rigid if target < floor else before
    added = np.maximum(filters.roots(start).real - target, 0).astype(complex)
    if start is rigid:
        added, _ = filters.corrected(added, "rigid", -np.inf)
    final, found = filters.corrected(added, None, floor)
    damped = filters.machine_with(final)
    dipoles = modes(damped, "rigid").growth_rate[filters.mode]
    shortfalls = tuple(
        _shortfalls(filters.mode, final, dipoles, before, found, target, machine.fill.is_uniform)
    )
    for sentence in shortfalls:
        checks.warn(f"{_OWNER}: {sentence}")
    damper = damped.stations[name].damper
    return DamperDesign(
        damped, damper, filters.mode, dipoles, before, found, found.verdict, found.reason, shortfalls
    )


def _shortfalls(
    mode: Integers, added: Complex, dipoles: Real, before: Modes, after: Modes, target: float, even: bool
) -> Iterable[str]:
    rates, reached = after.growth_rate, target * (1 - _MISSED)
    if not added.any():
        yield "The modes decay as fast as was asked without a damper, so its gain is zero."
    for number, dipole in zip(mode, dipoles, strict=True):
        if rates[number] <= reached or (dipole <= reached and rates[number] <= -before.damping_rate / 2):
            continue
        missed = f"Mode {number} gets a growth rate of {rates[number]:.4g} 1/s, and not {target:.4g}."
        if not even and rates[number] <= -(1 - _MISSED) * before.damping_rate:
            yield f"{missed} In an uneven fill it shares patterns that only radiation damps."
        else:
            yield f"{missed} Ask for a longer damping time, or use another station."
    others = np.setdiff1d(after.mode, mode)
    growing = others[rates[others] > after.uncertainty]
    driven = growing[before.growth_rate[growing] <= 0]
    for group, what in ((driven, "The damper drives"), (np.setdiff1d(growing, driven), "It leaves")):
        if group.size:
            worst = group[rates[group].argmax()]
            yield (
                f"{what} mode {worst}{f' and {group.size - 1} more' * (group.size > 1)} unstable, at up to "
                f"{rates[worst]:.4g} 1/s. If these are low modes, list them too."
            )
