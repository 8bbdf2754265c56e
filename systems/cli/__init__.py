"""The command `ringloop`."""

from .arguments import main

__all__ = ["main"]
