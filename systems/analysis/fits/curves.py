"""The fit of any model to a sweep."""

from collections.abc import Callable

import numpy as np

from ....blocks import Block, MeasuredResponse
from ....blocks.core import checks
from ....blocks.core.block import is_block_like, single_ported
from ...jobs.process_state import all_warnings_held, one_blas_thread
from .result import Fit, judged, without_spikes
from .search import Search
from .statistics import dependent_columns, even_weight
from .unknowns import Curve, Unknowns, Values

# Points beyond the number of parameters. With fewer, the residual shows neither the noise nor a misfit.
_SPARE_POINTS = 8


def fit_curve(
    curve: Curve, block_at: Callable[[Values], Block], measured: MeasuredResponse, start: Values
) -> Fit:
    """Fit `curve` to `measured` from `start`, with no warning. `block_at` gives the result's block."""

    def fit_to(sweep: MeasuredResponse) -> Fit:
        check_points("fit", sweep, len(start))
        unknowns = Unknowns(curve, start, sweep.frequency, even_weight(sweep.values))
        search = Search(unknowns, sweep.values)
        found, met = search.best()
        found = found._replace(x=unknowns.simplest(found.x))
        return judged(search, found, met, block_at(unknowns.values(found.x)), sweep)

    # The matrices are thin, so threads only get in each other's way. Trial values may warn of anything.
    with one_blas_thread(), all_warnings_held():
        return without_spikes(fit_to, curve, measured)


def redundant_parameters(curve: Curve, measured: MeasuredResponse, start: Values) -> list[str]:
    """The parameters that can do nothing to `curve` at `start` that those before them cannot."""
    check_points("fit", measured, len(start))
    weight = even_weight(measured.values)
    with all_warnings_held():
        unknowns = Unknowns(curve, start, measured.frequency, weight)
        slopes = weight[:, None] * Search(unknowns, measured.values).slopes(unknowns.start)
    return list(dict.fromkeys(unknowns.owners[place] for place in dependent_columns(slopes)))


def as_measured(owner: str, measured: object) -> MeasuredResponse:
    """A `MeasuredResponse` from one, from a python-control frd, or from one in series with other blocks."""
    if isinstance(measured, MeasuredResponse):
        return measured
    if is_block_like(measured) and (sweeps := (block := single_ported(measured)).linear_form.sweeps):
        low, high = max(s.frequency[0] for s in sweeps), min(s.frequency[-1] for s in sweeps)
        frequency = sweeps[0].frequency[(sweeps[0].frequency >= low) & (sweeps[0].frequency <= high)]
        return MeasuredResponse(frequency, block.response(frequency))
    raise TypeError(
        f"{owner}: measured is {checks.described(measured)}; give read_response(path) or "
        "MeasuredResponse(frequency, values)."
    )


def check_points(owner: str, measured: MeasuredResponse, parameters: int) -> None:
    """Require enough points for so many parameters, and a response that is not zero."""
    if (size := measured.frequency.size) < parameters + _SPARE_POINTS:
        raise ValueError(
            f"{owner}: the sweep has {size} points, and {parameters} parameters need "
            f"{parameters + _SPARE_POINTS} or more. Sweep more finely."
        )
    if not np.any(measured.values):
        raise ValueError(
            f"{owner}: the sweep is zero at every point. Check which parameter or column was read."
        )
