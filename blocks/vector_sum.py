"""Several cavities on one generator and one loop."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from .cavity import Cavity, CavityBlock, factors, lumped, members, one_carrier
from .core.block import Ports
from .core.netlist import Netlist

_CURRENTS = ("in", "beam")


@dataclass(frozen=True)
class VectorSum(CavityBlock):
    """Cavities that share one generator, and one loop that reads the sum of their pickups.

    The forward power P splits equally, so cavity k of n has the current drive_k √(8 β_k P / (n R_k)). The
    input "in" is scaled so that on tune and without errors the voltage is the summed R_L times that current.
    So a controller's kp is the loop gain, as with one cavity. The beam meets the output "out", Σ V_k, and the
    loop reads the output "pickup", Σ pickup_k V_k.

    The cavities are numbered from 1. Each has its own outputs, such as "pickup2", and a `TunedCavity` its own
    inputs, such as "tuner2" and "piezo2".

    Parameters
    ----------
    cavities
        Each a `Cavity`, a `TunedCavity`, or another block that can be a station's cavity.
    drive
        A complex factor on each cavity's forward wave; by default 1.
    pickup
        A complex factor on each cavity's probe signal; by default 1.
    """

    cavities: Sequence[CavityBlock]
    drive: Sequence[complex] | None = None
    pickup: Sequence[complex] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "cavities", members(self, "cavities", CavityBlock))
        if any(isinstance(cavity, VectorSum) for cavity in self.cavities):
            raise TypeError("VectorSum: one of the cavities is a VectorSum. List all cavities in one.")
        one_carrier(self, self.cavities)
        if len({bool(cavity.coupling) for cavity in self.cavities}) > 1:
            raise ValueError(
                "VectorSum: a cavity with no coupling cannot take its share of the power. Give it its "
                "coupling, and a drive of 0 if no generator feeds it."
            )
        for name in ("drive", "pickup"):
            object.__setattr__(self, name, factors(self, name, [1] * len(self.cavities)))
            if not any(getattr(self, name)):
                raise ValueError(f"VectorSum: every {name} is 0. Give 1 for a cavity that has no error.")

    @cached_property
    def lumped(self) -> Cavity:  # pyright: ignore[reportIncompatibleMethodOverride]
        """One cavity with the summed R_s and R_L, and the mean detuning."""
        return lumped([cavity.lumped for cavity in self.cavities])

    @property
    def forward_power(self) -> float:
        """The power in W that is split for 1 A at the input "in". It rises as the square of the current."""
        return len(self.cavities) * self._currents[0] ** 2 * self.cavities[0].forward_power

    @cached_property
    def _currents(self) -> list[float]:
        """Each cavity's for 1 A at the input, without errors."""
        waves = [1 / math.sqrt(c.forward_power if c.coupling else c.shunt_impedance) for c in self.cavities]
        on_tune = sum(wave * c.loaded_impedance for wave, c in zip(waves, self.cavities, strict=True))
        return [wave * self.loaded_impedance / on_tune for wave in waves]

    @property
    def inputs(self) -> tuple[str, ...]:
        """The generator's and the beam's current in A, and each cavity's tuner and piezo in Hz."""
        own = (
            f"{port}{k}" for k, c in enumerate(self.cavities, 1) for port in c.inputs if port not in _CURRENTS
        )
        return (*_CURRENTS, *own)

    @property
    def outputs(self) -> tuple[str, ...]:
        """The voltage that the beam meets, the sum of the pickups, and each pickup, in V."""
        return ("out", "pickup", *(f"pickup{k}" for k in range(1, len(self.cavities) + 1)))

    def with_tuners(self) -> "VectorSum":
        """The same with an input "tuner1", "tuner2" and so on, in Hz."""
        return replace(self, cavities=[cavity.with_tuners() for cavity in self.cavities])

    def build_ports(self, net: Netlist, sources: Ports) -> Ports:
        """Add the cavities to `net`, fed from the nodes `sources`, and return the outputs' nodes."""
        given = {"out": net.node(), "pickup": net.node()}
        each = zip(self.cavities, self._currents, self.drive or (), self.pickup or (), strict=True)
        for k, (cavity, current, drive, pickup) in enumerate(each, 1):
            fed = {port: sources[f"{port}{k}"] for port in cavity.inputs if port not in _CURRENTS}
            fed["in"] = net.node((sources["in"], drive * current))
            net.wire(
                sources["beam"], fed.setdefault("beam", net.node()) if "beam" in cavity.inputs else fed["in"]
            )
            earlier = len(net.parts)
            own = cavity.build_ports(net, fed)
            net.parts[earlier:] = [part.within(f"cavity{k}") for part in net.parts[earlier:]]
            given[f"pickup{k}"] = read = net.node((own.get("pickup", own["out"]), pickup))
            net.wire(own["out"], given["out"])
            net.wire(read, given["pickup"])
        return given
