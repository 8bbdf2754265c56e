"""Each cavity of a station as it is built, and its powers from the voltages and currents of its modes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....blocks import Cavity
from ....blocks.cavity import CavityBlock
from ....blocks.core.arrays import Array, Complex, Real
from .cavities import CavityPart
from .networks import Network


class Powers(NamedTuple):
    """In W: the `forward` power in each interval, and the mean of the `reflected` one and of the `wall`'s."""

    forward: Real
    reflected: float
    wall: float


@dataclass(frozen=True, eq=False)
class WholeCavity:
    """A cavity with its coupler and walls. The arrays are weights on its modes' voltages or currents.

    Parameters
    ----------
    cell
        Its pole as it is drawn, or the first of them. It has the `name`, the `tuner` and the `drive`.
    block
        What holds its detuning, as it was given; None for a resonance that is written as a transfer function.
    network
        The `Network` that it is a cell of, or the whole of.
    modes
        The places of that network's modes among the station's.
    feed
        What an ampere of its generator's current adds to that `drive`; 0 if it has no generator.
    voltage, current
        The weights for its voltage, and for its generator's current.
    met
        The share of that voltage that the beam meets.
    emitted
        The weights for the voltage at its coupler; None for a line that passes on what the beam leaves.
    walls
        Its walls take Σ |walls @ voltages|², in W.
    kicks
        The sizes of the modes' jumps as a bunch passes, over that of the mode `main`, which has the largest.
    main
        That mode's place among the station's.
    """

    cell: CavityPart
    block: CavityBlock | None
    network: Network
    modes: slice
    feed: complex
    voltage: Complex
    current: Complex
    met: complex
    emitted: Complex | None
    walls: Complex
    kicks: Complex
    main: int

    def as_seen(self, carrier: float) -> Cavity:
        """The `Cavity` for its tables and its forward power, about the `carrier` in Hz."""
        if len(self.network.cells) == 1 or self.block is None:
            return self.cell.as_seen(carrier)
        return self.network.seen(self.block.lumped)

    def powers(
        self, cavity: Cavity, voltages: Array, currents: Array, beam: float, within: float = 0
    ) -> Powers:
        """Its powers over even intervals of time.

        Parameters
        ----------
        cavity
            Its `as_seen`.
        voltages, currents
            The means of all modes of the station, in V and A, shape (modes, intervals).
        beam
            The power that the beam takes from it, in W.
        within
            The variance in V² that the bunches' jumps give the mode `main` within the intervals.
        """
        voltages, current = voltages[self.modes], self.current.dot(currents[self.modes])
        if self.emitted is None:
            forward = cavity.coupler_powers(0, current)[0]
            return Powers(forward, float(forward.mean()) - beam, 0.0)
        forward, reflected = cavity.coupler_powers(self.emitted.dot(voltages), current)
        lost, (in_walls, at_coupler) = self.walls.dot(voltages), self._of_a_jump
        wall = float(np.vdot(lost, lost).real) / current.size + within * in_walls
        leaving = within * at_coupler * cavity.coupling / (2 * cavity.shunt_impedance)
        return Powers(forward, float(reflected.sum()) / current.size + leaving, wall)

    @cached_property
    def _of_a_jump(self) -> tuple[float, float]:
        """For each V² of the mode `main`: the walls' power in W, and the square of the coupler's voltage."""
        emitted = 0 if self.emitted is None else self.emitted @ self.kicks
        return float(np.sum(abs(self.walls @ self.kicks) ** 2)), float(abs(emitted) ** 2)


def whole_cavities(
    network: Network, modes: Sequence[CavityPart], first: int, driven: Sequence[bool]
) -> list[WholeCavity]:
    """The cavities of a `network`, whose `modes` begin at the place `first`. `driven` is by cell."""
    if network.is_dark:
        return []
    cells, (before, after) = network.cells, network.gains
    residues = np.array([mode.residue for mode in modes])
    main = int(abs(residues).argmax())
    place = {
        "modes": slice(first, first + len(modes)),
        "kicks": residues / residues[main],
        "main": first + main,
    }
    feeds = (network.feeds * driven).tolist()
    if len(cells) == 1:
        cell, one = cells[0], np.ones(1, complex)
        shunt = network.seen(cell.block).shunt_impedance if cell.block else abs(cell.residue / cell.pole.real)
        walls = one[None] / math.sqrt(2 * shunt)
        weights = {"voltage": one, "current": one, "met": 1, "emitted": one, "walls": walls}
        return [WholeCavity(cell, cell.block, network, feed=feeds[0], **weights, **place)]
    shapes, scale = network.modes[1], abs(before * after)
    voltages = after * shapes / [mode.to_voltage for mode in modes]
    currents = shapes * [mode.from_beam for mode in modes] * (np.array(driven) / network.feeds)[:, None]
    if (coupler := network.coupler) is not None:
        emitted = None if coupler.emitted is None else coupler.emitted @ voltages
        walls = np.sqrt(coupler.walls / scale)[:, None] * voltages
        weights = {"voltage": voltages.sum(axis=0), "current": currents[0], "met": 1, "emitted": emitted}
        # The accelerating mode holds the detuning, or the whole line does.
        block = coupler.cavity if emitted is None else cells[0].block
        return [WholeCavity(cells[0], block, network, feed=feeds[0], walls=walls, **weights, **place)]
    found = []
    for cell, feed, voltage, current in zip(cells, feeds, voltages, currents, strict=True):
        assert cell.block is not None  # Nothing else is coupled.
        walls = voltage[None] / math.sqrt(2 * scale * cell.block.shunt_impedance)
        weights = {"voltage": voltage, "current": current, "met": cell.to_voltage / after, "emitted": voltage}
        found.append(WholeCavity(cell, cell.block, network, feed=feed, walls=walls, **weights, **place))
    return found
