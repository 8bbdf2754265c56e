"""From the current that a generator is to give, to the two tables that make its station give it."""

from dataclasses import replace

import numpy as np

from ....blocks import GainCurve
from ....blocks.core.arrays import Complex
from ....blocks.core.evaluation import direct_and_mirror
from ....blocks.core.realization import realize
from ...dynamics.stationary.equilibrium import Equilibrium
from ...dynamics.stationary.ripple import beam_parts, linear_station, responses
from ...machine.beam_impedance import BeamImpedance
from ...machine.machine import Machine
from ...machine.station.station import Station
from .period import Period
from .transient import Loading

_UNREACHED = 1e-4
"""A harmonic that the drive reaches this much less than the others, as at a filter's zero, is left alone."""
_ROUNDING = 1e-12
"""Of the voltage. A table that is smaller is left out."""


def with_tables(machine: Machine, period: Period, beam: Loading) -> Station:
    """The station of `period`, with the tables that give this `beam` and its demand.

    The set point follows the voltage that the controller will read, so the loop has no error to act on, and
    the tables hold for any gain. The drive supplies whatever else the generator needs.
    """
    station = replace(period.station, sample_time=period.sample_time, drive_table=(0,))
    if station.controller is not None or (station.custom and "set_point" in station.custom.inputs):
        station = replace(station, set_point_table=_read_voltage(machine, period, station, beam))
    lacking = np.fft.fft(beam.demand - demand_of(machine, period, station, beam.form_factor))
    direct, mirror = _from_drive(period, station, beam.form_factor)
    # The mirror part ties each harmonic to the opposite one.
    opposite = -np.arange(1, period.samples)
    pairs = np.array([[direct, mirror], [mirror[::-1].conj(), direct[::-1].conj()]]).transpose(2, 0, 1)
    left, sizes, right = np.linalg.svd(pairs)
    inverse = sizes / np.maximum(sizes, _UNREACHED * sizes.max(initial=0)) ** 2
    wanted = np.column_stack([lacking[1:], lacking[opposite].conj()])
    lines = np.einsum("lk,lk,ljk,lj->l", right[:, :, 0].conj(), inverse, left.conj(), wanted)
    tables = {"set_point_table": station.set_point_table, "drive_table": np.fft.ifft(np.append(0, lines))}
    least = _ROUNDING * abs(station.set_point)
    kept = {name: t for name, t in tables.items() if t is not None and np.abs(t).max() > least}
    return replace(period.station, **kept)


def predistorted(state: Equilibrium, period: Period, curve: GainCurve) -> Complex | None:
    """The drive table with which a generator with this `curve` gives what the linear one does in `state`."""
    name = period.station.name
    station = replace(state.machine.stations[name], sample_time=period.sample_time)
    if station.drive_table is None:
        return None
    generator = station.parts.generators[0]
    node, load = generator.nodes["drive"], generator.block.load
    net = linear_station(state.machine, station, factors := state.form_factor[name])
    drive = responses(state.machine, station, net, factors, [node])[0, : period.samples]
    drive += station.operating_state(state.stations[name].beam_current).nodes[node]
    # The search keeps the peak within the limit only to its own tolerance.
    needed = curve.drive_for(np.minimum(abs(drive) / load, curve.largest_output()))
    turn = np.angle(drive) - np.angle(curve.at(needed))
    table = np.add(station.drive_table, needed * load * np.exp(1j * turn) - drive)
    return table - table.mean()


def demand_of(machine: Machine, period: Period, station: Station, form_factor: Complex) -> Complex:
    """What `station` asks of its generator in each sample of the period, in A, with these form factors."""
    station = replace(station, sample_time=period.sample_time)
    nodes, gains = zip(*period.demand_terms(station), strict=True)
    factors = np.resize(form_factor, machine.fill.bunches)
    ripple = np.dot(
        gains, responses(machine, station, linear_station(machine, station, factors), factors, nodes)
    )
    return ripple[: period.samples] + period.mean_demand(form_factor)


def _read_voltage(machine: Machine, period: Period, station: Station, beam: Loading) -> Complex:
    """The voltage's ripple in V as the controller reads it: its mean over the sample before."""
    factors, time = np.resize(beam.form_factor, machine.fill.bunches), period.sample_time
    induced = beam_parts(machine, station, factors, round(machine.ring.revolution_period / time)).sum(axis=0)
    s = np.asarray(2j * np.pi * np.fft.fftfreq(period.samples, time), complex)
    driven = (
        BeamImpedance(station).held_to_mean(s, time, period.split) * period.passed * np.fft.fft(beam.demand)
    )
    voltage = induced[: period.samples] + np.fft.ifft(driven)
    return np.roll(voltage - voltage.mean(), 1)


def _from_drive(period: Period, station: Station, form_factor: Complex) -> tuple[Complex, Complex]:
    """The direct and the mirror response of the demand to the drive table, at all harmonics but 0."""
    net = station.small_signal(True, complex(-2 * period.current * period.shares @ form_factor)).copy()
    net.wire(source := net.node(), station.netlist.signals["drive_table"])
    system = realize(net.between(source, net.node(*period.demand_terms(station))))
    s = 2j * np.pi * np.fft.fftfreq(period.samples, period.sample_time)[1:]
    direct, mirror = direct_and_mirror(system, s)
    return direct[:, 0, 0], mirror[:, 0, 0]
