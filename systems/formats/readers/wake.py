"""A longitudinal wake from a table."""

from contextlib import suppress
from functools import partial

import numpy as np

from ....blocks.core import checks
from ....blocks.core.arrays import Real
from ...machine.ring import SPEED_OF_LIGHT
from ...machine.tables import WakeTable
from ..readings import collect_readings
from ..tables.columns import Columns, Role, Units, find_columns, given_units, scale_of
from ..tables.curves import Curve, one_curve
from ..tables.sources import read_tables
from ..tables.table import FileTable
from ..tables.unused import record_tables, same_in_other_units, warn_of_unused
from ..text import FilePath
from ..units import quantity
from .common import (
    DERIVED,
    LONGITUDINAL,
    TRANSVERSE,
    blamed_on,
    check_options,
    first_significant,
    fitting_tables,
    longitudinal_columns,
    transverse_columns,
    warn_of_remarks,
)
from .impedance import read_impedance

_TIME = Role(
    "time or distance",
    r"^(t|tau|s|z|ct)$|time|dist(?!rib)|position",
    ("s", "m"),
    words="t|tau|τ|s|z|ct|time|distance|dist|position|delay|behind|longitudinal",
)
_WAKE = Role(
    "wake",
    r"^w ?(z|l|long)?\b|wake|longitudinal",
    ("V/C",),
    rf"{TRANSVERSE}|{DERIVED}|\babs|magnitude|(?<!\|)\|(?!\|)|loss factor|bunch shape|density|profile",
    f"{LONGITUDINAL}|w|wake|field|function|potential|energy|loss|gain",
)
_ONSET = 0.05  # Of the peak: a wake potential has less than this ahead of its bunch.
# The wake potential of a bunch lies about equally on both sides of its centre, or more behind it.
_LIKELY_MIRRORED, _MIRRORED = 1.5, 10
_HALF_AT_ZERO = 0.75  # Midway between a row at zero that holds W(0+) and one that holds half of it.
_GAP = 10  # Times the neighbouring steps. A logarithmic grid, or a change of step, stays below it.
_GAP_MATTERS = 0.01  # Of the wake's area.
_FEWEST_COMPARED, _MOST_COMPARED = 10, 300  # Frequencies, at which ABCI's wake is set beside its impedance.
_AGREE = 0.9  # Their correlation. A window on either lowers it a little, and another run's data far more.


