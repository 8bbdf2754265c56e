"""An RF system: a cavity with its generator and feedback."""

import cmath
import math
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, Literal

from ....blocks import Block, Cavity, Gain, Generator, as_block
from ....blocks.cavity import CavityBlock, lumped
from ....blocks.core import checks
from ....blocks.core.block import Circuit, single_ported
from ....blocks.core.checks import Hertz, Radians, Ratio, Seconds, Volts
from ....blocks.core.netlist import Netlist, Regulation
from ....blocks.core.steady import NoSteadyState, SteadyState, linearized, steady_state
from ...diagram.diagram import Diagram, find_signal
from ...diagram.drawing.svg import to_svg
from ...display.tables import Table, Tabulated, quantity
from . import modulation, summary, wiring
from .cavities import CavityPart
from .parts import Parts
from .plant import compare_with_sampled, held_netlist, sampled_netlist
from .powers import WholeCavity

_CLIPPED = 1e-9
"""A steady state is solved to better than this share of the set point, so a greater loss is clipping."""


@dataclass(frozen=True, repr=False)
class Station(Tabulated):
    """A cavity that a generator and its feedback hold at a set point.

    The controller's output, plus a constant bias, drives the generator. The bias is the one that makes the
    mean of what the controller reads equal the set point in the steady state. `passive`, `ideal` and
    `from_diagram` make other stations.

    Parameters
    ----------
    name
        Any text, by which results and parameters know the station.
    cavity
        A `Cavity`, `TunedCavity`, `VectorSum`, `CoupledCavities`, `MultimodeCavity` or
        `TravellingWaveCavity`. For a diagram of several, it is their lumped equivalent.
    voltage
        The set point in V.
    phase
        In rad: a particle gains voltage cos(ωτ + phase).
    controller
        A block, a number or a python-control system, from set point minus voltage to the drive, both in V;
        None leaves the loop open.
    generator
        A block from the drive in V to the current in A; by default `Generator(cavity.loaded_impedance)`.
    sample_time
        That of the controller, in s. With None, analysis is in the s-domain, and tracking runs the controller
        every RF bucket.
    tuner
        A block from the phase of the drive against the voltage, in rad from its steady value, to extra
        detuning in Hz. Each cavity of a `VectorSum` gets its own copy, or its own block of a list.
    anti_windup
        The gain with which the drive beyond the generator's `limit`, or beyond the peak of its `curve`, is
        taken from the controller's input. Keep it below 1/kp.
    damper
        A block from the beam's phase to the set point's phase, or with no controller to the drive's. Both
        are in rad at the carrier. The beam's is positive if early, and is taken from each bunch's steady
        value, so a damper leaves the equilibrium as it is. `design_damper` makes one.
    set_point_table, drive_table
        What is added to the set point and to the drive, in V, sample by sample from the passage of bucket 0.
        `with_gap_feedforward` makes them. The first must have a mean of zero.
    frequency
        The carrier in Hz of an ideal station or of a custom diagram.
    count
        The number of equal cavities that it stands for. With several, the machine has inputs such as
        `<name>_each_detuning`, for noise that is independent in each of them.
    custom, loop_at
        Set by `from_diagram`.
    """

    name: str
    cavity: CavityBlock | None
    voltage: Volts | None
    phase: Radians | None
    controller: Any = None
    generator: Any = None
    sample_time: Seconds | None = None
    _: KW_ONLY
    tuner: Any = None
    anti_windup: Ratio = 0
    frequency: Hertz | None = None
    """The carrier in Hz of an ideal station or of a custom diagram."""
    custom: Diagram | None = None
    loop_at: str | None = None
    damper: Any = None
    set_point_table: modulation.Samples | None = field(default=None, repr=False)
    drive_table: modulation.Samples | None = field(default=None, repr=False)
    count: int = field(default=1, repr=False)

    @classmethod
    def passive(cls, name: str, cavity: CavityBlock) -> "Station":
        """A cavity that the beam alone drives.

        Parameters
        ----------
        name
            Any text, by which results and parameters know the station.
        cavity
            The `Cavity`, normal or superconducting, or any other that a station takes.

        Returns
        -------
        Station
        """
        return cls(name, cavity, None, None)

    @classmethod
    def ideal(cls, name: str, frequency: float, voltage: float, phase: float) -> "Station":
        """A rigid sinusoid with no impedance.

        Parameters
        ----------
        name
            Any text, by which results and parameters know the station.
        frequency
            In Hz, a harmonic of the RF frequency.
        voltage
            The set point in V.
        phase
            In rad: a particle gains voltage cos(ωτ + phase).

        Returns
        -------
        Station
        """
        return cls(name, None, voltage, phase, frequency=frequency)

    @classmethod
    def from_diagram(
        cls,
        name: str,
        diagram: Diagram,
        voltage: float | None = None,
        phase: float | None = None,
        sample_time: float | None = None,
        *,
        frequency: float | None = None,
        beam_current: str | None = None,
        output: str | None = None,
        set_point: str | None = None,
        bias: str | None = None,
        loop_at: str | None = None,
        damper: Any = None,
    ) -> "Station":
        """A station of any topology, with an input for the beam current and an output for the voltage.

        The bias holds the error at zero where a loop first compares a voltage with the set point, in a sum or
        in an amplitude or phase detector. The errors of several loops are added; if some loops have an
        integrator, only those count. If nothing is compared, the true voltage is held. Without a `bias`
        input, the constant drive is the same current in every cavity.

        Parameters
        ----------
        name
            Any text, by which results and parameters know the station.
        diagram
            The beam current must reach the voltage through continuous `Cavity` blocks.
        voltage, phase
            The set point in V and rad. Without them, the station is passive.
        sample_time
            In s, as for any station.
        frequency
            The carrier in Hz; by default that of the diagram's Cavity.
        beam_current, output
            The names of those two ports, unless they are "beam_current" and "voltage", or the only ones.
        set_point
            The input that gets the wanted phasor, unless it is called so. Without one, the diagram works on
            the deviation from the set point.
        bias
            The input that gets the constant drive, unless it is called so. Without one, that is added to the
            beam current.
        loop_at
            The block after which `loop()` cuts; by default the last one that all loops share.
        damper
            As for any station. The diagram must have a set point.

        Returns
        -------
        Station
        """
        if not isinstance(diagram, Diagram):
            raise TypeError(f"Station.from_diagram: give a name and then a Diagram, not {diagram!r}.")
        ports = {"beam_current": beam_current, "voltage": output, "set_point": set_point, "bias": bias}
        custom = wiring.with_standard_ports(diagram, f"Station {name!r}", ports)
        options = {"frequency": frequency, "custom": custom, "loop_at": loop_at, "damper": damper}
        return cls(name, None, voltage, phase, sample_time=sample_time, **options)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise TypeError(f"Station: the name must be text that is not empty, not {self.name!r}.")
        owner = self._owner
        checks.convert_fields(self)
        checks.positive_or_none(owner, sample_time=self.sample_time, frequency=self.frequency)
        checks.non_negative(owner, anti_windup=self.anti_windup)
        object.__setattr__(self, "count", checks.whole(owner, "count", self.count))
        if self.voltage is not None or self.phase is not None:
            checks.non_negative(owner, voltage=self.voltage)
            checks.real(owner, phase=self.phase)
            if abs(self.phase or 0) > 2 * math.pi:
                raise ValueError(f"{owner}: phase is {self.phase:g}, more than a turn. Give it in radians.")
        for name, convert in (
            ("controller", as_block),
            ("generator", single_ported),
            ("tuner", self._checked_tuners),
        ):
            if getattr(self, name) is not None:
                if self.kind != "active" or self.custom is not None:
                    raise ValueError(
                        f"{owner}: a {name} needs a cavity, a voltage and a phase. Give all three."
                    )
                object.__setattr__(self, name, convert(getattr(self, name)))
        if self.custom is not None:
            checks.instance(owner, "custom", self.custom, Diagram)
        for name in modulation.PARTS:
            if (part := getattr(self, name)) is not None:
                if self.kind != "active":
                    raise ValueError(
                        f"{owner} is {self.kind}. A {name} needs a cavity, a voltage and a phase."
                    )
                object.__setattr__(
                    self, name, modulation.checked(owner, name, part, self.custom, self.voltage)
                )
        if self.set_point_table is not None and self.controller is None and self.custom is None:
            raise ValueError(f"{owner}: a set_point_table needs a controller. Give one, or a drive_table.")
        if self.custom is not None:
            object.__setattr__(self, "custom", self.custom.copy())
            object.__setattr__(self, "cavity", self._lumped_cavity())
        elif not isinstance(self.cavity, CavityBlock) and (self.cavity is not None or self.frequency is None):
            raise TypeError(f"{owner}: cavity must be a Cavity, not {self.cavity!r}. Or use Station.ideal.")
        if self.kind == "ideal":
            checks.non_negative(owner, voltage=self.voltage)
        if self.controller is not None and not set(self.controller.inputs[1:]) <= set(
            wiring.CONTROLLER_PORTS
        ):
            object.__setattr__(self, "controller", single_ported(self.controller))
        if self.anti_windup and (self.controller is None or wiring.largest_drive(self.generator) == math.inf):
            raise ValueError(
                f"{owner}: anti_windup needs a controller, and a Generator with a limit or a curve."
            )

    @property
    def kind(self) -> Literal["active", "passive", "ideal"]:
        """Whether a generator drives the cavity, the beam alone does, or there is no cavity."""
        if self.cavity is None and self.custom is None:
            return "ideal"
        return "passive" if self.voltage is None else "active"

    @property
    def carrier(self) -> float:
        """The carrier frequency in Hz."""
        return self.frequency or (self.cavity.frequency if self.cavity else math.nan)

    @property
    def lumped(self) -> Cavity | None:
        """The one `Cavity` that is most like all that the generator drives; None for an ideal station."""
        return self.cavity and self.cavity.lumped

    @property
    def set_point(self) -> complex:
        """The wanted voltage as a phasor in V; zero for a passive station."""
        return cmath.rect(self.voltage or 0, self.phase or 0)

    @property
    def has_feedback(self) -> bool:
        """Whether anything but a constant generator acts on the cavity."""
        loops = self.controller, self.tuner, self.custom, self.damper
        return any(part is not None for part in loops) or any(m.tuner is not None for m in self.cavity_modes)

    @property
    def power_limit(self) -> float | None:
        """The forward power in W at the generators' limits, Σ I² R_s/8β; None with no limit or coupler."""
        if self.kind != "active":
            return None
        pairs = zip(self.cavities, self.parts.bounds, strict=True)
        power = sum(float(cavity.coupler_powers(0, bound.largest)[0]) for cavity, bound in pairs)
        return power if 0 < power < math.inf else None

    @property
    def diagram(self) -> Diagram:
        """The block diagram. A nonlinear one has the set point and the bias for no beam as input values."""
        diagram = self._wired()
        is_tuned = any(cavity.tuner is not None for cavity in self.cavity_modes)
        if self.kind == "active" and self.netlist.steps and (is_tuned or "set_point" in diagram.inputs):
            nodes, net = self.operating_state(0).nodes, self.netlist
            bias = "bias" if "bias" in diagram.inputs else "beam_current"
            if "set_point" in diagram.inputs:
                diagram.input("set_point", value=self.set_point)
            diagram.input(bias, value=complex(nodes[net.inputs["bias"]]))
            # With Lorentz force the resonance curve folds over, and the set point picks the branch.
            held = sum(cavity.to_voltage * nodes[cavity.element.output] for cavity in self.cavity_modes)
            diagram.start_at("voltage", complex(held), by=bias)
        return diagram

    @cached_property
    def parts(self) -> Parts:
        """The cavities, generators and pickups in the diagram of a station that is not ideal."""
        return Parts(self._wired().netlist(), self._owner)

    @cached_property
    def netlist(self) -> Netlist:
        """The circuit, with the inputs beam_current, set_point and bias, and the output voltage."""
        return self._wired().netlist() if self.kind == "ideal" else self.parts.netlist

    @property
    def cavity_modes(self) -> list[CavityPart]:
        """The independent resonances of all its cavities; one for each `Cavity`."""
        return [] if self.kind == "ideal" else self.parts.cavities

    @property
    def wholes(self) -> list[WholeCavity]:
        """For each of the `cavities`, how its voltage and its powers follow from the `cavity_modes`."""
        return [] if self.kind == "ideal" else self.parts.wholes

    @cached_property
    def cavities(self) -> list[Cavity]:
        """Each cavity as the `Cavity` that the beam meets. One of several modes is its lumped equivalent."""
        return [whole.as_seen(self.carrier) for whole in self.wholes]

    @property
    def cavity_labels(self) -> list[str]:
        """How results name the `cavities`: by the station and the block, as in "main.first"."""
        names = [whole.cell.name.removeprefix("cavity." * (self.custom is None)) for whole in self.wholes]
        return [
            f"{self.name}.{name}" + f".{names[:k].count(name) + 1}" * (names.count(name) > 1)
            for k, name in enumerate(names)
        ]

    def loop(self, sampled: bool = False, beam_current: complex = 0, *, compare: bool = True) -> Block:
        """The loop gain L without the beam's response, cut after the generator.

        Parameters
        ----------
        sampled
            Whether to give the z-domain form at `sample_time`, which is exactly what tracking runs.
        beam_current
            The phasor in A at which nonlinear blocks are linearised; -2 I0 for point bunches. At 0, a limit
            that only the missing beam would reach is left out.
        compare
            Whether to warn if the s-domain loop has another verdict than the sampled one. That takes as long
            as `stability` does on both.

        Returns
        -------
        Block
            Signed so that the loop closes on 1 + L; `Gain(0)` with no feedback.

        Raises
        ------
        NoSteadyState
            If the generator cannot hold the voltage at a `beam_current` that is given.
        """
        if not self.has_feedback or (self.kind == "passive" and self.custom is None):
            return Gain(0)
        net = self.checked_small_signal(sampled, beam_current)
        at = self.loop_at or "generator"
        if self.loop_at is None and self.custom is not None:
            at = self._default_cut(self.custom)
        loop = Circuit(net.cut(find_signal(net, at, {})), f"loop gain of {self.name!r}")
        if compare and not sampled and self.sample_time is not None:
            compare_with_sampled(self._owner, loop, lambda: self.loop(True, beam_current))
        return loop

    def impedance(self, sampled: bool = False, beam_current: complex = 0) -> Block:
        """The impedance that the beam meets with the loops closed, Z / (1 + L) for a single loop.

        Parameters
        ----------
        sampled
            Whether to give the z-domain form at `sample_time`, which is exactly what tracking runs.
        beam_current
            The phasor in A at which nonlinear blocks are linearised; -2 I0 for point bunches. At 0, a limit
            that only the missing beam would reach is left out.

        Returns
        -------
        Block
            From the beam current in A to the voltage in V. A damper is in it if a `beam_current` is given.
        """
        net = self.checked_small_signal(sampled, beam_current)
        if self.damper is not None:
            gains = modulation.pickup_gains(checks.in_unit(self._owner, "beam_current", beam_current, "A"))
            net = net.copy()
            net.wire(net.inputs["beam_current"], net.inputs[modulation.BEAM_PHASE], *gains)
        between = net.between(net.inputs["beam_current"], net.outputs["voltage"])
        return Circuit(between, f"closed-loop impedance of {self.name!r}")

    def small_signal(
        self, sampled: bool = False, beam_current: complex = 0, tables_as_inputs: bool = False
    ) -> Netlist:
        """The linear netlist at the operating point, without any limit that allows none.

        Parameters
        ----------
        sampled, beam_current
            As in `loop`.
        tables_as_inputs
            Whether what each feed-forward table adds becomes an input, named by its node.

        Returns
        -------
        Netlist
            Its nodes include those of `netlist`, with the same numbers.
        """
        net = self.netlist
        if sampled and self.kind != "ideal":
            if self.sample_time is None:
                raise ValueError(f"{self._owner} has no sample_time. Give it one, or use sampled=False.")
            net = sampled_netlist(self.parts, self.sample_time)
        elif net.domains:
            net = held_netlist(self.parts, self.sample_time or 1 / self.carrier)
        if not net.steps:
            return net
        return linearized(*self._operating_state(net, beam_current), self.sample_time, tables_as_inputs)

    def steady_state(self, net: Netlist, beam_current: complex) -> SteadyState:
        """The constant state in which the controller reads the set point.

        Parameters
        ----------
        net
            `netlist`, or its sampled form.
        beam_current
            The phasor in A.

        Returns
        -------
        SteadyState

        Raises
        ------
        NoSteadyState
            If a limit is too low for it.
        """
        checks.finite(self._owner, beam_current=beam_current)
        resting = {} if self.custom is None else self.custom.resting_inputs()
        inputs = resting | {"beam_current": beam_current, "set_point": self.set_point}
        regulate = Regulation("bias", self.parts.error) if self.kind == "active" else None
        try:
            state = steady_state(net, inputs, self.sample_time, regulate)
        except NoSteadyState as error:
            raise NoSteadyState(f"{self._owner} cannot hold its voltage. {error}") from None
        # Anti-windup gives a generator that is too weak a rest, at a voltage below the set point.
        if self.anti_windup and abs(state.nodes[net.signals["anti_windup"]]) > _CLIPPED * abs(self.set_point):
            raise NoSteadyState(
                f"{self._owner} cannot hold its voltage: its generator is at its limit all the time. Raise "
                "the limit, lower the voltage or the current, or detune the cavity for less power."
            )
        return state

    def operating_state(self, beam_current: complex) -> SteadyState:
        """The `steady_state` at the phasor `beam_current` in A, without the limits if they allow none."""
        return self._operating_state(self.netlist, beam_current)[1]

    def table(self) -> Table:
        """The set point, the cavity and the blocks around it. A notebook shows the diagram below them."""
        rows = {"kind": self.kind, "carrier": quantity(self.carrier, "Hz", 7)}
        if self.voltage is not None:
            rows |= {"voltage": quantity(self.voltage, "V"), "phase": f"{math.degrees(self.phase or 0):.2f}°"}
        rows |= summary.cavity_rows(self.cavity)
        if self.sample_time:
            rows["sample time"] = quantity(self.sample_time, "s")
        rows |= summary.block_rows({"controller": self.controller, "diagram": self.custom})
        rows |= summary.block_rows({name: getattr(self, name) for name in ("generator", "tuner", "damper")})
        if self.set_point_table is not None or self.drive_table is not None:
            rows["feed-forward"] = "a table along the turn"
        return Table(self._owner, (), list(rows.items()))

    def _repr_html_(self) -> str:
        return super()._repr_html_() + ("" if self.kind == "ideal" else to_svg(self._wired()))

    @property
    def _owner(self) -> str:
        return f"Station {self.name!r}"

    def _checked_tuners(self, given: Any) -> Block | tuple[Block, ...]:
        count = len(wiring.tuner_numbers(checks.instance(self._owner, "cavity", self.cavity, CavityBlock)))
        if not isinstance(given, list | tuple):
            return single_ported(given)
        if len(given) != count:
            raise ValueError(
                f"{self._owner}: there are {len(given)} tuners for {count} cavities. Give one block for all, "
                "or one for each, with 0 for a cavity that has none."
            )
        return tuple(single_ported(0 if tuner is None else tuner) for tuner in given)

    def checked_small_signal(self, sampled: bool, beam_current: complex) -> Netlist:
        """`small_signal` at a `beam_current` in A, which must be within the generator's reach if not 0."""
        checks.flag(self._owner, sampled=sampled)
        beam_current = checks.in_unit(self._owner, "beam_current", beam_current, "A")
        checks.finite(self._owner, beam_current=beam_current)
        if beam_current and any(map(wiring.is_limit, self.netlist.steps)):
            self.steady_state(self.netlist, beam_current)
        return self.small_signal(sampled, beam_current)

    def _operating_state(self, net: Netlist, beam_current: complex) -> tuple[Netlist, SteadyState]:
        """`net` and its steady state, without its limits if they allow none.

        A cavity that is detuned for its beam needs more current without that beam than with it.
        """
        try:
            return net, self.steady_state(net, beam_current)
        except NoSteadyState:
            unlimited = wiring.without_limits(net)
            if len(unlimited.elements) == len(net.elements):
                raise
            return unlimited, self.steady_state(unlimited, beam_current)

    def _wired(self) -> Diagram:
        parts = self.damper, self.set_point_table, self.drive_table
        return modulation.modulated(self._unmodulated(), *parts, standard=self.custom is None)

    def _unmodulated(self) -> Diagram:
        if self.custom is not None:
            return self.custom.copy()
        if self.cavity is None:
            return Diagram().input("set_point").input("beam_current").output("voltage", of="set_point")
        if self.kind == "passive":
            return wiring.passive_diagram(self.cavity)
        generator = self.generator or Generator(self.cavity.loaded_impedance)
        diagram = wiring.active_diagram(self.cavity, generator, self.controller, self.tuner)
        if self.anti_windup:
            wiring.add_anti_windup(diagram, generator, self.anti_windup, self.sample_time or 1 / self.carrier)
        return diagram

    def _lumped_cavity(self) -> Cavity:
        """One `Cavity` for those of the diagram that a generator drives."""
        cells = [cell for network in self.parts.driven for cell in network.cells]
        carrier = next((cell.block.frequency for cell in cells if cell.block), self.frequency)
        if carrier is None or any(mode.pole.real >= 0 for mode in self.cavity_modes):
            raise ValueError(f"{self._owner}: the diagram has no Cavity block. Add one, or give frequency=.")
        return lumped([network.lumped(carrier) for network in self.parts.driven])

    def _default_cut(self, diagram: Diagram) -> str:
        """After the last block that every loop passes on its way to the cavities, or else after a cavity."""
        for name in [*wiring.blocks_on_every_loop(diagram), *wiring.cavity_blocks(diagram)]:
            if name in self.netlist.signals:
                return name
        raise ValueError(f"{self._owner}: say where to cut the loop, with loop_at= and a block's name.")
