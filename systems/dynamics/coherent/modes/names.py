"""The literature's name for the fastest root, from its pattern. A name changes no verdict and no rate."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .....blocks.core.arrays import Complex, Integers
from ....machine.machine import bucket_frequency
from ...robinson import dc_robinson
from ..bunch.shape import slip_speed
from .dispersion import impedance
from .result import Modes
from .root_search import RootSearch
from .train import Train

STATIC, DIPOLE, QUADRUPOLE = "static Robinson", "dipole Robinson", "quadrupole Robinson"
D_MODE, PTBL = "D mode", "periodic transient beam loading"
MICROWAVE, SINGLE_BUNCH = "microwave", "single-bunch"
COUPLED_BUNCH = "coupled-bunch mode"
"""With its number, this is the name of any root whose pattern bears out none of the others."""

_SLOW = 0.25
"""Periodic transient beam loading turns at under this share of the particles' frequency; usually a tenth."""
_EXPLAINED = 0.5
"""The cavities account for a root if their lines alone bring the loop gain there this near to 1."""
_OF_THE_LOOPS = 3
"""A root is a loop's or a tuner's own if the impedance varies this many times as fast as the bunches do."""
_OWN = 0.5
"""A root is a lone bunch's own if it is this near its pole, as a share of its rate plus radiation's."""


def named(found: Modes, search: RootSearch | None, azimuthal: int = 1) -> Modes:
    """`found` with its `fastest_name`, which the reason of an unstable beam then gives too.

    `search` is the one that found the roots. The formulas have none, but state their `azimuthal` number.
    """
    mode, rate, frequency = found.fastest
    if rate <= -found.damping_rate / 2:
        return found
    if search is None:
        name = {1: DIPOLE, 2: QUADRUPOLE}.get(azimuthal) if mode == 0 else None
    else:
        with np.errstate(all="ignore"):
            name = _Root(search, mode, complex(rate, 2 * np.pi * frequency)).name()
    found = replace(found, fastest_name=name or f"{COUPLED_BUNCH} {mode}")
    if found.instability and rate > 0:
        return replace(found, reason=f"{found.reason}; the fastest is {in_words(found.instability)}")
    return found


def in_words(name: str) -> str:
    """A name as it stands in a sentence."""
    if name in (STATIC, DIPOLE, QUADRUPOLE, MICROWAVE):
        return f"the {name} instability"
    return {D_MODE: "a cavity's D mode", SINGLE_BUNCH: "a single bunch's own mode"}.get(name, name)


def aside(name: str) -> str:
    """What a name adds to a sentence that has given the mode's number."""
    return f" ({in_words(name)})" if name and not name.startswith(COUPLED_BUNCH) else ""


