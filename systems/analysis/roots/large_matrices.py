"""Determinants and null vectors of matrices 1 - L with hundreds of rows.

Their LU factors take half the time in single precision. Each use here checks that this is enough, or corrects
it, and else takes double precision.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from ....blocks.core.arrays import Array, Complex

LARGE = 150
"""From so many rows on, a determinant costs more than a dozen solutions with its factors."""
_LOG_ERROR = 0.01
"""The rounding that a count allows in a logarithm, whose steps it holds to 0.8."""
_LARGEST_NORM = 1e3
"""Single precision rounds a matrix of this norm by 1e-4 of the 1 in 1 - L."""


class Matrix(Protocol):
    """A square matrix, which need not be stored."""

    def entries(self, precision: type) -> Array:
        """A new array of this complex type."""
        ...

    def times(self, vector: Complex) -> Complex: ...


class Stored(NamedTuple):
    """The `Matrix` of these `values`."""

    values: Complex

    def entries(self, precision: type) -> Array:
        return self.values.astype(precision)

    def times(self, vector: Complex) -> Complex:
        return self.values @ vector


class Factors:
    """The LU factors of a `matrix` in its own precision. It is overwritten."""

    def __init__(self, matrix: Array) -> None:
        from scipy.linalg import get_blas_funcs, get_lapack_funcs

        factorize, self._swap = get_lapack_funcs(("getrf", "laswp"), (matrix,))  # pyright: ignore[reportGeneralTypeIssues]
        self._triangular: Any = get_blas_funcs("trsv", (matrix,))
        # LAPACK reads by columns, so these are of the transpose.
        self._factors, self._pivots, self.singular = factorize(matrix.T, overwrite_a=True)

    def solve(self, right: Array, transposed: bool = False) -> Complex:
        """For one vector. Two triangular solutions take a third of the time of LAPACK's own routine."""
        x, solve, factors = right.astype(self._factors.dtype), self._triangular, self._factors
        if transposed:
            x = solve(factors, solve(factors, self._swap(x, self._pivots).ravel(), lower=1, diag=1))
        else:
            x = self._swap(
                solve(factors, solve(factors, x, trans=1), lower=1, diag=1, trans=1), self._pivots, inc=-1
            )
        return x.ravel().astype(complex)

    @property
    def log_determinant(self) -> complex:
        swaps = np.count_nonzero(self._pivots != np.arange(self._pivots.size))
        return complex(np.log(self._factors.diagonal().astype(complex)).sum() + 1j * np.pi * (swaps % 2))


def probe(size: int) -> Complex:
    """A vector with no pattern, and so with a part along any eigenvector."""
    return np.cos(np.arange(size) ** 2.0) + 0j


def rough_log_determinant(matrix: Matrix, try_single: bool = True) -> tuple[complex, bool]:
    """The logarithm of the determinant to about 0.01 or better, and whether single precision is enough.

    Rounding the matrix T by δT changes it by the trace of T⁻¹ δT. Solving for a known vector shows the size
    of that product. It is large beside a root, and wherever a disturbance grows manyfold along a train.
    """
    precision = np.complex64 if try_single else np.complex128
    entries = matrix.entries(precision)
    known = probe(len(entries)).astype(precision)
    right, factors = entries @ known, Factors(entries)
    error = np.linalg.norm(factors.solve(right) - known)
    error *= np.finfo(np.complex64).eps / np.finfo(precision).eps
    if try_single and not error < _LOG_ERROR:
        return Factors(matrix.entries(np.complex128)).log_determinant, False
    return factors.log_determinant, bool(error < _LOG_ERROR)


def approximate_factors(matrix: Matrix) -> Factors:
    """Those of a matrix that is close enough to this one for an inverse iteration."""
    rounded = matrix.entries(np.complex64)
    if np.vdot(rounded, rounded).real < _LARGEST_NORM**2 and not (factors := Factors(rounded)).singular:
        return factors
    return Factors(matrix.entries(np.complex128))
