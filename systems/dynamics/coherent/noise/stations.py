"""The voltage that an input gives a station while the beam stands still."""

from collections.abc import Sequence

import numpy as np

from .....blocks.core.arrays import Array, Complex, Integers
from .....blocks.core.evaluation import direct_and_mirror
from .....blocks.core.realization import Realization, realize
from ....machine.beam_impedance import BeamImpedance
from ....machine.noise.inputs import Entry
from ....machine.station.parts import EFFECTS
from ...stationary.equilibrium import Equilibrium
from ..periodic_gains import TO_SIDES, PeriodicGains

_WEAK_LINE = 5e-4
"""A revolution line that carries less than this share of the voltage, or of the damper's answer, is left
out."""
_MOST_LINES = 64
"""On either side of the carrier. A cavity smooths what a gap or a table does, so few lines are strong."""


class StationNoise:
    """The answer of the station `name` in the equilibrium `state` to real inputs, each with its `entries`.

    A disturbance of the generator or of the tuning first makes a voltage v in the open cavity. The loops read
    v and the pickup's own error alike, and their drive adds to v. So the cavity stays continuous, and only
    what passes the controller is sampled and held.

    An input multiplies a voltage, a drive or a train of bunches that may change along the turn. So it shows
    beside each of the revolution `lines` that those have. The inputs reach up to `highest` in Hz.
    The station is the time-invariant one. It also gives what its changing `gains` read, if it has any.
    """

    def __init__(
        self,
        state: Equilibrium,
        name: str,
        entries: Sequence[Sequence[Entry]],
        highest: float,
        gains: PeriodicGains | None,
    ) -> None:
        machine, self._periodic = state.machine, gains
        self.station, self.point = station, point = machine.stations[name], state.stations[name]
        self._entries = [[entry for entry in each if entry.station == name] for each in entries]
        named = dict.fromkeys(entry.port for each in self._entries for entry in each if entry.place == "port")
        self._ports = [port for port in named if port != "beam_current"]
        self._turn = 2j * np.pi * machine.ring.revolution_frequency
        self.is_driven, self.lines = any(self._entries), np.zeros(1, np.intp)
        if station.kind != "ideal" and self.is_driven:
            self._impedance = BeamImpedance(station, point.beam_current, (machine.ring, machine.fill))
            self._loops = self._realized()
            self.lines, self._voltages, self._drives, self._pulses = self._along_turn(state, highest)

    def __call__(self, s: Array) -> tuple[Complex, Complex]:
        """For inputs exp(st), the amplitudes of exp(st + imω0t).

        The first array has V and conj V, by (s, m, 2, input). The second has the I and Q that the changing
        gains read, by (s, m, signal, input).
        """
        points = (s[:, None] + self._turn * self.lines).ravel()
        if self.station.kind == "ideal":
            gains = self.point.voltage * self._gains("generator") + self._gains("port", "set_point")
            signals = np.broadcast_to(gains, (2 * points.size, 1, gains.size))
        else:
            rows = np.tile(np.arange(self.lines.size), s.size)
            signals = self._in_cavity(np.append(points, points.conj()), np.append(rows, rows[::-1]))
        sides = np.stack([signals[: points.size], signals[points.size :].conj()], axis=2)
        read = (np.linalg.inv(TO_SIDES) @ sides[:, 1:]).reshape(points.size, -1, len(self._entries))
        if self._periodic is not None:
            from_current, from_phase = self._periodic.from_beam(points)
            current, lines = self._gains("port", "beam_current"), np.tile(self.lines, s.size)[:, None, None]
            read += (lines == 0) * (from_current @ [current, current.conj()])
            read += np.tile(self._pulses, s.size)[:, None, None] * from_phase * self._gains("damper")
        shape = s.size, self.lines.size, -1, len(self._entries)
        return sides[:, 0].reshape(shape), read.reshape(*shape[:2], *read.shape[1:])

    def _in_cavity(self, s: Complex, rows: Integers) -> Complex:
        """V and then what the changing gains read, by (s, signal, input), at the `lines[rows]`.

        The second half of `s` is the conjugate of the first.
        """
        time, at_carrier = self.station.sample_time or 0, (self.lines[rows] == 0)[:, None]
        mean = np.sinc(s * time / (2j * np.pi))[:, None, None]
        cavity = 1 / (s[:, None, None] - np.array([[mode.pole] for mode in self.station.cavity_modes]))
        signals = {"voltage": self._voltages[rows, :, None], "drive": self._drives[rows, :, None]}
        added = dict.fromkeys(("rate", "reading"), np.zeros(1, complex))
        for place, (signal, factor, target) in EFFECTS.items():
            added[target] = added[target] + factor * signals[signal] * self._gains(place)
        free = cavity * added["rate"]
        # The controller reads the mean over the sample before the one in which its drive is held.
        late = mean * np.exp(-s * time)[:, None, None]
        ports = [(at_carrier * self._gains("port", port))[:, None] for port in self._ports]
        inputs = np.concatenate([free * late, added["reading"] * late, *ports], axis=1)
        direct, mirror = direct_and_mirror(self._loops, s)
        outputs = direct @ inputs + mirror @ np.roll(inputs, s.size // 2, axis=0).conj()
        held, read = mean * outputs[:, : cavity.shape[1] + 1], outputs[:, cavity.shape[1] + 1 :]
        voltage = (free + cavity * held[:, :-1]).sum(axis=1) + held[:, -1]
        if (gains := self._gains("port", "beam_current")).any():
            own_loops = BeamImpedance(self.station, self.point.beam_current)
            voltage += at_carrier * np.outer(np.add(*own_loops(s)), gains)
        if (gains := self._gains("damper")).any():
            voltage += np.outer(self._pulses[rows] * self._impedance.damper_response(s), gains)
        return np.concatenate([voltage[:, None], read], axis=1)

    def _along_turn(self, state: Equilibrium, highest: float) -> tuple[Integers, Complex, Complex, Complex]:
        """The strong lines; and by line each mode's voltage in V and drive in V/s, and the fill's part."""
        station, machine, modes = self.station, state.machine, self.station.cavity_modes
        varying = state.ripples[station.name]
        intervals = varying.voltages.shape[1]
        samples = min(intervals, machine.ring.revolution_period / (station.sample_time or 1e-300))
        most = min(_MOST_LINES, max(int(samples) - 1, 0) // 2)
        lines = np.arange(-most, most + 1)
        # Each value is the mean over the stretch that begins at its time.
        centred = np.exp(-1j * np.pi * lines / intervals)
        voltages, drives = ((np.fft.fft(part, norm="forward")[:, lines] * centred).T for part in varying[:2])
        voltages[most], drives[most] = np.transpose(self.point.phasors)
        drives *= [mode.residue for mode in modes]
        pulses = np.fft.fft(machine.fill.with_current(1).currents)[lines % machine.ring.harmonic_number]
        volts = (abs(voltages) + abs(drives / (self._turn * lines[:, None] - [m.pole for m in modes]))).sum(
            axis=1
        )
        sidebands: Array = self._turn * (lines[:, None] + np.array([-0.1, -0.01, -0.001, 0.001, 0.01, 0.1]))
        damped = abs(pulses) * abs(self._impedance.damper_response(sidebands)).max(axis=1)
        strong = (volts > _WEAK_LINE * abs(self.point.voltage)) | (damped > _WEAK_LINE * damped.max())
        # A line that the cavity does not pass may yet mix a fast input down to where it does.
        mixing = abs(drives).sum(axis=1) > _WEAK_LINE * abs(drives[most]).sum()
        mixing |= (abs(pulses) > _WEAK_LINE) & (station.damper is not None)
        strong |= mixing & (abs(lines) < highest / machine.ring.revolution_frequency + 1)
        kept = strong | strong[::-1] | (lines == 0)
        return lines[kept], voltages[kept], drives[kept], pulses[kept]

    def _gains(self, place: str, port: str = "") -> Complex:
        """By input."""
        sums = [sum(e.gain for e in each if (e.place, e.port) == (place, port)) for each in self._entries]
        return np.array(sums, complex)

    def _realized(self) -> Realization:
        """From each cavity's voltage, each pickup's error and the ports; to each drive and to the offset."""
        station, modes = self.station, self.station.cavity_modes
        net = station.small_signal(station.sample_time is not None, self.point.beam_current).copy()
        ends = [(mode.element.output, mode) for mode in modes] + [(mode.probe, mode) for mode in modes]
        net.inputs = {str(k): net.node() for k in range(len(ends))}
        for source, (target, mode) in zip(net.inputs.values(), ends, strict=True):
            net.wire(source, target, 1 / mode.to_voltage)
        net.inputs |= {f"port {port}": station.netlist.inputs[port] for port in self._ports}
        net.outputs = {f"drive {k}": net.node((m.element.source, m.to_voltage)) for k, m in enumerate(modes)}
        net.outputs["offset"] = station.parts.offset
        net.outputs |= {f"read {k}": n for k, n in enumerate(self._periodic.inputs if self._periodic else ())}
        return realize(net)
