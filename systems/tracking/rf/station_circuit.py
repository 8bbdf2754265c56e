"""A station's own diagram, as the circuit that tracking steps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from ....blocks import Block, Product
from ....blocks.core.arrays import Complex
from ....blocks.core.netlist import Netlist, Regulation
from ....blocks.core.steady import NoSteadyState, SteadyState, steady_state
from ...analysis.margins.stability import Stability, stability
from ...diagram.diagram import find_signal
from ...dynamics.stationary.equilibrium import Equilibrium
from ...machine.ring import Ring
from ...machine.station.modulation import BEAM_PHASE
from ...machine.station.parts import EFFECTS
from ...machine.station.plant import add_cavity_step, controller_netlist
from ...machine.station.station import Station
from ...simulation.program import Program
from .disturbances import Tap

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
    replace the generator's drives, and "held k" the tuners' detunings.

    In a run with sources, `taps` has the node at which each table ends. With sources or tuners, the drive
    holds what detuning does too. The `extras` then follow the signals as outputs: the generator's own part
    of each drive, and then each tuner's detuning in Hz.
    """

    station: Station
    sample_time: float
    net: Netlist
    varying: list[str]
    outputs: list[int]
    taps: dict[Tap, int] = field(default_factory=dict)
    extras: tuple[int, ...] = ()

    def constants(self, bias: complex) -> dict[str, complex]:
        """The values of the station's inputs that do not vary, with the `bias` in the generator's unit."""
        resting = {} if self.station.custom is None else self.station.custom.resting_inputs()
        return resting | {"set_point": self.station.set_point, "bias": bias}

    def program(self, bias: complex, forced: Complex, held: Complex, signals: Sequence[str]) -> Program:
        """The compiled circuit, which puts out the named `signals` after its `outputs`."""
        constants = self.constants(bias)
        for name, values in (("forced", forced), ("held", held)):
            constants |= {f"{name} {k}": complex(value) for k, value in enumerate(values)}
        outputs = [*self.outputs, *(find_signal(self.net, name, {}) for name in signals), *self.extras]
        return Program(self.net, self.sample_time, self.varying, constants, outputs, False)

    def steady(self, beam: Complex, set_point: complex) -> SteadyState:
        """The constant state for the mean inputs `beam`, with the bias that holds the set point."""
        inputs = self.constants(0) | dict(zip(self.varying, beam, strict=True))
        regulate = Regulation("bias", self.station.parts.error) if self.station.kind == "active" else None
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
    parts, net = station.parts, controller_netlist(station.parts, sample_time)
    taps = {tap: block.build(net, net.node()) for tap, block in (tables or {}).items()}
    outputs, varying, own_drives, tuners, late_offset = [], [], [], [], parts.offset
    for k, mode in enumerate(parts.cavities):
        varying.append(f"beam's part {k}")
        net.inputs[varying[-1]], net.inputs[f"forced {k}"] = beam, forced = net.node(), net.node()
        drive = net.node((mode.drive, mode.to_voltage * closed), (forced, 1))
        own_drives.append(own := net.node((drive, 1)))
        total = net.node((own, 1))
        if mode.tuner is not None:
            net.wire(net.node((net.outputs[f"drive {k}"], 1), (mode.drive, -1)), total, mode.to_voltage)
            if not closed:
                net.wires = [w._replace(gain=0j) if w.target == mode.tuner else w for w in net.wires]
            net.inputs[f"held {len(tuners)}"] = held = net.node()
            net.wire(held, mode.tuner)
            tuners.append(mode.tuner)
        start, mean = add_cavity_step(net, mode.pole, total, sample_time)
        measured = net.node((net.lag(mean, sample_time, sample_time), 1), (beam, 1))
        net.wire(measured, net.inputs.pop(f"mean {k}"), 1 / mode.to_voltage)
        if taps and not k:
            late_offset = net.lag(parts.offset, sample_time, sample_time)
        # A diagram that works on the deviation has its set point in the offset, with a drive of its own.
        signals = {
            "voltage": [(measured, 1), (late_offset, mode.share)],
            "drive": [(drive, 1), (late_offset, -mode.pole * mode.share)],
        }
        for place, (signal, factor, target) in EFFECTS.items():
            if (error := taps.get((place, ""))) is not None:
                product = Product().build_ports(net, {"in": net.node(*signals[signal]), "factor": error})[
                    "out"
                ]
                if target == "reading":
                    net.wire(product, mode.probe, factor / mode.to_voltage)
                else:
                    net.wire(product, own if signal == "drive" else total, factor)
        if (current := taps.get(("port", "beam_current"))) is not None:
            net.wire(current, total, mode.residue)
        outputs += [start, total, net.node(*[(parts.offset, mode.share)] * bool(mode.share))]
    for (_, port), node in taps.items():
        if port == "beam_current":
            net.wire(net.lag(node, sample_time, sample_time), net.inputs["mean beam"])
        elif port:
            net.wire(node, net.inputs[port])
    varying += [BEAM_PHASE] * (station.damper is not None)
    extras = (*own_drives, *tuners) if taps or tuners else ()
    return StationCircuit(station, sample_time, net, [*varying, "mean beam"], outputs, taps, extras)
