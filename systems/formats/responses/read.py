"""`read_response`, which reads a sweep from a Touchstone file or from a table."""

import re

import numpy as np

from ....blocks import MeasuredResponse
from ....blocks.core import checks
from ..readers.common import blamed_on, check_options
from ..tables.columns import Columns, Units
from ..tables.curves import one_curve
from ..tables.sdds import is_sdds
from ..tables.sources import read_tables, several
from ..tables.unused import record_tables
from ..text import FilePath, decode, read_unpacked
from ..units import UnitError, quantity
from .tables import table_curve
from .touchstone import is_touchstone, touchstone_curve


def read_response(
    path: FilePath,
    carrier: float | str = 0,
    columns: Columns = None,
    units: Units = None,
    parameter: str | None = None,
    *,
    sign: int | None = None,
    symmetric: bool | None = None,
    average_repeats: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
    page: int | None = None,
) -> MeasuredResponse:
    """Read a sweep from a Touchstone file, or from a table in text, CSV, JSON, SDDS or CITI.

    A table holds the real and imaginary parts, the magnitude and the phase, or complex numbers. The magnitude
    may be linear or in dB (20 log₁₀), and the phase in degrees or radians, wrapped or not. A warning names
    whatever was passed over.

    A phase with no unit is read only if its wraps show the unit, and a magnitude with no unit is linear. A
    header may state a square (|S21|^2), a formula (20log10|H|) or a leading minus sign. "Loss" or
    "attenuation" in dB, and "lag", reverse the sign. If nearly all such numbers are negative, they are taken
    as they stand, with a warning. The noise parameters of a Touchstone file are skipped.

    Parameters
    ----------
    path : str or path
        The file.
    carrier : float or str
        The frequency in Hz, or as "499.654 MHz", to take off the file's. Leave it at 0 if those are offsets.
    columns : list, optional
        [frequency, real part, imaginary part], [frequency, magnitude, phase] or [frequency, complex value],
        as names or numbers from 1. By default the header says which is which.
    units : list or str, optional
        What the header leaves open: ["MHz", "dB", "deg"], ["Hz", "linear", "rad"] or ["GHz", "re", "im"].
        Later entries may be left out, and "" leaves one to the header.
    parameter : str, optional
        Which of several traces, such as "S21". With several and none named, S21 is read with a warning.
    sign : {1, -1}, optional
        -1 if time goes as exp(-iωt) in the file, so that a delay raises the phase. Analysers have 1.
    symmetric : bool, optional
        As for `MeasuredResponse`: whether the response at -f is the conjugate of that at f.
    average_repeats : bool
        Whether to average rows that differ at one frequency, instead of refusing them.
    decimal : {".", ","}, optional
        The decimal mark, where "1,234" is the only clue.
    encoding : str, optional
        The code page, such as "cp1250", of a file that is not Unicode.
    page : int, optional
        Which page of an SDDS file, or which of several tables in a text file, from 1.

    Returns
    -------
    MeasuredResponse
        At offsets from the carrier in Hz. Values that have a unit are in ohm, V or A.

    Raises
    ------
    ValueError
        If the file is damaged, or reads two ways. The message names the mend.
    """
    content, name = read_unpacked(path), str(path)
    carrier = _carrier(name, carrier)
    check_options(path, sign, 1, average_repeats)
    if parameter is not None:
        parameter = (
            checks.instance(name, "parameter", parameter, str, 'Give one such as "S21".').strip().upper()
        )
    if re.search(rb"(?im)^[ \t]*BEGIN ACDATA", content[:100_000]):
        raise ValueError(f"{name} is an MDIF file, which is not read. Save one sweep of it as Touchstone.")
    if not is_sdds(content) and is_touchstone(text := decode(content, name, encoding), name):
        curves = [touchstone_curve(text, name, parameter, decimal)]
        for option, value in {"columns": columns, "units": units, "page": page}.items():
            if value is not None:
                raise ValueError(f"{name} is a Touchstone file, which needs no {option}. Leave that out.")
    else:
        tables = read_tables(path, encoding, decimal, page)
        if any(table.labels != tables[0].labels for table in tables):
            raise several(tables, "tables")
        curves = [table_curve(table, columns, units, parameter, sign) for table in tables]
    frequency, values = one_curve(curves, "frequency", average_repeats)
    table = curves[0].table
    if abs(frequency).max() < carrier / 2:
        table.warn(
            f"the frequencies reach only {frequency[-1]:g} Hz, far below the carrier of {carrier:g} Hz that "
            "is taken off them. If they are offsets already, leave out carrier."
        )
    with blamed_on(table):
        sweep = MeasuredResponse(
            frequency - carrier, np.conj(values) if sign == -1 else values, symmetric, carrier
        )
    peak = int(abs(sweep.values).argmax())
    record_tables(
        [curve.table for curve in curves],
        f"A response at {frequency.size} frequencies from {sweep.frequency[0]:.10g} to "
        f"{sweep.frequency[-1]:.10g} Hz, about a carrier of {carrier:.10g} Hz. The largest value is "
        f"{sweep.values[peak]:.6g}, at {sweep.frequency[peak]:.10g} Hz.",
    )
    return sweep


def _carrier(path: str, carrier: float | str) -> float:
    try:
        hertz = quantity(carrier, "Hz") if isinstance(carrier, str) else carrier
    except UnitError as error:
        raise UnitError(f"{path}: carrier: {error}") from None
    checks.non_negative(path, carrier=(hertz := checks.number(path, "carrier", hertz, "Hz")))
    return hertz
