"""The shortcuts for a long train, each against the plain way."""

from dataclasses import replace

import numpy as np
import pytest

from ringloop.blocks import PID, AmplitudePhaseLoop, Resonator
from ringloop.systems import equilibrium, maxiv
from ringloop.systems.analysis.roots.contours import log_ratio
from ringloop.systems.dynamics.coherent.bunch.models import BunchModel
from ringloop.systems.dynamics.coherent.coupling import Coupling, waves
from ringloop.systems.dynamics.coherent.modes.dispersion import ByBunch, ByLine
from ringloop.systems.dynamics.coherent.modes.train import make_train


def bunch_model(machine, name):
    state = equilibrium(machine)
    currents = {station: point.beam_current for station, point in state.stations.items()}
    coupling = Coupling(machine, waves(machine, currents, state.bunch_length.mean()))
    return BunchModel(name, coupling, state, 1 / machine.ring.damping_time)


@pytest.mark.parametrize("controller", [None, AmplitudePhaseLoop(PID(0.2), PID(0.6))])
def test_all_lines_give_the_determinant_of_all_bunches_and_an_estimate_is_close_to_it(controller):
    machine = maxiv(bunches=165)
    main = replace(machine.stations["main"], controller=controller)
    train = make_train(bunch_model(replace(machine, stations={**machine.stations, "main": main}), "rigid"))
    lines = ByLine(train, [tuple(np.nonzero(np.ones((2, train.slots))))], 0)
    sectors, s = np.zeros(5, int), 1j * abs(train.kinds[0].dipole) * np.array([0.5, 1, 3, 10, 30])
    by_line, by_bunch = (
        np.log(np.linalg.det(np.eye(loop.size) - loop(sectors, s))) for loop in (lines, ByBunch(train, 1))
    )
    assert abs(log_ratio(by_line, by_bunch)).max() < 1e-8
    estimates = lines.estimate(sectors, s)
    given = np.isfinite(estimates)
    assert given[-2:].all() and abs(log_ratio(estimates, by_line)[given]).max() < 0.1


@pytest.mark.slow
def test_a_neighbours_basis_serves_only_where_it_gives_the_bunchs_own_response():
    model = bunch_model(replace(maxiv(bunches=165), impedances=[Resonator(5e9, 2e3, 1)]), "fokker_planck")
    first, shared = model.bunch(0), []
    for index in (1, 30, 164):
        alone, beside = model.bunch(index, like=first), model.bunch(index, like=first, basis=first.basis)
        steps = np.expm1(1j * abs(alone.dipole) * np.linspace(0, 4, 200) * alone.period)[:, None]
        one, other = (1 / (steps - bunch.steps) @ bunch.residues[:, 0, 0] for bunch in (alone, beside))
        assert abs(other / one - 1).max() < 1e-3
        shared.append(beside.basis is first.basis)
    assert shared[0]


@pytest.mark.parametrize("reach", [3, 80])
def test_a_product_without_the_matrix_is_that_with_it(reach):
    machine = maxiv(bunches=165)
    main = replace(machine.stations["main"], controller=AmplitudePhaseLoop(PID(0.2), PID(0.6)))
    train = make_train(bunch_model(replace(machine, stations={**machine.stations, "main": main}), "rigid"))
    strong = np.zeros((2, train.slots), bool)
    strong[0, np.arange(-reach, reach)] = strong[1, np.arange(-2, reach, 2)] = True
    lines, sector, s = ByLine(train, [np.nonzero(strong)], 0), np.zeros(1, int), np.array([30 + 1000j])
    vector = np.random.default_rng(0).normal(size=lines.size) + 0j
    product = next(lines.differences(sector, s)).times(vector)
    assert product == pytest.approx(vector - lines(sector, s)[0] @ vector, rel=1e-9)
