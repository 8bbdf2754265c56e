"""A controller's filter coefficients, as CSV and as the SDDS file of elegant's RFMODE."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from ...blocks import Block
from ...blocks.core import checks
from ...blocks.core.arrays import Array, Complex, Real
from ...blocks.core.block import Parallel, single_ported
from ...blocks.core.sampling import METHODS
from ..analysis.digital.accuracy import ANOTHER_FILTER, SAME_FILTER, Deviation, Reference
from ..analysis.digital.fixed_point import FixedPoint, exact_sections
from ..analysis.digital.layout import layout_of
from ..analysis.digital.section import Section
from ..jobs.writing import FilePath, write_file
from ..machine.station.station import Station

VERSION = 1
"""Of the CSV file with one pair of polynomials, and of the SDDS file."""
SECTIONS_VERSION = 2
"""Of the CSV file with sections."""

# elegant's manual allows four pages, but its reader stops with an error at the fourth.
_MOST_PAGES = 3
# An imaginary part this small against the largest coefficient is the rounding of floats.
_ROUNDING = 1e-14
# No column shares its name with a coefficient of version 1, so a program for that cannot misread this.
_SECTION_COLUMNS = ["section", "kind", "source", "target", "delay", "spacing", "k"]
_VALUE_COLUMNS = ["num_real", "num_imag", "den_real", "den_imag"]
_INTEGER_COLUMNS = [*(f"{name}_integer" for name in _VALUE_COLUMNS), "num_shift", "den_shift"]


def write_coefficients(
    path: FilePath,
    controller: Block | Station,
    sample_time: float | None = None,
    *,
    method: str = "bilinear",
    sections: bool | None = None,
    bits: int | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a filter's coefficients as CSV, checked against the response that is analysed.

    Version 1 of the file is H(z) = Σ b[k] z⁻ᵏ / Σ a[k] z⁻ᵏ, with a row for each k. Version 2 has a row for
    each k of each section z^-delay Σ num[k] z^(-k spacing) / Σ den[k] z^(-k spacing), which reads the signal
    `source` and adds to the signal `target`; signal 0 is the input and 1 the output. For a quantised filter
    it also has the integers and their scaling: num[k] = integer / 2^num_shift, and den[k] likewise.

    There is a warning if the file's response differs from the analysed one by more than 1e-4 of it, or in a
    stop band by more than 1e-5 of its peak. A name that a spreadsheet would take as a formula is written
    with an apostrophe in front.

    Parameters
    ----------
    path : str or path
        The file to write.
    controller : Block or Station
        The filter. A station gives its controller, its name and its sample time. A nonlinear block is
        written as its small-signal gain, with a warning.
    sample_time : float, optional
        In s. By default it is that of the station or of a z-domain block.
    method : {"bilinear", "zoh"}
        As for `Block.discretize`.
    sections : bool, optional
        True for version 2, and False for version 1. By default a quantised filter gets sections, and so,
        with a warning, does one whose poles are too close for one pair of polynomials.
    bits : int, optional
        Write `quantize(controller, sample_time, bits)`.
    overwrite : bool
        Whether to replace a file that is there.

    Returns
    -------
    Path
        The file.

    Raises
    ------
    ValueError
        If the filter has a mirror part, or if `sections` is False and version 1 would be another filter.
    """
    name, block, sample_time = _controller(controller, sample_time, method)
    if sections is not None:
        checks.flag("write_coefficients", sections=sections)
    if bits is not None:
        if sections is not None and not sections:
            raise ValueError("write_coefficients: integers need sections. Leave out bits or sections=False.")
        block = FixedPoint(
            block if method == "bilinear" else block.discretize(sample_time, method), sample_time, bits
        )
    _report_nonlinear(block)
    if sections is None and any(part.b_shift is not None for part in _layout(block, sample_time, method)):
        sections = True
    if not sections:
        pages = _padded([block.discretize(sample_time, method).coefficients()])
        if (deviation := _deviation(pages, block, sample_time, method)).size <= ANOTHER_FILTER:
            if deviation.size > SAME_FILTER:
                checks.warn(
                    f"As one pair of polynomials, the filter of {name!r} is off by {deviation}. Give "
                    "sections=True for the filter that was analysed."
                )
            b, a = pages[0].tolist()
            rows = [[k, b[k].real, b[k].imag, a[k].real, a[k].imag] for k in range(len(b))]
            header = ["k", "b_real", "b_imag", "a_real", "a_imag"]
            return write_file(path, _csv(header, rows, sample_time, name, VERSION), overwrite)
        cause = f"One pair of polynomials cannot hold the filter of {name!r}: it would be off by {deviation}."
        if sections is not None:
            raise ValueError(f"{cause} Give sections=True, or a longer sample time.")
        checks.warn(f"{cause} It is written in sections, as version 2. Give sections=True to ask for that.")
    header, rows = _section_rows(exact_sections(block, sample_time, method)[0])
    return write_file(path, _csv(header, rows, sample_time, name, SECTIONS_VERSION), overwrite)


