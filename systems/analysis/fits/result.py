"""The result of a fit, and the judgement of whether it can be trusted."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ....blocks import Block, MeasuredResponse
from ....blocks.core import checks
from ....blocks.core.arrays import Complex, Real
from ...display.tables import Table, Tabulated, quantity
from .search import Minimum, Search
from .statistics import Pattern, covariance, even_weight, is_outlying, noise_level, pattern_in, spikes_in
from .unknowns import Curve, Values

# A smooth misfit of 5% is 0.4 dB or 3°: more than a calibrated analyser's ripple, so the model is wrong.
_MOST_MISFIT = 0.05
# Hardly a real sweep is free of a smooth misfit below 0.1 dB. The result names it, with no warning.
_REPORTED_MISFIT = 0.01
# Another minimum is ruled out once its χ² is higher by this much, which is five standard deviations.
_RULED_OUT = 25
# Spurs hit a few points. If more than this share lie far off, the model lacks something.
_MOST_OUTLIERS = 0.01
# An analyser's filter spreads one spur over about this many points.
_WIDEST_SPIKE = 3

Result = TypeVar("Result", bound="Fit")


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Tabulated):
    """A model fitted to a sweep. It is true only if the fit succeeded, so `if result:` is safe.

    Parameters
    ----------
    values : dict
        The parameters by name, in the model's own units. An angle is within half a turn of zero.
    errors : dict
        Their standard errors; infinite where the sweep cannot fix a value. That of a complex parameter is
        the rms of its distance from the truth.
    block : Block
        The model at these values.
    residual : array, shape (points,)
        The sweep minus the model, at `measured.frequency`.
    measured : MeasuredResponse
        The points that were fitted.
    converged : bool
        False if the fit failed. The values are then the best that were found, and are not to be used.
    reason : str
        What the residual shows, in words.
    misfit : float
        The rms of the residual's smooth part as a share of the response; 0 if the residual is noise.
    outliers : array
        The frequencies in Hz of the points that lie far off the model. A few spikes are left out
        of the fit, as `reason` then says.
    inseparable : tuple of tuples of str
        The groups of parameters that the sweep cannot tell apart. A group of one has no effect on it.
    covariance : array, shape (parameters, parameters)
        In the order of `values`. A complex parameter has two rows, for its real and imaginary parts.
    """

    values: Values
    errors: dict[str, float]
    block: Block
    residual: Complex
    measured: MeasuredResponse
    converged: bool
    reason: str
    misfit: float
    outliers: Real
    inseparable: tuple[tuple[str, ...], ...]
    covariance: Real

    def __bool__(self) -> bool:
        return self.converged

    def table(self) -> Table:
        """The values and their errors."""
        rows = [(name, *self.texts(name)) for name in self.values]
        return Table(self.title(), ("parameter", "value", "error"), rows, " ".join(self._ambiguities()))

    def texts(self, name: str) -> tuple[str, str]:
        """The value of the parameter `name`, down to the second digit of its error, and that error."""
        value, error, digits = self.values[name], self.errors[name], 4
        if value and 0 < error < math.inf:
            digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
        return self.with_unit(name, value, min(digits, 12)), f"± {self.with_unit(name, error, 2)}"

    def with_unit(self, name: str, value: complex, digits: int = 4) -> str:
        """A `value` of the parameter `name` as text with so many `digits`, and any unit that is known."""
        return number_text(value, "", digits)

    def title(self) -> str:
        """Whether the fit succeeded, and why, as a sentence."""
        outcome = f"Fitted to {self.residual.size} points" if self.converged else "The fit failed"
        return f"{outcome}: {self.reason}."

    def warn(self, owner: str) -> None:
        """Give a warning, in the name of the function `owner`, for each thing that the user must know."""
        if not self.converged or self.misfit > _REPORTED_MISFIT or self.outliers.size:
            checks.warn(f"{owner}: {self.title()}")
        for sentence in self._ambiguities():
            checks.warn(f"{owner}: {sentence}")

    def _ambiguities(self) -> list[str]:
        return [
            f"The sweep cannot tell {' and '.join(map(repr, group))} apart. Fix one, or sweep more widely."
            if len(group) > 1
            else f"{''.join(group)!r} has no effect on the sweep. Leave it out."
            for group in self.inseparable
        ]


def number_text(value: complex, unit: str, digits: int) -> str:
    """`value` with its `unit`, and with a prefix if that is Hz, s or Ohm. It has two `digits` or more."""
    digits = max(digits, 2)
    if value.imag:
        return f"{value:.{digits}g} {unit}".strip()
    rounded = float(f"{value.real:.{digits}g}")
    if unit in ("Hz", "s", "Ohm"):
        return quantity(rounded, unit, max(digits, 3))
    return f"{rounded:.{max(digits, 6)}g} {unit}".strip()


def judged(
    search: Search, found: Minimum, met: list[Minimum], block: Block, measured: MeasuredResponse
) -> Fit:
    """The `Fit` at the minimum `found`, where the model is `block`. The search `met` these minima."""
    unknowns, data = search.unknowns, measured.values
    model = unknowns.response(found.x)
    residual, pattern = data - model, pattern_in(data, model)
    noise = noise_level(residual, model)
    matrix, groups = covariance(
        search.slopes(found.x) / noise[:, None], residual / noise, pattern.correlation
    )
    matrix = matrix + _allowance_for_rivals(search, met, matrix)
    values, owners = unknowns.values(found.x), np.array(unknowns.owners)
    errors = {name: math.sqrt(matrix.diagonal()[owners == name].sum()) for name in values}
    named = dict.fromkeys(tuple(dict.fromkeys(owners[group].tolist())) for group in groups)
    converged, reason = _outcome(measured, model, pattern, found.settled)
    doubts = pattern.misfit, measured.frequency[pattern.outliers], tuple(named)
    return Fit(values, errors, block, residual, measured, converged, reason, *doubts, matrix)


def without_spikes(
    fit_to: Callable[[MeasuredResponse], Result], curve: Curve, measured: MeasuredResponse
) -> Result:
    """`fit_to(measured)`; or, if a few points spoil that, the fit to the others, which names them.

    A spike, as from a mixer's leakage at zero offset, is left out only if the fit then succeeds, and if the
    model `curve` that it gives cannot explain the point. The result has the residual at the spikes too.
    """
    whole, frequency, data = fit_to(measured), measured.frequency, measured.values
    if whole and not whole.misfit and not whole.outliers.size:
        return whole
    most = max(int(_MOST_OUTLIERS * data.size), min(_WIDEST_SPIKE, data.size // 20), 1)
    suspects = np.isin(frequency, whole.outliers if whole else [])
    suspects[spikes_in(data, most)] = True
    while suspects.any() and suspects.sum() <= most:
        try:
            found = fit_to(MeasuredResponse(frequency[~suspects], data[~suspects], carrier=measured.carrier))
        except ValueError:  # Too few points are left.
            break
        if not found:
            break
        with np.errstate(all="ignore"), checks.warnings_held():
            residual = data - curve(found.values, frequency)
        used = found.measured  # The fit may have chosen a part of the sweep.
        noise = noise_level(found.residual, used.values - found.residual)
        off = suspects & is_outlying(
            np.nan_to_num(residual, nan=np.inf) / np.interp(frequency, used.frequency, noise)
        )
        if not np.array_equal(off, suspects):
            suspects = off
            continue
        is_part = used.frequency.size < np.count_nonzero(~off)
        shown = ((frequency >= used.frequency[0]) & (frequency <= used.frequency[-1])) | (not is_part)
        listed = ", ".join(quantity(float(f), "Hz", 7) for f in frequency[off][:_WIDEST_SPIKE])
        more = ", ..." * int(off.sum() > _WIDEST_SPIKE)
        return replace(
            found,
            measured=MeasuredResponse(frequency[shown], data[shown], carrier=measured.carrier),
            residual=residual[shown],
            outliers=np.union1d(found.outliers, frequency[off]),
            reason=f"{off.sum()} point(s) lie far off and are left out, at {listed}{more}; {found.reason}",
        )
    return whole


def _allowance_for_rivals(search: Search, met: list[Minimum], matrix: Real) -> Real:
    """Further covariance, by which a minimum that is worse by Δχ² is no more than √Δχ² errors away."""
    unknowns, best = search.unknowns, min(met, key=lambda minimum: minimum.cost)
    extra, period = np.zeros_like(matrix), unknowns.period
    for rival in met if best.cost else ():
        if (excess := 2 * search.data.size * (rival.cost / best.cost - 1)) < _RULED_OUT:
            step = unknowns.simplest(rival.x) - unknowns.simplest(best.x)
            step -= period * np.rint(step / np.where(period, period, 1))
            step /= math.sqrt(max(excess, 1))
            if (step**2 > (matrix + extra).diagonal()).any():
                extra += np.outer(step, step)
    return extra


def _outcome(measured: MeasuredResponse, model: Complex, pattern: Pattern, settled: bool) -> tuple[bool, str]:
    data, weight = measured.values, even_weight(measured.values)
    share = float(np.linalg.norm(weight * (data - model)) / np.linalg.norm(weight * data))
    mend = "Check the model, the start, and the sweep's carrier and sign, and look at plot_fit"
    if pattern.misfit > _MOST_MISFIT:
        return False, f"the model misses the sweep by {_percent(pattern.misfit)}, beyond its noise. {mend}"
    if np.linalg.norm(data - model) >= np.linalg.norm(model):
        return False, f"the model explains less of the sweep than it leaves. {mend}"
    count, remarks = int(pattern.outliers.sum()), []
    if count:
        worst = measured.frequency[pattern.outliers][abs(data - model)[pattern.outliers].argmax()]
        remarks.append(f"{count} point(s) lie far off the model, the worst at {quantity(worst, 'Hz', 7)}")
        if count > max(_MOST_OUTLIERS * data.size, 1):
            return False, f"{remarks[0]}. {mend}"
    if not settled:
        return False, "the search did not come to rest. Fit fewer parameters, or start closer"
    if pattern.correlation:
        remarks.append(
            f"a smooth misfit of {_percent(pattern.misfit)} is left, and the errors are widened for it"
        )
    return True, "; ".join(remarks) or f"what is left is noise, {_percent(share)} of the response"


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"
