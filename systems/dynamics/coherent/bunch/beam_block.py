"""A bunch's poles and residues as a `Beam` block with few states."""

from collections.abc import Sequence

import numpy as np

from .....blocks import Beam
from .....blocks.core import checks
from .....blocks.core.arrays import Array, Complex
from ...stationary.equilibrium import Equilibrium
from .bunch import Bunch
from .shape import potential_per_volt

_HANKEL_TOLERANCE = 2e-5
"""States that matter less than this share of the strongest are left out. The error is twice their sum."""


def beam_block(bunch: Bunch, state: Equilibrium, names: Sequence[str], exponents: Complex) -> Beam:
    """The block with a port pair for each name, whose voltage runs as exp(exponent τ) along the bunch.

    The `exponents` in 1/s are the bunch's last channels.
    """
    machine, ring = state.machine, state.machine.ring
    for limit in bunch.limits:
        checks.warn(f"Machine.diagram: {limit}.")
    phases = np.exp(exponents * state.centroid[0])[:, None]
    centroid = np.eye(1, bunch.out.shape[1])
    forces = np.vstack([bunch.felt[-len(names) :] * phases / bunch.length, centroid]).T
    signals = np.vstack(
        [bunch.excited[-len(names) :] / (phases * exponents[:, None] * bunch.length), centroid]
    )
    transition, drive, readout = _real_system(bunch)
    drive, readout = drive @ forces, signals @ readout
    if len(transition) > 2:
        transition, drive, readout = _in_modes(*_truncated(transition, drive, readout))
    scales = np.append(-2 * machine.fill.current * exponents, -2 * np.pi * ring.rf_frequency) * bunch.length
    drive = -potential_per_volt(ring) * bunch.length * drive
    size = np.linalg.norm(drive, axis=1).max()
    return Beam(
        ring.revolution_period, tuple(names), transition, drive / size, scales[:, None] * readout * size
    )


def _real_system(bunch: Bunch) -> tuple[Array, Array, Array]:
    """(transition, drive, readout) between the ports, with two real states for a conjugate pair of poles."""
    from scipy.linalg import block_diag

    blocks, drives, readouts = [], [], []
    for step, out, into in zip(bunch.steps, bunch.out, bunch.into, strict=True):
        is_real = abs(step.imag) < 1e-6 * abs(step)
        if not (out.any() and into.any() and (is_real or step.imag > 0)):
            continue
        # The same size on both sides keeps the Gramians accurate, and a real pole gets real vectors.
        share = out[abs(out).argmax()] / np.sqrt(abs(out).max() * abs(into).max())
        out, into, z = out / share, into * share, 1 + step
        blocks.append([[z.real]] if is_real else [[z.real, -z.imag], [z.imag, z.real]])
        drives += [into.real] if is_real else [into.real, into.imag]
        readouts += [out.real] if is_real else [2 * out.real, -2 * out.imag]
    return np.asarray(block_diag(*blocks)), np.array(drives), np.array(readouts).T


def _truncated(transition: Array, drive: Array, readout: Array) -> tuple[Array, Array, Array]:
    """Balanced truncation. A bunch that is unstable by its own wake is weighed as if it were damped."""
    from scipy.linalg import solve_discrete_lyapunov

    radius = abs(np.linalg.eigvals(transition)).max()
    damped = transition if radius < 1 else transition / (radius**2 + 1e-6)

    def root(matrix: Array, ports: Array) -> Array:
        sizes, axes = np.linalg.eigh(solve_discrete_lyapunov(matrix, np.real(ports @ ports.conj().T)))
        return axes * np.sqrt(sizes.clip(0))

    reached, seen = root(damped, drive), root(damped.T, readout.T)
    left, sizes, right = np.linalg.svd(seen.T @ reached)
    kept = sizes > _HANKEL_TOLERANCE * sizes[0]
    scales = np.sqrt(sizes[kept])
    into, back = (seen @ left[:, kept] / scales).T, reached @ right[kept].T / scales
    return into @ transition @ back, into @ drive, readout @ back


def _in_modes(transition: Array, drive: Array, readout: Array) -> tuple[Array, Array, Array]:
    """The same system with blocks of one or two states along the diagonal, which is quick to evaluate."""
    from scipy.linalg import cdf2rdf

    blocks, axes = cdf2rdf(*np.linalg.eig(transition))
    return blocks, np.linalg.solve(axes, drive), readout @ axes