def write_rfmode_filter(
    path: FilePath,
    controller: Block | Station,
    sample_time: float | None = None,
    *,
    method: str = "bilinear",
    overwrite: bool = False,
) -> Path:
    """Write the file for both IN_PHASE_FILTER and QUADRATURE_FILTER of elegant's RFMODE.

    elegant filters the voltage error divided by the loaded shunt impedance, and adds the result to the
    generator current, as the default `Generator` does. Set UPDATE_INTERVAL to the sample time in periods of
    that cavity's DRIVE_FREQUENCY. RFMODE has no cascade, so there is a warning if the poles are too close for
    its polynomials, and the file is then not the filter that was analysed.

    Parameters
    ----------
    path : str or path
        The file to write.
    controller : Block or Station
        The filter. Up to three parallel paths get a page each. A station's own generator becomes part of it.
    sample_time : float, optional
        In s. By default it is that of the station or of a z-domain block.
    method : {"bilinear", "zoh"}
        As for `Block.discretize`.
    overwrite : bool
        Whether to replace a file that is there.

    Returns
    -------
    Path
        The file.

    Raises
    ------
    ValueError
        If the filter has complex coefficients or a mirror part.
    """
    name, block, sample_time = _controller(controller, sample_time, method)
    after = None
    if isinstance(controller, Station) and controller.generator is not None and controller.cavity is not None:
        after = controller.cavity.loaded_impedance * controller.generator
    pages, fault = rfmode_pages(name, block, sample_time, after, method)
    if fault:
        checks.warn(f"{path} is not the filter that was analysed. {fault}")
    text = rfmode_text([(b, a) for b, a in _padded(pages).real], sample_time)
    return write_file(path, text.encode(), overwrite)


def rfmode_pages(
    name: str, block: Block, sample_time: float, after: Block | None = None, method: str = "bilinear"
) -> tuple[list[tuple[Real, Real]], str]:
    """A filter as the pages of an RFMODE file, whose outputs elegant adds up.

    Parameters
    ----------
    name : str
        The station's, for messages.
    block : Block
        The filter. Up to three parallel paths get a page each.
    sample_time : float
        In s.
    after : Block, optional
        A block that follows each path, such as the generator.
    method : {"bilinear", "zoh"}
        As for `Block.discretize`.

    Returns
    -------
    pages : list of (b, a)
        In powers of 1/z. The two arrays of a page have one length.
    fault : str
        Why the pages are not the filter that was analysed, and the mend; empty if they are.
    """
    paths = block.blocks if isinstance(block, Parallel) and len(block.blocks) <= _MOST_PAGES else (block,)
    whole = Parallel(paths if after is None else tuple(after * part for part in paths))
    _report_nonlinear(whole)
    found = [_padded([part.discretize(sample_time, method).coefficients()])[0] for part in whole.blocks]
    if any((abs(page.imag) > _ROUNDING * abs(page).max(axis=1, keepdims=True)).any() for page in found):
        raise ValueError(
            f"The filter of {name!r} has complex coefficients, as a loop phase gives, and RFMODE takes real "
            "ones only. Set the phase to zero, or use write_coefficients, which keeps both parts. An export "
            "to elegant takes a loop phase if it is the `phase` of the station's Generator."
        )
    pages = [(b.real, a.real) for b, a in found]
    if (deviation := _deviation(pages, whole, sample_time, method)).size <= SAME_FILTER:
        return pages, ""
    return pages, (
        f"RFMODE's polynomials cannot hold poles as close as those of {name!r}, and are off by {deviation}. "
        "Use a longer sample time, or a filter of lower order."
    )


