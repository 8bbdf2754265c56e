"""What an export to elegant cannot hold. All of it is refused by name, before any file is written."""

from collections.abc import Iterator, Sequence

from ....blocks import AmplitudePhaseLoop, Block, Cavity, as_block
from ....blocks.core.sampling import with_holds
from ...machine.machine import Machine
from ...machine.particle import PARTICLES
from ...machine.station.station import Station
from ...machine.wakes import has_short_range_wake
from ...tracking.events import Event, Kick, Step

_WHOLE = 1e-6
"""A sample time this near to whole carrier periods is whole: nine digits were typed, or it was computed."""


def refuse_what_elegant_lacks(machine: Machine, events: Sequence[Event], particles: int) -> None:
    """Raise one ValueError that lists every part of `machine`, and every event, that cannot be exported.

    `particles` is the number in a bunch.
    """
    problems = [
        f"Station {name!r}: {problem}"
        for name, station in machine.stations.items()
        for problem in _of_station(station)
    ]
    problems += _of_beam(machine, particles)
    problems += [
        f'The event {event} is not exported: only a Kick, or a Step of "current", at turn 0 is. Leave it out.'
        for event in events
        if event.turn or not (isinstance(event, Kick) or steps_current(event))
    ]
    if problems:
        raise ValueError("This cannot be exported to elegant. " + " ".join(problems))


def steps_current(event: Event) -> bool:
    """Whether `event` sets the beam current at once, which a `Ramp` does not."""
    return type(event) is Step and event.parameter in ("current", "fill.current")


def whole_periods(station: Station) -> int | None:
    """The station's sample time in periods of its own carrier; None if it has none, or that is not whole."""
    periods = (station.sample_time or 0) * station.carrier
    return round(periods) if abs(periods - round(periods)) < _WHOLE * periods else None


def loop_blocks(station: Station) -> list[Block]:
    """The controller's blocks: none, one for both I and Q, or those for the amplitude and the phase."""
    if isinstance(station.controller, AmplitudePhaseLoop):
        return [as_block(station.controller.amplitude), as_block(station.controller.phase)]
    return [] if station.controller is None else [as_block(station.controller)]


def _of_station(station: Station) -> Iterator[str]:
    if station.custom is not None:
        yield "RFMODE has one fixed topology, and no custom diagram. Give a cavity and a controller instead."
    if station.cavity is not None and not isinstance(station.cavity, Cavity):
        yield (
            f"RFMODE is one rigid mode of one cavity, and no {type(station.cavity).__name__}. Give the "
            "station its `lumped` Cavity instead."
        )
    if getattr(station.generator, "curve", None) is not None:
        yield "RFMODE's generator is linear, and has no GainCurve. Leave the curve out."
    if station.tuner is not None:
        yield "RFMODE has no tuner loop. Leave the tuner out, and give the cavity its detuning."
    if station.damper is not None:
        yield "RFMODE does not read the beam's phase, so it has no damper. Leave the damper out."
    if station.set_point_table is not None or station.drive_table is not None:
        yield "RFMODE has no set_point_table or drive_table that repeats every turn. Leave them out."
    if station.kind == "active" and any(bound.limiters for bound in station.parts.bounds):
        yield "RFMODE's generator has no limit (saturation) and no anti_windup. Leave them out."
    elif station.generator is not None:
        yield from _of_block("generator", station.generator, station)
    for block in loop_blocks(station):
        yield from _of_block("controller", block, station)
    if station.controller is not None and station.sample_time and whole_periods(station) is None:
        periods = station.sample_time * station.carrier
        yield (
            f"the sample_time is {periods:.7g} periods of its carrier, and RFMODE's UPDATE_INTERVAL is a "
            f"whole number of them. Give {max(round(periods), 1) / station.carrier:.10g} s."
        )


def _of_block(role: str, block: Block, station: Station) -> Iterator[str]:
    if labels := dict.fromkeys(step.label for step in block.netlist().steps):
        yield f"RFMODE runs linear filters only, and the {role} has {', '.join(labels)}. Leave that out."
    elif with_holds(block.netlist(), station.sample_time).has_holds or any(
        domain.every > 1 for domain in block.netlist().domains
    ):
        yield (
            f"RFMODE has one sample rate, and the {role} has a Decimated, or another block that is slower "
            "than the station. Leave that out, or run it at the station's rate."
        )
    elif len(block.inputs) > 1:
        yield f"RFMODE's filters read the error alone, and the {role} has the inputs {block.inputs}."
    elif block.realization.iq:
        yield (
            f"the {role} has a mirror part, as Conjugate gives, which RFMODE's filters lack. Treat I and Q "
            "alike, or use an AmplitudePhaseLoop."
        )


def _of_beam(machine: Machine, particles: int) -> Iterator[str]:
    ring, fill = machine.ring, machine.fill
    if ring.particle not in (None, PARTICLES["electron"]):
        yield "The ring's particle is not exported: the files are written for electrons alone."
    if not ring.is_damped:
        yield (
            "A damping_time of inf, with its bunches of a binomial_exponent, is not exported. Give the "
            "ring's radiation."
        )
    if machine.feedback is not None:
        yield "The bunch-by-bunch feedback is not exported. Give the machine feedback=None."
    if fill.current and not fill.bunch_currents.all():
        yield (
            f"The bunch in bucket {fill.buckets[fill.bunch_currents.argmin()]} has no charge, but all of "
            "elegant's particles have the same charge. Take that bucket out of the fill."
        )
    if particles == 1 and has_short_range_wake(machine):
        yield (
            "With particles=1 a bunch is a point, which has no finite short-range wake. Give more particles, "
            "or leave out the tables and broadband resonators."
        )
