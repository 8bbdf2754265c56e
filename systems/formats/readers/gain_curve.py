"""An amplifier's curve from a table of its input power, output power and phase."""

import math
import re

import numpy as np

from ....blocks import GainCurve
from ....blocks.cavity import CavityBlock
from ....blocks.core import checks
from ....blocks.core.arrays import Real
from ..tables.columns import Columns, Role, Units, find_columns, given_units, scale_of
from ..tables.curves import in_order
from ..tables.headers import take, take_sign
from ..tables.sources import read_tables, several
from ..tables.table import FileTable
from ..tables.unused import record_tables, warn_of_unused
from ..text import FilePath
from ..units import plain
from .common import blamed_on

_NO_POWER = r"gain|phase|refl|efficien|\bdc\b|volt|current|deg\b|rad\b"
_POWER_WORDS = "p|power|level|amplifier|klystron|tube"
_INPUT = Role(
    "input power",
    r"^p ?(in|d|drv)\b|\bin\b(?! (dbm|dbw|[mk]?w)\b)|input|drive",
    ("W",),
    _NO_POWER,
    f"{_POWER_WORDS}|in|input|d|drv|drive",
)
_OUTPUT = Role(
    "output power",
    r"^p ?(out|o|fwd|f)\b|\bout\b|output|forward",
    ("W",),
    _NO_POWER,
    f"{_POWER_WORDS}|o|out|output|f|fwd|forward",
)
_PHASE = Role(
    "phase",
    r"phase|^(d|delta |Δ|δ)?(phi|φ|theta)|angle|\bam ?(/|to)? ?pm\b",
    ("rad",),
    r"/ ?db|per db",
    "phase|shift|d|delta|δ|phi|φ|theta|angle|out|output|am|to|pm",
)
_DECIBELS = re.compile(r"(?<![a-z])db ?([mw])(?![a-z])", re.IGNORECASE)
_MEND = 'units=["dBm", "kW", "deg"] or the like'
_SMALL_SIGNAL = 0.2
"""Below this share of the peak power, the gain and the phase are taken as linear in the input power."""
_LINEAR = 0.05
"""A first row whose gain in amplitude is further than this from the small-signal gain tells that badly."""


def read_gain_curve(
    path: FilePath,
    cavity: CavityBlock,
    *,
    columns: Columns = None,
    units: Units = None,
    scale: float = 1,
    average_repeats: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
    page: int | None = None,
) -> GainCurve:
    """Read an amplifier's input power, output power and phase, from text, CSV, JSON or SDDS.

    The header gives the units: W with any prefix, dBm or dBW, and degrees or rad. An output power P becomes
    the current √(8βP/R_s). The drive is scaled, and the phase shifted, so that the gain is 1 for small
    signals. That gain and phase are extrapolated to no power from the rows below a fifth of the peak power.

    Parameters
    ----------
    path
        The file.
    cavity
        The station's cavity, which takes the whole output power. A `VectorSum` splits it.
    columns
        [input power, output power, phase], as names or numbers from 1. By default the header says which is
        which.
    units
        Of the three, as ["dBm", "kW", "deg"]. They overrule the header; "" leaves one to it.
    scale
        A factor on the output power: the number of such amplifiers that the station stands for, times the
        share of their power that reaches the cavities.
    average_repeats
        Whether to average rows that differ at one input power, instead of refusing them.
    decimal
        The decimal mark, "." or ",", where "1,234" is the only clue.
    encoding
        The code page, such as "cp1250", of a file that is not Unicode.
    page
        Which page of an SDDS file, or which of several tables in a text file, from 1.

    Returns
    -------
    GainCurve
        For `Generator(cavity.loaded_impedance, curve=...)`.

    Raises
    ------
    ValueError
        If the file is damaged, or reads two ways. The message names the mend.
    """
    checks.instance("read_gain_curve", "cavity", cavity, CavityBlock, "Give the station's cavity.")
    checks.positive(str(path), scale=scale)
    checks.flag(str(path), average_repeats=average_repeats)
    if not cavity.coupling:
        raise ValueError("read_gain_curve: the cavity has no coupling, so no power drives it. Give it one.")
    if len(tables := read_tables(path, encoding, decimal, page)) > 1:
        raise several(tables, "tables")
    table, roles = tables[0], (_INPUT, _OUTPUT, _PHASE)
    found = find_columns(table, roles, columns)
    numbers, given = table.numbers(*found), given_units(table, units, ["dBm", "kW", "deg"])
    taken, delivered = (_watts(table, found[k], roles[k], given[k], numbers[k]) for k in (0, 1))
    sign = take_sign(table, found[2], "lag", numbers[2])
    turned = np.exp(1j * sign * numbers[2] * scale_of(table, found[2], _PHASE, given[2], _MEND)[0])
    taken, waves = in_order(table, taken, np.sqrt(scale * delivered) * turned, "input power", average_repeats)
    drive, waves = np.sqrt(taken[taken > 0]), waves[taken > 0]
    if drive.size < 3 or not waves.all():
        raise ValueError(f"{table.path}: give three rows or more with input power, and output power in each.")
    output, phase = np.abs(waves).astype(float), np.unwrap(np.angle(waves))
    gain, start = _small_signal(table, drive, output, phase)
    warn_of_unused(table, dict(zip(found, roles, strict=True)), columns, units)
    amperes = 1 / math.sqrt(cavity.forward_power)
    with blamed_on(table):
        curve = GainCurve(
            (gain * amperes * drive).tolist(), (amperes * output).tolist(), (phase - start).tolist()
        )
    record_tables(
        [table],
        f"A gain curve of {drive.size} rows, with a gain of {20 * math.log10(gain / math.sqrt(scale)):.1f} "
        f"dB for small signals and a peak of {output.max() ** 2:.4g} W.",
    )
    return curve


def _watts(table: FileTable, column: int, role: Role, given: str, values: Real) -> Real:
    stated = _DECIBELS.search(plain(table.labels[column]))
    if stated:
        take(table, column, rf"/? *{_DECIBELS.pattern}")
    if level := _DECIBELS.fullmatch(plain(given)) if given else stated:
        return 10 ** (np.minimum(values, 3000) / 10) * (1e-3 if level[1].lower() == "m" else 1)
    if stated:
        table.warn(f"{table.title(column)} is read in {given}, as units= says, not in {stated[0]}.")
    if values.min() < 0:
        raise ValueError(
            f"{table.where(values.argmin())}: the {role.name} is negative. If it is in dBm, give {_MEND}."
        )
    return values * scale_of(table, column, role, given, _MEND)[0]


def _small_signal(table: FileTable, drive: Real, output: Real, phase: Real) -> tuple[float, float]:
    """The gain in amplitude, and the phase in rad, at no power."""
    rows = max(int(np.argmax(output**2 > _SMALL_SIGNAL * output.max() ** 2)), 2)
    powers, gains = (drive[:rows] / drive[rows - 1]) ** 2, output[:rows] / drive[:rows]
    gain, start = np.polyfit(powers, np.column_stack([gains, phase[:rows]]), 1)[1].tolist()
    if abs(gains[0] / gain - 1) > _LINEAR:
        table.warn(
            f"the first row's gain is {20 * math.log10(gains[0] / abs(gain)):+.2g} dB from the small-signal "
            "gain, which is extrapolated and sets the loop gain. Add rows at a lower power."
        )
    return gain, start
