import cmath
import math

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from random_diagrams import random_diagram
from scipy.special import lambertw

from ringloop.blocks import (
    FIR,
    PID,
    Cavity,
    Comb,
    Conjugate,
    Delay,
    DoubleComb,
    Gain,
    Generator,
    LowPass,
    TransferFunction,
    feedback,
)
from ringloop.systems import Diagram, petra4, stability

INTEGRATOR = PID(0, ki=1)
LAG = TransferFunction([1], [1, 1])
PLANT = Cavity(1.5e9, 36e6, 17_000, 5, 46e3) * Generator(6e6)


def coupled(block, matrix):
    """Copies of `block`, wired to each other by `matrix`."""
    diagram = Diagram()
    for k in range(len(matrix)):
        diagram.add(str(k), block)
    for i, j in np.ndindex(matrix.shape):
        diagram.connect(str(j), str(i), complex(matrix[i, j]))
    return diagram


def with_eigenvalues(values, rng):
    basis = np.linalg.qr(rng.normal(size=(len(values),) * 2) + 1j * rng.normal(size=(len(values),) * 2))[0]
    return basis @ np.diag(values) @ basis.conj().T


@pytest.mark.parametrize("sample_time", [None, 0.25, 0.05])
@pytest.mark.parametrize("seed", range(30))
def test_the_count_is_that_of_an_eigenvalue_solver(seed, sample_time):
    case = random_diagram(seed, mirror=seed % 4 == 0, real=seed % 3 == 0, delays=seed % 7 > 0)
    found = stability(case.diagram.discretize(sample_time) if sample_time else case.diagram)
    growing = np.count_nonzero(case.poles(sample_time, nodes=22).real > 0)
    assert (found.unstable_poles, found.stable) == (growing, growing == 0)


@given(st.floats(0.01, 300), st.floats(-3, 3))
def test_a_delayed_integrator_has_the_poles_of_lamberts_function(size, angle):
    gain = cmath.rect(size, angle)
    roots = lambertw(-gain, np.arange(-60, 61))
    assert stability(feedback(gain * INTEGRATOR * Delay(1))).unstable_poles == np.count_nonzero(
        roots.real > 0
    )


@pytest.mark.parametrize("seed", range(15))
def test_no_pole_of_a_tight_cluster_beside_the_axis_is_skipped(seed):
    rng = np.random.default_rng(seed)
    rates = rng.choice([-1, -1, 1], 6) * 10 ** rng.uniform(-7, -3, 6)
    s = rates + 1j * (rng.uniform(-1, 1) + np.arange(6) * 10 ** rng.uniform(-4, -1.5))
    delayed = coupled(INTEGRATOR * Delay(1), with_eigenvalues(s * np.exp(s), rng))
    sampled = coupled(Delay(30).discretize(1), with_eigenvalues(np.exp(s), rng))
    assert stability(delayed).unstable_poles == np.count_nonzero(rates > 0)
    assert stability(sampled).unstable_poles == 30 * np.count_nonzero(rates > 0)


@pytest.mark.parametrize(
    "system",
    [
        INTEGRATOR,
        INTEGRATOR.discretize(8e-9),
        TransferFunction([1], [1, -2j]),
        TransferFunction([1], [1, 0, 2, 0, 1]),
        TransferFunction([1], np.poly([1, 0.999, 0.998]), 1e-3),
        feedback(8 * LAG * LAG * LAG),
        feedback(math.pi / 2 * INTEGRATOR * Delay(1)),
        feedback(Delay(1)),
        feedback(-1 * Cavity(1.5e9, 36.1e6, 17_000, 6) * Generator(36.1e6 / 7)),
        feedback(INTEGRATOR * TransferFunction([1, 0], [1, 1])),
    ],
)
def test_a_pole_on_the_axis_is_marginal(system):
    found = stability(system)
    assert (found.verdict, found.stable, found.unstable_poles, bool(found)) == ("marginal", False, 0, False)


def test_poles_on_the_axis_hide_no_unstable_one():
    found = stability(TransferFunction([1], np.poly([0, 0, 2j, 1e-3 + 1j, -1])))
    assert (found.verdict, found.unstable_poles) == ("unstable", 1)


@pytest.mark.parametrize(("factor", "verdict"), [(1 - 1e-9, "stable"), (1 + 1e-9, "unstable")])
def test_the_verdict_turns_at_the_exact_limit(factor, verdict):
    assert stability(feedback(factor * math.pi / 2 * INTEGRATOR * Delay(1))).verdict == verdict


def test_a_slow_pole_among_fast_ones_is_not_mistaken_for_marginal():
    loop = PLANT * PID(0.5, ki=0.01) * Delay(1e-6) * LowPass(1e9)
    assert stability(feedback(loop)).stable
    assert stability(feedback(PLANT * PID(0.5, ki=-0.01) * Delay(1e-6))).unstable_poles == 1


def test_a_cancelled_unstable_pole_counts():
    loop = TransferFunction([1, -1], [1, 2]) * TransferFunction([1], [1, -1])
    assert stability(feedback(loop)).unstable_poles == 1


