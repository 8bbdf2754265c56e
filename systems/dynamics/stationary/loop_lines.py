"""What a station's loops and feed-forward tables add to its voltage, line by line, for a periodic beam.

The beam repeats every `period` buckets, so its lines lie at multiples of f_rf / period. The bunches sample
the voltage once a bucket, which folds all lines onto the `period` bins of a discrete Fourier transform.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ....blocks.core import checks
from ....blocks.core.arrays import Complex, Integers
from ...machine.beam_impedance import BeamImpedance
from ...machine.ring import Ring
from ...machine.station.station import Station

_LEAST_LINES, _LEAST_FOLDS = 256, 2
"""The lines on either side of the carrier: this many, and out to this many RF frequencies. What the loops
change falls as 1/f² or faster, so the rest adds under 1% of what a loop does within a single bucket."""
_SAMPLE_RATES = 16
"""What a sampled loop changes falls as 1/f⁴ beyond its sample rate, so lines farther out add under 1e-4."""
_MOST_ALIASED, _IMAGES = 256, 32
"""With more samples a turn, aliasing is under 0.1% of a transient. Its sum over images converges as 1/k."""
_CHUNK = 1 << 16
"""Lines to evaluate at a time, which bounds the memory for any harmonic number."""


def loop_correction(
    station: Station,
    ring: Ring,
    period: int,
    beam_current: complex,
    lags: Integers,
    steady: Sequence[complex],
) -> Complex:
    """What closing the loops adds to the voltage, `lags` buckets after a current of 1 A in one bucket.

    That current repeats every `period` buckets. At the carrier the bias acts too, and leaves the direct and
    the mirror impedance `steady`, in ohm. Nonlinear blocks are linearised at the phasor `beam_current` in A.

    Returns
    -------
    ndarray, shape (2, *lags.shape)
        The direct and the mirror part, in ohm.
    """
    station = sampled_for_tables(station, ring)
    impedance = BeamImpedance(station, beam_current)
    at_carrier = np.array([steady[0] - impedance.open_loop(0), steady[1]])
    if not station.has_feedback:
        return np.multiply.outer(at_carrier / period, np.ones(lags.shape))
    spectrum, reach = np.zeros((2, period), complex), _reach(period)
    if station.sample_time is not None:
        lines_to_a_sample_rate = period / (ring.rf_frequency * station.sample_time)
        reach = min(reach, max(math.ceil(_SAMPLE_RATES * lines_to_a_sample_rate), _CHUNK // 2))
    for first in range(-reach, reach, _CHUNK):
        lines = np.arange(first, min(first + _CHUNK, reach))
        s = 2j * np.pi * ring.rf_frequency / period * lines
        direct, mirror = impedance(s)
        change = np.array([direct - impedance.open_loop(s), mirror])
        change[:, lines == 0] = at_carrier[:, None]
        for total, part in zip(spectrum, change, strict=True):
            np.add.at(total, lines % period, part)
    return np.fft.ifft(spectrum)[:, lags % period]


def sampled_for_tables(station: Station, ring: Ring) -> Station:
    """A station with tables but no sample time, as tracking runs it: its tables fit it sample for sample."""
    if station.sample_time is None and (station.drive_table or station.set_point_table):
        return replace(station, sample_time=1 / ring.rf_frequency)
    return station


def table_period(station: Station, ring: Ring) -> int:
    """The number of buckets after which the station's feed-forward tables repeat."""
    period = 1
    for step in station.netlist.steps:
        if (table := step.law.added_period()) is None or (table == table[0]).all():
            continue
        if (repeats := _repeats(table.size, station, ring)) is None:
            checks.warn(
                f"Station {station.name!r}: a feed-forward table of {table.size} samples does not repeat "
                "every turn, so the equilibrium takes only its mean. Give it a length that divides the turn."
            )
        else:
            period = math.lcm(period, ring.harmonic_number // math.gcd(ring.harmonic_number, repeats))
    return period


def table_voltage(
    station: Station, ring: Ring, period: int, beam_current: complex, buckets: Integers
) -> Complex:
    """The phasor in V that the feed-forward tables add as each of `buckets` passes, with the loops closed.

    Their means are left out, as the station's steady state has them.
    The other arguments are those of `loop_correction`.
    """
    voltage = np.zeros(buckets.size, complex)
    tables = {str(step.output): step.law.added_period() for step in station.netlist.steps}
    for name, table in tables.items():
        if table is None or (table == table[0]).all() or not (repeats := _repeats(table.size, station, ring)):
            continue
        lines = np.arange(-_reach(period), _reach(period))
        harmonic, rest = np.divmod(lines * (ring.harmonic_number // period), repeats)
        driven = (rest == 0) & (lines != 0)
        sampled = replace(station, sample_time=station.sample_time or 1 / ring.rf_frequency)
        s = 2j * np.pi * ring.rf_frequency / period * lines[driven]
        direct, mirror = BeamImpedance(sampled, beam_current).from_table(name, np.asarray(s, complex))
        spectrum, harmonic = np.fft.fft(table) / table.size, harmonic[driven]
        added = np.zeros(lines.size, complex)
        added[driven] = direct * spectrum[harmonic % table.size]
        added[driven] += mirror * spectrum[-harmonic % table.size].conj()
        voltage += period * np.fft.ifft(added.reshape(-1, period).sum(axis=0))[buckets]
    return voltage


def driven_at_bunches(station: Station, ring: Ring, means: Complex, buckets: Integers) -> Complex:
    """A voltage in V that the generator drives, as each of `buckets` passes, from its samples' `means`."""
    size, turn = ring.harmonic_number, ring.revolution_period
    lines, spectrum = np.arange(-_reach(size), _reach(size)), np.fft.fft(means, norm="forward")
    s, time = np.asarray(2j * np.pi / turn * lines, complex), turn / means.size
    # A held drive has images beyond the sample rate. A station without samples has none.
    weights = BeamImpedance(station).weight(s) if station.sample_time else 2 * abs(lines) < means.size
    voltage = spectrum[lines % means.size] * weights * np.exp(-s * time / 2)
    return np.fft.ifft(voltage.reshape(-1, size).sum(axis=0), norm="forward")[buckets]


def whole_samples(station: Station, ring: Ring) -> int | None:
    """The number of the station's samples in a turn, if it has a sample time and that number is whole."""
    return None if station.sample_time is None else _repeats(1, station, ring)


def aliased_at_bunches(station: Station, ring: Ring, currents: Complex, buckets: Integers) -> Complex:
    """The voltage in V that a sampled loop drives at one line for its reading at another, at `buckets`.

    `loop_correction` has each line by itself. `currents` are the bunches' phasors in A, which add up to I_b.
    """
    size, samples = ring.harmonic_number, whole_samples(station, ring)
    if samples is None or samples > _MOST_ALIASED or not station.has_feedback:
        return np.zeros(buckets.size, complex)
    by_bucket, impedance = np.zeros(size, complex), BeamImpedance(station, complex(currents.sum()))
    by_bucket[buckets] = currents
    lines = np.arange(-_IMAGES * samples, _IMAGES * samples + 1)
    s, sampled = np.asarray(2j * np.pi * ring.revolution_frequency * lines, complex), lines % samples
    weights, half_sample = impedance.weight(s), np.exp(1j * np.pi * lines / samples)
    read, total = weights * half_sample * np.fft.fft(by_bucket)[lines % size], np.zeros(samples, complex)
    np.add.at(total, sampled, read)
    others, voltage = total[sampled] - read, np.zeros(size, complex)
    direct, mirror = (np.append(0, part)[sampled] for part in impedance.sampled_change(s[1:samples]))
    np.add.at(voltage, lines % size, weights / half_sample * (direct * others + mirror * others[::-1].conj()))
    return np.fft.ifft(voltage, norm="forward")[buckets]


def _repeats(samples: int, station: Station, ring: Ring) -> int | None:
    """How often a table is played in a turn, if that is a whole number."""
    count = ring.revolution_period / (samples * (station.sample_time or 1 / ring.rf_frequency))
    return round(count) if abs(count - round(count)) < 1e-6 * count else None


def _reach(period: int) -> int:
    """The lines on either side of the carrier, a whole number of times `period`."""
    return period * max(_LEAST_FOLDS, math.ceil(_LEAST_LINES / period))
