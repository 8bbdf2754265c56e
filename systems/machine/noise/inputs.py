"""The inputs of a whole machine, and where each one acts. The diagram, the budget and tracking share them.

The reference is the master oscillator. Every pickup is mixed down with it, and every generator's drive is
mixed up with it, at the station's own harmonic n. So a phase φ of the reference takes nφ from what each loop
reads, and adds nφ to what each generator gives. A damper and a bunch-by-bunch feedback time the beam against
it too.
"""

import math
import re
from typing import Literal, NamedTuple

from ....blocks.core import checks
from ..machine import Machine
from ..station.modulation import BEAM_PHASE
from ..station.station import Station

Place = Literal["generator", "pickup", "detuning", "damper", "port", "kick", "feedback"]
_UNITS = {"detuning": "Hz", "damper": "rad", "kick": "V", "feedback": "s"}
_UNITS |= {"set_point": "V", "bias": "V", "beam_current": "A"}


class Entry(NamedTuple):
    """A real input u acts with x = `gain` u at one `place`.

    Parameters
    ----------
    station
        Its name; None for the places "kick" and "feedback".
    place
        - "generator": its output, or an ideal station's voltage, is times (1 + Re x) exp(i Im x).
        - "pickup": the voltage that the loops read is times the same.
        - "detuning": x in Hz is added to that of the station's cavities.
        - "damper": x in rad is added to the phase that the station's damper reads of each bunch.
        - "port": x is added to the station's input `port`.
        - "kick": each particle gains x, in V.
        - "feedback": x in s is added to the offset that the bunch-by-bunch feedback reads.
    gain, port
        As above.
    """

    station: str | None
    place: Place
    gain: complex = 1
    port: str = ""


def machine_inputs(machine: Machine) -> dict[str, list[Entry]]:
    """The entries of each input of `machine.diagram`, by its name."""
    inputs: dict[str, list[Entry]] = {}
    reference: list[Entry] = []
    for name, station in machine.stations.items():
        own, harmonic = {}, machine.harmonic(station)
        if station.kind != "passive":
            own["generator_phase"] = Entry(name, "generator", 1j)
            own["generator_amplitude"] = Entry(name, "generator", 1 + 1j * _am_to_pm(station))
        if station.kind == "active" or station.custom is not None:
            own["pickup_phase"], own["pickup_amplitude"] = Entry(name, "pickup", 1j), Entry(name, "pickup")
            reference.append(Entry(name, "pickup", -1j * harmonic))
        if station.kind != "passive" or station.custom is not None:
            reference.append(Entry(name, "generator", 1j * harmonic))
        if station.kind != "ideal":
            own["detuning"] = Entry(name, "detuning")
        if station.count > 1:
            # The mean of so many independent errors is smaller by the root of their number.
            own |= {f"each_{k}": e._replace(gain=e.gain / math.sqrt(station.count)) for k, e in own.items()}
        if station.damper is not None:
            own["damper_pickup"] = Entry(name, "damper")
            reference.append(Entry(name, "damper", -harmonic))
        # A custom diagram's own input keeps its name.
        ports = {port: Entry(name, "port", 1, port) for port in station_ports(station)}
        for word, entry in (ports | own | ports).items():
            inputs.setdefault(f"{name}_{word}", []).append(entry)
    inputs["kick"] = [Entry(None, "kick")]
    if machine.feedback is not None:
        inputs.setdefault("feedback_pickup", []).append(Entry(None, "feedback"))
        # An early reference makes a bunch seem late.
        reference.append(Entry(None, "feedback", 1 / (2 * math.pi * machine.ring.rf_frequency)))
    return inputs | {"reference_phase": reference}


def unit_of(entry: Entry) -> str:
    """That of the input whose first `entry` this is; "" for a ratio, and for a custom diagram's own port."""
    if entry.place in ("generator", "pickup"):
        return "" if complex(entry.gain).real else "rad"
    return "Hz" if re.fullmatch(r"piezo\d*", entry.port) else _UNITS.get(entry.port or entry.place, "")


def station_ports(station: Station) -> list[str]:
    """The inputs of the station's own circuit that mean something."""
    if station.kind == "ideal":
        return ["set_point"]
    if station.kind == "passive":
        return list((station.diagram if station.custom is None else station.custom).inputs)
    return [port for port in station.netlist.inputs if port != BEAM_PHASE]


def _am_to_pm(station: Station) -> float:
    found = set() if station.kind == "ideal" else {part.block.am_to_pm for part in station.parts.generators}
    if len(found) > 1:
        checks.warn(
            f"Station {station.name!r}: its generators differ in am_to_pm, but share one input for their "
            "amplitude. That input takes the largest."
        )
    return max(found, key=abs, default=0)
