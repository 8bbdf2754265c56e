"""The one place that turns a user's file into text. charset-normalizer decodes the bytes."""

import codecs
import gzip
import io
import lzma
import math
import re
import zlib

import charset_normalizer

from ...blocks.core import checks
from ..jobs.writing import FilePath as FilePath
from ..jobs.writing import file_path as file_path

MAX_BYTES = 50_000_000  # About a million rows: far beyond any real table, and read in seconds.

_CHUNK = 1 << 20  # Large enough that the loop over chunks costs nothing.
_UNICODE = ["utf_8", "utf_16", "utf_32"]  # The last two are known by their byte-order marks.
_UNMARKED = ["utf_16_le", "utf_16_be", "cp1252", "latin_1"]
_DIFFERS_BETWEEN_CODE_PAGES = re.compile("[^\x00-\x7f\xa0µ°±·–—‘’“”]")


def read_bytes(path: FilePath, max_bytes: int = MAX_BYTES) -> bytes:
    """The content of a file, which is refused unread if it is larger than `max_bytes`."""
    file = file_path(path)
    if file.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give a file.")
    if not file.exists():
        names = sorted(other.name for other in file.parent.glob("*") if other.suffix == file.suffix)
        hint = f" {checks.suggestion(file.name, names)}" if names else ""
        raise FileNotFoundError(f"{path}: there is no such file.{hint}")
    if file.stat().st_size <= max_bytes:
        with file.open("rb") as stream:
            content = _at_most(stream, max_bytes)  # A pipe has no size.
        if len(content) <= max_bytes:
            return content
    raise ValueError(f"{path} is larger than the limit of {max_bytes / 1e6:g} MB; give a smaller file.")


def read_unpacked(path: FilePath, max_bytes: int = MAX_BYTES) -> bytes:
    """`read_bytes`, unpacked if the file is compressed with gzip or xz. The limit holds unpacked too."""
    content = read_bytes(path, max_bytes)
    unpack = gzip.open if content.startswith(b"\x1f\x8b") else lzma.open
    if not content.startswith((b"\x1f\x8b", b"\xfd7zXZ")):
        return content
    try:
        with unpack(io.BytesIO(content)) as stream:
            content = _at_most(stream, max_bytes)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(f"{path} is compressed, but damaged ({error}). Copy it again.") from None
    if len(content) > max_bytes:
        raise ValueError(
            f"{path} unpacks to more than the limit of {max_bytes / 1e6:g} MB; give a smaller file."
        )
    return content


def read_text(path: FilePath, encoding: str | None = None, *, max_bytes: int = MAX_BYTES) -> str:
    """The text of a file, with every line ending in a line feed alone.

    It is read as Unicode if the bytes fit, or else in `encoding`. Without one it is taken as Western European
    (Windows-1252), with a warning if another code page would give other text.

    Parameters
    ----------
    path
        The file.
    encoding
        Its code page, such as "cp1250".
    max_bytes
        The most that it may hold.

    Returns
    -------
    str
    """
    return decode(read_bytes(path, max_bytes), path, encoding)


def decode(content: bytes, path: FilePath, encoding: str | None = None) -> str:
    """`read_text` for bytes that were read from `path`."""
    if not isinstance(encoding, str | None):
        raise TypeError(f'{path}: encoding is {encoding!r:.80}; give a name such as "cp1252".')
    try:
        pages = _UNMARKED if encoding is None else [codecs.lookup(encoding).name]
    except LookupError:
        raise ValueError(f'{path}: unknown encoding {encoding!r}; give one such as "cp1252".') from None
    # A table of numbers is nothing like prose, so no reading is ruled out for looking odd.
    fits = charset_normalizer.from_bytes(
        content, cp_isolation=_UNICODE + pages, threshold=math.inf, preemptive_behaviour=False
    )
    found = min(fits, key=_rank, default=None)
    if found is None:
        raise ValueError(f"{path} is not valid {encoding}. Save it as UTF-8, or give another encoding=.")
    text = str(found).replace("\ufeff", "").rstrip("\x1a\x00").replace("\r\n", "\n").replace("\r", "\n")
    if "\x00" in text:
        raise ValueError(
            f"{path} holds binary data, as a spreadsheet, an archive or an HDF5 file does. Unpack it, or "
            "save it as CSV or plain text."
        )
    if not (encoding or found.encoding.startswith("utf")) and (
        odd := _DIFFERS_BETWEEN_CODE_PAGES.search(text)
    ):
        line = text.count("\n", 0, odd.start()) + 1
        checks.warn(
            f"{path} is not UTF-8 and was read as Western European, which gives {odd[0]!r} in line {line}. "
            "If that is wrong, save the file as UTF-8, or give its code page with encoding=."
        )
    return text


def _rank(fit: charset_normalizer.CharsetMatch) -> tuple[object, ...]:
    """The library ranks by likeness to prose, and so misjudges a lone symbol. That comes last here."""
    text, name = str(fit), fit.encoding
    return "\n" not in text, "\x00" in text, name != "utf_8", name.startswith("utf_16"), fit


def _at_most(stream: io.BufferedIOBase, max_bytes: int) -> bytes:
    """All of a stream, or enough to show it too long. `read(max_bytes)` would allocate that much."""
    content = bytearray()
    while len(content) <= max_bytes and (chunk := stream.read(_CHUNK)):
        content += chunk
    return bytes(content)
