"""A station's own diagram, as the circuit that tracking steps."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ....blocks import Block, Product
from ....blocks.core.arrays import Complex
from ....blocks.core.netlist import Netlist
from ....blocks.core.steady import NoSteadyState, SteadyState, steady_state
from ...analysis.margins.stability import Stability, stability
from ...diagram.diagram import find_signal
from ...dynamics.stationary.equilibrium import Equilibrium
from ...machine.ring import Ring
from ...machine.station.modulation import BEAM_PHASE
from ...machine.station.plant import add_cavity_step, controller_netlist
from ...machine.station.station import Station
from ...simulation.program import Program
from .disturbances import Tap

_TURN = 2j * math.pi
_MOST_SAMPLES_IN_A_BUCKET = 100
"""No controller runs faster, so a shorter sample time is one in the wrong unit."""


def sample_time_of(station: Station, ring: Ring) -> float:
    """The station's own; else a bucket, or a whole turn if there is nothing to step but the cavity."""
    if station.sample_time is None:
        only_cavity = len(station.netlist.elements) <= 1 and not station.has_feedback
        return ring.revolution_period if only_cavity else 1 / ring.rf_frequency
    if not 1 / _MOST_SAMPLES_IN_A_BUCKET <= station.sample_time * ring.rf_frequency <= 1e12:
        raise ValueError(
            f"Station {station.name!r}: a sample_time of {station.sample_time:g} s is out of range beside an "
            f"RF period of {1 / ring.rf_frequency:.3g} s. Give it in seconds."
        )
    return station.sample_time


def unsettled_loops(state: Equilibrium) -> dict[str, Stability]:
    """The stations whose own loop, exactly as tracking runs it, is not proven stable."""
    results = {}
    for name, station in state.machine.stations.items():
        if station.has_feedback:
            run = replace(station, sample_time=sample_time_of(station, state.machine.ring))
            results[name] = stability(run.impedance(True, state.stations[name].beam_current))
    return {name: result for name, result in results.items() if not result.stable}


@dataclass(frozen=True)
class StationCircuit:
    """The controller, closed through the generator's part of each mode's voltage.

    The `varying` inputs are the beam's part of each mode, its phase if there is a damper, and then its
    current, as means over the sample before. The `outputs` are, for each mode, the generator's part as the
    sample begins, the drive in V/s and the offset. With the loops open, the constant inputs "forced k"
    replace the drives.

    In a run with sources, `taps` has the node at which each table ends. The drive then holds what detuning
    does too, so the generator's own part of the first is a last output, after the signals.
    """

    station: Station
    sample_time: float
    net: Netlist
    varying: list[str]
    outputs: list[int]
    taps: dict[Tap, int] = field(default_factory=dict)
    own_drive: tuple[int, ...] = ()

    def constants(self, bias: complex, forced: Complex) -> dict[str, complex]:
        """The values of the inputs that do not vary: `bias` in the generator's unit, and `forced` in V/s."""
        resting = {} if self.station.custom is None else self.station.custom.resting_inputs()
        own = {"set_point": self.station.set_point, "bias": bias}
        return resting | own | {f"forced {k}": complex(drive) for k, drive in enumerate(forced)}

    def program(self, bias: complex, forced: Complex, signals: Sequence[str]) -> Program:
        """The compiled circuit, which puts out the named `signals` after its `outputs`."""
        watched = [find_signal(self.net, name, {}) for name in signals]
        return Program(
            self.net,
            self.sample_time,
            self.varying,
            self.constants(bias, forced),
            [*self.outputs, *watched, *self.own_drive],
            False,
        )

    def steady(self, beam: Complex, set_point: complex) -> SteadyState:
        """The constant state for the mean inputs `beam`, with the bias that holds the set point."""
        inputs = self.constants(0, np.zeros(0, complex)) | dict(zip(self.varying, beam, strict=True))
        regulate = ("bias", "voltage", set_point) if self.station.kind == "active" else None
        try:
            return steady_state(self.net, inputs | {"set_point": set_point}, self.sample_time, regulate)
        except NoSteadyState as error:
            raise NoSteadyState(f"Station {self.station.name!r} cannot hold its voltage. {error}") from None

    def bias(self, steady: SteadyState) -> complex:
        """The generator's constant input in that state."""
        return complex(steady.nodes[self.net.inputs["bias"]])


def station_circuit(
    station: Station, sample_time: float, closed: bool = True, tables: Mapping[Tap, Block] | None = None
) -> StationCircuit:
    """The circuit of `station` at a `sample_time` in s, with its loops `closed` or open.

    `tables` play the sources of a run, each at its place.
    """
    net = controller_netlist(station.netlist, station.cavity_modes, sample_time)
    offset, outputs, varying, own_drives = net.outputs["offset"], [], [], []
    voltage, taps = (
        net.node((offset, 1)),
        {tap: b.build(net, net.node()) for tap, b in (tables or {}).items()},
    )

    def disturbed(node: int, place: str, *terms: tuple[int, complex]) -> int:
        """`node`, plus the sum of the `terms` times the table of `place` if there is one."""
        if (place, "") not in taps:
            return node
        product = Product().build_ports(net, {"in": net.node(*terms), "factor": taps[place, ""]})["out"]
        return net.node((node, 1), (product, 1))

    for k, mode in enumerate(station.cavity_modes):
        varying.append(f"beam's part {k}")
        net.inputs[varying[-1]], net.inputs[f"forced {k}"] = beam, forced = net.node(), net.node()
        drive = net.node((net.outputs[f"drive {k}"], mode.to_voltage * closed), (forced, 1))
        total = net.node() if taps else drive
        start, mean = add_cavity_step(net, mode.pole, total, sample_time)
        read = measured = net.node((net.lag(mean, sample_time, sample_time), 1), (beam, 1))
        if taps:
            # A diagram that works on the deviation has its set point in the offset, with a drive of its own.
            rest = net.node() if k else net.lag(offset, sample_time, sample_time)
            read = disturbed(measured, "pickup", (measured, 1), (rest, 1))
            own_drives.append(disturbed(drive, "generator", (drive, 1), (rest, -mode.pole)))
            net.wire(disturbed(own_drives[k], "detuning", (measured, _TURN), (rest, _TURN)), total)
            if (current := taps.get(("port", "beam_current"))) is not None:
                net.wire(current, total, mode.residue)
        net.wire(read, net.inputs.pop(f"mean {k}"), 1 / mode.to_voltage)
        net.wire(measured, voltage)
        outputs += [start, total, net.node() if k else offset]
    for (_, port), node in taps.items():
        if port == "beam_current":
            net.wire(net.lag(node, sample_time, sample_time), net.inputs["mean beam"])
        elif port:
            net.wire(node, net.inputs[port])
    net.outputs = {"voltage": voltage}
    varying += [BEAM_PHASE] * (station.damper is not None)
    return StationCircuit(
        station, sample_time, net, [*varying, "mean beam"], outputs, taps, (*own_drives[:1],)
    )
