"""Piecewise quintic interpolation on an even grid."""

import numpy as np

from ....blocks.core.arrays import Array

_NODES = 6
"""A quintic is exact for the quartic bottom of a flat well, where the orbits are most delicate."""
_TO_POWERS = np.linalg.inv(np.vander(np.arange(_NODES) - (_NODES - 1) / 2))


class EvenInterpolant:
    """The polynomial through the six nearest of `values`, along the last axis, and constant beyond the ends.

    A position counts grid points from the first. With rows of values, each row has its own positions.
    """

    def __init__(self, values: Array) -> None:
        windows = np.lib.stride_tricks.sliding_window_view(values, _NODES, axis=-1)
        self.points, self.cells = values.shape[-1], windows.shape[-2]
        self.powers = _TO_POWERS @ windows.reshape(-1, _NODES).T
        self.rows = self.cells * np.arange(len(values))[:, None] if values.ndim == 2 else 0

    def __call__(self, position: Array, rows: Array | None = None) -> Array:
        """The values at each `position`. With `rows`, each is in that row."""
        return self._horner(self.powers, position, self.rows if rows is None else self.cells * rows)

    def slope(self, position: Array) -> Array:
        """The derivative with respect to the position."""
        return self._horner(self.powers[:-1] * np.arange(_NODES - 1, 0, -1)[:, None], position, self.rows)

    def _horner(self, powers: Array, position: Array, first_cells: Array | int) -> Array:
        position = np.minimum(np.maximum(position, 0), self.points - 1)
        cell = np.minimum(np.maximum(position.astype(np.intp) - (_NODES // 2 - 1), 0), self.cells - 1)
        offset, cell = position - cell - (_NODES - 1) / 2, cell + first_cells
        result = powers[0].take(cell)
        for coefficients in powers[1:]:
            result *= offset
            result += coefficients.take(cell)
        return result
