"""The count and the search, on matrix functions whose roots are the eigenvalues of a known matrix."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from ringloop.systems.analysis.roots import roots
from ringloop.systems.analysis.roots.contours import adaptive_contour, graded_heights
from ringloop.systems.analysis.roots.equation import NO_ROOTS, Equation, Roots
from ringloop.systems.analysis.roots.loewner import PoleResidues, loewner_fit
from ringloop.systems.analysis.roots.polishing import polish


def equation(poles, coupling, real=False):
    """L = (s - poles)⁻¹ coupling, whose roots are the eigenvalues of diag(poles) + coupling."""
    return Equation(
        lambda _, s: coupling / (s[:, None, None] - poles[:, None]),
        poles.size,
        np.array([real]),
        abscissa=0,
        floor=poles.real.max() + 0.1,
        tolerance=0.01,
        scale=10,
        top=1e5,
        shared_poles=poles.real + 1j * abs(poles.imag),
    )


@given(st.integers(0, 2**32), st.sampled_from([1, 3, 8, 30]), st.booleans())
def test_the_growing_roots_are_counted_and_the_fastest_is_found(seed, size, real):
    rng = np.random.default_rng(seed)
    poles = -rng.uniform(1, 3, size) + (0 if real else 10j) * rng.normal(size=size)
    coupling = rng.normal(size=(size, size, 2)) @ [1, 0 if real else 1j] * rng.choice([1, 10]) / size**0.5
    exact = np.linalg.eigvals(np.diag(poles) + coupling)
    assume(abs(exact.real).min() > 1e-3 and exact.real.max() > poles.real.max() + 0.12)
    found = roots.solve(equation(poles, coupling, real), np.zeros(1, int))
    assert found.certain and found.winding[0] == np.count_nonzero(exact.real > 0)
    assert found.roots.s.real.max() == pytest.approx(exact.real.max(), abs=0.0125)


def test_a_root_that_no_search_finds_is_bracketed(monkeypatch):
    monkeypatch.setattr(roots, "_from_samples", lambda *_: NO_ROOTS)
    found = roots.solve(equation(np.full(3, -1 + 5j), np.eye(3) * (4.2 + 1j)), np.zeros(1, int))
    assert found.winding[0] == 3 and abs(found.roots.s - (3.2 + 6j)).max() < 0.02


def test_a_root_on_the_line_is_not_counted_as_certain():
    assert not roots.solve(equation(np.array([-1 + 0j]), np.array([[1 + 0.7j]])), np.zeros(1, int)).certain


def test_a_loewner_fit_gives_back_poles_and_residues():
    rng = np.random.default_rng(0)
    true = PoleResidues(np.array([-1 + 3j, 0.5 - 2j, -4 + 0j]), *rng.normal(size=(2, 3, 2)) + 0j)
    fit = loewner_fit(s := 1j * np.linspace(-9, 9, 12), true(s), 1e-10, real=False)
    assert np.sort_complex(fit.poles) == pytest.approx(np.sort_complex(true.poles))
    assert fit(s + 2) == pytest.approx(true(s + 2))


def cluster(seed, count):
    """Roots that are spread over a band beside the axis, with their poles further left."""
    rng = np.random.default_rng(seed)
    poles = -3 + 1j * np.linspace(10, 14, count)
    return poles, poles + rng.choice([1, 4.5]) + rng.normal(size=count) * rng.choice([0.05, 0.6])


@given(st.integers(0, 2**32), st.integers(20, 200))
def test_a_cluster_of_roots_that_turns_the_phase_steadily_is_counted(seed, count):
    poles, exact = cluster(seed, count)
    assume(abs(exact.real).min() > 1e-4)
    heights = graded_heights(poles, 1e6)
    points = 1j * np.append(heights, -heights)
    contour = adaptive_contour(
        lambda _, s: np.log((s[:, None] - exact) / (s[:, None] - poles)).sum(axis=1),
        np.zeros(points.size, int),
        points,
    )
    winding, certain = contour.count(np.zeros(1, bool))
    assert certain[0] and winding[0] == np.count_nonzero(exact.real > 0)


def test_the_roots_of_a_large_matrix_are_polished_to_its_eigenvalues():
    rng = np.random.default_rng(0)
    poles, coupling = -2 + 10j * rng.normal(size=160), rng.normal(size=(160, 160, 2)) @ [0.2, 0.2j]
    exact = np.linalg.eigvals(np.diag(poles) + coupling)
    exact = exact[np.argsort(-exact.real)[:5]]
    large = equation(poles, coupling)
    found, converged = polish(large, Roots(np.zeros(5, int), exact + 0.03))
    assert converged.all() and abs(found.s - exact).max() < large.same