def read_wake(
    path: FilePath,
    *,
    columns: Columns = None,
    units: Units = None,
    sign: int | None = None,
    behind: str | None = None,
    centre: float | str | None = None,
    scale: float = 1,
    average_repeats: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
    page: int | None = None,
) -> WakeTable:
    """Read a longitudinal wake from text, CSV, JSON, or a file of IW2D, CST, ABCI, HEADTAIL or elegant.

    A table that starts within two of its steps after zero is continued to zero with its first value. A
    warning names whatever was passed over, and any wide gap between rows. Zeros ahead of a jump at time zero
    are dropped. Of an ABCI .pot file, the longitudinal sections with MROT = 0 are read.

    Parameters
    ----------
    path
        The file.
    columns
        [time or distance, wake], as names or numbers from 1. By default the header says which is which.
    units
        Of both, as HEADTAIL's ["ns", "V/pC"]. They overrule the header; "" leaves one to it.
    sign
        1 if a loss is positive in the file, as here, and -1 if it is negative, as it is taken to be in the
        files of CST and ABCI. Any other wake that starts negative needs it.
    behind
        "positive" or "negative": the side of the axis that lies behind the charge. By default it is
        positive, unless the wake lies almost wholly on the other side.
    centre
        Where the charge, or the centre of the bunch, lies on the file's axis: in m or s as that axis is, or
        as text such as "100 mm". By default it is 0, but ABCI counts from the bunch's head, so there it is
        found from the file's impedance.
    scale
        A factor on the wake, such as a number of components.
    average_repeats
        Whether to average rows, and merge curves, that differ at one time, instead of refusing them.
    decimal
        The decimal mark, "." or ",", where "1,234" is the only clue.
    encoding
        The code page, such as "cp1250", of a file that is not Unicode.
    page
        Which page of an SDDS file, or which of several tables in a text file, from 1.

    Returns
    -------
    WakeTable
        In V/C, at times in s behind the charge.

    Raises
    ------
    ValueError
        If the file is damaged, is transverse, or reads two ways. The message names the mend.
    """
    tables = read_tables(path, encoding, decimal, page)
    check_options(path, sign, scale, average_repeats)
    checks.one_of(
        str(path), "value of behind", "positive" if behind is None else behind, ("positive", "negative")
    )
    chosen = columns is not None
    find = partial(
        longitudinal_columns, find=partial(find_columns, roles=(_TIME, _WAKE), columns=columns), chosen=chosen
    )
    curves = [
        _curve(table, found, columns, units, sign, centre)
        for table, found in fitting_tables(tables, find, _TIME, "V/C")
    ]
    table, (time, wake) = curves[0].table, one_curve(curves, "time", average_repeats)
    if table.code == "ABCI" and centre is None:
        time = time - _centre_of_abci(table, time, wake, path, encoding)
    if behind == "negative" or (behind is None and _is_mirrored(table, time, wake)):
        time, wake = -time[::-1], wake[::-1]
        table.remarks.append("The negative side of the axis is taken as behind the charge.")
    if sign is None and table.code:
        sign = -1
        table.remarks.append(f"The sign is turned over, since a loss is negative in {table.code}.")
    if sign is None and first_significant(wake, _ONSET) < 0:
        raise ValueError(
            f"{table.path}: the wake starts negative, but here a loss is positive. Give sign=-1 if a "
            "loss is negative in the file, or sign=1 to take it as it is."
        )
    if sign is None and any("gain" in label.lower() for label in table.labels):
        table.warn(
            "a column is called a gain, but a positive wake is taken as a loss. Give sign=-1, or sign=1."
        )
    time, wake = _from_zero(time, wake, is_potential=table.code is not None)
    _warn_of_gap(table, time, wake)
    with blamed_on(table):
        result = WakeTable(time, (sign or 1) * scale * wake)
    peak = int(abs(wake).argmax())
    record_tables(
        [curve.table for curve in curves],
        f"A wake of {time.size} rows from {time[0] + 0:.6g} to {time[-1]:.6g} s. The largest is "
        f"{result.wake[peak]:.6g} V/C, at {time[peak] + 0:.6g} s; a loss is positive.",
    )
    return result


def _curve(
    table: FileTable,
    found: list[int],
    columns: Columns,
    units: Units,
    sign: int | None,
    centre: float | str | None,
) -> Curve:
    given = given_units(table, units, ["ns", "V/pC"])
    mend = 'units=["ns", "V/pC"], which are those of HEADTAIL, or the like'
    time, wake = table.numbers(*found)
    factor, unit = scale_of(table, found[0], _TIME, given[0], mend)
    wake = wake * scale_of(table, found[1], _WAKE, given[1], mend, signed=sign is None)[0]
    harmless = transverse_columns(table) + same_in_other_units(table, found[0], _TIME)
    used = {found[0]: _TIME._replace(name="distance" if unit == "m" else "time"), found[1]: _WAKE}
    warn_of_unused(table, used, columns, units, harmless)
    with blamed_on(table):
        zero = 0 if centre is None else quantity(checks.in_unit("read_wake", "centre", centre, unit), unit)
    warn_of_remarks(table)
    return Curve(table, (time * factor - zero) / (SPEED_OF_LIGHT if unit == "m" else 1), wake)


