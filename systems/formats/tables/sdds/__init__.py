"""SDDS, the self-describing format of elegant, as ASCII or binary files, in and out."""

from .page import Page
from .reading import is_sdds, read_sdds, sdds_pages, sdds_tables
from .writing import sdds_bytes, sdds_text

__all__ = [
    "Page",
    "is_sdds",
    "read_sdds",
    "sdds_bytes",
    "sdds_pages",
    "sdds_tables",
    "sdds_text",
]
