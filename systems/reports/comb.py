"""What the one-turn combs do for a beam without radiation damping.

While Landau damping keeps such a beam stable, every growth rate is 0 and says nothing of the combs. So the
rates are also found without Landau damping, with the combs on and off.
"""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..design.check import Check
from ..display.tables import Table
from ..dynamics.coherent.modes.modes import modes
from ..dynamics.coherent.modes.result import Modes
from ..dynamics.stationary.synchrotron import synchrotron_motion
from ..machine.parameters import parameters, with_parameters
from ..machine.ring import Fill

_COMB_GAIN = re.compile(r".*\.(double)?comb\d*\.gain")


class CombEffect(NamedTuple):
    """The first-order growth rates of an even fill, by the label of the case."""

    cases: dict[str, Modes]

    def table(self) -> Table:
        """The fastest mode of each case."""
        rows = [
            (label, found.fastest.mode, f"{found.fastest.growth_rate:.3g} 1/s")
            for label, found in self.cases.items()
        ]
        note = (
            "These leave out Landau damping, which the verdict includes. They are to first order in the "
            "current, which is spread evenly over the ring."
        )
        return Table("The comb's effect on the growth rates", ("", "fastest mode", "growth rate"), rows, note)


def comb_effect(theory: Check) -> CombEffect | None:
    """The rates with the combs as set and switched off. None for a ring with damping, or with no comb."""
    machine, state = theory.machine, theory.equilibrium
    if machine.ring.is_damped or state is None or theory.modes is None:
        return None
    off = {name: 0 for name, gain in parameters(machine).items() if _COMB_GAIN.fullmatch(name) and gain}
    if not off:
        return None
    even = replace(machine, fill=Fill.uniform(machine.ring, theory.modes.mode.size, machine.fill.current))
    frequency, length = synchrotron_motion(state).mean_frequency, float(np.mean(state.bunch_length))
    cases = {"with the comb": even, "without the comb": with_parameters(even, off)}
    return CombEffect(
        {
            label: modes(case, "gaussian", True, frequency, bunch_length=length)
            for label, case in cases.items()
        }
    )
