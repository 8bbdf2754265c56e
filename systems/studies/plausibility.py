"""Warnings of numbers that cannot belong to one machine, as when 3.4 is written for 3.4 MOhm.

The bounds are far from any ring that has been built or proposed, and near enough to catch a missing prefix.
"""

import math

from ...blocks import Cavity, Resonator
from ...blocks.core import checks
from ..machine.machine import Machine
from ..machine.ring import Ring
from ..machine.station.station import Station
from .place import Place

LONGEST_RING = 2e5  # In m: twice the largest collider that has been proposed.
_HIGHEST_RF = 3e10  # In Hz: ten times that of S-band rings.
# The damping partition number J = 2 E T0 / (U0 τ) lies between 0 and 3, and near 2. Studies shorten τ to make
# runs quick, so there is more room on that side.
_PARTITION = 0.05, 200
_R_OVER_Q = 0.5, 1e5  # In ohm: a hundredth of one cell's, and that of a thousand cells.
_MOST_CURRENT = 20  # In A: several times that of the B factories.
_LEAST_VOLTAGE = 1e-4  # Of the highest station's.
_LONGEST_SAMPLE = 1e-2  # In s. A loop as slow as this does nothing for the beam.
_LEAST_BANDWIDTH = 100  # In Hz, of a generator.


def warn_of_ring(ring: Ring, place: Place) -> None:
    """Warn of a ring whose numbers do not fit one another. `place` is that of [ring]."""
    if ring.energy_loss and math.isfinite(ring.damping_time):
        expected = ring.energy * ring.revolution_period / ring.energy_loss
        if not _PARTITION[0] < 2 * expected / ring.damping_time < _PARTITION[1]:
            _warn(
                place.at("damping_time"),
                f"{ring.damping_time:g} s does not fit the rest: an energy of {ring.energy:g} eV and an "
                f"energy_loss of {ring.energy_loss:g} eV in a turn of {ring.revolution_period:.4g} s damp in "
                f"about {expected:.3g} s",
                "8 ms",
            )
    if ring.rf_frequency > _HIGHEST_RF:
        text = (
            f"a circumference of {ring.circumference:g} m with an RF of {ring.rf_frequency:g} Hz is no ring's"
        )
        _warn(place, text, "2.304 km")
    if abs(ring.momentum_compaction) > 1:
        checks.warn(f"{place.at('momentum_compaction')}: {ring.momentum_compaction:g} is above 1. Check it.")


def warn_of_cavity(cavity: Cavity, count: int, bare_detuning: bool, place: Place) -> None:
    """Warn of an R/Q that `count` cavities cannot have, or of a bare detuning too small to be meant."""
    each = cavity.shunt_impedance / count
    if not _R_OVER_Q[0] < each / cavity.q0 < _R_OVER_Q[1]:
        _warn(
            place,
            f"a shunt_impedance of {each:g} Ohm and a q0 of {cavity.q0:g} do not fit each other: r_over_q "
            f"is {each / cavity.q0:.3g} Ohm, where a cell has about 50 to 100",
            "3.4 MOhm",
        )
    # A hundredth of the bandwidth turns the voltage by half a degree, so nobody would state it.
    if bare_detuning and 0 < abs(cavity.detuning) < min(1000, cavity.half_bandwidth / 100):
        text = f"{cavity.detuning:g} Hz is nothing beside a half bandwidth of {cavity.half_bandwidth:.4g} Hz"
        _warn(place.at("detuning"), text, f"{cavity.detuning:g} kHz")


def warn_of_machine(machine: Machine, place: Place) -> None:
    """Warn of a current, a station or a resonator that does not fit the rest."""
    if machine.fill.current > _MOST_CURRENT:
        _warn(place.at("fill"), f"a current of {machine.fill.current:g} A is beyond any ring's", "300 mA")
    highest = max(station.voltage or 0 for station in machine.stations.values())
    for name, station in machine.stations.items():
        _warn_of_station(station, highest, place.at("stations", name))
    slowest = min((z.frequency for z in machine.impedances if isinstance(z, Resonator)), default=math.inf)
    if slowest < machine.ring.revolution_frequency / 10:
        text = f"a resonator at {slowest:g} Hz lies far below the revolution frequency"
        _warn(place.at("impedances"), text, "1.2 GHz")


def _warn_of_station(station: Station, highest: float, place: Place) -> None:
    if station.voltage and station.voltage < _LEAST_VOLTAGE * highest:
        text = f"{station.voltage:g} V is nothing beside another station's {highest:g} V"
        _warn(place.at("voltage"), text, "2 MV")
    if (station.sample_time or 0) > _LONGEST_SAMPLE:
        _warn(place.at("sample_time"), f"{station.sample_time:g} s is too long for an RF loop", "8 ns")
    if (bandwidth := getattr(station.generator, "bandwidth", None) or math.inf) < _LEAST_BANDWIDTH:
        _warn(place.at("generator", "bandwidth"), f"{bandwidth:g} Hz is too narrow for a generator", "2 MHz")


def _warn(place: Place, text: str, example: str) -> None:
    checks.warn(f'{place}: {text}. A bare number is in SI units; write a unit, as in "{example}".')
