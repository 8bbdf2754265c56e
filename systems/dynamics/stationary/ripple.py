"""A station's signals along the turn: the periodic response of its loops to a beam that stays as it is.

The beam's part of the cavity voltage is known in closed form. Its means over the controller's samples enter
the linearised station as a disturbance, one revolution harmonic at a time. So the samples are those of
tracking.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....blocks.cavity import held_weights
from ....blocks.core.arrays import Complex, Integers
from ....blocks.core.evaluation import direct_and_mirror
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
    voltages, currents
        Each cavity's voltage in V and its generator's current in A, as means over each interval, shape
        (cavities, intervals). An interval is a bucket, or a sample if that is shorter.
    step_inputs
        The first input of each of the netlist's step blocks, by the block's output node, shape (samples,).
    """

    voltages: Complex
    currents: Complex
    step_inputs: dict[int, Complex]


def ripple(machine: Machine, station: Station, form_factor: Complex) -> Ripple:
    """The ripple of a `station` of the `machine`, for bunches with this `form_factor`, shape (bunches,).

    Limits are taken as not reached. A turn that is no whole number of samples is taken as the nearest.
    """
    ring, station = machine.ring, sampled_for_tables(station, machine.ring)
    samples = _samples(machine, station)
    intervals = max(samples, ring.harmonic_number)
    voltages = beam_parts(machine, station, form_factor, intervals)
    if not station.has_feedback and not station.netlist.steps:
        return Ripple(voltages, np.zeros_like(voltages), {})
    steps, count = station.netlist.steps, len(voltages)
    watched = [*station.parts.voltages, *station.parts.currents, *(step.sources[0] for step in steps)]
    read, currents, step_inputs = np.split(
        responses(machine, station, form_factor, watched), [count, 2 * count]
    )
    # A sampled controller reads the means over the sample before.
    driven = np.roll(read, -(station.sample_time is not None), axis=1) - beam_parts(
        machine, station, form_factor, samples
    )
    middles = (np.arange(intervals) + 0.5) * samples / intervals
    voltages += [np.interp(middles, np.arange(samples) + 0.5, part, period=samples) for part in driven]
    voltages, held = (
        part - part.mean(axis=1, keepdims=True) for part in (voltages, currents[:, middles.astype(int)])
    )
    return Ripple(
        voltages, held, {step.output: signal for step, signal in zip(steps, step_inputs, strict=True)}
    )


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


def responses(machine: Machine, station: Station, form_factor: Complex, nodes: Sequence[int]) -> Complex:
    """The signals at these `nodes` of the station's netlist, less their means, shape (nodes, samples)."""
    sampled, modes, samples = (
        station.sample_time is not None,
        station.cavity_modes,
        _samples(machine, station),
    )
    turn, current = machine.ring.revolution_period, np.zeros(samples, complex)
    places = machine.fill.buckets * samples // machine.ring.harmonic_number
    np.add.at(current, places, _pulses(machine, form_factor) * samples / turn)
    net = station.small_signal(sampled, complex(current.mean())).copy()
    beam = station.netlist.inputs["beam_current"]
    parts = beam_parts(machine, station, form_factor, samples)
    read = current, *(part / mode.to_voltage for part, mode in zip(parts, modes, strict=True))
    sources = [np.roll(signal, int(sampled)) for signal in read]
    targets = [beam, *(mode.element.output for mode in modes)]
    for step in station.netlist.steps:
        if (table := step.law.added_period()) is not None and samples % table.size == 0:
            sources.append(np.resize(table, samples))
            targets.append(step.output)
    inputs = [net.node() for _ in targets]
    for source, target in zip(inputs, targets, strict=True):
        net.wire(source, target)
    if not sampled:
        # The beam's part is given, so the beam must not drive the cavities a second time.
        for mode in modes:
            net.wire(inputs[0], mode.element.source, -mode.from_beam)
    net.inputs = {str(k): node for k, node in enumerate(inputs)}
    net.outputs = {str(k): node for k, node in enumerate(nodes)}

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