def test_an_unstable_phase_loop_that_no_input_drives_counts():
    real, imaginary = (1 + Conjugate()) / 2, (1 - Conjugate()) / 2
    diagram = Diagram().add("plant", LAG).add("amplitude", real).add("phase", 3 * imaginary)
    diagram.connect("plant", "phase").connect("phase", "plant").input("u", to="amplitude")
    diagram.connect("plant", "amplitude").connect("amplitude", "plant", gain=-1)
    assert stability(diagram).unstable_poles == 1


def test_the_q_half_of_a_real_signal_is_no_mode():
    real = (1 + Conjugate()) / 2
    assert stability(feedback(real * LowPass(10) * INTEGRATOR * LowPass(10) * real)).stable


@pytest.mark.parametrize(
    ("loop", "poles"),
    [
        (0.99 * Delay(1), 0),
        (1.01 * Delay(1), math.inf),
        (1.2 * Delay(1) + 0.5 * Delay(2), 0),
        (1.2 * Delay(1) + 0.5 * Delay(math.sqrt(5)), math.inf),
        (0.4 * Delay(1) + 0.5 * Delay(math.sqrt(5)), 0),
        (PID(0.5, kd=0.9) * LAG * Delay(1), 0),
        (PID(0.5, kd=1.1) * LAG * Delay(1), math.inf),
        (PID(0.1, kd=1e-3) * Delay(1), math.inf),
        (PID(1, kd=1), 0),
        (PID(1, kd=-1), 1),
        (TransferFunction([1, -3, 1], [1]), 2),
    ],
)
def test_neutral_and_improper_loops(loop, poles):
    found = stability(feedback(loop))
    assert (found.unstable_poles, found.stable) == (poles, poles == 0)


@pytest.mark.parametrize("gain", [0.1, 0.4, -0.4, 2j])
def test_a_double_comb_agrees_with_the_roots_of_its_sampled_polynomial(gain):
    loop = gain * DoubleComb(1, 0.9, 8, 0.01, advance=1) * Delay(1) * TransferFunction([0.2], [1, 0.2 - 0.1j])
    sampled = feedback(loop).discretize(1 / 8)
    growing = np.count_nonzero(abs(np.roots(sampled.coefficients()[1])) > 1)
    assert stability(sampled).unstable_poles == stability(feedback(loop)).unstable_poles == growing


@pytest.mark.parametrize("kp", [0.5, 6])
def test_a_pure_derivative_beside_a_comb_agrees_with_a_filtered_one(kp):
    def count(cutoff):
        controller = PID(kp, kd=0.4, derivative_cutoff=cutoff) + DoubleComb(0.02, 0.9, math.pi, 0.01)
        return stability(feedback(controller * LAG * Delay(0.7)))

    assert count(None) == count(100)
    assert count(None).stable == (kp < 1)


def test_a_z_domain_filter_among_s_domain_blocks():
    loop = FIR([0, 0, 0, 0, 1], 0.25) * INTEGRATOR
    assert [stability(feedback(k * loop)).unstable_poles for k in (1.57, 1.58)] == [0, 2]


@pytest.mark.parametrize(("kp", "stable"), [(1, True), (2, False)])
def test_a_z_domain_integrator_is_judged_without_its_images(kp, stable):
    assert stability(feedback(PID(kp, ki=1e4).discretize(8e-9) * PLANT * Delay(1.003e-6))).stable == stable


def test_an_undamped_chain_is_undecided():
    found = stability(feedback(LAG * feedback(1, -Delay(1)) * 1e-9))
    assert (found.verdict, found.stable) == ("undecided", False)
    assert "damping" in found.reason


def test_a_delay_typed_in_the_wrong_unit_is_never_stable():
    assert not stability(feedback(5 * PLANT * Delay(125.0))).stable


@pytest.mark.parametrize(
    ("settings", "below", "above"),
    [({}, 14.065, 14.075), ({"detuning": "optimal"}, 6.85, 6.95)],
)
def test_comb_gain_limits_of_the_harmonic_cavity(settings, below, above):
    """The limits are from a separate program."""
    loops = [
        petra4(comb_gain=gain, **settings).stations["harmonic"].loop(compare=False) for gain in (below, above)
    ]
    assert [stability(feedback(loop)).verdict for loop in loops] == ["stable", "unstable"]


@pytest.mark.parametrize(("kp", "stable"), [(1, False), (0, True), (cmath.rect(1, math.pi / 4), True)])
def test_a_comb_gain_of_ten_at_optimal_detuning(kp, stable):
    station = petra4(kp=kp, comb_gain=10, detuning="optimal").stations["harmonic"]
    assert stability(station.diagram).stable == stable


@pytest.mark.parametrize(("kp", "gain", "poles"), [(1, 6, 0), (2, 0, 2), (1, 20, 4)])
def test_sampled_station(kp, gain, poles):
    station = petra4(kp=kp, comb_gain=gain).stations["harmonic"]
    assert stability(station.impedance(sampled=True)).unstable_poles == poles


def test_blocks_without_poles_and_foreign_ones():
    assert stability(Gain(0)).stable and stability(Delay(1)).stable and stability(Comb(8, 0.99, 1e-5)).stable
    assert stability(control.tf([1], [1, -1, 4])).unstable_poles == 2
    assert stability(control.ss([[1.1]], [[1]], [[1]], [[0]], 0.1)).unstable_poles == 1
    with pytest.raises(TypeError, match="Expected a block"):
        stability("loop")
