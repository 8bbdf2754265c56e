"""The cumulative plot of a noise budget."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from small_machines import ideal

from ringloop.systems import SpectralLine, Spectrum, noise_budget, plot_noise_budget


def test_each_curve_ends_at_its_rms_from_either_side():
    sources = {"reference_phase": Spectrum([10, 1e5], 1e-12), "kick": SpectralLine(300, 20)}
    budget = noise_budget(ideal(), sources, model="rigid")
    density, cumulative = plot_noise_budget(budget)
    expected = [*budget.arrival_time.values, budget.total_arrival_time.item()]
    np.testing.assert_allclose([line.get_ydata()[-1] for line in cumulative.lines], expected, rtol=1e-12)
    assert density.get_yscale() == "log"
    (falling,) = plot_noise_budget(budget, "energy", plt.subplots()[1], downwards=True)
    assert falling.lines[-1].get_ydata()[[0, -1]] == pytest.approx(
        [budget.total_energy.item(), 0], rel=1e-9, abs=0
    )
    plt.close("all")
    with pytest.raises(TypeError, match="result of noise_budget"):
        plot_noise_budget(sources)
