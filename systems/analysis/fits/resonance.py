"""The frequency and loaded Q of a resonance, from a transmission, a reflection or a notch."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ....blocks import MeasuredResponse
from ....blocks.core import checks
from ....blocks.core.arrays import Array, Complex, Real, local_maxima
from ...display.tables import quantity
from ...jobs.process_state import all_warnings_held, one_blas_thread
from .curves import as_measured, check_points
from .result import Fit, judged, number_text, without_spikes
from .search import Search
from .statistics import even_weight
from .unknowns import Unknowns, Values

# In half-widths. Within ±10 lies 94% of the circle, and a background that bends is still nearly flat.
_WINDOW = 10
# A polynomial of this degree follows a background with a few ripples, but not a resonance within it.
_BENT = 12
# A window with fewer points would show no misfit, whatever the model.
_FEWEST_IN_WINDOW = 20
# A circle that is fitted to noise has a Q of one to three standard errors.
_SIGNIFICANT = 4
# Below this Q the two poles of a resonator are not far apart, and one circle does not describe it.
_LOWEST_Q = 2
# The guesses come from this many means of neighbouring points. The fit then takes every point.
_BINS = 400
# The delays that are tried, in turns across the sweep about the strongest echo. A resonance adds up to one.
_TURNS = np.linspace(-1.5, 1.5, 61)
# From a pole that is within its own width of the truth, each step doubles the digits.
_STEPS = 4
# In a sweep of about one bandwidth, a cable can mimic the circle in two or three ways.
_GUESSES = 3
# Misfits that differ by this factor are well beyond what one more parameter gains by chance.
_CLEARLY = 2


@dataclass(frozen=True, repr=False, eq=False)
class ResonanceFit(Fit):
    """The `Fit` of a resonance. Its `values` are frequency, loaded_q, delay, diameter and leakage.

    On a sloping baseline they also have its `slope`, in 1/Hz. `block` is the fitted curve at the frequencies
    of the sweep.
    """

    @property
    def frequency(self) -> float:
        """The resonance in Hz, with the sweep's carrier added."""
        return self.values["frequency"].real

    @property
    def loaded_q(self) -> float:
        """Q_L: the frequency over the full width at half power."""
        return self.values["loaded_q"].real

    @property
    def coupling(self) -> float:
        """β = d / (2 - d), if the sweep is a reflection. d = |diameter / leakage| is the circle's diameter.

        This takes the coupler to have no loss of its own; that of the cable drops out (MAT 58, method 1).
        """
        return self._reflection()[0][0]

    @property
    def unloaded_q(self) -> float:
        """Q0 = Q_L (1 + β), if the sweep is a reflection."""
        return self._reflection()[1][0]

    @property
    def reflection_errors(self) -> dict[str, float]:
        """The standard errors of `coupling` and `unloaded_q`, by those names."""
        return {
            name: error
            for name, (_, error) in zip(("coupling", "unloaded_q"), self._reflection(), strict=True)
        }

    def _reflection(self) -> list[tuple[float, float]]:
        """β and Q0, each with its error."""
        diameter, leakage = complex(self.values["diameter"]), complex(self.values["leakage"])
        # A reflection's circle starts from its value far off the resonance, and points to the origin.
        if not self or abs(diameter) >= 2 * abs(leakage) or (diameter * leakage.conjugate()).real >= 0:
            cause = "its circle is no reflection's" if self else "it failed"
            raise ValueError(f"This fit gives no coupling or unloaded Q, since {cause}. Fit a sweep of S11.")
        size = abs(diameter / leakage)
        coupling = size / (2 - size)
        # The slopes by frequency, loaded_q, delay, and the two parts of diameter and of leakage.
        by_parts = np.array([0, 0, 0, *np.conj([1 / diameter, -1 / leakage]).view(float)])
        of_coupling = coupling * (1 + coupling) * by_parts
        of_unloaded = self.loaded_q * of_coupling + (1 + coupling) * np.eye(7)[1]
        used = [1, 3, 4, 5, 6]
        errors = [
            math.sqrt(s[used] @ self.covariance[np.ix_(used, used)] @ s[used])
            for s in (of_coupling, of_unloaded)
        ]
        return [(coupling, errors[0]), (self.loaded_q * (1 + coupling), errors[1])]

    def with_unit(self, name: str, value: complex, digits: int = 4) -> str:
        """A `value` of the parameter `name` as text with so many `digits`, and with its unit."""
        return number_text(value, {"frequency": "Hz", "delay": "s", "slope": "/Hz"}.get(name, ""), digits)


