"""The limits that a design must meet, and how far it is from each."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from ....blocks.core import checks
from ...analysis.margins.margins import Margins
from ...display.tables import quantity
from ...machine.machine import Machine

_BINDING = 0.02
"""The search ends within about this share of a limit that holds it back."""


class Limit(NamedTuple):
    """A `quantity` of a station, its `value`, and the `limit` on it. The beam's limits have no `station`.

    `slack` is the room that is left, as a fraction of the limit. It is negative if the limit is broken.
    """

    station: str
    quantity: str
    value: float
    limit: float
    slack: float

    @property
    def met(self) -> bool:
        return self.slack >= 0

    @property
    def binds(self) -> bool:
        """Whether it is broken, or met with under 2% to spare."""
        return not self.slack >= _BINDING

    def shown(self) -> tuple[str, str, str]:
        """What is limited, its value and its limit, as text."""
        label, side, text = _SHOWN[self.quantity]
        value = "an unstable loop" if math.isnan(self.value) else text(self.value)
        return f"{label} of {self.station!r}" if self.station else label, value, f"{side} {text(self.limit)}"


_SHOWN: dict[str, tuple[str, str, Callable[[float], str]]] = {
    "modulus": ("min |1 + L|", "at least", "{:.4g}".format),
    "gain_margin": ("gain margin", "at least", "× {:.4g}".format),
    "phase_margin_deg": ("phase margin", "at least", "{:.4g}°".format),
    "power": ("peak generator power", "at most", lambda watts: quantity(watts, "W")),
    "growth_rate": ("the highest growth rate", "at most", "{:.4g} 1/s".format),
    "acceptance": ("RF acceptance", "at least", "{:.4g} energy spreads".format),
}


@dataclass(frozen=True)
class Limits:
    """The least margins of every loop, the most peak power in W by station, and the highest rate in 1/s."""

    modulus: float
    gain_margin: float | None
    phase_margin_deg: float | None
    power: Mapping[str, float]
    growth_rate: float | None = None

    def on_loop(self, station: str, found: Margins) -> list[Limit]:
        """An unstable loop breaks them all, by more the further its curve lies beyond -1."""
        values = {
            "modulus": found.modulus,
            "gain_margin": min(found.gain, 1 / found.gain_down if found.gain_down else math.inf),
            "phase_margin_deg": found.phase_deg,
        }
        limits = []
        for name, value in values.items():
            if (limit := getattr(self, name)) is None:
                continue
            if found.stable:
                slack = min(value / limit - 1, 10) if limit else value
            else:
                value = math.nan
                slack = -bool(limit) - max(found.closest_approach, 1e-9) / (self.modulus or 1)
            limits.append(Limit(station, name, value, limit, slack))
        return limits

    def on_power(self, peaks: Mapping[str, float]) -> list[Limit]:
        """From each station's peak power in W."""
        return [
            Limit(name, "power", peaks[name], most, max(1 - peaks[name] / most, -1e6))
            for name, most in self.power.items()
        ]

    def on_beam(self, rate: float) -> list[Limit]:
        """From the fastest rate in 1/s."""
        most = self.growth_rate
        return [] if most is None else [Limit("", "growth_rate", rate, most, rate / most - 1)]


def checked_limits(machine: Machine, modulus: Any, gain: Any, phase: Any, power: Any, rate: Any) -> Limits:
    """The limits from the arguments of `tune`. A generator's own `limit` is one on its power too."""
    phase = checks.in_unit("tune", "phase_margin_deg", phase, "deg")
    rate = checks.in_unit("tune", "growth_rate", rate, "1/s")
    checks.non_negative("tune", modulus=modulus)
    checks.positive_or_none("tune", gain_margin=gain, phase_margin_deg=phase)
    if modulus > 1:
        raise ValueError(
            f"tune: modulus is {modulus}, but |1 + L| tends to 1 as L falls off. Give at most 1."
        )
    if gain is not None and gain <= 1:
        raise ValueError(f"tune: gain_margin is {gain}. Give a factor above 1, such as 2 for 6 dB.")
    if phase is not None and phase >= 180:
        raise ValueError(f"tune: phase_margin_deg is {phase}. Give less than 180.")
    if rate is not None and checks.number("tune", "growth_rate", rate, "1/s") >= 0:
        raise ValueError(f"tune: growth_rate is {rate}. A damped beam has a negative one, such as -50.")
    active = [name for name, station in machine.stations.items() if station.kind == "active"]
    if power is not None and not active:
        raise ValueError(
            "tune: no station has a generator and a cavity, so power limits nothing. Leave it out."
        )
    given = power if isinstance(power, Mapping) else dict.fromkeys(active if power is not None else (), power)
    powers = {name: most for name in active if (most := machine.stations[name].power_limit)}
    for name, watts in given.items():
        checks.one_of("tune", "active station in power,", name, active)
        watts = checks.number("tune", "power", watts, "W")
        checks.positive("tune", power=watts)
        powers[name] = min(watts, powers.get(name, math.inf))
    return Limits(modulus, gain, phase, powers, rate)
