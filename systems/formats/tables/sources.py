"""Opens a user's file and returns its tables. Its content tells its format; its name does not."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

from ....blocks.core import checks
from ..text import FilePath, decode, read_unpacked
from .abci import abci_tables, is_abci
from .citi import citi_table, is_citi
from .delimited import delimited_tables
from .lists import is_json, json_table, row_tables
from .sdds import is_sdds, sdds_tables
from .sections import traces_with_settings
from .table import FileTable, check_size

_MOST_TRACES = 100  # An analyser has a few. Each takes a pass over the file.


def read_tables(
    path: FilePath,
    encoding: str | None = None,
    decimal: str | None = None,
    page: int | None = None,
    *,
    along_a_row: bool = False,
    with_settings: bool = False,
) -> list[FileTable]:
    """The tables of a text, CSV, JSON, ABCI, CITI or SDDS file, which may be compressed.

    Parameters
    ----------
    path
        The file.
    encoding
        Its code page, if it is not Unicode.
    decimal
        The decimal mark, "." or ",", if the file leaves it in doubt.
    page
        Which table to give, from 1: a page of SDDS, or the rows below one header. An SDDS file with
        several pages needs it.
    along_a_row
        Whether a single line of values may be a column, as a fill pattern may.
    with_settings
        Whether an instrument's settings may stand above the rows. They become the tables' notes.

    Returns
    -------
    list of FileTable
        One or more, each with rows.
    """
    content, name = read_unpacked(path), str(path)
    checks.one_of(name, "decimal mark", "." if decimal is None else decimal, (".", ","))
    page = None if page is None else checks.whole(name, "page", page)
    if is_sdds(content) or is_sdds(text := decode(content, name, encoding)):
        tables = sdds_tables(content, name, encoding)
        if page is None and len(tables) > 1:
            raise ValueError(f"{name} has several pages. Choose one with page=, counting from 1.")
    elif is_abci(text):
        tables = abci_tables(text, name)
    elif is_citi(text):
        tables = [citi_table(text, name)]
    elif is_json(text):
        tables = [json_table(text, name)]
    elif along_a_row and (lists := row_tables(text, name, decimal)):
        tables = lists
    else:
        tables = (
            _instrument_tables(text, name, decimal)
            if with_settings
            else delimited_tables(text, name, decimal)
        )
    if (page or 1) > len(tables) or not tables[(page or 1) - 1].lines:
        raise ValueError(f"{name} has {len(tables)} page(s), and no rows on page {page or 1}.")
    chosen = tables[(page or 1) - 1]
    if decimal and chosen.decimal != decimal:
        chosen.warn(f"decimal={decimal!r} is not used, since this kind of file has decimal points.")
    if page is None:
        return tables
    chosen.remarks.append(f"Page {page} of {len(tables)}.")
    return [chosen]


def _instrument_tables(text: str, path: str, decimal: str | None) -> list[FileTable]:
    """The tables of each trace, with its own settings as notes. Results below the last are not used."""
    check_size(path, text.count("\n"), 0)
    tables: list[FileTable] = []
    for rows, settings in islice(traces_with_settings(text), _MOST_TRACES + 1):
        if tables and not rows.strip():
            tables[-1].remarks.append(f"The results from line {settings[0][0]} are not used.")
            continue
        for table in delimited_tables(rows, path, decimal):
            tables.append(replace(table, notes=[*settings, *table.notes], page=len(tables) + 1))
    if len(tables) > _MOST_TRACES:
        raise ValueError(f"{path} has over {_MOST_TRACES} traces. Give a file with one.")
    return tables


def several(tables: Sequence[FileTable], what: str) -> ValueError:
    """The error that asks which of a file's tables is meant."""
    listed = "; ".join(
        f"page={table.page} from line {table.lines[0]} ({', '.join(table.labels):.80})"
        for table in tables[:8]
    )
    return ValueError(f"{tables[0].path} holds {len(tables)} {what}. Choose one: {listed}.")
