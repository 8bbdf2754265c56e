"""Many states that share one long delay, such as a bunch's modes that step once a turn, taken as a bank.

Once diagonalised, a bank is a sum of poles and residues in x = exp(-s period). That takes it out of a
system's matrix, which then has a few rows however many states the bunch has.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .arrays import Array, Complex, Integers, Real
from .netlist import ordered_components
from .realization import DELAY, Realization, once_per_system

_FEWEST_STATES = 8  # below this, eliminating row by row is as quick
_WORST_BASIS = 1e5  # the condition number of the modes, so that a residue keeps 11 digits
_CLEARANCE = 1e-7  # a pole nearer than this to a line, in radians of the period, counts as on it


@dataclass(frozen=True, eq=False)
class Bank:
    """The bank adds Σ residues[j, n] x / (1 - multipliers[n] x) to entry j of the rest's bordered matrix.

    That entry has the row `readers[j]`. Its column is that of the element `feeders[j]` of `rest`, or of an
    input, where inputs are numbered after the elements. `members` marks the bank's elements in the system.
    """

    period: float
    multipliers: Complex
    residues: Complex
    readers: Integers
    feeders: Integers
    members: NDArray[np.bool_]
    rest: Realization

    @property
    def poles(self) -> Array:
        """The bank's own poles in 1/s, nearest to the carrier. They repeat every 2πi / period."""
        return np.log(self.multipliers[self.multipliers != 0]) / self.period

    @property
    def rank(self) -> int:
        """The most times that a term of a determinant can pass the bank."""
        return min(np.unique(self.readers).size, np.unique(self.feeders).size, self.multipliers.size)

    def modes_at(self, s: Complex) -> tuple[Complex, Complex]:
        """x, of shape (points,), and 1 / (1 - multiplier x), of shape (states, points)."""
        x = np.exp(-s * self.period)
        denominators = np.multiply.outer(-self.multipliers, x)
        denominators += 1
        denominators[denominators == 0] = np.finfo(float).eps  # exactly on a pole, move off by one rounding
        return x, np.reciprocal(denominators, out=denominators)

    def entries(self, s: Array) -> Complex:
        """What the bank adds to each entry, with shape (entries, points)."""
        x, modes = self.modes_at(s)
        return self.residues @ modes * x

    def is_clear_of(self, sigma: float) -> bool:
        """Whether no pole lies on the line Re s = sigma."""
        return bool((abs(self.poles.real - sigma) * self.period > _CLEARANCE).all())

    def phase(self, s: Complex) -> Real:
        """The argument of Π (1 - multiplier x), continuous along a vertical line with no pole on it.

        Right of all the poles it is also continuous out to Re s = +∞.
        """
        result = np.zeros(s.shape)
        x = np.exp(-s * self.period)
        for multiplier in self.multipliers:
            term = multiplier * x
            if abs(term.flat[0]) < 1:
                result += np.angle(1 - term)
            else:
                result += np.angle(-multiplier) - s.imag * self.period + np.angle(1 - 1 / term)
        return result


@once_per_system
def bank_of(system: Realization) -> Bank | None:
    """The largest bank of a system, if it has one that is worth taking out."""
    if len(system.a) <= _FEWEST_STATES:
        return None
    alone = (np.bincount(system.source)[system.source] == 1) & (system.order == DELAY)
    # Sections that step every sample have poles crowded at z = 1, which lose digits as modes.
    alone &= system.delay > 1.5 * (system.sample_time or 0)
    periods, counts = np.unique(system.delay[alone], return_counts=True)
    if counts.max(initial=0) < _FEWEST_STATES:
        return None
    period = float(periods[counts.argmax()])
    candidates = np.flatnonzero(alone & (system.delay == period))
    modes = _uncoupled_groups(system.a[system.source[candidates]][:, candidates])
    elements = candidates[[k for group, *_ in modes for k in group]]
    if not _FEWEST_STATES <= elements.size < len(system.source):
        return None
    members = np.isin(np.arange(len(system.source)), elements)
    others = np.unique(system.source[~members])
    reads = np.vstack([-system.a[others], system.c])
    feeds = np.hstack([system.a[:, ~members], system.b])
    left = np.hstack([reads[:, candidates[group]] @ vectors for group, _, vectors in modes])
    right = np.vstack(
        [np.linalg.solve(vectors, feeds[system.source[candidates[group]]]) for group, _, vectors in modes]
    )
    readers, feeders = np.nonzero((left != 0) @ (right != 0))
    multipliers = np.concatenate([values for _, values, _ in modes])
    residues = left[readers] * right.T[feeders]
    return Bank(period, multipliers, residues, readers, feeders, members, system.keeping(~members))


def _uncoupled_groups(matrix: Complex) -> list[tuple[list[int], Complex, Complex]]:
    """(states, eigenvalues, eigenvectors) of groups that diagonalise well and do not feed each other."""
    modes = []
    for group in ordered_components([np.flatnonzero(row).tolist() for row in matrix]):
        values, vectors = np.linalg.eig(matrix[np.ix_(group, group)].astype(complex))
        sizes = np.linalg.norm(vectors, axis=1, keepdims=True)  # the states' units do not matter
        if values.any() and sizes.all() and np.linalg.cond(vectors / sizes) < _WORST_BASIS:
            modes.append((group, values, vectors))
    belongs = np.zeros((len(modes), len(matrix)), bool)
    for k, (group, *_) in enumerate(modes):
        belongs[k, group] = True
    links = belongs @ (matrix != 0) @ belongs.T
    links = (links | links.T) & ~np.eye(len(modes), dtype=bool)
    kept = np.ones(len(modes), bool)
    while links.any():
        worst = (links.sum(axis=1) / belongs.sum(axis=1)).argmax()
        kept[worst] = links[worst] = links[:, worst] = False
    return [mode for mode, keep in zip(modes, kept, strict=True) if keep]
