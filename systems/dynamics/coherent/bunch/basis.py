"""How many polynomials a bunch needs, and which instabilities a basis of that size cannot resolve.

A ripple is a modulation of the density that is much shorter than the bunch, as in a microwave instability.
"""

import math

import numpy as np

from .....blocks.core.arrays import Array, Complex, Real
from ....display.tables import quantity
from ....machine.machine import Machine
from ....machine.wakes import own_wake_integral
from ...stationary.equilibrium import Equilibrium
from ..coupling import Coupling
from .shape import BunchShape, potential_per_volt, slip_speed

_TRIAL_ORDER = 20
"""The most plain polynomials that a wake may ask for. They reach ωσ = 4 or so; beyond, ripples do better."""
_SMOOTH_ORDER = 14
"""A wake that needs more than this is short enough for the basis of ripples."""
_WEAK_WAKE, _WEAK_RESONANCE = 0.003, 0.02
"""A polynomial is needed if the own wake, or a resonance at its peak, has this loop gain on it."""
_REFINEMENT = 1.3
"""Each level has this many times the polynomials of the one before, which cuts the error tenfold or so."""
_HIGHEST_RIPPLE = 400
"""The wake is examined up to this ωσ."""
_NEAR_THRESHOLD = 0.7
"""A ripple is resolved if the peak current is over this share of its coasting-beam threshold."""
_ECHO_LIMIT = 12
"""Ripples up to this ωσ come back after half a synchrotron period, which can lower the threshold. For them,
a third of that share is enough."""


def choose_basis(
    state: Equilibrium, bunch: int, coupling: Coupling, level: int, fewest: int, most: int
) -> tuple[BunchShape, tuple[str, ...]]:
    """Between `fewest` and `most` polynomials at level 1, as the wakes need; fewer at 0, and more beyond.

    With the shape come sentences on any instability that lies beyond its polynomials.
    """
    machine, trial = state.machine, BunchShape.of_bunch(state, bunch, _TRIAL_ORDER)
    current, exponents = machine.fill.bunch_currents[bunch], coupling.exponents
    gains = wave_gains(coupling, trial.length)
    resonant = gains @ abs(trial.overlaps(exponents) * trial.overlaps(-exponents))
    matters = (abs(trial.own_wake(machine, current).diagonal()) > _WEAK_WAKE) | (resonant > _WEAK_RESONANCE)
    order = int(np.flatnonzero(matters).max(initial=0)) + 1

    frequency, share = _coasting_beam(machine, trial, current)
    wanted = np.where(frequency * trial.length < _ECHO_LIMIT, _NEAR_THRESHOLD / 3, _NEAR_THRESHOLD)
    # To a wave much shorter than the bunch, the response is Landau damped and below 1, with no resonance.
    short = abs(exponents) * trial.length
    felt = gains / abs(exponents) ** 2 / np.clip(short**2, 1, _quality(machine, trial.length))
    strong = abs(exponents[(short > 2) & (felt > _NEAR_THRESHOLD / 3)]) + 3 / trial.length
    highest = np.append(frequency[share > wanted], strong).max(initial=0)

    ripples = order > _SMOOTH_ORDER or highest > trial.wavenumber / 2
    if ripples:
        needed = highest / BunchShape.of_bunch(state, bunch, 1, True).wavenumber
        order = math.ceil(max(order, needed) * _REFINEMENT)
    order = math.ceil(min(max(order + 2, fewest), most) * _REFINEMENT ** (level - 1))
    shape = BunchShape.of_bunch(state, bunch, order, ripples)
    beyond = np.append(frequency[share > _NEAR_THRESHOLD], strong).max(initial=0)
    if beyond <= shape.wavenumber or not ripples:
        return shape, ()
    limit = (
        f"the wake may drive a microwave instability of the bunch in bucket {machine.fill.buckets[bunch]} at "
        f"up to {quantity(beyond / (2 * np.pi), 'Hz', 2)} (ωσ = {beyond * shape.length:.0f}), and the basis "
        f"resolves ωσ = {shape.wavenumber * shape.length:.0f}"
    )
    return shape, (limit,)


def wave_gains(coupling: Coupling, length: float) -> Real:
    """Each channel's highest loop gain on a bunch of this rms `length` in s, over its overlaps in s²."""
    machine = coupling.machine
    scale = abs(potential_per_volt(machine.ring)) * machine.fill.current * _quality(machine, length)
    return scale * coupling.peaks * abs(coupling.exponents)


def _quality(machine: Machine, length: float) -> float:
    """The height of a bunch's resonance, ω/γ. Nonlinearity keeps it below 10⁴, however weak the damping."""
    return float(np.clip(slip_speed(machine.ring) / length * machine.ring.damping_time, 1, 1e4))


def _coasting_beam(machine: Machine, shape: BunchShape, current: float) -> tuple[Array, Array]:
    """Angular frequencies, and the bunch's peak current over the threshold of a coasting beam at each.

    A Gaussian coasting beam has the roots of 1 + g (1 + ζ Z(ζ)) = 0, with the plasma dispersion function Z
    and the static gain g of the wake. This is the criterion of Keil, Schnell and Boussard with its phase.
    """
    if not machine.impedances:
        return np.zeros(0), np.zeros(0)  # A cavity's wake is longer than any bunch.
    from scipy.special import dawsn

    ring, step = machine.ring, np.pi * shape.length / (1.5 * _HIGHEST_RIPPLE)
    count = math.ceil(7 * shape.length / step)
    lags = np.arange(-count, count + 1) * step
    # The window is the overlap of the bunch with itself, which blurs a narrow resonance as one passage does.
    windowed = own_wake_integral(machine, step, count) * np.exp(-((lags / (2 * shape.length)) ** 2))
    frequency = 2 * np.pi * np.fft.rfftfreq(lags.size, step)
    density = shape.weight.max() / (shape.tau[1] - shape.tau[0])
    scale = potential_per_volt(ring) * current * ring.revolution_period * density * step
    gain: Complex = scale * np.fft.rfft(np.fft.ifftshift(windowed))
    zeta = np.linspace(0, 4, 200)
    response = 1 - 2 * zeta * dawsn(zeta) + 1j * np.sqrt(np.pi) * zeta * np.exp(-(zeta**2))
    share = abs(gain) * np.interp(abs(np.angle(-gain)), np.angle(response), abs(response))
    examined = (frequency * shape.length > 2) & (frequency * shape.length <= _HIGHEST_RIPPLE)
    return frequency[examined], share[examined]
