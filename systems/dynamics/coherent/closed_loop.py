"""All stations in one diagram, closed through the beam."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ....blocks import Block, Delay, Gain, TransferFunction
from ....blocks.core import checks
from ....blocks.core.block import Circuit, Sampled
from ....blocks.core.netlist import Netlist
from ...diagram.diagram import Diagram, Terminal, Wired
from ...display.activity import shows_progress
from ...machine.machine import Machine
from ...machine.noise.inputs import machine_inputs, station_ports
from ...machine.operating_point import StationPoint
from ...machine.ring import Fill
from ...machine.station.modulation import BEAM_PHASE, beam_phase_pickup
from ...machine.station.parts import EFFECTS
from ...machine.station.station import Station
from ..stationary.equilibrium import Equilibrium, equilibrium
from .bunch.beam_block import beam_block
from .bunch.models import SELF_CONSISTENT, BunchModel
from .coupling import Coupling, WaveImpedance, waves, with_test_beam


class _StationCircuit(Circuit, Wired):
    """It keeps `transfer` and `loop`, as the station's own diagram has them."""


class _EachBunch(Sampled):
    """A filter that steps once a turn for every bunch. All together make a comb, which holds nothing."""

    def netlist(self) -> Netlist:
        return replace(super().netlist(), domains=[])


class _ClosedLoop(Diagram):
    """A machine's diagram, which has more inputs than a drawing can show."""

    @property
    def outline(self) -> Diagram:
        """What is drawn: all but the inputs that reach a station's errors, and the ports that they leave."""
        outline, errors = self.copy(), {_port(place) for place in (*EFFECTS, "damper")}
        ends = {wire.source for wire in self.connections if wire.target_port in errors}
        for name in [end.name for end in ends if isinstance(end, Terminal)]:
            outline.remove_input(name)
        wired = {(wire.target, wire.target_port) for wire in outline.connections}
        for name, block in self.blocks.items():
            if isinstance(block, _StationCircuit):
                inputs = {port: node for port, node in block.net.inputs.items() if (name, port) in wired}
                outline.replace(name, replace(block, net=replace(block.net, inputs=inputs)))
        return outline


@shows_progress
def machine_diagram(machine: Machine, model: str | None = None, sampled: bool = False) -> Diagram:
    """The small-signal diagram of all stations, closed through the beam, about the equilibrium.

    Parameters
    ----------
    machine
        An uneven fill is spread evenly, with a warning.
    model
        The bunch, as in `modes`: "fokker_planck" (the default), "vlasov", "mode_coupling" or "rigid".
    sampled
        Whether a station that has a sample time is the loop that tracking runs, or the one in the s-domain.

    Returns
    -------
    Diagram
        Its blocks are the stations by name, `beam`, `energy`, `feedback`, and `resonator`, `resonator2`, ...
        for those that ring from bunch to bunch. The inputs are `reference_phase` in rad at the RF frequency,
        `kick` in V and `feedback_pickup` in s. A station `main` adds its own inputs, as `main_set_point`;
        `main_generator_phase`, `main_pickup_phase` and `main_damper_pickup` in rad at its carrier;
        `main_generator_amplitude` and `main_pickup_amplitude` as ratios; and `main_detuning` in Hz. The
        outputs are `beam_phase` in rad against a perfect clock, the relative `beam_energy`, and the station's
        own, such as `main_voltage`. Between real signals, the transfer function is `real_response`.
    """
    if not isinstance(machine, Machine):
        raise TypeError(f"machine_diagram: give a Machine, not {machine!r:.80}.")
    if model in (None, "fokker_planck"):
        model = "fokker_planck" if machine.ring.is_damped else "vlasov"
    checks.one_of("machine_diagram", "model", model, SELF_CONSISTENT)
    machine = with_test_beam(machine)
    if not machine.fill.is_uniform:
        _warn("an uneven fill has no transfer function, so the diagram spreads its current evenly")
        fill = Fill.uniform(machine.ring, Coupling(machine, []).slots, machine.fill.current)
        machine = Machine(machine.ring, fill, machine.stations, machine.impedances, machine.feedback)
    ring, state = machine.ring, equilibrium(machine)
    currents = {name: point.beam_current for name, point in state.stations.items()}
    coupling = Coupling(machine, waves(machine, currents, state.bunch_length[0]))
    blocks = {name: _station(s, state.stations[name], sampled) for name, s in machine.stations.items()}
    exponents = [2j * np.pi * station.carrier for station in machine.stations.values()]
    for wave in coupling.waves:
        if max(map(abs, wave.poles)) * ring.revolution_period > coupling.slots:
            which = "a resonator" if wave.station is None else f"the cavity of {wave.station!r}"
            _warn(
                f"{which} changes much from one bunch to the next, but the diagram takes the beam as steady"
            )
        if wave.station is None:
            blocks[_unused("resonator", blocks)] = _resonator(wave, coupling)
            exponents.append(wave.exponent)

    bunch = BunchModel(model, coupling, state, 1 / ring.damping_time, envelopes=np.array(exponents)).bunch(0)
    beam, diagram = _unused("beam", blocks), _ClosedLoop()
    for name, block in blocks.items():
        diagram.add(name, block)
    diagram.add(beam, beam_block(bunch, state, list(blocks), np.array(exponents)))
    for name, block in blocks.items():
        if name in machine.stations:
            _wire_station(diagram, machine.stations[name], block, beam, currents[name])
        else:
            diagram.connect(f"{beam}.{name}_current", name).connect(name, f"{beam}.{name}_voltage")
    feedback, energy = _unused("feedback", blocks), _unused("energy", blocks)
    period, seconds = ring.revolution_period, -1 / (2 * math.pi * ring.rf_frequency)
    if machine.feedback is not None:
        diagram.add(feedback, _EachBunch(machine.feedback, period))
        diagram.connect(f"{beam}.phase", feedback, seconds).connect(feedback, f"{beam}.kick")
    _wire_inputs(diagram, state, {"kick": f"{beam}.kick", "feedback": feedback})
    # A centroid has moved by η T0 δ since its last passage.
    diagram.add(energy, (1 - Delay(period)) * (seconds / (ring.energy_slip * period)))
    diagram.connect(f"{beam}.phase", energy)
    return diagram.output("beam_phase", of=f"{beam}.phase").output("beam_energy", of=energy)