def fit_resonance(measured: MeasuredResponse, window: tuple[float, float] | None = None) -> ResonanceFit:
    """Fit one resonance, seen through a cable and beside a constant leakage. It needs no start.

        S(f) = exp(-2πi (f - f_r) delay) (leakage + diameter / (1 + 2i Q_L (f - f_r) / f_r))

    This is a transmission, a reflection or a notch alike (A. Gregory, NPL report MAT 58, 2021). Of several
    resonances, the strongest is fitted. If the baseline slopes, S(f) gets the factor 1 + slope (f - f_r). If
    it bends too, only the points within five bandwidths are used. A spike is left out, with a warning.

    Parameters
    ----------
    measured : MeasuredResponse
        The sweep, at RF or about its `carrier`.
    window : (float, float), optional
        The lowest and the highest frequency to use, in Hz, as to choose one of several resonances. They are
        true frequencies, or offsets from the sweep's carrier.

    Returns
    -------
    ResonanceFit
        With `frequency` in Hz and `loaded_q`; and, of a reflection, `coupling` and `unloaded_q`. `values` and
        `errors` also hold the `delay` in s, and the complex `diameter` and `leakage`. With no such resonance,
        `converged` is False and there is a warning.

    Raises
    ------
    ValueError
        If the frequencies are offsets from a carrier that the sweep does not record.
    """
    measured = as_measured("fit_resonance", measured)
    measured = measured if window is None else _within(measured, window)
    check_points("fit_resonance", measured, 5)
    if measured.carrier + measured.frequency[0] < 0:
        raise ValueError(
            "fit_resonance: the sweep has negative frequencies, and Q needs the true ones. Give "
            "MeasuredResponse(frequency, values, carrier=...) the carrier in Hz."
        )

    def curve(values: Values, frequency: Real) -> Array:
        return _circle(values, frequency + measured.carrier)

    with one_blas_thread(), all_warnings_held():
        result = without_spikes(_fit_or_close_in, curve, measured)
    result.warn("fit_resonance")
    points = result.measured.frequency
    return replace(
        result, block=MeasuredResponse(points, curve(result.values, points), carrier=measured.carrier)
    )


def _within(measured: MeasuredResponse, window: object) -> MeasuredResponse:
    ends = checks.vector("fit_resonance", "window", window, "Hz", real=True)
    if ends.size != 2 or ends[0] >= ends[1]:
        raise ValueError(
            f"fit_resonance: window is {checks.described(window)}; give (lowest, highest) in Hz."
        )
    for frequency in (measured.frequency + measured.carrier, measured.frequency):
        if (inside := (frequency >= ends[0]) & (frequency <= ends[1])).sum() > 1:
            return MeasuredResponse(
                measured.frequency[inside], measured.values[inside], carrier=measured.carrier
            )
    low, high = (quantity(end + measured.carrier, "Hz", 7) for end in measured.frequency[[0, -1]])
    raise ValueError(f"fit_resonance: the window holds no part of the sweep, which is from {low} to {high}.")


