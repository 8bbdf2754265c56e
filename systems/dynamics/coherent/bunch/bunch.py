"""The response of one bunch to a change of its potential, as poles and residues that step once a turn."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .....blocks import Block
from .....blocks.core.arrays import Array, Complex, Real
from .....blocks.core.evaluation import direct_and_mirror
from .....blocks.core.realization import state_space
from ....analysis.roots.loewner import PoleResidues
from ....machine.ring import Ring
from .continuum import Continuum
from .shape import potential_per_volt

_SHORT_FILTER = 48
"""A filter with no more states than a bunch has poles is taken as it is."""
_BAND, _WEAK_LOOP = 6, 0.02
"""A long filter is kept exact to the sixth synchrotron harmonic, and until its loop gain is below 2%."""
MOST_FOCUSING = 0.7
"""ω T0 / 2 at a synchrotron tune of 1/4, where kicks once a turn resonate with the well's nonlinearity."""


@dataclass(frozen=True, eq=False)
class Bunch:
    """a = G ΔΦ with G(s) = Σ_j out_j into_jᵀ / (exp(sT0) - 1 - step_j), the bunch's own wake included.

    a and ΔΦ run over a few orthonormal combinations of polynomials, the ports; the first is the centroid's.
    `out` and `into` are by (pole, port). `felt` is ⟨φ exp(px)⟩/p in s and `excited` is ⟨φ exp(-px)⟩, by
    (channel, port), with x measured from the centroid. `length` in s is how far the first port moves it.
    Only the first `strong_ports` have a loop gain that could move a root far.

    Rates between 0 and `resolution`, in 1/s, cannot be told from 0. `unlisted` is the number of growing
    roots that were counted but are not among the poles, and `limits` names what the model leaves unknown.

    If the bunch has a `continuum`, that gives G, with the feedback closed. The poles then have no residues,
    and only say where G has its own: first ± the mean synchrotron frequency, which stands for the continuum.
    `basis` is the one on which its Fokker-Planck equation was projected, by (Hermite function, polynomial,
    vector).
    """

    period: float
    steps: Complex
    out: Complex
    into: Complex
    felt: Complex
    excited: Complex
    length: float
    resolution: float = 0
    strong_ports: int = 1
    unlisted: int = 0
    limits: tuple[str, ...] = ()
    continuum: Continuum | None = None
    basis: Real | None = None

    @cached_property
    def poles(self) -> Complex:
        """s in 1/s."""
        # numpy's complex log1p loses the real part of a small step.
        size = np.log1p(self.steps.real * (2 + self.steps.real) + self.steps.imag**2) / 2
        return (size + 1j * np.angle(1 + self.steps)) / self.period

    @property
    def residues(self) -> Complex:
        """By (pole, port, port)."""
        return self.out[:, :, None] * self.into[:, None]

    @property
    def dipole(self) -> complex:
        """The pole in 1/s at which the centroid's response has its highest peak."""
        return complex(self.poles[abs(self.residues[:, 0, 0] / self.steps.real.clip(max=-1e-12)).argmax()])

    def with_feedback(self, ring: Ring, feedback: tuple[Real, Real, Real, float]) -> "Bunch":
        """The bunch with a bunch-by-bunch `feedback`, from `filter_matrices`, closed around its centroid."""
        from scipy.linalg import eig

        a, b, c, d = feedback
        reading = self.length * self.out[:, 0]
        kick = -potential_per_volt(ring) * self.length * self.into[:, 0]
        size = np.linalg.norm(reading) or 1  # The filter's states are scaled to the bunch's.
        matrix = np.block(
            [
                [np.diag(self.steps) + d * np.outer(kick, reading), np.outer(kick, c) * size],
                [np.outer(b, reading) / size, a - np.eye(b.size)],
            ]
        )
        steps, left, right = eig(matrix, left=True)  # pyright: ignore[reportAssignmentType]
        # Poles at z = 0 are taps that nothing reads. They have no eigenvectors, and no part in the response.
        kept = abs(1 + steps) > 1e-6
        left, right = left[:, kept].conj(), right[:, kept]
        into = left[: self.steps.size].T @ self.into / (left * right).sum(axis=0)[:, None]
        return replace(self, steps=steps[kept], out=right[: self.steps.size].T @ self.out, into=into)


