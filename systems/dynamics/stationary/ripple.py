"""A station's signals along the turn: the periodic response of its loops to a beam that stays as it is.

The beam's part of the cavity voltage is known in closed form. Its means over the controller's samples enter
the linearised station as a disturbance, one revolution harmonic at a time. So the samples are those of
tracking.
"""

from typing import NamedTuple

import numpy as np

from ....blocks.cavity import held_weights
from ....blocks.core.arrays import Complex, Integers
from ....blocks.core.evaluation import direct_and_mirror
from ....blocks.core.netlist import Netlist
from ....blocks.core.realization import realize
from ...machine.machine import Machine
from ...machine.station.station import Station
from .loop_lines import sampled_for_tables

_SILENT = 1e-12
"""A harmonic below this share of the largest is rounding, as all but a few are in an even fill."""
_CHUNK = 1 << 16
"""Harmonics to evaluate at a time, which bounds the memory for any harmonic number."""


class Ripple(NamedTuple):
    """What a station's signals differ by from their means, over the even intervals of a turn.

    Parameters
    ----------
    voltage, generator_current
        In V and A, as means over each interval, shape (intervals,). An interval is a bucket, or a sample
        if that is shorter.
    step_inputs
        The first input of each of the netlist's step blocks, by the block's output node, shape (samples,).
    """

    voltage: Complex
    generator_current: Complex
    step_inputs: dict[int, Complex]


def ripple(machine: Machine, station: Station, form_factor: Complex) -> Ripple:
    """The ripple of a `station` of the `machine`, for bunches with this `form_factor`, shape (bunches,).

    Limits are taken as not reached. A turn that is no whole number of samples is taken as the nearest.
    """
    ring, station = machine.ring, sampled_for_tables(station, machine.ring)
    samples = _samples(machine, station)
    intervals = max(samples, ring.harmonic_number)
    voltage = np.zeros(intervals, complex)
    parts = beam_parts(machine, station, form_factor, intervals)
    for mode, part in zip(station.cavity_modes, parts, strict=True):
        voltage += mode.to_voltage * part
    if not station.has_feedback and not station.netlist.steps:
        return Ripple(voltage - voltage.mean(), np.zeros(intervals, complex), {})
    driven, generator_current, *step_inputs = responses(machine, station, form_factor)
    middles = (np.arange(intervals) + 0.5) * samples / intervals
    voltage += np.interp(middles, np.arange(samples) + 0.5, driven, period=samples)
    held = generator_current[middles.astype(int)]
    outputs = [step.output for step in station.netlist.steps]
    return Ripple(voltage - voltage.mean(), held - held.mean(), dict(zip(outputs, step_inputs, strict=True)))


def beam_parts(machine: Machine, station: Station, form_factor: Complex, count: int) -> list[Complex]:
    """The beam's part of each cavity mode, less its mean, over `count` even intervals of the turn."""
    ring, pulses = machine.ring, _pulses(machine, form_factor)
    turn = machine.fill.buckets, ring.harmonic_number, count, ring.revolution_period
    return [mode.from_beam * _interval_means(mode.pole, pulses, *turn) for mode in station.cavity_modes]


def linear_station(station: Station, beam_current: complex) -> tuple[Netlist, int]:
    """A copy of the linear netlist at this phasor in A, and the node of the generator's current in it."""
    sampled = station.sample_time is not None
    net = station.small_signal(sampled, beam_current, tables_as_inputs=True).copy()
    main = max(station.cavity_modes, key=lambda mode: abs(mode.residue / mode.pole))
    drive = net.node((main.element.source, 1 / main.from_beam))
    if sampled:
        net.wire(station.netlist.inputs["beam_current"], drive, -1)
    return net, station.netlist.outputs.get("generator_current", drive)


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


def responses(machine: Machine, station: Station, form_factor: Complex, node: int | None = None) -> Complex:
    """The generator's part of the voltage, its current and each step's input, shape (signals, samples).

    Each is less its mean. The signal at a `node` of the station's netlist may take the current's place.
    """
    sampled, modes, samples = (
        station.sample_time is not None,
        station.cavity_modes,
        _samples(machine, station),
    )
    turn, current = machine.ring.revolution_period, np.zeros(samples, complex)
    places = machine.fill.buckets * samples // machine.ring.harmonic_number
    np.add.at(current, places, _pulses(machine, form_factor) * samples / turn)
    net, generator_current = linear_station(station, complex(current.mean()))
    beam = station.netlist.inputs["beam_current"]
    # A sampled controller reads the means over the sample before.
    read = current, *beam_parts(machine, station, form_factor, samples)
    sources = [np.roll(signal, int(sampled)) for signal in read]
    targets = [beam, *(mode.element.output for mode in modes)]
    for step in station.netlist.steps:
        if (table := step.law.added_period()) is not None and samples % table.size == 0:
            sources.append(np.resize(table, samples))
            targets.append(step.output)
    inputs = [net.node() for _ in targets]
    for source, target in zip(inputs, targets, strict=True):
        net.wire(source, target)
    voltage = net.node((net.outputs["voltage"], 1))
    if not sampled:
        # The beam's part is given, so the beam must not drive the modes a second time.
        for mode, part in zip(modes, inputs[1:], strict=False):
            net.wire(inputs[0], mode.element.source, -mode.from_beam)
            net.wire(part, voltage, -mode.to_voltage)
    watched = [voltage, generator_current if node is None else node]
    watched += [step.sources[0] for step in station.netlist.steps]
    net.inputs = {str(k): node for k, node in enumerate(inputs)}
    net.outputs = {str(k): node for k, node in enumerate(watched)}

    spectra = np.fft.fft(sources).T
    sizes = abs(spectra)
    sounding = (sizes > _SILENT * sizes.max(axis=0)).any(axis=1)
    lines = np.flatnonzero(sounding | np.roll(sounding[::-1], 1))
    lines, response = lines[lines != 0], np.zeros((samples, len(watched)), complex)
    system = realize(net)
    for first in range(0, lines.size, _CHUNK):
        some = lines[first : first + _CHUNK]
        signed = np.where(2 * some < samples, some, some - samples)
        direct, mirror = direct_and_mirror(system, 2j * np.pi / turn * signed)
        response[some] = np.einsum("loi,li->lo", direct, spectra[some])
        response[some] += np.einsum("loi,li->lo", mirror, spectra[-some].conj())
    return np.fft.ifft(response, axis=0).T
