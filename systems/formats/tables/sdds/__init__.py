"""Reads and writes SDDS, the self-describing format of elegant, as ASCII or binary files."""

from .reading import is_sdds, sdds_pages, sdds_tables
from .structure import Page
from .writing import sdds_bytes, sdds_text

__all__ = ["Page", "is_sdds", "sdds_bytes", "sdds_pages", "sdds_tables", "sdds_text"]
