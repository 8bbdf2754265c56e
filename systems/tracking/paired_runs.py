"""The beam's linear response to a kick of one coupled-bunch mode, from pairs of tracked runs.

The two runs of a pair share their random numbers, and are kicked in opposite directions. Half their
difference has neither the shot noise of the macroparticles, nor the noise and ripple of the stations, nor any
even power of the kick.
"""

import cmath
import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...blocks.core.arrays import Array, Real
from ..dynamics.stationary.equilibrium import Equilibrium
from ..machine.machine import time_scale
from .beam.grid import Grid
from .engine import Engine
from .events import mode_angles
from .ranks import Ranks
from .settings import Settings

WANTED_RECORDS = 150
"""At least. The fit then has room for a few dozen roots."""
_PHASE_STEP = 0.4
"""The most synchrotron phase in rad between records, which leaves the seventh multipole unaliased."""
_MULTIPOLE_SHARES = np.array([0.7, 0.8, 0.5, 0.3, 0.15])
"""The shares of the kick from monopole to octupole. Higher ones rarely last longest, and add noise."""
_UNDAMPED_KICKS = 0.05
"""Without damping a kick is this share of its size, since the response is linear only while it is small."""
_LINEAR_UP_TO = 0.07
"""The rms motion, in bunch lengths, at which a rate has changed by a few percent in the flattest wells."""
_UNDAMPED_LINEAR_UP_TO = 0.01
"""The same for the response of a bunch without damping. A mode that grows at a fifth of the spread of
frequencies traps the particles that keep step with it at about 0.03 lengths."""
_DRIVE_RATE, _DRIVE_E_FOLDS = 2, 5
"""A drive swells at so many damping rates, which is its bandwidth, and for at most so many e-folds. It thus
finds the strength that a root needs, be it a hundred times that for the dipole motion."""
_DRIVEN_TO = 0.5
"""The rms motion at which a drive ends, as a share of the kick. One kick starts about as much."""


class Response(NamedTuple):
    """Half the differences of the pairs by (pair, record, bunch, moment), at every `interval` turns.

    The moments are those of `Bunches.multipoles`. `cut_short` is whether the motion outgrew the linear range.
    `driven` is the number of intervals for which a drive went before the first record.
    """

    moments: Real
    interval: int
    cut_short: bool
    driven: int

    def joined(self, other: "Response") -> "Response":
        """The pairs of both, for as long as every one lasted."""
        records = min(self.moments.shape[1], other.moments.shape[1])
        moments = np.concatenate([self.moments[:, :records], other.moments[:, :records]])
        return self._replace(moments=moments, cut_short=self.cut_short or other.cut_short)


