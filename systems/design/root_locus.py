"""How the least damped poles move with a parameter."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...blocks.core import checks
from ...blocks.core.arrays import Real
from ...blocks.core.block import Block, BlockLike, as_block, feedback, is_block_like, single_ported
from ..analysis.margins.stability import stability
from ..analysis.poles.poles import Poles, poles
from ..analysis.verdicts import Verdict
from ..display.activity import shows_progress
from ..display.tables import Table, Tabulated, quantity
from ..machine.machine import Machine
from ..machine.parameters import with_parameters
from ..machine.station.station import Station
from .tuners import follow_tuners


@dataclass(frozen=True, repr=False, eq=False)
class RootLocus(Tabulated):
    """The least damped poles at each value of a parameter. `plot_root_locus` draws them.

    Attributes
    ----------
    parameter : str
        Its name.
    values : array of shape (values,)
        In the parameter's SI unit.
    poles : tuple of Poles
        One for each value.
    verdicts : tuple of str
        That of `stability`, for each value.
    """

    parameter: str
    values: Real
    poles: tuple[Poles, ...]
    verdicts: tuple[Verdict, ...]

    @property
    def growth_rate(self) -> Real:
        """That of the least damped pole at each value, in 1/s. It is -inf where there is no pole."""
        return np.array([found.growth_rate.max(initial=-np.inf) for found in self.poles])

    def table(self) -> Table:
        """The least damped pole at each value, as it is printed."""
        rows = [
            (f"{value:.6g}", verdict, f"{found.growth_rate[0]:.6g}", quantity(found.frequency[0], "Hz", 6))
            if len(found)
            else (f"{value:.6g}", verdict, "no pole", "")
            for value, verdict, found in zip(self.values, self.verdicts, self.poles, strict=True)
        ]
        return Table("Root locus", (self.parameter, "verdict", "growth rate (1/s)", "frequency"), rows)


@shows_progress
def root_locus(
    system: "BlockLike | Station | Machine | Callable[[float], BlockLike]",
    values: ArrayLike,
    parameter: str | None = None,
    *,
    count: int = 10,
    closed: bool = False,
) -> RootLocus:
    """The least damped closed-loop poles against any parameter, with exact delays.

    Parameters
    ----------
    system : Block, Station, Machine or function
        A block is a loop gain L, and the poles are those of 1 + value L. A station is taken without beam, as
        in its `impedance`. A machine is taken with beam, as in its `diagram`, and gets a new equilibrium for
        each value, which its tuners follow. A function takes a value and returns a block or a diagram.
    values : array of shape (values,)
        In the parameter's SI unit.
    parameter : str, optional
        For a station or a machine, a name that `with_parameters` takes, such as "delay" or "main.kp".
        For a function it is only a label.
    count : int
        How many poles are wanted at each value.
    closed : bool
        For a function: whether it returns a loop gain L, which is to be closed on 1 + L.

    Returns
    -------
    RootLocus

    Examples
    --------
    >>> from ringloop.blocks import PID, Delay
    >>> root_locus(lambda time: PID(0, ki=1) * Delay(time), [1.5, 1.6], closed=True).verdicts
    ('stable', 'unstable')
    """
    points = checks.vector("root_locus", "values", values, real=True)
    count = checks.whole("root_locus", "count", count)
    checks.flag("root_locus", closed=closed)
    if parameter is not None:
        checks.instance("root_locus", "parameter", parameter, str)
    name, build = _family(system, parameter, closed)
    found, verdicts = [], []
    for value in points.tolist():
        try:
            block = build(value)
            found.append(poles(block, count))
        except (ArithmeticError, ValueError) as error:
            error.add_note(f"root_locus: this was at {name} = {value:g}.")
            raise
        verdicts.append(stability(block).verdict)
    return RootLocus(name, points, tuple(found), tuple(verdicts))


def _family(system: object, parameter: str | None, closed: bool) -> tuple[str, Callable[[float], Block]]:
    """The parameter's name, and the function from its value to the closed system."""
    if isinstance(system, Machine | Station):
        if parameter is None:
            raise ValueError('root_locus: name the parameter to vary, such as parameter="comb_gain".')
        if isinstance(system, Machine):
            return (
                parameter,
                lambda value: follow_tuners(system, with_parameters(system, {parameter: value})).diagram,
            )
        return parameter, lambda value: with_parameters(system, {parameter: value}).impedance()
    if is_block_like(system):
        if parameter not in (None, "gain"):
            raise ValueError(
                f"root_locus: of a block, only the gain is varied. For {parameter!r}, give a function from "
                "its value to the loop, with closed=True."
            )
        loop = single_ported(system)
        return "gain", lambda value: feedback(value * loop)
    if not callable(system) or isinstance(system, type):
        raise TypeError(
            "root_locus: give a loop gain, a Station, a Machine or a function, "
            f"not {checks.described(system)}."
        )
    close = feedback if closed else as_block
    return parameter or "value", lambda value: close(as_block(system(value)))
