"""The plot of a measured frequency response, the model that was fitted to it, and the residual."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from ...blocks.core import checks
from ...blocks.core.arrays import Real
from ..analysis.fits.result import Fit
from .axes import broken, decibels, frequency_axis, legend_above

# A sweep whose widest step is this many times its narrowest was made by decades, and is drawn so.
_BY_DECADES = 100


def plot_fit(result: Fit, *, ax: Any = None) -> Any:
    """Draw the magnitude and the phase of the sweep and of the model, and the residual below them.

    The residual is (measured - model) / model. Its real part is the error of the magnitude, and its
    imaginary part that of the phase in rad. A good fit leaves noise about zero, with no pattern.

    Parameters
    ----------
    result : Fit
        From `fit` or `fit_resonance`.
    ax : three Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    array of three Axes
        Magnitude, phase and residual.
    """
    checks.instance("plot_fit", "result", result, Fit, "Give what fit or fit_resonance returns.")
    if ax is None:
        ax = plt.subplots(3, sharex=True, figsize=(9, 7), height_ratios=(3, 2, 2), layout="constrained")[1]
    if np.size(ax) != 3:
        raise ValueError(f"plot_fit: ax holds {np.size(ax)} axes; give three.")
    magnitude, phase, residual = axes = np.ravel(ax)
    frequency, data = result.measured.frequency, result.measured.values
    model, dots = data - result.residual, {"linestyle": "", "marker": ".", "markersize": 2.5}
    magnitude.plot(frequency, decibels(data), color="C0", label="measured", **dots)
    magnitude.plot(
        frequency, decibels(model), color="C1", linewidth=0.9, label="model" if result else "failed fit"
    )
    phase.plot(frequency, np.angle(data, deg=True), color="C0", **dots)
    angle = np.angle(model, deg=True)
    wraps = 1 + np.flatnonzero(abs(np.diff(angle)) > 180)
    phase.plot(*broken(frequency, angle, wraps.tolist()), color="C1", linewidth=0.9)
    relative = 100 * result.residual / np.where(model == 0, np.nan, model)
    residual.plot(frequency, relative.real, color="C2", label="magnitude", **dots)
    residual.plot(frequency, relative.imag, color="C4", label="phase (1% is 0.57°)", **dots)
    for axis, label in zip(axes, ("Magnitude (dB)", "Phase (°)", "Residual (%)"), strict=True):
        axis.set_ylabel(label)
        axis.grid(alpha=0.3)
        _scale_frequency(axis, frequency, result.measured.carrier)
    for axis in (magnitude, phase):
        axis.set_xlabel("")
    legend_above(magnitude)
    legend_above(residual)
    return ax


def _scale_frequency(axis: Any, frequency: Real, carrier: float) -> None:
    low, high, steps = frequency[0], frequency[-1], np.diff(frequency)
    if np.percentile(steps, 95) > _BY_DECADES * np.percentile(steps, 5) and low < np.ptp(frequency):
        axis.set_xscale("symlog", linthresh=abs(frequency[frequency != 0]).min(), linscale=0.6)
        axis.set(xlim=(low, high), xlabel="Offset from the carrier (Hz)")
    elif not carrier and low > np.ptp(frequency):
        axis.set(xlim=(low, high), xlabel="Frequency (Hz)")
    else:
        frequency_axis(axis, low, high)
