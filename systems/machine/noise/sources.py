"""Checks the noise sources that a user gives for a machine, and cuts them to a band of frequencies."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ....blocks.core import checks
from ....blocks.core.arrays import Real
from ..machine import Machine
from .inputs import Entry, machine_inputs, unit_of
from .spectra import SpectralLine, Spectrum

Noise = Spectrum | SpectralLine | Sequence[Spectrum | SpectralLine]
"""What one input gets. The members of a list add up, and its spectra are independent."""
Parts = tuple[Spectrum | SpectralLine, ...]
Band = tuple[float, float] | None
"""(lowest, highest) in Hz; None for all frequencies."""


@dataclass(frozen=True)
class Source:
    """The `spectra` and `lines` on the input `name`, of which only what lies from `low` to `high` Hz counts.

    The lines all lie there. Where no spectrum does, `low` is `high`.
    """

    name: str
    spectra: tuple[Spectrum, ...]
    lines: tuple[SpectralLine, ...]
    low: float
    high: float

    @property
    def highest(self) -> float:
        """The highest frequency in Hz that it holds; 0 if it is silent."""
        return max([self.high, *(line.frequency for line in self.lines)])

    def density(self, frequency: Real) -> Real:
        """In units²/Hz, without the lines."""
        inside = (frequency >= self.low) & (frequency <= self.high)
        return sum((spectrum(frequency) * inside for spectrum in self.spectra), np.zeros(frequency.size))

    def variances(self, edges: Real) -> Real:
        """The integral of the density between rising `edges` in Hz."""
        inside = edges.clip(self.low, self.high)
        return sum((spectrum.variances(inside) for spectrum in self.spectra), np.zeros(edges.size - 1))


def checked_band(owner: str, band: object) -> tuple[float, float]:
    """(lowest, highest) in Hz. They may be 0 and infinity."""
    if band is None:
        return 0, math.inf
    ends = checks.array(owner, "band", band, "Hz", real=True, finite=False)
    if ends.shape != (2,) or not 0 <= ends[0] < ends[1]:
        raise ValueError(
            f"{owner}: band is {checks.described(band)}; give (lowest, highest) in Hz, such as (10, 1e5)."
        )
    return float(ends[0]), float(ends[1])


def listed_sources(owner: str, sources: object, machine: Machine) -> dict[str, Parts]:
    """The spectra and lines of each of the `sources`. They are in the units of the `machine`'s inputs."""
    if not isinstance(sources, Mapping) or not sources:
        raise TypeError(
            f"{owner}: sources is {checks.described(sources)}. Give a spectrum for each noisy input by name, "
            'such as {"reference_phase": Spectrum(...)}.'
        )
    result, inputs = {}, machine_inputs(machine)
    for name, given in sources.items():
        checks.one_of(owner, "input", name, inputs)
        parts = given if isinstance(given, list | tuple) else [given]
        for part in parts:
            checks.instance(owner, f"the source {name!r}", part, (Spectrum, SpectralLine), "Or list several.")
        result[name] = tuple(for_input(owner, part, machine, name, inputs[name]) for part in parts)
    return result


def for_input(
    owner: str, part: Spectrum | SpectralLine, machine: Machine, name: str, entries: list[Entry]
) -> Spectrum | SpectralLine:
    """`part` in the unit of the input `name`, which has these `entries`.

    A phase may be given as a timing jitter t, by φ = 2π f_c t with the input's carrier f_c; or as a frequency
    ν, by φ = ∫ 2πν dt. Any other unit that is not the input's is refused.
    """
    is_reference = name == "reference_phase"
    wanted = "rad" if is_reference else unit_of(entries[0])
    is_own_port = not (is_reference or wanted) and entries[0].place == "port"  # Its unit is not known.
    if part.unit in (None, wanted) or is_own_port or (part.unit == "dBc" and wanted in ("rad", "")):
        return part
    kinds = {"": "a ratio", "dBc": "in dBc"}
    given, needed = (kinds.get(unit or "", f"in {unit}") for unit in (part.unit, wanted))
    mismatch = f"{owner}: the source {name!r} is {given}, and that input is {needed}."
    if isinstance(part, Spectrum) and part.is_scaled:
        checks.warn(f"{mismatch} Its scale is taken to convert the one to the other.")
        return Spectrum(part.frequency, part.density, wanted)
    if wanted != "rad" or part.unit not in ("s", "Hz"):
        mismatch += " A level in dBc is for a phase or a ratio." * (part.unit == "dBc")
        raise ValueError(f"{mismatch} Give the noise in the input's unit, or put it on another input.")
    carrier = machine.ring.rf_frequency if is_reference else machine.stations[str(entries[0].station)].carrier
    factor = 2 * math.pi * carrier if part.unit == "s" else 1 / part.frequency
    if isinstance(part, Spectrum):
        return Spectrum(part.frequency, part.density * factor**2, wanted)
    return SpectralLine(
        part.frequency, part.amplitude * float(factor), part.phase - (part.unit == "Hz") * math.pi / 2
    )


def checked_sources(owner: str, sources: object, band: object, machine: Machine) -> list[Source]:
    """The `listed_sources` in their order, each cut to the `band`."""
    listed, (low, high), result = listed_sources(owner, sources, machine), checked_band(owner, band), []
    for name, parts in listed.items():
        spans = {part: _span(part, low, high) for part in parts if isinstance(part, Spectrum)}
        spectra = tuple(part for part in parts if isinstance(part, Spectrum) and spans[part])
        lines = tuple(p for p in parts if isinstance(p, SpectralLine) and low <= p.frequency <= high)
        ends = [end for span in spans.values() for end in span]
        result.append(Source(name, spectra, lines, min(ends, default=0.0), max(ends, default=0.0)))
        if not spectra and not lines:
            checks.warn(f"{owner}: the source {name!r} has nothing between {low:g} and {high:g} Hz.")
    return result


def _span(spectrum: Spectrum, low: float, high: float) -> tuple[float, ...]:
    """Where the spectrum's rows and the band overlap, if they do."""
    start, stop = max(float(spectrum.frequency[0]), low), min(float(spectrum.frequency[-1]), high)
    return (start, stop) if start < stop else ()
