"""A graph of blocks and wires as SVG."""

from .svg import scene_of, to_svg

__all__ = ["scene_of", "to_svg"]
