"""A station's cavity and blocks as the rows of a table."""

from collections.abc import Mapping

from ....blocks import Block
from ....blocks.cavity import CavityBlock
from ...diagram.drawing.svg import in_words
from ...display.tables import quantity


def cavity_rows(cavity: CavityBlock | None) -> dict[str, str]:
    """The numbers of a cavity, or of the lumped equivalent of several; none for an ideal station."""
    if cavity is None:
        return {}
    lumped = cavity.lumped
    return ({} if lumped is cavity else {"cavity": f"{type(cavity).__name__}, as one cavity"}) | {
        "shunt impedance": quantity(lumped.shunt_impedance, "Ω"),
        "Q0": f"{lumped.q0:.5g}",
        "coupling": f"{lumped.coupling:.4g}",
        "loaded Q": f"{lumped.loaded_q:.5g}",
        "detuning": quantity(lumped.detuning, "Hz"),
    }


def block_rows(parts: Mapping[str, Block | tuple[Block, ...] | None]) -> dict[str, str]:
    """Each of these parts that a station has, in words."""
    return {
        name: "; ".join(map(in_words, part if isinstance(part, tuple) else [part]))
        for name, part in parts.items()
        if part is not None
    }