def rfmode_text(pages: Sequence[tuple[Real, Real]], sample_time: float) -> str:
    """The SDDS text for the `pages` of `rfmode_pages`, with the `sample_time` in s."""
    lines = [
        "SDDS1",
        f'&description text="RFMODE feedback filter", contents="ringloop filter, version {VERSION}", &end',
        f"&parameter name=SampleTime, units=s, type=double, fixed_value={sample_time!r}, &end",
        "&column name=numerator, type=double, &end",
        "&column name=denominator, type=double, &end",
        "&data mode=ascii, &end",
    ]
    for number, (b, a) in enumerate(pages, 1):
        lines += [f"! page number {number}", str(len(b)), *map("{!r} {!r}".format, b.tolist(), a.tolist())]
    return "\n".join(lines) + "\n"


def _controller(source: Block | Station, sample_time: float | None, method: str) -> tuple[str, Block, float]:
    """The name, the block and the sample time in s, from the arguments of a writer."""
    name, block = "controller", source
    if isinstance(source, Station):
        if source.controller is None:
            raise ValueError(f"Station {source.name!r} has no controller. Give the block to write instead.")
        name, block = source.name, source.controller
        sample_time = source.sample_time if sample_time is None else sample_time
    block, owner = single_ported(block), f"The filter of {name!r}"
    sample_time = block.netlist().sample_time if sample_time is None else sample_time
    if sample_time is None:
        raise ValueError(f"{owner} has no sample time. Give sample_time, in seconds.")
    sample_time = checks.number(owner, "sample_time", sample_time, "s")
    checks.positive(owner, sample_time=sample_time)
    checks.one_of(owner, "method", method, METHODS)
    return name, block, sample_time


def _report_nonlinear(block: Block) -> None:
    if steps := block.netlist().steps:
        checks.warn(f"{steps[0].label} is no linear filter; the file holds its small-signal gain alone.")


def _layout(block: Block, sample_time: float, method: str) -> list[Section]:
    with checks.warnings_held():
        return layout_of(block, sample_time, method, keep_nonlinear=False).sections


def _deviation(pages: Iterable[Iterable[Array]], block: Block, sample_time: float, method: str) -> Deviation:
    """How far the sum of the filters (b, a) in `pages` is from the block."""
    with checks.warnings_held():
        discrete = block.discretize(sample_time, method)
    reference = Reference(discrete, _layout(block, sample_time, method), sample_time)
    return reference.deviation([Section(b, a) for b, a in pages])


def _padded(filters: Sequence[tuple[Array, Array]]) -> Complex:
    """(filter, b or a, k), filled up with zeros to one length."""
    length = max(part.size for pair in filters for part in pair)
    return np.array([[np.pad(part, (0, length - part.size)) for part in pair] for pair in filters], complex)


def _section_rows(sections: Sequence[Section]) -> tuple[list[str], list[list[object]]]:
    """The header and the rows. A section that is not rounded leaves the columns of the integers empty."""
    has_integers = any(section.b_shift is not None for section in sections)
    rows: list[list[object]] = []
    for number, section in enumerate(sections):
        place = [number, section.kind, section.source, section.target, section.delay, section.spacing]
        for k, (b, a) in enumerate(_padded([(section.b, section.a)])[0].T.tolist()):
            values, integers = [b.real, b.imag, a.real, a.imag], [""] * len(_INTEGER_COLUMNS) * has_integers
            if section.b_shift is not None and section.a_shift is not None:
                shifts = [section.b_shift, section.a_shift]
                integers = [round(x * 2.0 ** shifts[j // 2]) for j, x in enumerate(values)] + shifts
            rows.append([*place, k, *values, *integers])
    return _SECTION_COLUMNS + _VALUE_COLUMNS + _INTEGER_COLUMNS * has_integers, rows


def _csv(header: list[str], rows: list[list[object]], sample_time: float, name: str, version: int) -> bytes:
    name = f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name  # Not a formula.
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*header, "sample_time", "name", "version"])
    writer.writerows([*row, sample_time, name, version] for row in rows)
    return text.getvalue().encode("ascii" if name.isascii() else "utf-8-sig")