def half_advance(frequency: float, period: float) -> float:
    """πν of an oscillator of this angular `frequency` that is kicked once a `period`: sin πν = ω T0 / 2."""
    return math.asin(min(frequency * period / 2, MOST_FOCUSING))


def once_a_turn(response: PoleResidues, period: float, advance: float) -> tuple[Complex, Array, Array]:
    """(steps, out, into) of a bunch that gets its kicks once a turn, from its `response` in continuous time.

    Its impulse response is read once a turn, with time sped up by πν / sin πν, and with the factor 1/cos πν,
    where πν is the `advance`. For the dipole motion that is exactly the map of a kick and a drift.
    """
    steps = np.expm1(response.poles * period / np.sinc(advance / np.pi))
    return steps, response.out, response.into * ((1 + steps) * period / math.cos(advance))[:, None]


def rigid_steps(
    frequency: float, decay: float, own: float, period: float
) -> tuple[Complex, Complex, Complex]:
    """(steps, out, into) of a bunch that moves as one body: a kick, damping, and a drift.

    `frequency` in rad/s and `decay` in 1/s are those without the bunch's wake, which gives ΔΦ = `own` a.
    """
    lost = -math.expm1(-decay * period)
    focusing = lost**2 + period**2 * ((1 - lost) * (frequency**2 - decay**2) + frequency**2 * own)
    middle = -(lost * (2 - lost) + focusing) / 2
    steps = middle + np.sqrt(complex(middle**2 - focusing)) * np.array([1, -1])
    into = -((frequency * period) ** 2) * (1 + steps) / (steps - steps[::-1])
    return steps, np.ones((2, 1), complex), into[:, None]


def filter_response(feedback: Block, period: float) -> Callable[[Complex], Complex]:
    """The gain at s in 1/s, from offset to kick, of a `feedback` filter that runs once a `period` in s."""
    system = feedback.discretize(period).realization

    def response(s: Complex) -> Array:
        upper, lower = (np.add(*direct_and_mirror(system, at))[..., 0, 0] for at in (s, s.conj()))
        return (upper + lower.conj()) / 2

    return response


def filter_matrices(feedback: Block, ring: Ring, frequency: float) -> tuple[Real, Real, Real, float]:
    """(a, b, c, d) of the filter's real part, for bunches of up to this angular `frequency`.

    A long filter is projected on its motion within the band in which its loop has any gain.
    """
    from scipy.sparse import csc_array, identity
    from scipy.sparse.linalg import spsolve

    period = ring.revolution_period
    a, b, c, d = _shift_registers(feedback, period)
    if b.size <= _SHORT_FILTER:
        return a, b, c, d
    # Far above its resonance a bunch responds as a free body, which falls as 1/ω².
    strength = abs(ring.energy_slip) / (ring.energy_voltage * period) * (abs(c).sum() * abs(b).max() + abs(d))
    band = min(max(_BAND * frequency, math.sqrt(strength / _WEAK_LOOP)) * period, np.pi)
    points = np.exp(1j * np.linspace(0, band, math.ceil(band * b.size / 2) + 12) + 1 / b.size)
    motion: Array = np.array(
        [spsolve(csc_array(z * identity(b.size) - csc_array(a)), b + 0j) for z in points]
    ).T
    axes, sizes, _ = np.linalg.svd(np.hstack([motion.real, motion.imag]), full_matrices=False)
    axes = axes[:, sizes > 1e-9 * sizes[0]]
    small = axes.T @ a @ axes
    return (small, axes.T @ b, c @ axes, d) if abs(np.linalg.eigvals(small)).max() < 1 else (a, b, c, d)


def _shift_registers(feedback: Block, period: float) -> tuple[Real, Real, Real, float]:
    """(a, b, c, d) with a state for each turn of each delay."""
    system = feedback.discretize(period).realization.visible
    if not system.is_real:
        system = system.as_iq().visible
    a, b, c = state_space(system, period)
    return a.real, b[:, 0].real, c[0].real, float(system.d[0, 0].real)
