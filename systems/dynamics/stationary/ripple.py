"""A station's signals along the turn: the periodic response of its loops to a beam that stays as it is.

The beam's part of the cavity voltage is known in closed form. Its means over the controller's samples enter
the linearised station as a disturbance, one revolution harmonic at a time. So the samples are those of
tracking. What nonlinear blocks add to that comes from `nonlinear`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....blocks.cavity import held_weights
from ....blocks.core.arrays import Complex, Integers
from ....blocks.core.evaluation import direct_and_mirror
from ....blocks.core.netlist import Netlist
from ....blocks.core.realization import realize
from ....blocks.core.steady import Tangent
from ...machine.machine import Machine
from ...machine.station.station import Station
from .loop_lines import aliased_at_bunches, driven_at_bunches, sampled_for_tables
from .nonlinear import by_block, curved_blocks, remainder_response, solve_remainders
from .passages import beam_period

_SILENT = 1e-12
"""A harmonic below this share of the largest is rounding, as all but a few are in an even fill."""
_FAINT = 1e-5
"""Of the voltage. Aliasing below this is left out, which spares the equilibrium further rounds."""
_CHUNK = 1 << 16
"""Harmonics to evaluate at a time, which bounds the memory for any harmonic number."""


class Excursion(NamedTuple):
    """How far the inputs of a nonlinear block are off the constant state, by (input, sample) over a turn.

    `real` is the periodic state of the station as it is, and `linear` that of its tangents.
    """

    tangent: Tangent
    real: Complex
    linear: Complex


class Ripple(NamedTuple):
    """What a station's signals differ by from its constant state, over the even intervals of a turn.

    Parameters
    ----------
    voltages, currents
        Each cavity's voltage in V and its generator's current in A, as means over each interval, shape
        (cavities, intervals). An interval is a bucket, or a sample if that is shorter. Only nonlinear blocks
        give them a mean.
    excursions
        One for each step function.
    added
        The voltage in V that a linear, time-invariant station lacks as each bunch passes, shape (bunches,).
        It comes from the remainders of nonlinear blocks, and from a sampler's aliasing.
    is_periodic
        False if no periodic state of the nonlinear blocks was found, so that their tangents stand in.
    """

    voltages: Complex
    currents: Complex
    excursions: list[Excursion]
    added: Complex
    is_periodic: bool = True


def ripple(machine: Machine, station: Station, form_factor: Complex, exact: bool) -> Ripple:
    """The ripple of a `station` of the `machine`, for bunches with this `form_factor`, shape (bunches,).

    Hard limits are taken as not reached. A turn that is no whole number of samples is taken as the nearest.
    If `exact`, it may raise NoPeriodicState. If not, the tangents stand in, and nothing is `added`.
    """
    ring, station = machine.ring, sampled_for_tables(station, machine.ring)
    samples, added = _samples(machine, station), np.zeros(machine.fill.bunches, complex)
    intervals = max(samples, ring.harmonic_number)
    voltages = beam_parts(machine, station, form_factor, intervals)
    if not station.has_feedback and not station.netlist.steps:
        return Ripple(voltages, np.zeros_like(voltages), [], added)
    net, count = linear_station(machine, station, form_factor), len(voltages)
    watched = [*station.parts.voltages, *station.parts.currents]
    watched += [node for tangent in net.tangents for node in tangent.inputs]
    linear = responses(machine, station, net, form_factor, watched)
    is_curved, extra = bool(curved_blocks(net)), np.zeros_like(linear)
    if is_curved and exact:
        extra = _of_remainders(machine, station, net, dict(zip(watched, linear, strict=True)), watched)
    # A sampled controller reads the means over the sample before.
    driven, by_remainders = (
        np.roll(part[:count], -(station.sample_time is not None), axis=1) for part in (linear, extra)
    )
    driven -= beam_parts(machine, station, form_factor, samples)
    middles = (np.arange(intervals) + 0.5) * samples / intervals

    def by_interval(of_linear: Complex, of_remainders: Complex) -> Complex:
        return of_linear - of_linear.mean(axis=1, keepdims=True) + of_remainders

    smooth = [
        [np.interp(middles, np.arange(samples) + 0.5, row, period=samples) for row in part]
        for part in (driven, by_remainders)
    ]
    voltages = by_interval(voltages + smooth[0], np.array(smooth[1]))
    currents = by_interval(*(part[count : 2 * count, middles.astype(int)] for part in (linear, extra)))
    inputs = (by_block(net.tangents, part[2 * count :]) for part in (linear + extra, linear))
    aliased = aliased_at_bunches(
        station, ring, _pulses(machine, form_factor) / ring.revolution_period, machine.fill.buckets
    )
    if exact and abs(aliased).max() > _FAINT * abs(station.set_point):
        added += aliased
    if by_remainders.any():
        added += driven_at_bunches(station, ring, by_remainders.sum(axis=0), machine.fill.buckets)
    return Ripple(
        voltages, currents, list(map(Excursion, net.tangents, *inputs)), added, exact or not is_curved
    )


def linear_station(machine: Machine, station: Station, form_factor: Complex) -> Netlist:
    """The `station` of the `machine`, linearised at the mean current of bunches with this `form_factor`."""
    current = complex(_pulses(machine, form_factor).sum()) / machine.ring.revolution_period
    return station.small_signal(station.sample_time is not None, current)


def repeats_in_a_turn(machine: Machine, samples: int) -> int:
    """How often the ripple of a station with so many `samples` in a turn repeats in it."""
    return math.gcd(samples, machine.ring.harmonic_number // beam_period(machine))


def _of_remainders(
    machine: Machine, station: Station, net: Netlist, linear: dict[int, Complex], nodes: Sequence[int]
) -> Complex:
    """What the nonlinear blocks add to the `linear` signals, by (one of the `nodes`, sample).

    The first nodes are the cavities' voltages.
    """
    samples, turn = _samples(machine, station), machine.ring.revolution_period
    blocks, repeats = curved_blocks(net), repeats_in_a_turn(machine, samples)
    inputs = [node for block in blocks for node in block.inputs]
    ripples = np.array([linear[node][: samples // repeats] for node in inputs])
    values = np.vstack([b.values(u) for b, u in zip(blocks, by_block(blocks, ripples), strict=True)])
    response = remainder_response(net, blocks, [*inputs, *nodes], samples // repeats, turn / repeats)
    to_voltage = response.only(slice(len(inputs), len(inputs) + len(station.cavity_modes)))
    reach = (abs(to_voltage.direct) + abs(to_voltage.mirror)).max(axis=(0, 1))
    voltage = (
        abs(station.set_point) or abs(np.array([linear[node] for node in station.parts.voltages])).max() or 1
    )
    # A block that reaches the voltage only through another's changing slope must still be solved for.
    sizes = abs(values).max(axis=1, initial=1)
    weights = np.where(reach * sizes > _SILENT**2 * voltage, reach / voltage, 1e-3 / sizes)
    remainders = solve_remainders(blocks, ripples, response.only(slice(len(inputs))), weights)
    return np.tile(response.only(slice(len(inputs), None))(remainders), repeats)


def beam_parts(machine: Machine, station: Station, form_factor: Complex, count: int) -> Complex:
    """The beam's part of each cavity's voltage in V, less its mean, in `count` intervals of the turn."""
    ring, pulses = machine.ring, _pulses(machine, form_factor)
    turn = machine.fill.buckets, ring.harmonic_number, count, ring.revolution_period
    parts = [mode.residue * _interval_means(mode.pole, pulses, *turn) for mode in station.cavity_modes]
    return np.array(parts, complex).reshape(-1, count)


def _samples(machine: Machine, station: Station) -> int:
    ring, time = machine.ring, station.sample_time
    return ring.harmonic_number if time is None else max(round(ring.revolution_period / time), 1)


def _pulses(machine: Machine, form_factor: Complex) -> Complex:
    """Each bunch is a pulse of the current phasor, of the area -2 q F."""
    return -2 * machine.ring.revolution_period * machine.fill.bunch_currents * form_factor


def _interval_means(
    pole: complex, pulses: Complex, filled: Integers, buckets: int, count: int, turn: float
) -> Complex:
    """The means over `count` even intervals of the periodic x of dx/dt = pole x + pulses, less their mean."""
    length = turn / count
    interval, passed = np.divmod(filled * count, buckets)
    growth = np.expm1(pole * length * (1 - passed / buckets))
    at_end, within = np.zeros((2, count), complex)
    np.add.at(at_end, interval, pulses * (1 + growth))
    np.add.at(within, interval, pulses * growth / (pole * length))
    advance = 2j * np.pi * np.fft.fftfreq(count)
    at_start = np.fft.fft(at_end) * np.exp(-advance) / -np.expm1(pole * length - advance)
    at_start[0] = 0
    return held_weights(pole, length)[1] * np.fft.ifft(at_start) + within - within.mean()


def responses(
    machine: Machine, station: Station, net: Netlist, form_factor: Complex, nodes: Sequence[int]
) -> Complex:
    """The signals at the `nodes` of `net`, the `linear_station`, less their means; shape (nodes, samples)."""
    sampled, modes = station.sample_time is not None, station.cavity_modes
    turn, samples = machine.ring.revolution_period, _samples(machine, station)
    current, places = (
        np.zeros(samples, complex),
        machine.fill.buckets * samples // machine.ring.harmonic_number,
    )
    np.add.at(current, places, _pulses(machine, form_factor) * samples / turn)
    beam = station.netlist.inputs["beam_current"]
    parts = beam_parts(machine, station, form_factor, samples)
    read = current, *(part / mode.to_voltage for part, mode in zip(parts, modes, strict=True))
    sources = [np.roll(signal, int(sampled)) for signal in read]
    targets = [beam, *(mode.element.output for mode in modes)]
    for step in station.netlist.steps:
        if (table := step.law.added_period()) is not None and samples % table.size == 0:
            sources.append(np.resize(table, samples))
            targets.append(step.output)
    net = net.with_ports(targets, nodes)
    if not sampled:
        # The beam's part is given, so the beam must not drive the cavities a second time.
        for mode in modes:
            net.wire(net.inputs["0"], mode.element.source, -mode.from_beam)

    spectra = np.fft.fft(sources).T
    sizes = abs(spectra)
    sounding = (sizes > _SILENT * sizes.max(axis=0)).any(axis=1)
    lines = np.flatnonzero(sounding | np.roll(sounding[::-1], 1))
    lines, response = lines[lines != 0], np.zeros((samples, len(nodes)), complex)
    system = realize(net)
    for first in range(0, lines.size, _CHUNK):
        some = lines[first : first + _CHUNK]
        signed = np.where(2 * some < samples, some, some - samples)
        direct, mirror = direct_and_mirror(system, 2j * np.pi / turn * signed)
        response[some] = np.einsum("loi,li->lo", direct, spectra[some])
        response[some] += np.einsum("loi,li->lo", mirror, spectra[-some].conj())
    return np.fft.ifft(response, axis=0).T
