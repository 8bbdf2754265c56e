"""The beam as a block: the stations' voltages in, and their beam currents out."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .core import checks
from .core.arrays import Array
from .core.block import Block, Ports
from .core.checks import Seconds
from .core.netlist import Netlist

Matrix = Sequence[Sequence[complex]] | Array


@dataclass(frozen=True, repr=False)
class Beam(Block):
    """The small-signal answer of an evenly filled ring. All signals are deviations from the equilibrium.

    The bunch that passes at the time t has the real state x(t), which steps once a turn:

        x(t + period) = transition x(t) + Re[drive u(t)],    y(t) = readout x(t)

    u lists each station's voltage envelope in V, at the port `<station>_voltage`, and then `kick`, an energy
    gain in V that is the same along the bunch. y lists each station's beam current in A, at
    `<station>_current`, and then `phase`, the bunch's phase in rad at the RF frequency, positive if early.

    So the block resonates on the synchrotron sidebands of every revolution line, and has a mirror part. Once
    discretised, each sample is a bunch with a state of its own. `Beam.rigid` makes one from a few numbers,
    and `Machine.diagram` holds one that is made from the equilibrium.

    Parameters
    ----------
    period : float
        The revolution period in s.
    stations : tuple of str
        The stations' names, in the order of the ports.
    transition : real array of shape (states, states)
        One turn of the bunch's free motion. Analysis is quickest if the matrix has well-separated modes.
    drive : complex array of shape (states, stations + 1)
        The change of each state for each volt.
    readout : complex array of shape (stations + 1, states)
        The currents in A, and the phase in rad, for a unit of each state.
    """

    period: Seconds
    stations: tuple[str, ...]
    transition: Matrix
    drive: Matrix
    readout: Matrix

    def __post_init__(self) -> None:
        checks.convert_fields(self)
        checks.positive("Beam", period=self.period)
        is_one = isinstance(self.stations, str) or not np.iterable(self.stations)
        names = (self.stations,) if is_one else tuple(self.stations)
        if not all(isinstance(name, str) and name for name in names) or len(set(names)) != len(names):
            raise ValueError(f"Beam: stations is {self.stations!r}; give a different name for each station.")
        object.__setattr__(self, "stations", names)
        order, ports = len(np.atleast_2d(checks.array("Beam", "transition", self.transition))), len(names) + 1
        shapes = {"transition": (order, order), "drive": (order, ports), "readout": (ports, order)}
        for name, shape in shapes.items():
            values = checks.vector("Beam", name, checks.array("Beam", name, getattr(self, name)).ravel())
            if np.shape(getattr(self, name)) != shape:
                raise ValueError(
                    f"Beam: {name} has the shape {np.shape(getattr(self, name))}. Give {shape}, for {order} "
                    f"states and {ports} ports: one for each station, and one for the kick or the phase."
                )
            object.__setattr__(self, name, tuple(map(tuple, values.reshape(shape).tolist())))
        if np.iscomplexobj(self.transition):
            raise ValueError("Beam: transition is complex; give the real matrix of a bunch's turn.")

    @classmethod
    def rigid(
        cls,
        carriers: Mapping[str, float],
        *,
        current: float,
        energy: float,
        momentum_compaction: float,
        period: float,
        synchrotron_frequency: float,
        damping_time: float | None = None,
    ) -> "Beam":
        """Point bunches at τ = 0 with the state (τ, δ), which get a kick and then drift.

        Parameters
        ----------
        carriers : dict
            Each station's frequency in Hz, by name. The lowest is taken as the RF frequency.
        current : float
            The total beam current in A.
        energy : float
            In eV.
        momentum_compaction : float
            The slip factor η, positive above transition.
        period : float
            The revolution period in s.
        synchrotron_frequency : float
            In Hz, of a bunch in the stations' constant voltages.
        damping_time : float, optional
            In s, of the amplitude. By default there is no damping.

        Returns
        -------
        Beam

        Examples
        --------
        >>> beam = Beam.rigid({"main": 5e8}, current=0.2, energy=6e9, momentum_compaction=3.3e-5,
        ...                   period=7.7e-6, synchrotron_frequency=625, damping_time=0.0126)
        >>> beam.inputs, beam.outputs
        (('main_voltage', 'kick'), ('main_current', 'phase'))
        """
        if not isinstance(carriers, Mapping) or not carriers:
            raise TypeError('Beam.rigid: give each station\'s carrier in Hz by name, such as {"main": 5e8}.')
        convert = partial(checks.in_unit, "Beam.rigid")
        carriers = {name: convert(f"the carrier of {name!r}", f, "Hz") for name, f in carriers.items()}
        current, energy = convert("current", current, "A"), convert("energy", energy, "eV")
        period, damping_time = convert("period", period, "s"), convert("damping_time", damping_time, "s")
        synchrotron_frequency = convert("synchrotron_frequency", synchrotron_frequency, "Hz")
        checks.positive(
            "Beam.rigid", **{f"the carrier of {name!r}": value for name, value in carriers.items()}
        )
        checks.positive("Beam.rigid", energy=energy, period=period)
        checks.non_negative("Beam.rigid", current=current, synchrotron_frequency=synchrotron_frequency)
        checks.real("Beam.rigid", momentum_compaction=momentum_compaction)
        checks.positive_or_none("Beam.rigid", damping_time=damping_time)
        if momentum_compaction == 0 or synchrotron_frequency * period >= 0.5:
            raise ValueError("Beam.rigid: give a momentum_compaction other than 0, and a tune below 1/2.")
        kept, slip = math.exp(-2 * period / (damping_time or math.inf)), momentum_compaction * period
        focusing = math.sqrt(kept) * (2 * math.sin(math.pi * synchrotron_frequency * period)) ** 2
        transition = [[1 - focusing, slip * kept], [-focusing / slip, kept]]
        drive = np.outer([slip, 1], np.ones(len(carriers) + 1)) * math.sqrt(kept) / energy
        angular = 2 * np.pi * np.array(list(carriers.values()))
        readout = np.outer([*(2j * current * angular), -angular.min()], [1, 0])
        return cls(period, tuple(carriers), transition, drive, readout)

    @property
    def inputs(self) -> tuple[str, ...]:
        return (*(f"{name}_voltage" for name in self.stations), "kick")

    @property
    def outputs(self) -> tuple[str, ...]:
        return (*(f"{name}_current" for name in self.stations), "phase")

    def build_ports(self, net: Netlist, sources: Ports) -> Ports:
        following = [net.node() for _ in self.transition]
        states = [net.lag(node, self.period, label="Beam") for node in following]
        for node, row, gains in zip(following, self.transition, self.drive, strict=True):
            for state, gain in zip(states, row, strict=True):
                if gain:
                    net.wire(state, node, gain)
            for port, gain in zip(self.inputs, gains, strict=True):
                net.wire(sources[port], node, gain / 2, complex(gain).conjugate() / 2)
        rows = zip(self.outputs, self.readout, strict=True)
        return {port: net.node(*zip(states, row, strict=True)) for port, row in rows}

    def __repr__(self) -> str:
        return f"<Beam of order {len(self.transition)} for the stations {list(self.stations)}>"