def _fit_or_close_in(measured: MeasuredResponse) -> ResonanceFit:
    """The fit to the whole sweep; or, if its background bends, to the points near the resonance."""
    result = _fit(measured)
    if result and not result.misfit:
        return result
    bent = first_guesses(measured.frequency + measured.carrier, measured.values, _BENT)[0]
    closer = (_fit(_near(measured, values)) for values in (bent, result.values))
    return next(filter(None, closer), result)


def _circle(values: Values, frequency: Real) -> Array:
    offset = frequency - values["frequency"]
    ringing = values["diameter"] / (1 + 2j * values["loaded_q"] * offset / values["frequency"])
    return (
        np.exp(-2j * np.pi * offset * values["delay"])
        * (values["leakage"] + ringing)
        * (1 + values.get("slope", 0) * offset)
    )


def _near(measured: MeasuredResponse, values: Values) -> MeasuredResponse:
    """The points near the resonance that `values` describe."""
    distance = abs(measured.frequency + measured.carrier - values["frequency"])
    least = np.sort(distance)[:_FEWEST_IN_WINDOW][-1]
    near = distance <= max(_WINDOW * abs(values["frequency"] / (2 * values["loaded_q"])), least)
    return MeasuredResponse(measured.frequency[near], measured.values[near], carrier=measured.carrier)


def _fit(measured: MeasuredResponse) -> ResonanceFit:
    """On a flat baseline; or on a sloping one, if that leaves clearly less than a flat one does."""
    frequency = measured.frequency + measured.carrier
    flat = _fit_from(first_guesses(frequency, measured.values, 0), measured)
    if flat and not flat.misfit:
        return flat
    starts = [*first_guesses(frequency, measured.values, 1), *[flat.values] * bool(flat)]
    sloping = _fit_from([start | {"slope": 0.0} for start in starts], measured)
    return sloping if sloping and (not flat or sloping.misfit < flat.misfit / _CLEARLY) else flat


def _fit_from(starts: list[Values], measured: MeasuredResponse) -> ResonanceFit:
    frequency, data = measured.frequency + measured.carrier, measured.values
    unknowns = Unknowns(_circle, starts[0], frequency, even_weight(data))
    unknowns.width = unknowns.reach  # A guess is good to a bandwidth, not just to a factor of two.
    search, every = Search(unknowns, data), np.arange(data.size)
    minima = [search.solve(unknowns.vector(start), every, np.ones(data.size)) for start in starts]
    found = search.weighted_by_noise(min(minima, key=lambda minimum: minimum.cost).x)
    curve = MeasuredResponse(measured.frequency, unknowns.response(found.x), carrier=measured.carrier)
    fields: dict[str, Any] = vars(judged(search, found, minima, curve, measured))
    # With no leakage, a short delay looks like a little leakage. That leaves the frequency and Q as they are.
    result = replace(ResonanceFit(**fields), inseparable=())
    return replace(result, converged=False, reason=fault) if (fault := _fault(result)) else result


def _fault(result: ResonanceFit) -> str:
    """Why a curve that fits is still no resonance; empty if it is one."""
    frequency = result.measured.frequency + result.measured.carrier
    if not abs(result.loaded_q) > _SIGNIFICANT * result.errors["loaded_q"]:
        return "no resonance stands out of the noise and the cable. Sweep finely, over two bandwidths or more"
    if not frequency[0] <= result.frequency <= frequency[-1]:
        return f"the resonance lies outside the sweep, near {quantity(result.frequency, 'Hz', 7)}"
    if result.loaded_q < 0:
        return (
            "the phase rises through the resonance, as it does if time goes as exp(-iωt) or a mixer mirrors "
            "the band. Conjugate the values, or reverse the frequencies"
        )
    if result.loaded_q < _LOWEST_Q:
        return "Q is below 2. If the frequencies are offsets, give MeasuredResponse their carrier="
    return ""


