"""The Fokker-Planck and Vlasov models against other codes, and against the equation without any reduction."""

import numpy as np
import pytest
import reference_machines as machines
from scipy.optimize import newton

from ringloop.systems import equilibrium, modes, petra4
from ringloop.systems.dynamics.coherent.bunch.shape import BunchShape
from ringloop.systems.dynamics.coherent.coupling import Coupling, waves


def exact_root(machine, mode, start):
    """In continuous time, with 32 polynomials and 100 Hermite functions, and with no absorber or ports."""
    state, ring = equilibrium(machine), machine.ring
    shape, currents = (
        BunchShape.of_bunch(state, 0, 32),
        {n: p.beam_current for n, p in state.stations.items()},
    )
    coupling = Coupling(machine, waves(machine, currents, shape.length))
    step, speed = 1e-5 * shape.length, ring.momentum_compaction * ring.energy_spread
    values = np.vstack([np.ones(shape.tau.size), shape.polynomials(shape.tau)])
    slopes = (shape.polynomials(shape.tau + step) - shape.polynomials(shape.tau - step)) / (2 * step)
    drift = speed * (values * shape.weight) @ np.vstack([0 * shape.tau, slopes]).T
    own, unit = shape.own_wake(machine, machine.fill.bunch_currents[0]), np.eye(len(drift))
    p, (a, b) = coupling.exponents[:, None], coupling.entries.T
    felt, excited = (
        wave * shape.weight @ values[1:].T for wave in (np.exp(p * shape.tau) / p, np.exp(-p * shape.tau))
    )
    scale = machine.fill.current / (speed * ring.energy_spread * ring.energy * ring.revolution_period)

    def determinant(s):
        memory = 0 * unit
        for n in range(100, 0, -1):
            memory = n * drift.T @ np.linalg.solve((s + 2 * n / ring.damping_time) * unit + memory, drift)
        answer = (s * np.linalg.inv(s * unit + memory) - unit)[1:, 1:]
        matrix = own + scale * (felt[a].T * coupling(np.array(mode), np.array(s))) @ excited[b]
        return np.linalg.det(unit[1:, 1:] - answer @ matrix)

    return newton(determinant, start, x1=start + 1, tol=1e-2, maxiter=15)


def max_iv(current, main="ideal"):
    return machines.maxiv3_mode1_threshold(
        current, main, detuning=machines.MAXIV3_MODE1_DETUNING[main][current]
    )


# From a separate program for the full equation, in continuous time.
@pytest.mark.parametrize(
    ("kp", "gain", "rates"),
    [
        (1, 6.5, {11: 24.3}),
        (1, 8, {12: -49.0, 4: -122.7}),
        pytest.param(0, 0, {1: 1438}, marks=pytest.mark.slow),
        pytest.param(1, 0, {3: 2449}, marks=pytest.mark.slow),
        pytest.param(1, 3, {4: 581}, marks=pytest.mark.slow),
        pytest.param(1, 5, {4: 172}, marks=pytest.mark.slow),
        pytest.param(1, 6, {11: 52.7, 4: 40.8}, marks=pytest.mark.slow),
        pytest.param(1, 7, {11: -3.1, 4: -53.7}, marks=pytest.mark.slow),
    ],
)
def test_petra4_rates(kp, gain, rates):
    result = modes(petra4(kp=kp, comb_gain=gain))
    assert result.model == "fokker_planck" and result.fastest.mode == next(iter(rates))
    for mode, rate in rates.items():
        assert abs(result.growth_rate[mode] - rate) < 0.02 * abs(rate) + 3
    assert result.verdict == ("unstable" if max(rates.values()) > 0 else "stable")
    assert result.unstable_roots == 2 * np.count_nonzero(result.roots.real > 0)
    assert 0 < result.uncertainty < 0.02 * (abs(result.fastest.growth_rate) + result.damping_rate)
    # The flat well damps faster than radiation does, and every mode has a root of its own.
    assert np.median(result.growth_rate) < -2 * result.damping_rate
    assert np.unique(result.growth_rate).size > 1900


# From pycolleff 0.4.0, solve_lebedev, without damping.
@pytest.mark.parametrize(
    ("kp", "gain", "mode", "rate", "frequency"),
    [
        (1, 6, 4, 131.0, 180.5),
        pytest.param(0, 0, 1, 1520.5, 261.2, marks=pytest.mark.slow),
        pytest.param(1, 0, 3, 2531.4, 84.2, marks=pytest.mark.slow),
        pytest.param(1, 3, 4, 661.0, 162.6, marks=pytest.mark.slow),
        pytest.param(1, 5, 4, 260.3, 181.0, marks=pytest.mark.slow),
    ],
)
def test_petra4_without_damping(kp, gain, mode, rate, frequency):
    result = modes(petra4(kp=kp, comb_gain=gain), damping=False)
    assert result.model == "vlasov" and result.verdict == "unstable"
    assert (result.growth_rate[mode], result.frequency[mode]) == pytest.approx((rate, frequency), rel=0.04)


def test_the_vlasov_model_with_damping_gives_what_the_first_release_gave():
    assert modes(petra4(comb_gain=3), "vlasov").fastest[:2] == (4, pytest.approx(546.4, rel=2e-3))


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"kp": 0.3}, {"kp": 0, "comb_gain": 10, "detuning": "optimal"}])
def test_petra4_is_stable(settings):
    result = modes(petra4(**settings))
    assert result.stable and result.mode.size == 1920 and (result.growth_rate < 0).all()


@pytest.mark.parametrize(("gain", "stable"), [(2, False), (3, True), (4, True), (6, True)])
def test_timing_mode(gain, stable):
    assert modes(petra4("timing", comb_gain=gain)).stable == stable


@pytest.mark.parametrize(
    "build",
    [
        lambda: max_iv(0.34),
        lambda: max_iv(0.36),
        lambda: max_iv(0.34, "active"),
        lambda: machines.maxiv3_uniform_passive_hc(60e3),
        lambda: machines.esrf_broadband_haissinski(1e-3),
        lambda: machines.esrf_broadband_haissinski(2e-3),
    ],
    ids=["slow decay", "slow drift", "mode 0", "double well", "broadband", "microwave"],
)
def test_the_fastest_root_is_one_of_the_unreduced_equation(build):
    """The other has a basis of its own, so the two may differ by the 2% that each is refined to."""
    machine = build()
    result = modes(machine)
    mode, rate, frequency = result.fastest
    exact = exact_root(machine, mode, rate + 2j * np.pi * frequency)
    assert abs(rate - exact.real) < 0.02 * (abs(rate) + result.damping_rate) + result.uncertainty
    assert result.verdict == ("unstable" if exact.real > 0 else "stable")


# From pycolleff 0.4.0, calc_mode_coupling. Near the threshold, the threshold is compared and not the rate.
@pytest.mark.parametrize(("current", "rate"), [(0.3, -25.6), (0.4, 414.8)])
def test_mode_coupling_rates_of_max_iv(current, rate):
    assert modes(max_iv(current, "active"), "mode_coupling").growth_rate[1] == pytest.approx(rate, rel=0.2)
