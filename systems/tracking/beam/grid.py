"""The grid in τ on which bunches are binned and kicked.

A short-range wake sets how fine it must be, and how many particles it takes to keep their shot noise low.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ....blocks.core.arrays import Complex, Real
from ...dynamics.stationary.equilibrium import Equilibrium
from ...machine.machine import Machine
from ...machine.wakes import has_short_range_wake, own_wake, waves_of
from .particle_kernels import MARGIN, MAX_NODES, WakeArrays

REACH = 0.75
"""A particle is lost this many RF periods from the mean centroid: past its bucket, short of the next."""
_NEGLIGIBLE_WAKE = 1e-12
"""Of its peak. Less is cut off, which shortens the convolution and keeps slow, denormal numbers out of it."""
_STEPS_IN_A_LENGTH, _LENGTHS = 512, 8
"""The wake is looked at up to ω σ_τ = 500 or so, which is beyond any grid, and over the whole bunch."""
_HARMLESS = 0.3
"""Of the impedance at Boussard's limit. No microwave instability is known at less than about half of it."""


@dataclass(frozen=True)
class Grid:
    """`nodes` points, `step` s apart, about `origin`. They span the whole bucket; a bunch uses a few."""

    origin: float
    step: float
    nodes: int

    @property
    def times(self) -> Real:
        """τ at the nodes in s, with the shape (nodes,)."""
        return self.origin + self.step * (np.arange(self.nodes, dtype=np.float64) - self.nodes // 2)


def grid_for(state: Equilibrium, step: float | None, may_shorten: bool, wake_frequency: float = 0) -> Grid:
    """By default four nodes to an rms length, or eight with a broadband wake.

    The default also has a node for each radian of `wake_frequency`, in rad/s, as far as the nodes suffice.
    If events `may_shorten` the bunches, the length is that which the steepest station would give alone.
    """
    machine, length = state.machine, float(state.bunch_length.min())
    ring = machine.ring
    if may_shorten:
        slope = max(
            2 * math.pi * s.carrier * abs(state.stations[n].voltage) for n, s in machine.stations.items()
        )
        stiffness = slope / (ring.energy_voltage * abs(ring.energy_slip) * ring.revolution_period)
        length = min(length, ring.energy_spread / math.sqrt(stiffness))
    coarsest = 1 / max(abs(wave.exponent) for wave in waves_of(machine))
    if step is None:
        step = min(length / (8 if has_short_range_wake(machine) else 4), coarsest)
        if wake_frequency:
            finest = 2 * REACH / ring.rf_frequency / (MAX_NODES - 4 * MARGIN)
            step = min(step, max(1 / wake_frequency, finest))
    elif step > min(2 * coarsest, length):
        raise ValueError(
            f"track: a grid_step of {step:g} s does not resolve the bunch or the highest frequency. Give at "
            f"most {min(2 * coarsest, length):.3g} s, or leave it out."
        )
    nodes = 2 * (math.ceil(REACH / ring.rf_frequency / step) + MARGIN)
    if nodes > MAX_NODES:
        raise ValueError(
            f"track: a grid step of {step:.3g} s needs {nodes} nodes in a bucket, and the limit is "
            f"{MAX_NODES}. Give a grid_step of {1.01 * step * nodes / MAX_NODES:.3g} s or more."
        )
    return Grid(float(state.centroid.mean()), step, nodes)


def slip(machine: Machine) -> float:
    """η T0: the change of τ in a turn, in s, for a relative energy offset of 1."""
    return machine.ring.energy_slip * machine.ring.revolution_period


def smoothed_wake(machine: Machine, step: float, count: int) -> Real:
    """`own_wake`, sharpened to undo three triangles: its own, binning's and interpolation's."""
    wake = own_wake(machine, step, count + 1)
    return wake[1:-1] - np.diff(wake, 2) / 4


def tables_for(machine: Machine, grid: Grid, dtype: type[np.floating]) -> WakeArrays:
    """What the particle pass needs of a machine, in the number type of the particles."""
    times, waves = grid.times, waves_of(machine)
    rows = np.empty((len(waves), 4, grid.nodes), dtype)
    for row, wave in zip(rows, waves, strict=True):
        # Binning and interpolation each smooth a wave by the triangle's mean, which is undone here.
        felt, induced = np.exp(np.outer([1, -1], wave.exponent * times)) / _triangle_mean(
            wave.exponent * grid.step
        )
        row[:] = felt.real, felt.imag, induced.real, induced.imag
    wake = smoothed_wake(machine, grid.step, grid.nodes)
    wake[abs(wake) < _NEGLIGIBLE_WAKE * abs(wake).max()] = 0
    lags = np.flatnonzero(wake) - grid.nodes
    lead, trail = -int(lags.min(initial=0)), int(lags.max(initial=0))
    kick_scale = slip(machine) / grid.step / machine.ring.energy_voltage
    return WakeArrays(times.astype(dtype), rows, wake.astype(dtype), lead, trail, kick_scale)


def wake_frequency(state: Equilibrium, current: float = 0) -> float:
    """The highest angular frequency in rad/s at which the short-range wake could make a bunch unstable, or 0.

    That takes |Z/n| near Boussard's limit, 2π |η| E σ_δ² over the peak current. The reactive part counts only
    with the sign that bunches a coasting beam: above transition an inductance cannot. `current` in A is
    that of the strongest bunch, if events raise it.
    """
    if not has_short_range_wake(state.machine):
        return 0.0
    ring, (omega, impedance) = state.machine.ring, _impedance_within_a_bunch(state)
    harmful = np.hypot(impedance.real, np.minimum(impedance.imag * np.sign(ring.energy_slip), 0))
    currents, densities = state.machine.fill.bunch_currents, state.profile.max(axis=1)
    peak = ring.revolution_period * max((currents * densities).max(), current * densities[currents.argmax()])
    limit = (
        abs(ring.energy_slip) * ring.energy_voltage * ring.energy_spread**2 * omega * ring.revolution_period
    )
    return float(omega[harmful * peak > _HARMLESS * limit].max(initial=0))


def shot_heating(state: Equilibrium, step: float, turns: int) -> float:
    """The relative rise of σ_δ² from the macroparticles' own noise, times their number, over the current².

    It is in 1/A², for the shape of the strongest bunch.

    Particles that slip past each other at the speed u in τ exchange random kicks through the wake, whose
    variance grows as ⟨ρ⟩ q² ∫ |Z|² dω/ω / (√π u N E²) in a turn. Radiation takes 4 T0 / damping_time of it
    away again; without damping it adds up over the run's `turns`. The grid's `step` in s cuts off the
    integral.
    """
    if not has_short_range_wake(state.machine):
        return 0.0
    ring, (omega, impedance) = state.machine.ring, _impedance_within_a_bunch(state)
    k = state.machine.fill.bunch_currents.argmax()
    # Waves longer than the bunch move it as a whole.
    felt = (omega * step < 2) * -np.expm1(-((omega * state.bunch_length[k]) ** 2))
    integral = (abs(impedance) ** 2 * felt**2 / omega).sum() * omega[0]
    density = (state.profile[k] ** 2).sum() * (state.tau[k, 1] - state.tau[k, 0])
    slip = abs(ring.energy_slip) * ring.energy_spread * ring.revolution_period
    kicks = (ring.revolution_period / (ring.energy_voltage * ring.energy_spread)) ** 2
    gained = kicks * density * integral / (math.sqrt(math.pi) * slip)
    if not ring.is_damped:
        # Half of it goes into the length.
        return float(gained * turns / 2)
    return float(gained * ring.damping_time / (4 * ring.revolution_period))


@lru_cache(maxsize=1)
def _impedance_within_a_bunch(state: Equilibrium) -> tuple[Real, Complex]:
    """ω in rad/s, and Z in ohm of the wake under a window of two bunch lengths, which blunts narrow peaks."""
    step, count = float(state.bunch_length.min()) / _STEPS_IN_A_LENGTH, _STEPS_IN_A_LENGTH * _LENGTHS
    window = np.exp(-0.5 * (np.arange(-count, count) / (2 * _STEPS_IN_A_LENGTH)) ** 2)
    wake = np.fft.ifftshift(own_wake(state.machine, step, count)[:-1] * window)
    return np.linspace(0, math.pi / step, count + 1)[1:], np.fft.rfft(wake)[1:] * step


def _triangle_mean(x: complex) -> complex:
    """The mean of exp(xu) under the triangle on -1 < u < 1: the effect of linear binning on it."""
    return complex(np.sinc(x / (2j * np.pi)) ** 2)