def _warn(problem: str) -> None:
    checks.warn(f"Machine.diagram: {problem}. Use modes() for the verdict.")


def _unused(name: str, taken: Collection[str]) -> str:
    return next(word for k in range(1, len(taken) + 2) if (word := name + str(k) * (k > 1)) not in taken)


def _station(station: Station, point: StationPoint, sampled: bool) -> Block:
    """The small-signal station, with one more input for each place of an `Entry`."""
    if station.kind == "ideal":
        return Gain(1)
    time = (station.sample_time or 0) * sampled
    net = station.small_signal(time > 0, point.beam_current).copy()
    net.domains = []  # Its slow blocks have their samplers, and another station's rate adds none.
    ports = {port: port for port in station_ports(station)}
    ports |= {} if station.damper is None else {_port("damper"): BEAM_PHASE}
    net.inputs = {port: net.inputs[inner] for port, inner in ports.items()}
    has_drive = station.kind == "active" or station.custom is not None
    for place in EFFECTS if has_drive else ["detuning"]:
        signal, factor, target = EFFECTS[place]
        net.inputs[_port(place)] = error = net.node()
        # A sampled controller reads the sample before.
        late = net.lag(error, time * (target == "reading"), time)
        for mode, (voltage, current) in zip(station.cavity_modes, point.phasors, strict=True):
            size = factor * (voltage if signal == "voltage" else mode.residue * current)
            net.wire(late, mode.probe if target == "reading" else mode.element.source, size / mode.to_voltage)
    if has_drive and not time:
        # The pickup's error went into the cavities' own nodes, from which the beam must not get it.
        net.outputs["voltage"] = net.node(
            (net.outputs["voltage"], 1), (net.inputs[_port("pickup")], -point.voltage)
        )
    return _StationCircuit(net, f"small-signal station {station.name!r}")


def _port(place: str) -> str:
    return f"{place} error"


def _resonator(wave: WaveImpedance, coupling: Coupling) -> Block:
    """The resonance as an envelope, at the offset of the coupled-bunch mode that it drives."""
    mode = (wave.line + coupling.slots // 2) % coupling.slots - coupling.slots // 2
    pole = wave.poles[0] + 2j * np.pi * mode * coupling.machine.ring.revolution_frequency
    return TransferFunction([wave.residues[0]], [1, -pole])


def _wire_station(diagram: Diagram, station: Station, block: Block, beam: str, current: complex) -> None:
    name = station.name
    if station.kind == "ideal":
        diagram.output(f"{name}_voltage", of=name).connect(name, f"{beam}.{name}_voltage")
        return
    diagram.connect(f"{beam}.{name}_current", f"{name}.beam_current")
    diagram.connect(f"{name}.voltage", f"{beam}.{name}_voltage")
    if station.damper is not None:
        diagram.add(pickup := _unused(f"{name}_phase_pickup", diagram.blocks), beam_phase_pickup(current))
        diagram.connect(f"{beam}.{name}_current", pickup).connect(pickup, f"{name}.{_port('damper')}")
    for port in block.outputs:
        diagram.output(f"{name}_{port}", of=f"{name}.{port}")


def _wire_inputs(diagram: Diagram, state: Equilibrium, beam_ports: dict[str, str]) -> None:
    for name, entries in machine_inputs(state.machine).items():
        for station, place, gain, port in entries:
            if station is None:
                diagram.input(name, beam_ports[place], gain)
            elif state.machine.stations[station].kind == "ideal":
                diagram.input(name, station, gain * (1 if port else state.stations[station].voltage))
            else:
                diagram.input(name, f"{station}.{port or _port(place)}", gain)
