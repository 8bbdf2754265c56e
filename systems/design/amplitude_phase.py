"""A station's feedback as two real loops, one for the amplitude and one for the phase."""

import cmath
from typing import NamedTuple

from ...blocks import Block, Conjugate, feedback
from ...blocks.core import checks
from ...blocks.core.block import Circuit
from ..analysis.margins.margins import Margins, margins
from ..diagram.diagram import find_signal
from ..dynamics.coherent.closed_loop import machine_diagram
from ..machine.machine import Machine
from ..machine.station.station import Station


class AmplitudePhaseMargins(NamedTuple):
    """The `Margins` of the amplitude loop and of the phase loop. It is true only if both are stable.

    Parameters
    ----------
    amplitude, phase : Margins
        Those of each loop, with the other one closed.
    """

    amplitude: Margins
    phase: Margins

    def __bool__(self) -> bool:
        return self.amplitude.stable and self.phase.stable

    def __repr__(self) -> str:
        return f"Amplitude loop. {self.amplitude!r}\nPhase loop. {self.phase!r}"


def amplitude_phase_loops(
    system: Station | Machine,
    name: str | None = None,
    *,
    sampled: bool = False,
    at: str = "controller.in",
    beam_current: complex = 0,
) -> dict[str, Block]:
    """The loop gains of a station's amplitude and of its phase, each with the other loop closed.

    The error at the controller's input is split along the set point and across it, so this holds for an
    `AmplitudePhaseLoop` and for a controller on I and Q alike. With L the loop's matrix on these two parts,
    the amplitude loop is L_aa - L_ap L_pa / (1 + L_pp).

    Parameters
    ----------
    system : Station or Machine
        A station is taken without beam, and a machine with beam, as in its `diagram`.
    name : str, optional
        For a machine, the station. It may be left out if only one has feedback.
    sampled : bool
        Whether to take the loop that tracking runs.
    at : str
        For a station with a diagram of its own: the signal that is the voltage's error, or the voltage.
    beam_current : complex
        For a station: the phasor in A that sets the working point of a `GainCurve`, as in `Station.loop`.

    Returns
    -------
    dict
        The blocks "amplitude" and "phase", between real signals, for `margins`, `bode` and `nyquist`.
    """
    owner = "amplitude_phase_loops"
    checks.instance(owner, "system", system, (Station, Machine))
    checks.instance(owner, "at", at, str)
    checks.flag(owner, sampled=sampled)
    stations = system.stations if isinstance(system, Machine) else {system.name: system}
    names = [key for key, station in stations.items() if station.kind == "active" and station.has_feedback]
    if name is None and len(names) != 1:
        raise ValueError(f"{owner}: name one active station with feedback. {checks.suggestion('', names)}")
    checks.one_of(owner, "station with feedback", name := names[0] if name is None else name, names)
    if isinstance(system, Machine):
        if beam_current:
            raise ValueError(
                f"{owner}: a machine has its own beam. Leave beam_current out, or give a station."
            )
        loop = machine_diagram(system, sampled=sampled).loop(f"{name}.{at}")
    else:
        net = system.checked_small_signal(sampled, beam_current)
        loop = Circuit(net.cut(find_signal(net, at, {})), f"loop gain at {at!r}")
    real, imaginary = (1 + Conjugate()) / 2, (1 - Conjugate()) / 2
    along = cmath.rect(1, stations[name].phase or 0)
    loops = {}
    for kind, direction in (("amplitude", along), ("phase", 1j * along)):
        alone = real * feedback(direction.conjugate() * loop * direction, imaginary) * real
        loops[kind] = Circuit(alone.netlist(), f"loop gain of the {kind} of {name!r}")
    return loops


def amplitude_phase_margins(
    system: Station | Machine,
    name: str | None = None,
    *,
    sampled: bool = False,
    at: str = "controller.in",
    beam_current: complex = 0,
) -> AmplitudePhaseMargins:
    """The margins of a station's amplitude loop and of its phase loop, each with the other one closed.

    Each says how far that loop alone may change. For a change that is common to both, such as in the
    amplifier's gain, use `margins(station.loop())`.

    Parameters
    ----------
    system, name, sampled, at, beam_current
        As for `amplitude_phase_loops`.

    Returns
    -------
    AmplitudePhaseMargins
    """
    loops = amplitude_phase_loops(system, name, sampled=sampled, at=at, beam_current=beam_current)
    return AmplitudePhaseMargins(margins(loops["amplitude"]), margins(loops["phase"]))
