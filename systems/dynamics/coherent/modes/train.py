"""The bunches of one period of any fill.

Bunches that are nearly alike form a kind, and share one model.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from .....blocks.core.arrays import Array, Complex, Integers, Real, chunks
from ....display.activity import stage
from ...stationary.binomial import line_shares
from ...stationary.equilibrium import Equilibrium
from ...stationary.interpolation import EvenInterpolant
from ..bunch.bunch import Bunch, filter_matrices
from ..bunch.continuum import Continuum
from ..bunch.models import BunchModel
from ..bunch.shape import BunchShape, potential_per_volt, slip_speed
from ..coupling import Coupling

T = TypeVar("T")

_MOST_KINDS, _MOST_RIGID_KINDS = 48, 512
"""At level 1. A kind takes about 20 ms, or 0.3 ms if it is rigid. Each level has twice those of the last."""
_DETUNING = 0.1
"""Bunches are alike if their frequencies differ by this share of their resonance's width. The errors of a
kind's bunches have both signs, and cancel in a coupled-bunch mode."""
_NEAR = 0.05
"""A bunch within this share of another follows that one's roots in its own wake, and tries its basis."""
_CHUNK = 100_000
"""So many terms of the responses at a time stay in the processor's cache."""
_WIDTHS = (1e-3, 0.1)
"""The width of the resonance, as a share of the frequency, is taken as γ/ω within these bounds."""


@dataclass(frozen=True, eq=False)
class Train:
    """The bunches of one period of a fill that `repeats` so many times in a turn.

    `kinds` are the bunch models. By bunch, `kind` says which it has; `current` is in A,
    `centroid` in s, and `slot` counts the evenly spaced slots.
    """

    coupling: Coupling
    repeats: int
    kinds: list[Bunch]
    kind: Integers
    current: Real
    centroid: Real
    slot: Integers

    @property
    def slots(self) -> int:
        """The number of evenly spaced slots in one period."""
        return self.coupling.slots // self.repeats

    @cached_property
    def ports(self) -> int:
        return max(bunch.out.shape[1] for bunch in self.kinds)

    @property
    def continua(self) -> list[Continuum]:
        """That of each kind, or none if the bunches are poles and residues."""
        return [bunch.continuum for bunch in self.kinds if bunch.continuum is not None]

    @cached_property
    def ends(self) -> tuple[Complex, Complex]:
        """`felt`, and `excited` for each ampere of the beam, by kind and for a centroid at τ = 0."""
        felt, excited = ([getattr(bunch, name) for bunch in self.kinds] for name in ("felt", "excited"))
        return potential_per_volt(self.coupling.machine.ring) * self._stacked(felt), self._stacked(excited)

    @cached_property
    def felt(self) -> Complex:
        """ΔΦ for each volt of a wave, by (bunch, channel, port)."""
        return self.phases * self.ends[0][self.kind]

    @cached_property
    def excited(self) -> Complex:
        """The current in A that a change of density adds to a wave, by (bunch, channel, port)."""
        return self.repeats * self.current[:, None, None] * self.ends[1][self.kind] / self.phases

    def responses(self, s: Array) -> Complex:
        """G by (s, kind, port, port)."""
        if self.continua:
            # These take far longer than poles do, so G(s*) = G(s)* is worth using.
            points, where = np.unique(s.real + 1j * abs(s.imag), return_inverse=True)
            each = np.zeros((points.size, len(self.kinds), self.ports, self.ports), complex)
            for k, continuum in enumerate(self.continua):
                each[:, k, : (ports := continuum.ports.shape[1]), :ports] = continuum(points)
            return np.where((s.imag < 0)[:, None, None, None], each[where].conj(), each[where])
        points, where = np.unique(s, return_inverse=True)
        steps, residues = self._terms
        advances = np.expm1(points * self.kinds[0].period)[:, None]
        each = np.empty((len(self.kinds), points.size, self.ports**2), complex)
        for part in chunks(points.size, steps.size, _CHUNK):
            each[:, part] = (1 / (advances[part] - steps[:, None])) @ residues
        return each.transpose(1, 0, 2)[where].reshape(s.size, -1, self.ports, self.ports)

    @cached_property
    def phases(self) -> Complex:
        """Each wave at each centroid, by (bunch, channel, 1)."""
        return np.exp(self.centroid[:, None, None] * self.coupling.exponents[:, None])

    @cached_property
    def _terms(self) -> tuple[Complex, Complex]:
        """Steps by (kind, pole) and residues by (kind, pole, port²). Padding is at z = 0, with no residue."""
        most = max(bunch.steps.size for bunch in self.kinds)
        steps = np.full((len(self.kinds), most), -1 + 0j)
        residues = np.zeros((*steps.shape, self.ports, self.ports), complex)
        for k, bunch in enumerate(self.kinds):
            poles, ports = bunch.out.shape
            steps[k, :poles], residues[k, :poles, :ports, :ports] = bunch.steps, bunch.residues
        return steps, residues.reshape(*steps.shape, -1)

    def _stacked(self, parts: list[Complex]) -> Complex:
        return np.array([np.pad(part, ((0, 0), (0, self.ports - part.shape[1]))) for part in parts])


