"""The one entry to fitting, for a function and for a station."""

from collections.abc import Callable, Mapping, Sequence

from ....blocks import Block, MeasuredResponse
from ....blocks.core import checks
from ....blocks.core.block import is_block_like, single_ported
from ...analysis.fits.curves import as_measured, fit_curve
from ...analysis.fits.result import Fit
from ...analysis.fits.unknowns import checked_start
from ...display.activity import shows_progress
from ...machine.station.station import Station
from .station import fit_station


@shows_progress
def fit(
    model: Callable[..., Block] | Station,
    measured: MeasuredResponse,
    start: Mapping[str, complex] | Sequence[str] | None = None,
    *,
    kind: str | None = None,
    sampled: bool | None = None,
) -> Fit:
    """Fit the parameters of a model or of a station to a sweep, with standard errors.

    It minimises Σ |measured - model|² / σ², where the noise σ² = a + b |model|² is found from the residual.
    The start may be poor: gains off by a factor of two, any phase, and delays off by half. There is a warning
    if the fit fails, if the residual is more than noise, or if the sweep cannot tell two parameters apart.

    Of a model with a mirror part, the direct part is fitted. For a cavity with no coupler, Q0 takes the place
    of the coupling among a station's default parameters.

    Parameters
    ----------
    model : callable or Station
        `model(**values)` returns a block. It may raise ValueError for values that it does not take.
    measured : MeasuredResponse
        The sweep, or a python-control frd. For a station it is about the carrier, and taken without beam.
    start : dict, or list of str
        A first guess for each parameter, by name; a complex guess makes a complex parameter. For a station
        the names are those of `with_parameters`, and a list of them starts from its own values. By default
        they are its gains, delays, loop phase, detuning and coupling, but for any that the sweep cannot fix.
    kind : {"open", "closed", "impedance"}
        For a station, what was measured: the loop gain L (the default), L / (1 + L), or the impedance in ohm
        with the loops closed.
    sampled : bool, optional
        For a station, as in `Station.loop`. By default the loop is sampled if the station has a sample time,
        unless only the continuous loop fits.

    Returns
    -------
    Fit
        With `values`, `errors`, `block`, `residual` and `converged`. For a station it is a `StationFit`,
        which also has the fitted `station`.

    Examples
    --------
    >>> import numpy as np
    >>> from ringloop.blocks import Delay, LowPass
    >>> def model(gain, delay):
    ...     return gain * Delay(delay) * LowPass(1e5)
    >>> frequency = np.linspace(-2e6, 2e6, 201)
    >>> sweep = MeasuredResponse(frequency, model(3, 1e-6).response(frequency))
    >>> round(fit(model, sweep, {"gain": 6, "delay": 1.5e-6}).values["delay"], 12)
    1e-06
    """
    sweep = as_measured("fit", measured)
    if isinstance(model, Station):
        result = fit_station(model, sweep, start, "open" if kind is None else kind, sampled)
    elif is_block_like(model) or not callable(model):
        raise TypeError(
            f"fit: model is {checks.described(model)}; give a function from numbers to a block, such as "
            "lambda gain: gain * plant, or a Station."
        )
    elif kind is not None or sampled is not None:
        raise ValueError("fit: kind and sampled are for a Station. Let the model return what was measured.")
    else:
        result = fit_curve(
            lambda values, frequency: single_ported(model(**values)).response(frequency),
            lambda values: single_ported(model(**values)),
            sweep,
            checked_start(start),
        )
    result.warn("fit")
    return result
