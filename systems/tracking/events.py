"""Things that happen during a run. Each takes effect just before the turn `turn`, counted from 0."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...blocks.core import checks
from ...blocks.core.arrays import Integers, Real
from ...blocks.core.checks import Amperes, Ratio, SecondsOrMetres
from ..machine.ring import Ring


@dataclass(frozen=True)
class Event:
    """Something that happens during a run.

    Parameters
    ----------
    turn : int
        It takes effect just before this turn, counted from 0.
    """

    turn: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "turn", checks.whole(type(self).__name__, "turn", self.turn, least=0))


@dataclass(frozen=True)
class Step(Event):
    """Set a parameter. A new set point moves the generator's bias with it.

    Parameters
    ----------
    turn : int
        It takes effect just before this turn, counted from 0.
    parameter : str
        As in `with_parameters`, such as "main.voltage", "comb_gain" or "current".
    value : complex
        The new value, in the parameter's SI unit.
    """

    parameter: str
    value: complex

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.instance(
            type(self).__name__, "parameter", self.parameter, str, 'Give a name such as "main.kp".'
        )
        checks.finite(type(self).__name__, value=self.value)


@dataclass(frozen=True)
class Ramp(Step):
    """Move a parameter in a straight line from its present value to `value`.

    A ramp of anything but the current rebuilds the station in each of its turns, which slows the run.

    Parameters
    ----------
    turn : int
        It takes effect just before this turn, counted from 0.
    parameter : str
        As in `with_parameters`, such as "main.voltage", "comb_gain" or "current".
    value : complex
        The new value, in the parameter's SI unit.
    turns : int
        The turns that it takes.
    """

    turns: int

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "turns", checks.whole("Ramp", "turns", self.turns))


@dataclass(frozen=True)
class OpenLoop(Event):
    """Open a station's loops: its generator keeps its mean drive of the last turn.

    Parameters
    ----------
    turn : int
        It takes effect just before this turn, counted from 0.
    station : str
        The station's name.
    """

    station: str


@dataclass(frozen=True)
class CloseLoop(Event):
    """Undo an `OpenLoop` or a `Trip`. The controller has kept running, so an integrator has wound up.

    Parameters
    ----------
    turn : int
        It takes effect just before this turn, counted from 0.
    station : str
        The station's name.
    """

    station: str


@dataclass(frozen=True)
class Trip(Event):
    """Switch a station's generator off. Its cavity rings down, and the beam goes on driving it.

    Parameters
    ----------
    turn : int
        It takes effect just before this turn, counted from 0.
    station : str
        The station's name.
    """

    station: str


@dataclass(frozen=True)
class Inject(Event):
    """Add charge to full or empty buckets. It takes over its share of the bunch's macroparticles.

    Parameters
    ----------
    turn : int
        It takes effect just before this turn, counted from 0.
    buckets : sequence of int
        Counted from 0.
    current : float
        In A, for each of them.
    offset : float
        How late the new charge comes, in s.
    energy_offset : float
        Its energy error, relative to the ring's energy.
    """

    buckets: Sequence[int]
    current: Amperes
    offset: SecondsOrMetres = 0
    energy_offset: Ratio = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.convert_fields(self)
        listed = checks.vector("Inject", "buckets", self.buckets).tolist()
        buckets = {checks.whole("Inject", "a bucket", bucket, least=0) for bucket in listed}
        object.__setattr__(self, "buckets", tuple(sorted(buckets)))
        checks.positive("Inject", current=self.current)
        checks.real("Inject", offset=self.offset, energy_offset=self.energy_offset)


@dataclass(frozen=True)
class Kick(Event):
    """Start coupled-bunch mode μ: bucket k of h moves by `amplitude` cos(2πμk/h), in s.

    The energies get the matching sine, so that mode μ starts and its partner -μ does not.

    Parameters
    ----------
    turn : int
        It takes effect just before this turn, counted from 0.
    mode : int
        μ, of either sign.
    amplitude : float
        In s.
    """

    mode: int
    amplitude: SecondsOrMetres

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.convert_fields(self)
        checks.real("Kick", mode=self.mode, amplitude=self.amplitude)
        object.__setattr__(self, "mode", checks.whole("Kick", "mode", self.mode, least=-(2**31)))

    def offsets(self, ring: Ring, buckets: Integers, lengths: Real) -> tuple[Real, Real]:
        """How the kick moves each bunch.

        Parameters
        ----------
        ring : Ring
            For its harmonic number, energy spread and the sign of its slip.
        buckets, lengths : ndarray, shape (bunches,)
            The bunches' buckets, and their rms lengths in s.

        Returns
        -------
        times, energies : ndarray, shape (bunches,)
            The changes of τ in s, and of the relative energy.
        """
        angles = mode_angles(ring, self.mode, buckets)
        energy_for_time = np.sign(ring.energy_slip) * ring.energy_spread / lengths
        return self.amplitude * np.cos(angles), -self.amplitude * energy_for_time * np.sin(angles)


def mode_angles(ring: Ring, mode: int, buckets: Integers) -> Real:
    """2πμk/h in rad, less whole turns, for the coupled-bunch `mode` μ and each of the `buckets` k."""
    size = ring.harmonic_number
    return 2 * np.pi * (mode % size * buckets % size) / size
