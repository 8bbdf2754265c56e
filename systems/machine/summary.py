"""A ring, a fill and a machine's stations as the rows of a table."""

from collections.abc import Mapping

from ..display.tables import Table, quantity
from .particle import Particle, name_of
from .ring import Fill, Ring
from .station.station import Station

_STATION_COLUMNS = ("kind", "carrier", "voltage", "phase", "shunt impedance", "loaded Q", "detuning")
_FEEDBACK = ("controller", "diagram", "tuner", "damper")


def ring_rows(ring: Ring, fill: Fill) -> dict[str, str]:
    """The numbers of a ring and its beam."""
    rows = {"energy": quantity(ring.energy, "eV")}
    if isinstance(particle := ring.particle, Particle):
        rows["particle"] = name_of(particle) or f"{quantity(particle.mass, 'eV', 6)}, {particle.charge:g} e"
        side = "above" if ring.slip_factor > 0 else "below"
        rows["slip factor"] = f"{ring.slip_factor:.4g}, {side} transition"
    if ring.bunch_exponent is not None:
        rows["bunch"] = f"binomial of exponent {ring.bunch_exponent:g}, rms ΔE/E {ring.energy_spread:.3g}"
    return rows | {
        "RF frequency": quantity(ring.rf_frequency, "Hz", 7),
        "revolution frequency": quantity(ring.revolution_frequency, "Hz"),
        "energy loss in a turn": quantity(ring.energy_loss, "eV"),
        "radiation damping time": quantity(ring.damping_time, "s") if ring.is_damped else "none",
        "current": quantity(fill.current, "A"),
        "bunches": f"{fill.bunches} in {ring.harmonic_number} buckets{'' if fill.is_uniform else ', uneven'}",
    }


def station_tables(stations: Mapping[str, Station]) -> list[Table]:
    """A row for each station, and one for each part of its feedback."""
    facts = {name: {row[0]: row[1] for row in station.table().rows} for name, station in stations.items()}
    rows = [(name, *(own.get(column, "") for column in _STATION_COLUMNS)) for name, own in facts.items()]
    loops = [(name, part, own[part]) for name, own in facts.items() for part in _FEEDBACK if part in own]
    return [
        Table("Stations", ("station", *_STATION_COLUMNS), rows),
        *[Table("Feedback", (), loops)] * bool(loops),
    ]