def make_train(model: BunchModel, level: int = 1, finer: Train | None = None) -> Train:
    """The train at this `level` of refinement. The bunches of a `finer` one lend their roots and bases."""
    coupling, state = model.coupling, model.state
    machine, size = coupling.machine, coupling.machine.fill.bunches
    ring, currents = machine.ring, machine.fill.bunch_currents
    slot = (machine.fill.buckets - machine.fill.buckets[0]) * coupling.slots // ring.harmonic_number
    centroid, length = (state.centroid, state.bunch_length) if state else np.zeros((2, size))
    count = _period(np.diff(slot, append=coupling.slots), currents, centroid, length)
    features, width = _features(model, count)
    examples, kind = _kinds(features, int(currents[:count].argmax()), width, level, model.name == "rigid")
    kinds, counted, bases = [], {}, {}

    def nearest(known: dict[int, T], index: int) -> T | None:
        distances = np.linalg.norm(features[list(known)] - features[index], axis=1)
        return list(known.values())[distances.argmin()] if (distances < _NEAR).any() else None

    for index in examples.tolist():
        stage(f"level {level}, bunch {len(kinds) + 1} of {examples.size}")
        like = finer.kinds[finer.kind[index]] if finer else nearest(counted, index)
        basis = like.basis if finer and like else nearest(bases, index)
        kinds.append(bunch := model.bunch(index, level, like, basis))
        if like is None:
            counted[index] = bunch
        if bunch.basis is not basis:
            bases[index] = bunch.basis
    if machine.feedback is not None and kinds[0].continuum is None:
        frequency = model.frequency if state is None else slip_speed(ring) / length.min()
        feedback = filter_matrices(machine.feedback, ring, frequency)
        kinds = [bunch.with_feedback(ring, feedback) for bunch in kinds]
    stage(f"level {level}, roots")
    return Train(coupling, size // count, kinds, kind, currents[:count], centroid[:count], slot[:count])


def _period(*properties: Array) -> int:
    """The least number of bunches after which all their properties repeat, to within rounding."""
    size = properties[0].size
    divisors = np.flatnonzero(size % np.arange(1, size + 1) == 0) + 1
    return next(
        int(n)
        for n in divisors
        if all(abs(x.reshape(-1, n) - x[:n]).max() <= 1e-12 * abs(x).max() for x in properties)
    )


def _features(model: BunchModel, count: int) -> tuple[Real, float]:
    """A feature vector for each of the first `count` bunches, and the width of their resonance.

    Two vectors are as far apart as the bunches' frequencies. Both results are shares of the frequency.
    """
    machine, state = model.coupling.machine, model.state
    currents = machine.fill.bunch_currents[:count]
    charges = currents[:, None] / (currents.max() or 1)
    if state is None or count == 1:
        return charges, _WIDTHS[0]
    shape = BunchShape.of_bunch(state, int(currents.argmax()), 8)
    offsets = state.tau[:count] - state.centroid[:count, None]
    grid = np.linspace(
        offsets.min(), offsets.max(), 96 * int(np.ptp(offsets) / np.ptp(offsets, axis=1).min())
    )
    profiles = _profiles(state, offsets, grid)
    wake = np.linalg.norm(shape.own_wake(machine, currents.max()), 2)
    # The distance between the roots of two profiles is 0.7 times the relative change of their length.
    features = np.hstack([np.sqrt(2 * profiles * (grid[1] - grid[0])), charges * max(wake, 0.01) / 2])
    return features, float(
        np.clip(shape.length / (slip_speed(machine.ring) * machine.ring.damping_time), *_WIDTHS)
    )


def _profiles(state: Equilibrium, offsets: Real, grid: Real) -> Real:
    """The first bunches' profiles in 1/s, moved from their `offsets` about each centroid to one `grid`."""
    exponent = state.machine.ring.bunch_exponent
    if exponent is None or state.edge is None:
        return np.array([np.interp(grid, x, y, 0, 0) for x, y in zip(offsets, state.profile, strict=False)])
    # Straight lines across the ends of a binomial would make equal bunches differ. Its potential is smooth.
    places = (grid - offsets[:, :1]) / (offsets[:, 1:2] - offsets[:, :1])
    height = EvenInterpolant(state.potential[: len(offsets)])(places)
    return line_shares(height, state.edge[: len(offsets)], exponent) / (grid[1] - grid[0])


def _kinds(features: Real, first: int, width: float, level: int, rigid: bool) -> tuple[Integers, Integers]:
    """Which bunches get a model, from the one with the most charge on, and the model that each takes.

    One in three is the bunch least like all before it, since the extremes go unstable by themselves first.
    The others are typical of many, since those set the coupled-bunch modes.
    """
    most = (_MOST_RIGID_KINDS if rigid else _MOST_KINDS) * 2.0 ** (level - 1)
    alike = 1e-10 if rigid else _DETUNING * width * 2.0 ** (1 - level)
    examples, kind = [first], np.zeros(len(features), int)
    distance = np.linalg.norm(features - features[first], axis=1)
    sums = [features.sum(axis=0)]
    while len(examples) < most:
        candidate, bias = _most_typical(features, kind, examples, distance, np.array(sums))
        if bias < alike / 10 or (len(examples) % 3 == 1 and distance.max() > alike):
            if distance.max() <= alike:
                break
            candidate = int(distance.argmax())
        # The candidate is nearer only to bunches that are over half as far from their example as it is.
        apart = np.linalg.norm(features[examples] - features[candidate], axis=1)
        near = np.flatnonzero(apart[kind] <= 2 * distance)
        new = np.linalg.norm(features[near] - features[candidate], axis=1)
        taken, new = near[new < distance[near]], new[new < distance[near]]
        for old in np.unique(kind[taken]):
            sums[old] -= features[taken[kind[taken] == old]].sum(axis=0)
        kind[taken], distance[taken] = len(examples), new
        examples.append(candidate)
        sums.append(features[taken].sum(axis=0))
    return np.array(examples), kind


def _most_typical(
    features: Real, kind: Integers, examples: list[int], distance: Real, sums: Real
) -> tuple[int, float]:
    """The middle bunch of the kind whose example is most off its mean, and that offset as a share of all.

    `distance` is each bunch's from its example, and `sums` are those of each kind's features.
    """
    members = np.bincount(kind, minlength=len(examples))
    offsets = np.linalg.norm(sums - members[:, None] * features[examples], axis=1)
    worst = int(offsets.argmax())
    others = np.flatnonzero((kind == worst) & (distance > 0))
    if not others.size:
        return examples[worst], 0
    nearest = np.linalg.norm(features[others] - sums[worst] / members[worst], axis=1).argmin()
    return int(others[nearest]), float(offsets[worst]) / kind.size
