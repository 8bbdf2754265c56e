"""The forced motion of every bunch of any fill, with all loops closed.

An input exp(st) changes each bunch's potential by ΔΦ. With G and L as in `dispersion`, the densities then
follow from (1 - L) a = G ΔΦ. A frequency m f0 + ν drives harmonic m of the slots at s = 2πiν.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .....blocks.core.arrays import Array, Complex, Integers, Real, chunks
from ....machine.noise.inputs import Entry
from ...stationary.equilibrium import Equilibrium
from ..bunch.models import BunchModel
from ..bunch.shape import potential_per_volt
from ..coupling import Coupling, waves
from ..modes.dispersion import ByBunch, ByLine, impedance
from ..modes.own_loops import impedance_poles, station_loop
from ..modes.periodic import WithPeriodicGains
from ..modes.root_search import RootSearch
from ..modes.train import make_train
from .stations import StationNoise

_SMALL = 24
"""Matrices of up to so many rows are solved in one call. Larger ones are shared among their frequencies."""
_FINEST = 2.0**-40
"""Of f0. Frequencies whose distances from a revolution line agree this well share their matrix."""


class BeamResponse:
    """The response of the beam of `state` to real inputs, each given by its `entries`.

    `model` names the bunch, as in `modes`, and `level` is that of its refinement. The inputs reach up to
    `highest` in Hz.
    """

    def __init__(
        self, state: Equilibrium, model: str, level: int, entries: Sequence[Sequence[Entry]], highest: float
    ) -> None:
        self.machine = machine = state.machine
        currents = {name: point.beam_current for name, point in state.stations.items()}
        coupling = Coupling(machine, waves(machine, currents, float(state.bunch_length.mean())), state=state)
        periodic = {coupling.waves[k].station: gains for k, gains, _ in coupling.periodic if gains.inputs}
        stations = [
            StationNoise(state, name, entries, highest, periodic.get(name)) for name in machine.stations
        ]
        self._stations = [station for station in stations if station.is_driven]
        carriers = np.outer(
            [each.station.carrier for each in self._stations], [2j * np.pi, -2j * np.pi]
        ).ravel()
        decay, shared = 1 / machine.ring.damping_time, coupling.exponents.size
        whole = make_train(BunchModel(model, coupling, state, decay, envelopes=carriers), level)
        kinds = [replace(b, felt=b.felt[:shared], excited=b.excited[:shared]) for b in whole.kinds]
        self.train = train = replace(whole, kinds=kinds)

        loops = {n: station_loop(s, currents[n]) for n, s in machine.stations.items() if s.has_feedback}
        self.poles = impedance_poles(machine, coupling.waves, loops)
        search = RootSearch(train, self.poles, 1)
        self.loop, self._beam = search.loop, search.beam_loop

        # The last channel is a kick, which is the same along the bunch.
        felt = np.zeros((len(kinds), carriers.size + 1, train.ports), complex)
        for k, bunch in enumerate(whole.kinds):
            felt[k, :-1, : bunch.felt.shape[1]], felt[k, -1, 0] = bunch.felt[shared:] / 2, bunch.length
        phases = np.exp(np.outer(train.centroid, np.append(carriers, 0)))[:, :, None]
        self._forces = (-potential_per_volt(machine.ring) * phases * felt[train.kind]).mT
        self._lengths = np.array([bunch.length for bunch in kinds])[train.kind]
        self._kick, self._reading = (
            np.array([sum(entry.gain for entry in each if entry.place == place) for each in entries])
            for place in ("kick", "feedback")
        )
        # The bunches of one period stand for all, so only the lines that repeat with it are taken.
        angles = 2j * np.pi * machine.fill.buckets[: train.kind.size, None] / machine.ring.harmonic_number
        self._line_phases = [
            np.exp(angles * s.lines) * (s.lines % train.repeats == 0) for s in self._stations
        ]
        pattern = machine.fill.with_current(1).bunch_currents[: train.kind.size]
        self.weights: Real = pattern / pattern.sum()
        """Each bunch's share of the charge in a period of the fill."""

    def mean_squares(self, frequency: Real) -> Real:
        """|τ|² in s² for a unit of each input, as a mean over the charge, by (frequency, input)."""
        result = np.zeros((frequency.size, self._kick.size))
        each = self.train.slots * self.train.ports * max(self.train.ports, self._kick.size)
        each += 10 * self._kick.size * sum(station.lines.size for station in self._stations)
        order = np.argsort(abs(self._split(frequency)[1]), kind="stable")
        for part in chunks(order.size, each + self.loop.size**2):
            result[order[part]] = self.weights @ abs(self.centroids(frequency[order[part]])) ** 2
        return result

    def centroids(self, frequency: Real) -> Complex:
        """τ in s as each bunch of a period passes, over the input then; by (frequency, bunch, input)."""
        train, f0 = self.train, self.machine.ring.revolution_frequency
        lines, rest = self._split(frequency)
        # A real input gives the conjugate motion at -f, and only the lower half of the sectors is set up.
        own, opposite = lines % train.repeats, -lines % train.repeats
        flipped = (own > opposite) | ((own == opposite) & (rest < 0))
        sign = np.where(flipped, -1, 1)
        places, sectors = np.divmod(sign * lines, train.repeats)
        s = 2j * np.pi * f0 * sign * rest
        pattern = np.exp(2j * np.pi * (np.outer(places, train.slot) % train.slots) / train.slots)[..., None]
        responses = train.responses(s)[:, train.kind]
        answers = [station(2j * np.pi * sign * frequency) for station in self._stations]
        voltages = self._voltages(sign * frequency, [voltage for voltage, _ in answers])
        free = responses @ (self._forces @ voltages) * pattern[..., None]
        sides = self._through_gains(sign * lines, [read for _, read in answers])
        if not train.coupling.waves:
            motion = free[:, :, 0]
        elif isinstance(beam := self._beam, ByBunch):
            driven = free[:, :, : beam.ports]
            sides[:, : beam.size] = driven.reshape(s.size, beam.size, -1)
            motion = self._closed(sectors, s, sides)[:, : beam.size].reshape(driven.shape)[:, :, 0]
        else:
            motion = (
                free[:, :, 0] + (responses[:, :, :1] @ self._by_lines(beam, sectors, s, free, sides))[:, :, 0]
            )
        motion = self._lengths[:, None] * motion / pattern
        return np.where(flipped[:, None, None], motion.conj(), motion)

    def _split(self, frequency: Real) -> tuple[Integers, Real]:
        """The nearest revolution line, and the distance from it as a share of f0."""
        turns = frequency / self.machine.ring.revolution_frequency
        lines = np.rint(turns)
        rest = np.where(lines == 0, turns, np.rint((turns - lines) / _FINEST) * _FINEST)
        return lines.astype(np.intp), rest

    def _through_gains(self, lines: Integers, reads: Sequence[Complex]) -> Complex:
        """The right sides by (point, row, input), with what changing gains make of the stations' `reads`.

        The inputs lie beside the revolution `lines`. The beam's rows are left at zero.
        """
        sides, loop = np.zeros((lines.size, self.loop.size, self._kick.size), complex), self.loop
        if not isinstance(loop, WithPeriodicGains):
            return sides
        for station, phases, read in zip(self._stations, self._line_phases, reads, strict=True):
            for line in np.unique(lines).tolist():
                for number, own, rows in loop.stations(line % self.train.repeats):
                    wave, gains = loop.mixed[number][:2]
                    if self.train.coupling.waves[wave].station == station.station.name:
                        # The unknowns of L stand for -1/2 of a voltage, as `_forces` does.
                        changes = gains.between(own, line + station.lines) * phases[0, :, None] / -2
                        changes /= np.tile(loop.scales[number], own.size)[:, None, None]
                        sides[lines == line, rows] = np.einsum("ymu,smui->syi", changes, read[lines == line])
        return sides

    def _voltages(self, frequency: Real, of_stations: Sequence[Complex]) -> Complex:
        """In V with the beam held still, over the input then; by (frequency, bunch, channel, input)."""
        s, machine, bunches = 2j * np.pi * frequency, self.machine, self.train.kind.size
        voltages = np.zeros((s.size, bunches, self._forces.shape[2], self._kick.size), complex)
        for k, (voltage, phases) in enumerate(zip(of_stations, self._line_phases, strict=True)):
            each = phases @ voltage.swapaxes(0, 1).reshape(phases.shape[1], -1)
            voltages[:, :, 2 * k : 2 * k + 2] = each.reshape(bunches, s.size, 2, -1).swapaxes(0, 1)
        voltages[:, :, -1] = self._kick
        if machine.feedback is not None and self._reading.any():
            gain = machine.feedback.discretize(machine.ring.revolution_period).real_response(frequency)
            voltages[:, :, -1] += gain[:, None, None] * self._reading
        return voltages

    def _closed(self, sectors: Integers, s: Complex, free: Complex) -> Array:
        """(1 - L)⁻¹ times `free`, which is by (point, row, input)."""
        unit = np.eye(self.loop.size)
        if self.loop.size <= _SMALL:
            return np.linalg.solve(unit - self.loop(sectors, s), free)
        keys, first, group = np.unique(sectors + 1j * s.imag, return_index=True, return_inverse=True)
        result, matrices = np.empty_like(free), self.loop(sectors[first], s[first])
        for k in range(keys.size):
            sides = free[group == k].transpose(1, 0, 2)
            solved = np.linalg.solve(unit - matrices[k], sides.reshape(len(unit), -1))
            result[group == k] = solved.reshape(sides.shape).transpose(1, 0, 2)
        return result

    def _by_lines(
        self, loop: ByLine, sectors: Integers, s: Complex, free: Complex, sides: Complex
    ) -> Complex:
        """The ΔΦ that the beam's motion and changing gains add at the strong lines, shaped like `free`."""
        train, (felt, excited) = self.train, self.train.coupling.entries.T
        currents = np.zeros((s.size, train.slots, train.felt.shape[1], free.shape[-1]), complex)
        currents[:, train.slot] = train.excited @ free
        currents, rows = np.fft.fft(currents, axis=1), []
        for k, sector in enumerate(sectors):
            line_waves, places = loop.lines[sector]
            rows.append((places.repeat(2), (2 * line_waves[:, None] + np.arange(2)).ravel()))
            sides[k, : 2 * places.size] = currents[k][rows[k]]
        voltages, known = np.zeros_like(currents), dict[tuple[int, complex], Complex]()
        for k, solved in enumerate(self._closed(sectors, s, sides)):
            places = np.unique(rows[k][0])
            currents[k] = 0
            currents[k][rows[k]] = solved[: rows[k][0].size]
            if (key := (sectors[k], s[k])) not in known:
                known[key] = impedance(train, sectors[k] + train.repeats * places, s[k])
            for entry, (a, b) in enumerate(zip(felt, excited, strict=True)):
                voltages[k, places, a] += known[key][:, entry, None] * currents[k, places, b]
            if isinstance(self.loop, WithPeriodicGains):
                self.loop.add_voltages(int(sectors[k]), s[k], solved, voltages[k])
        return train.felt.mT @ np.fft.ifft(voltages, axis=1, norm="forward")[:, train.slot]
