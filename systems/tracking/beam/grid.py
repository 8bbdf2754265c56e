"""The grid in τ on which bunches are binned and kicked."""

import math
from dataclasses import dataclass

import numpy as np

from ....blocks.core.arrays import Real
from ...dynamics.stationary.equilibrium import Equilibrium
from ...machine.machine import Machine
from ...machine.wakes import has_short_range_wake, own_wake, waves_of
from .particle_kernels import MARGIN, MAX_NODES, Tables

REACH = 0.75
"""A particle is lost this many RF periods from the mean centroid: past its bucket, short of the next."""
_NEGLIGIBLE_WAKE = 1e-12
"""Of its peak. Less is cut off, which shortens the convolution and keeps slow, denormal numbers out of it."""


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


def tables_for(machine: Machine, grid: Grid, dtype: type[np.floating]) -> Tables:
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
    return Tables(times.astype(dtype), rows, wake.astype(dtype), lead, trail, kick_scale)


def _triangle_mean(x: complex) -> complex:
    """The mean of exp(xu) under the triangle on -1 < u < 1: the effect of linear binning on it."""
    return complex(np.sinc(x / (2j * np.pi)) ** 2)