@dataclass(frozen=True)
class PairedRuns:
    """Runs of so many `turns` and `particles` a bunch, which start from the equilibrium `state`.

    `mode` is kicked once by ± `kick` bunch lengths, or driven up to that at a `frequency` in Hz. The rest is
    as `Engine` takes it.
    """

    state: Equilibrium
    mode: int
    kick: float
    frequency: float | None
    turns: int
    particles: int
    grid: Grid
    stride: int
    threads: int

    def response(
        self, seeds: Sequence[int], at_turn: Callable[[int], None], driven: int | None = None
    ) -> Response:
        """Track a pair for each of `seeds`, for as long as the motion is linear.

        `at_turn` is told of each record. `driven` is that of an earlier response, which this one is to join.
        """
        trapping = math.inf if self.state.machine.ring.is_damped else _UNDAMPED_LINEAR_UP_TO**2
        records = self.turns // self._interval + 1
        with self._started(seeds) as engines:
            rest = _multipoles(engines)
            driven = self._excite(engines, driven)
            rows, first = [_differences(_multipoles(engines))], engines[0].turn
            while len(rows) < records:
                at_turn(engines[0].turn - first)
                now = self._advance(engines)
                row = _differences(now)
                if not self._is_linear(now - rest) or (row[..., :4] ** 2).mean(axis=(0, 1)).max() > trapping:
                    break
                rows.append(row)
        return Response(np.stack(rows, axis=1), self._interval, len(rows) < records, driven)

    @cached_property
    def _interval(self) -> int:
        """The turns between records. At whole strides each record finds the particles where they stand."""
        period = self.state.machine.ring.revolution_period
        longest = _PHASE_STEP / (rms_frequencies(self.state).max() * period)
        interval = max(int(min(longest, self.turns / WANTED_RECORDS)), 1)
        return interval - interval % min(self.stride, interval)

    @contextlib.contextmanager
    def _started(self, seeds: Sequence[int]) -> Iterator[list[Engine]]:
        """Two equal engines for each seed."""
        machine, stride = self.state.machine, min(self.stride, self._interval)
        with contextlib.ExitStack() as cleanup:
            engines: list[Engine] = []
            for seed in seeds:
                settings = Settings(particles=self.particles, seed=seed, rigid_shape="equilibrium")
                for _ in "+-":
                    ranks = Ranks(None, machine.fill.bunches)
                    engines.append(Engine(machine, settings, self.grid, ranks, self.threads, stride))
                    cleanup.callback(engines[-1].bunches.close)
                engines[-2].start(self.state, unsettled=())
                engines[-1].start_as(engines[-2])
            yield engines

    def _excite(self, engines: list[Engine], driven: int | None) -> int:
        """Kick once, or at each record until the motion is large enough. Returns the intervals that took."""
        machine = self.state.machine
        kick = self.kick * (1 if machine.ring.is_damped else _UNDAMPED_KICKS)
        if self.frequency is None:
            self._deform(engines, kick)
            return 0
        step = self._interval * machine.ring.revolution_period
        swelling = _DRIVE_RATE * step / time_scale(machine)
        most = math.ceil(_DRIVE_E_FOLDS / swelling) if driven is None else driven
        for count in range(most):
            # A root that takes all of the kicks reaches its size in the first e-fold or two.
            share = min(swelling / 2 * math.exp(swelling * count), 1 / 2)
            # At the start it pushes both time and energy, so that a drive at 0 Hz displaces the bunches.
            angle = math.pi / 4 + 2 * math.pi * self.frequency * step * count
            self._deform(engines, cmath.rect(kick * share, angle))
            row = _differences(self._advance(engines))
            if driven is None and _size(row) > _DRIVEN_TO * kick:
                return count + 1
        return most

    def _deform(self, engines: list[Engine], kick: complex) -> None:
        machine = self.state.machine
        phases = np.exp(1j * mode_angles(machine.ring, self.mode, machine.fill.buckets))
        # A change of the emittance would only leave an offset without damping, and pile up in a slow drive.
        shares = _MULTIPOLE_SHARES * [machine.ring.is_damped and self.frequency is None, 1, 1, 1, 1]
        for number, engine in enumerate(engines):
            engine.deform(np.outer(phases, (-1) ** number * kick * shares))

    def _advance(self, engines: list[Engine]) -> Array:
        """Step to the next record, and return its `_multipoles`."""
        for engine in engines:
            engine.advance(engine.turn + self._interval, measure=True)
        now = _multipoles(engines)
        for k, common in enumerate((now[::2] + now[1::2]) / 2):
            self._recentre(engines[2 * k : 2 * k + 2], common)
        return now

    def _recentre(self, pair: list[Engine], common: Real) -> None:
        """Put the mean of a pair's centroids back at the equilibrium. `common` is by (bunch, moment).

        Shot noise grows in an unstable beam too, and would take both runs to where the rates are others. The
        same shift in both leaves their difference alone. It is made once half the shot noise has built up,
        and always in a beam without damping, which starts far quieter.
        """
        ring, (energies, times) = self.state.machine.ring, common[:, :2].T.astype(float)
        if (energies**2 + times**2).mean() * self.particles > 1 or self.particles == 1 or not ring.is_damped:
            for engine in pair:
                engine.shift(-times * engine.length, -energies * ring.energy_spread)

    def _is_linear(self, motion: Real) -> bool:
        """Whether neither the beam nor any one bunch has moved far. `motion` is by (run, bunch, moment).

        Shot noise is allowed for to five standard deviations, and so is the beating of a start that is
        matched to the continuous motion, which is of the order of the phase advance in a turn.
        """
        squares, bunches = motion[..., :4] ** 2, motion.shape[1]
        shot = 0 if self.particles == 1 else 2 / self.particles
        advance = rms_frequencies(self.state).max() * self.state.machine.ring.revolution_period
        limit = (_LINEAR_UP_TO + advance) ** 2
        whole = squares.mean(axis=1).max() < limit + shot * (1 + 5 * math.sqrt(2 / bunches) + 18 / bunches)
        return bool(whole and squares.max() < 9 * limit + 50 * shot)


def rms_frequencies(state: Equilibrium) -> Real:
    """Each bunch's |η| σ_δ / σ_τ in rad/s: the synchrotron frequency of a harmonic well with its length."""
    ring = state.machine.ring
    return abs(ring.energy_slip) * ring.energy_spread / state.bunch_length


def _multipoles(engines: list[Engine]) -> Array:
    """By (run, bunch, moment), in single precision, which halves the memory of a long response."""
    return np.array([e.bunches.multipoles(e.centroid, e.length) for e in engines], np.float32)


def _differences(multipoles: Array) -> Array:
    """Half of each pair's, by (pair, bunch, moment)."""
    return (multipoles[::2] - multipoles[1::2]) / 2


def _size(differences: Array) -> float:
    """The rms over the bunches of the largest moment, or a third of one bunch's, less what is noise."""
    squares = differences.mean(axis=0) ** 2
    noise = differences.var(axis=0, ddof=1).mean(axis=0) / len(differences)
    sizes = np.maximum(squares.mean(axis=0) - 2 * noise, (squares.max(axis=0) - 16 * noise) / 9)
    return math.sqrt(max(sizes.max(), 0))
