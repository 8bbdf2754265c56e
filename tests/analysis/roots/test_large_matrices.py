"""The shortcuts for matrices of hundreds of rows, against equations whose roots are known."""

import threading

import numpy as np
import pytest
from pytest import approx
from threadpoolctl import threadpool_limits

from ringloop.systems.analysis.roots import roots
from ringloop.systems.analysis.roots.contours import adaptive_contour, log_ratio
from ringloop.systems.analysis.roots.equation import Equation
from ringloop.systems.analysis.roots.large_matrices import LARGE, Stored, rough_log_determinant
from ringloop.systems.jobs.process_state import one_blas_thread
from ringloop.systems.jobs.threads import on_threads, threads_in_place_of_blas

SIZE, POLE, ROW = LARGE + 10, -1 + 20j, np.zeros(1, int)


def random_matrix(seed):
    return np.random.default_rng(seed).normal(size=(SIZE, SIZE, 2)).view(complex)[..., 0]


def with_roots(wanted):
    """L = A / (s - pole), whose roots are the pole plus the eigenvalues of A."""
    axes = random_matrix(1)
    gains = axes * np.pad(wanted - POLE, (0, SIZE - wanted.size)) @ np.linalg.inv(axes)

    def loop(_, s):
        return gains / (s - POLE)[:, None, None]

    return Equation(loop, SIZE, np.zeros(1, bool), 0, -0.9, 0.02, 20, 2000, np.array([POLE]))


@pytest.mark.parametrize("smallest", [1, 1e-2, 1e-7, 1e-10])
def test_a_determinant_is_right_however_near_to_singular(smallest):
    left, _, right = np.linalg.svd(random_matrix(0))
    matrix = left * np.append(np.ones(SIZE - 1), smallest) @ right
    exact = np.log(smallest * np.linalg.det(left @ right))
    for try_single in (True, False):
        found, single_serves = rough_log_determinant(Stored(matrix), try_single)
        assert abs(log_ratio(np.array(found), exact)) < 0.02
        assert single_serves == (smallest > 1e-5)


@pytest.mark.parametrize("fastest", [-0.3, -1e-6, 1e-6, 0.4])
def test_roots_are_counted_and_found_alike_on_any_number_of_threads(fastest):
    wanted = fastest + 20j + np.array([0, -0.1 + 0.3j, -0.15 - 0.2j, -0.45 + 1j])
    found = []
    for threads in (1, 3):
        with threadpool_limits(threads), threads_in_place_of_blas():
            found.append(roots.solve(equation := with_roots(wanted), ROW))
    assert np.array_equal(found[0].roots.s, found[1].roots.s)
    assert found[0].certain
    assert found[0].winding == np.count_nonzero(wanted.real > 0)
    assert np.sort(found[0].roots.s)[::-1] == approx(wanted, abs=equation.same / 4)
    for s, vector in zip(found[0].roots.s, equation.null_vectors(found[0].roots), strict=True):
        loop = equation.loop(ROW, np.array([s]))[0]
        assert np.linalg.norm(loop @ vector - vector) < 1e-3 * np.linalg.norm(vector)


@pytest.mark.parametrize("height", np.linspace(3, 4, 9))
@pytest.mark.parametrize("rate", [-0.01, -0.1, -0.19])
def test_a_root_between_two_lines_is_counted_with_the_samples_of_the_other(rate, height):
    asked = []

    def function(_, s):
        asked.extend(s)
        return np.log((s - rate - 1j * height) / (s + 5))

    s, complex_row = 1j * np.arange(-60.0, 61), np.zeros(1, bool)
    first = adaptive_contour(function, np.zeros(s.size, int), s)
    asked.clear()
    second = adaptive_contour(function, np.zeros(s.size, int), s - 0.2, beside=first)
    assert np.ravel([first.count(complex_row), second.count(complex_row)]).tolist() == [0, True, 1, True]
    assert len(asked) < s.size / 2


def test_threads_are_used_unless_blas_is_limited_and_end_with_a_failure():
    def names():
        with threads_in_place_of_blas():
            return set(on_threads(lambda _: threading.current_thread(), range(20)))

    before = threading.enumerate()
    with threadpool_limits(2):
        assert threading.current_thread() not in names()
        with one_blas_thread():
            assert names() == {threading.current_thread()}
        with threads_in_place_of_blas(), pytest.raises(ZeroDivisionError):
            on_threads(lambda k: 1 / k, range(-5, 100))
    assert threading.enumerate() == before
