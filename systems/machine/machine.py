"""A ring with its fill, stations and impedances; its main RF, and the times by which rates are judged."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn, Protocol, TypeVar, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...blocks import Block, Resonator
from ...blocks.core import checks
from ...blocks.core.block import single_ported
from ...blocks.core.sampling import with_holds
from ..diagram.diagram import Diagram
from ..display.tables import Table, Tabulated, side_by_side
from .ring import Fill, Ring
from .station.changes import with_carrier
from .station.station import Station
from .summary import ring_rows, station_tables

_CARRIER_TOLERANCE = 2e-3
"""A frequency rounded to three digits, such as 500 MHz for 499.654 MHz, is within this share."""
Value = TypeVar("Value")
UNDAMPED_PERIODS = 100
"""Synchrotron periods. They stand for three damping times where there is no damping: a spread of a few
percent in frequency takes a few tens of periods to damp a kick."""


class StationColumns(dict[str, Value]):
    """A dict by station. If its values show themselves as tables, it shows them side by side."""

    def _table(self) -> Table | None:
        tables = {name: value.table() for name, value in self.items() if isinstance(value, Tabulated)}
        return side_by_side("By station", tables) if tables and len(tables) == len(self) else None

    def __repr__(self) -> str:
        return table.text() if (table := self._table()) else super().__repr__()

    def _repr_html_(self) -> str | None:
        return table.html() if (table := self._table()) else None


class ByStation(StationColumns[Value]):
    """A dict that cannot be changed, and in which the order counts, as results and checkpoints keep it."""

    def __missing__(self, name: str) -> NoReturn:
        raise KeyError(f"There is no station {name!r}. {checks.suggestion(name, self)}")

    def __eq__(self, other: object) -> bool:
        if isinstance(other, ByStation) and list(self) != list(other):
            return False
        return super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return hash(tuple(self.items()))

    def __reduce__(self) -> tuple[type, tuple[dict[str, Value]]]:
        return ByStation, (dict(self),)

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError(
            "A machine and its results cannot be changed in place. For other stations, use with_parameters, "
            "or dataclasses.replace(machine, stations=[...])."
        )

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse  # pyright: ignore


@runtime_checkable
class Impedance(Protocol):
    """What a `Resonator` and the tables offer. Any other object with these methods acts within a bunch.

    If its wake reaches later bunches, that is among the `wake_limits`.
    """

    def impedance(self, frequency: ArrayLike) -> NDArray[np.complex128]:
        """Z in ohm at absolute frequencies in Hz, of either sign."""
        ...

    def binned_wake(self, step: float, count: int) -> NDArray[np.float64]:
        """The wake in V/C at the lags -count..count times `step`, averaged over a triangle two steps wide."""
        ...


@dataclass(frozen=True, init=False, repr=False)
class Machine(Tabulated):
    """Everything that the beam's motion depends on. It is a frozen value.

    Parameters
    ----------
    ring
        The `Ring`.
    fill
        The `Fill`, with a current for each of the ring's buckets.
    stations
        The `Station`s, kept by name. Their order is that of all results, so machines that differ in it are
        not equal. A carrier within 0.2% of a harmonic of the RF frequency is taken as that harmonic.
    impedances
        Any number of `Resonator`s, `WakeTable`s and `ImpedanceTable`s.
    feedback
        A bunch-by-bunch feedback: a block, run once a turn for each bunch, from its centroid's distance in s
        from the equilibrium to the energy kick in V that it gets at the same passage.

    Raises
    ------
    ValueError
        If a carrier is no harmonic, or the stations cannot make up the energy loss.
    """

    ring: Ring
    fill: Fill
    stations: ByStation[Station]
    impedances: tuple[Impedance, ...]
    feedback: Block | None

    def __init__(
        self,
        ring: Ring,
        fill: Fill,
        stations: Iterable[Station] | Mapping[str, Station],
        impedances: Iterable[Impedance] = (),
        feedback: Block | complex | None = None,
    ) -> None:
        _require("ring", ring, Ring)
        _require("fill", fill, Fill)
        if fill.currents.size != ring.harmonic_number:
            raise ValueError(
                f"Machine: the fill has {fill.currents.size} buckets and the ring {ring.harmonic_number}. "
                "Give a current for every bucket, zero for the empty ones."
            )
        named: dict[str, Station] = {}
        for station in _listed(stations):
            _require("each of stations", station, Station)
            if station.name in named:
                raise ValueError(f"Machine: two stations are named {station.name!r}. Rename one.")
            named[station.name] = _on_harmonic(station, ring)
        impedances = tuple(_listed(impedances))
        for impedance in impedances:
            # A protocol is slow to check, which thousands of resonators would show.
            if not isinstance(impedance, Resonator):
                _require("each of impedances", impedance, Impedance, "Resonator, WakeTable or ImpedanceTable")
        _check_voltage(ring, list(named.values()))
        block = None if feedback is None else single_ported(feedback)
        _check_slow_blocks(ring, list(named.values()), block)
        self.__dict__.update(
            ring=ring, fill=fill, stations=ByStation(named), impedances=impedances, feedback=block
        )

    def harmonic(self, station: Station) -> int:
        """The carrier of `station` over the RF frequency."""
        checks.instance("Machine.harmonic", "station", station, Station, "Take one from machine.stations.")
        return round(station.carrier / self.ring.rf_frequency)

    def table(self) -> Table:
        """The ring and its fill. The machine shows itself as this, with its stations below."""
        others = {
            "impedances": len(self.impedances),
            "bunch-by-bunch feedback": "no" if self.feedback is None else "yes",
        }
        return Table("Ring and fill", (), list((ring_rows(self.ring, self.fill) | others).items()))

    def _tables(self) -> list[Table]:
        return [self.table(), *station_tables(self.stations)]

    @property
    def diagram(self) -> Diagram:
        """All stations, closed through the `Beam`."""
        # The one import against the direction of the folders: the beam's response needs its equilibrium.
        from ..dynamics.coherent.closed_loop import machine_diagram

        return machine_diagram(self)


def _listed(values: object) -> list[Any]:
    """What a user gave, of any type until it is checked, as a list."""
    if isinstance(values, Mapping):
        return list(values.values())
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]


def _require(name: str, value: object, kind: type, wanted: str | None = None) -> None:
    if not isinstance(value, kind):
        raise TypeError(
            f"Machine: {name} must be a {wanted or kind.__name__}, not {checks.described(value)}."
        )


def _on_harmonic(station: Station, ring: Ring) -> Station:
    exact = max(round(station.carrier / ring.rf_frequency), 1) * ring.rf_frequency
    if abs(station.carrier / exact - 1) > _CARRIER_TOLERANCE:
        raise ValueError(
            f"Station {station.name!r}: its frequency, {station.carrier:.7g} Hz, is no harmonic of the RF "
            f"frequency, {ring.rf_frequency:.7g} Hz. Give the carrier, {exact:.7g} Hz, and put the offset in "
            "detuning; or use a Resonator for a higher-order mode."
        )
    if station.carrier == exact:
        return station
    if station.cavity is None or station.custom is not None:
        return replace(station, frequency=exact)
    return with_carrier(station, exact)


def _check_slow_blocks(ring: Ring, stations: list[Station], feedback: Block | None) -> None:
    if feedback is not None and with_holds(feedback.netlist(), ring.revolution_period).has_holds:
        raise ValueError(
            "Machine: the bunch-by-bunch feedback runs once a turn, and cannot have a Decimated or another "
            "slower block. Sample its filter once a turn, with zeros between its taps."
        )
    for station in stations:
        # Alone, a station knows only its own carrier, and would count other samples than tracking does.
        is_harmonic = station.has_feedback and station.carrier > 1.5 * ring.rf_frequency
        if is_harmonic and not station.sample_time and any(d.every > 1 for d in station.netlist.domains):
            raise ValueError(
                f"Station {station.name!r} has a Decimated at a harmonic. Give it a sample_time."
            )


def _check_voltage(ring: Ring, stations: list[Station]) -> None:
    driven = [station for station in stations if station.kind != "passive"]
    if not driven:
        raise ValueError("Machine: no station has a voltage. Add an active or an ideal one.")
    times = np.linspace(0, 1 / ring.rf_frequency, 4096, endpoint=False)
    peak = np.max(sum((s.set_point * np.exp(2j * np.pi * s.carrier * times)).real for s in driven))
    if peak <= ring.loss_voltage:
        raise ValueError(
            f"Machine: the voltage of {', '.join(repr(s.name) for s in driven)} peaks at {peak:.4g} V, too "
            f"low to make up the energy_loss of {ring.energy_loss:.4g} eV a turn. Raise the voltage."
        )


def rf_voltages(machine: Machine) -> dict[float, float]:
    """The size in V of the summed set points at each carrier in Hz that has one."""
    sums: dict[float, complex] = {}
    for station in machine.stations.values():
        sums[station.carrier] = sums.get(station.carrier, 0) + station.set_point
    return {carrier: abs(voltage) for carrier, voltage in sums.items() if voltage}


def main_rf(machine: Machine) -> tuple[float, float]:
    """The carrier in Hz with the highest of the `rf_voltages`, and that voltage in V."""
    return max(rf_voltages(machine).items(), key=lambda item: item[1])


def bucket_frequency(machine: Machine) -> float:
    """ω_s in rad/s on the steepest slope of the main RF. It is a scale, which needs no equilibrium."""
    ring, (carrier, voltage) = machine.ring, main_rf(machine)
    response = abs(ring.energy_slip) / (ring.energy_voltage * ring.revolution_period)
    return math.sqrt(response * 2 * math.pi * carrier * voltage)


def time_scale(machine: Machine) -> float:
    """The radiation damping time in s, or a third of `UNDAMPED_PERIODS` if the ring has none."""
    if machine.ring.is_damped:
        return machine.ring.damping_time
    return UNDAMPED_PERIODS / 3 * 2 * math.pi / bucket_frequency(machine)