def _centre_of_abci(table: FileTable, time: Real, wake: Real, path: FilePath, encoding: str | None) -> float:
    """The time t₀ in s from the head of ABCI's bunch to its centre, which is 5σ unless ISIG was changed.

    The file states neither. But its impedance is about the centre, so the transform of its wake, which is
    negative for a loss, is -Z(ω) exp(-ω²σ²/2 - iωt₀). This finds the t₀ at which the two agree best.
    """
    with collect_readings(), checks.warnings_held(), suppress(ValueError):
        given = read_impedance(path, encoding=encoding)
        every = slice(1, None, given.frequency.size // _MOST_COMPARED + 1)
        omega, impedance = 2 * np.pi * given.frequency[every], given.values[every]
        transform = np.array([np.trapezoid(-wake * np.exp(-1j * w * time), time) for w in omega])
        # The wake sets in about halfway from the head to the centre.
        centres = time[np.argmax(abs(wake) >= _ONSET * abs(wake).max())] * np.linspace(0.9, 3, 4201)
        phases = omega * centres[:, None]
        expected = impedance * np.exp(-((phases / 5) ** 2) / 2 - 1j * phases)
        sizes = np.linalg.norm(expected, axis=1) * np.linalg.norm(transform)
        agreement = (expected.conj() @ transform).real / np.maximum(sizes, np.finfo(float).tiny)
        if (
            omega.size >= _FEWEST_COMPARED
            and agreement.max() > _AGREE
            and 0 < agreement.argmax() < centres.size - 1
        ):
            centre = float(centres[agreement.argmax()])
            table.remarks.append(
                f"By its impedance, the bunch's centre is at s = {centre * SPEED_OF_LIGHT:.4g} m."
            )
            return centre
    raise ValueError(
        f"{table.path}: ABCI counts s from the head of its bunch, and the file has no impedance that shows "
        'where the centre is. Give it as ISIG times SIG, which is usually 5σ: centre="0.1 m" for σ = 20 mm.'
    )


def _is_mirrored(table: FileTable, time: Real, wake: Real) -> bool:
    """Whether the wake lies at negative times, where only a mirrored axis could put it."""
    if time[-1] <= 0 or table.code:
        return time[-1] <= 0
    weight = abs(wake) * (np.gradient(time) if time.size > 1 else 1)
    ahead, behind = weight[time < 0].sum(), weight[time > 0].sum()
    if _LIKELY_MIRRORED * behind < ahead <= _MIRRORED * behind:
        raise ValueError(
            f"{table.path}: {ahead / (ahead + behind):.0%} of the wake lies at negative times. "
            'Say which side is behind the charge, with behind="negative" or behind="positive".'
        )
    return bool(ahead > _MIRRORED * behind)


def _from_zero(time: Real, wake: Real, is_potential: bool) -> tuple[Real, Real]:
    """Put the jump of a point charge's wake at zero: not a step after it, nor spread over the step before."""
    if time.size > 1 and 0 < time[0] <= 2 * (time[1] - time[0]):
        return np.append(0, time), np.append(wake[0], wake)
    zero = int(np.searchsorted(time, 0))
    padded = not is_potential and zero < time.size - 1 and time[zero] == 0 and not wake[:zero].any()
    if padded and abs(wake[zero]) > _HALF_AT_ZERO * abs(wake[zero + 1]):
        return time[zero:], wake[zero:]
    return time, wake


def _warn_of_gap(table: FileTable, time: Real, wake: Real) -> None:
    """Warn of a step far longer than its neighbours, over which the wake changes enough to matter."""
    steps = np.diff(time)
    doubt = (steps * abs(np.diff(wake)) / 2)[1:-1] * (steps[1:-1] > _GAP * np.maximum(steps[:-2], steps[2:]))
    if doubt.max(initial=0) > _GAP_MATTERS * (steps * (abs(wake[1:]) + abs(wake[:-1])) / 2).sum():
        row = int(doubt.argmax()) + 1
        table.warn(
            f"there are no rows from {time[row]:.3g} to {time[row + 1]:.3g} s, where the wake is taken as a "
            "straight line. Add rows there, or use the impedance instead."
        )