def first_guesses(frequency: Real, data: Complex, degree: int) -> list[Values]:
    """Starts for the fit of a resonance behind a cable of unknown length, the best first.

    For a given delay and pole, the leakage and the diameter are linear. So each delay of a grid gets the best
    pole of a grid, which Gauss-Newton steps then refine.

    Parameters
    ----------
    frequency, data : arrays, shape (points,)
        The sweep, by rising frequency in Hz.
    degree : int
        That of the polynomial that stands for the background. At 0 it is a constant leakage.
    """
    span, middle = float(np.ptp(frequency)), float(frequency.mean())
    echo = _strongest_echo(frequency, data)
    starts = np.unique(np.linspace(0, data.size, _BINS, endpoint=False).astype(int))
    x, means = (
        np.add.reduceat(part, starts) / np.diff(starts, append=data.size)
        for part in ((frequency - middle) / span, data * np.exp(2j * np.pi * (frequency - middle) * echo))
    )
    background = np.linalg.qr(np.vander(x, min(degree, x.size // 4) + 1))[0]

    def varying(rows: Array) -> Complex:
        return rows - rows @ background @ background.T

    trials = means * np.exp(2j * np.pi * _TURNS[:, None] * x)
    grid, rest = _pole_grid(x), varying(trials)
    shapes = varying(1 / (x - grid[:, None]))
    poles = grid[(abs(rest @ shapes.conj().T) / np.linalg.norm(shapes, axis=1)).argmax(axis=1)]
    for _ in range(_STEPS):
        terms = np.stack([varying((x - poles[:, None]) ** -power) for power in (1, 2)], axis=2)
        residue, moment = (np.linalg.pinv(terms) @ rest[:, :, None])[:, :, 0].T
        step = np.nan_to_num(moment / residue)
        # Half of its width at most, which keeps a pole on its side of the axis.
        poles = poles + step / np.maximum(2 * abs(step / poles.imag), 1)
    shapes = 1 / (x - poles[:, None])
    residues = (varying(shapes).conj() * rest).sum(axis=1) / np.linalg.norm(varying(shapes), axis=1) ** 2
    left = np.linalg.norm(rest - residues[:, None] * varying(shapes), axis=1)
    minima = local_maxima(-left)
    guesses: list[Values] = []
    best = minima[np.argsort(left[minima])[:_GUESSES]]
    # Two minima may also lie within a step or two of the grid, and are then reached from either side.
    for k in dict.fromkeys([*best, *np.clip(best[0] + np.array([-3, -1, 1, 3]), 0, left.size - 1)]):
        offset, delay = float(span * poles[k].real), float(echo + _TURNS[k] / span)
        phase = complex(np.exp(-2j * np.pi * offset * delay))
        guesses.append(
            {
                "frequency": middle + offset,
                "loaded_q": float((middle + offset) / (2 * span * poles[k].imag)),
                "delay": delay,
                "diameter": phase * complex(1j * residues[k] / poles[k].imag),
                "leakage": phase * (trials[k] - residues[k] * shapes[k]).mean(),
            }
        )
    return guesses


def _pole_grid(x: Real) -> Complex:
    """Centre + i half-width of resonances that span 1, 2, 4 ... points, and of their mirror images."""
    poles = [
        complex(x[k], (x[min(k + points, x.size - 1)] - x[max(k - points, 0)]) / 4)
        for points in 2 ** np.arange(int(math.log2(x.size)) + 1)
        for k in range(0, x.size, max(points // 2, 1))
    ]
    return np.concatenate([poles, np.conj(poles)])


def _strongest_echo(frequency: Real, data: Complex) -> float:
    """The delay in s at the peak of the impulse response."""
    even, step = np.linspace(frequency[0], frequency[-1], frequency.size, retstep=True)
    # Padded fourfold, so that the peak is found to a quarter of a turn across the sweep.
    echoes = np.fft.ifft(np.interp(even, frequency, data), 4 * even.size)
    return float(np.fft.fftfreq(echoes.size, float(step))[abs(echoes).argmax()])