@dataclass(frozen=True)
class _Root:
    """The root `s` in 1/s, whose strongest harmonic is the coupled-bunch `mode`."""

    search: RootSearch
    mode: int
    s: complex

    @property
    def train(self) -> Train:
        return self.search.train

    def name(self) -> str | None:
        if name := self._of_a_lone_bunch():
            return name
        if (
            abs(self.mode) > 1
            or not self._channels.size
            or abs(self._gain(self.s, self.s)[0] - 1) > _EXPLAINED
        ):
            return None
        if self.mode:
            return PTBL if self._is_ptbl() else None
        if not self.s.imag:
            return STATIC if self._is_static_robinson() else None
        # A root belongs most to the factor of the loop gain that varies fastest with s.
        step, gain = 1e-4 * abs(self.s), self._gain(self.s, self.s)[0]
        of_bunches = abs(self._gain(self.s + step, self.s)[0] - gain)
        of_cavities = abs(self._gain(self.s, self.s + step)[0] - gain)
        if of_cavities > of_bunches and self._is_at_a_detuning():
            return D_MODE
        return self._robinson() if of_cavities < _OF_THE_LOOPS * of_bunches else None

    def _of_a_lone_bunch(self) -> str | None:
        """The name, if a bunch has this root by itself, in its own wake or with its own feedback."""
        machine = self.train.coupling.machine
        decay = 1 / machine.ring.damping_time
        least = self.search.abscissa if self.s.real > 0 else -decay / 2
        for bunch in self.train.kinds:
            pole = bunch.poles[nearest := abs(bunch.poles - self.s).argmin()]
            if pole.real > least and abs(pole - self.s) <= _OWN * (abs(self.s.real) + decay):
                # A feedback of the wrong sign moves the bunch as one body, and a wake changes its shape.
                motion = abs(bunch.out[nearest]) ** 2
                is_rigid = motion.size == 1 or (
                    machine.feedback is not None and motion[0] >= motion.sum() / 2
                )
                return MICROWAVE if machine.impedances and not is_rigid else SINGLE_BUNCH
        return None

    def _is_ptbl(self) -> bool:
        """Mode ±1 that hardly turns, with a harmonic cavity (M. B. Alves, PRAB 28, 034401, 2025)."""
        coupling = self.train.coupling
        machine, length = coupling.machine, np.mean([abs(bunch.length) for bunch in self.train.kinds])
        stations = [machine.stations[wave.station] for wave in coupling.waves if wave.station is not None]
        is_slow = abs(self.s.imag) < _SLOW * min(slip_speed(machine.ring) / length, bucket_frequency(machine))
        return bool(is_slow) and any(machine.harmonic(station) > 1 for station in stations)

    def _is_static_robinson(self) -> bool:
        """A tuner, Lorentz force or a second well gives real roots too, so there the criterion must fail."""
        machine, state = self.train.coupling.machine, self.train.coupling.state
        moves = any(mode.tuner is not None for s in machine.stations.values() for mode in s.cavity_modes)
        return not (moves or self.search.is_transfer(np.array(0j))) or not dc_robinson(state or machine)

    def _is_at_a_detuning(self) -> bool:
        """Whether it is near the pole of a narrow cavity with no loop (He et al., PRAB 26, 064403)."""
        waves = [wave for wave in self.train.coupling.waves if wave.station is not None and wave.loop is None]
        poles = [complex(pole.real, abs(pole.imag)) for wave in waves for pole in wave.poles]
        return any(-pole.real < pole.imag and abs(self.s - pole) < abs(pole) / 2 for pole in poles)

    def _robinson(self) -> str | None:
        """By whether the bunches' density changes mostly in its centroid or in its length."""
        train, voltages = self.train, self._gain(self.s, self.s)[1]
        forces = np.einsum("bcp,c->bp", train.felt[:, self._channels], voltages)
        motions = np.einsum("bpq,bq->bp", train.responses(np.array([self.s]))[0, train.kind], forces)
        # At the lowest carrier ω, Im ⟨φ exp(iωx)⟩ / iω is nearly ω ⟨φ x²⟩ / 2, the change of length.
        lowest = self._channels[abs(train.coupling.exponents[self._channels]).argmin()]
        widening = np.zeros((len(train.kinds), train.ports))
        for row, bunch in zip(widening, train.kinds, strict=True):
            row[1 : bunch.felt.shape[1]] = bunch.felt[lowest, 1:].imag
            row /= np.linalg.norm(row) or 1
        parts = motions[:, 0], (widening[train.kind] * motions).sum(axis=1), np.linalg.norm(motions, axis=1)
        dipole, quadrupole, whole = (train.current @ abs(part) ** 2 for part in parts)
        if dipole + quadrupole <= whole / 2:
            return None
        return DIPOLE if dipole >= quadrupole else QUADRUPOLE

    @cached_property
    def _channels(self) -> Integers:
        """Those of the stations' cavities."""
        return np.flatnonzero(np.repeat([wave.station is not None for wave in self.train.coupling.waves], 2))

    def _gain(self, of_bunches: complex, of_cavities: complex) -> tuple[complex, Complex]:
        """The loop gain through the cavities' lines of this mode that is nearest to 1, and its voltages.

        The bunches' response and the impedance are each taken at their own s.
        """
        train, channels, coupling = self.train, self._channels, self.train.coupling
        entries = impedance(train, np.array([self.mode % coupling.slots]), np.array([of_cavities]))[0]
        kept = np.isin(coupling.entries[:, 0], channels)
        wakes = np.zeros((channels.size, channels.size), complex)
        wakes[*np.searchsorted(channels, coupling.entries[kept].T)] = entries[kept]
        responses = train.responses(np.array([of_bunches]))[0, train.kind]
        loop = wakes @ (train.excited[:, channels] @ responses @ train.felt[:, channels].mT).sum(axis=0)
        if not np.isfinite(loop).all():  # The root lies on a bunch's own pole, so no cavity has moved it.
            return np.inf, wakes[0]
        gains, voltages = np.linalg.eig(loop)
        nearest = abs(gains - 1).argmin()
        return complex(gains[nearest]), voltages[:, nearest]
