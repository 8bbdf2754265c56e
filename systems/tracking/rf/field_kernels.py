"""The serial part of a turn: resonant modes and stations step from bunch to bunch and sample to sample.

A cavity mode's voltage is the sum of two parts. The beam's part is a free oscillation with a jump at each
bunch, which is exact wherever the bunches fall among the samples. The generator's part is a state of the
station's compiled diagram, whose drive is held over each sample.

Given the bunches' sources, waves and stations do not depend on each other. So each runs through all the turns
up to the particles' next move in one call. Indices are unsigned where numba would otherwise test their sign.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....blocks.core.arrays import Complex, Integers, Real
from ...simulation.compiling import kernel, part
from ...simulation.internals.calls import call_diagram
from ...simulation.internals.lanes import multiply_add, plus, scaled_add
from ...simulation.program import ProgramArrays
from ..exchange import Forces, Passages, Sources


class Waves(NamedTuple):
    """The beam's part of every wave.

    Parameters
    ----------
    jump : shape (waves,)
        What a bunch adds, in V for each C of its spectrum.
    decay : shape (waves, bunches)
        exp(pole t) over the time t from a bunch to the next.
    steady : shape (waves,)
        The phasor in V of an ideal station, else 0.
    level, level_before : shape (waves,)
        In V just before the first bunch of the next turn, and of the last one.
    spectrum, centroid
        The `Sources` as they were in the last turn.
    """

    jump: Complex
    decay: Complex
    steady: Complex
    level: Complex
    level_before: Complex
    spectrum: Complex
    centroid: Real


class Sampling(NamedTuple):
    """Where a turn's bunches fall among a station's samples, and the station's signals in them.

    Sample 0 is the one that is open as the turn begins. The rows are the station's modes, with poles λ.

    Parameters
    ----------
    sample : shape (bunches,)
        That in which each bunch arrives, a time t into it.
    head, tail : shape (modes, bunches)
        (exp(λt) - 1) / λ in s, and (exp(λ(T - t)) - 1) / λT: the mean over the sample of a unit jump.
    steps : shape (modes, 4)
        λT; (exp(λT) - 1) / λT; the mean current in A for each V of jump; and λ.
    carried : shape (modes, 3)
        For the sample that is open when the turn ends: the beam's part at its end, its mean, and its jumps.
    inputs : shape (modes + 1, samples + 2)
        The means of each beam's part and of the beam current. Sample k is read in the next, so is column k +
        1.
    outputs : shape (3 modes + signals, samples + 2)
        For each mode the generator's part as a sample begins, its drive and its offset; then the signals.
    rate
        1 / T in 1/s.
    first_wave
        The place of the station's first mode among the waves.
    samples
        The samples that begin in the turn.
    """

    sample: NDArray[np.uint32]
    head: Complex
    tail: Complex
    steps: Complex
    carried: Complex
    inputs: Complex
    outputs: Complex
    rate: float
    first_wave: int
    samples: int


@kernel
def ring(
    columns: Integers, waves: Waves, before: Sources, after: Sources, forces: Forces, turns: Passages
) -> None:
    """Step the waves `columns`, which no generator drives, and write their voltage before each bunch.

    Each bunch waits for the one before, so two waves at a time take no longer than one.
    """
    for back in range(turns.first, turns.last - 1, -1):
        _interpolate(before.centroid, after.centroid, back / turns.span, waves.centroid)
        for k in range(0, len(columns), 2):
            one, other = np.uint64(columns[k]), np.uint64(columns[k + (k + 1 < len(columns))])
            for wave in (one, other):
                _begin_turn(wave, waves, before, after, back / turns.span)
            first, first_jump, first_steady = waves.level[one], waves.jump[one], waves.steady[one]
            second, second_jump, second_steady = waves.level[other], waves.jump[other], waves.steady[other]
            for bunch in range(np.uint64(len(waves.centroid))):
                forces.voltage[one, bunch], forces.voltage[other, bunch] = (
                    first + first_steady,
                    second + second_steady,
                )
                first = _pass_bunch(
                    first, _times(first_jump, waves.spectrum[one, bunch]), waves.decay[one, bunch]
                )
                second = _pass_bunch(
                    second, _times(second_jump, waves.spectrum[other, bunch]), waves.decay[other, bunch]
                )
            waves.level[one], waves.level[other] = first, second


@kernel
def run_station(
    address: int,
    program: ProgramArrays,
    sampling: Sampling,
    former_count: int,
    waves: Waves,
    before: Sources,
    after: Sources,
    forces: Forces,
    turns: Passages,
) -> float:
    """Step a station whose diagram is at `address`, through turns that all have the same `sampling`.

    Only the last turn's forces are complete, since the particles feel no other. Returns the sum over the
    bunches of the generator's part squared, in V².
    """
    inputs, outputs, modes = sampling.inputs, sampling.outputs, len(sampling.steps)
    for back in range(turns.first, turns.last - 1, -1):
        _interpolate(before.centroid, after.centroid, back / turns.span, waves.centroid)
        for row in range(len(outputs)):
            outputs[row, 0] = outputs[row, former_count]
        for mode in range(modes):
            _begin_turn(np.uint64(sampling.first_wave + mode), waves, before, after, back / turns.span)
            _sample_beam(mode, sampling, waves, forces)
        former_count = sampling.samples
        state, clock, gains, sizes, parameters = program
        call_diagram(address, (1, former_count + 1, inputs, outputs, state, clock, gains, sizes, parameters))
    size = 0.0
    for mode in range(modes):
        size += _add_generator(mode, sampling, forces)
    return size


@part
def _interpolate(before: Real, after: Real, share: float, result: Real) -> None:
    """The particles drift in a straight line between their moves, and so nearly do their sources."""
    for k in range(np.uint64(len(result))):
        result[k] = after[k] + share * (before[k] - after[k])


@part
def _begin_turn(wave: np.uint64, waves: Waves, before: Sources, after: Sources, share: float) -> None:
    waves.level_before[wave] = waves.level[wave]
    former, following, result = before.spectrum[wave], after.spectrum[wave], waves.spectrum[wave]
    for k in range(np.uint64(len(result))):
        value, change = following[k], former[k] - following[k]
        result[k] = complex(value.real + share * change.real, value.imag + share * change.imag)


@part
def _times(gain: complex, signal: complex) -> complex:
    return multiply_add(0j, gain, signal)


@part
def _pass_bunch(level: complex, jump: complex, decay: complex) -> complex:
    """decay (level + jump), multiplied out, which leaves one multiply-add in the chain from bunch to
    bunch."""
    return multiply_add(_times(decay, jump), decay, level)


@part
def _sample_beam(mode: int, sampling: Sampling, waves: Waves, forces: Forces) -> None:
    """Step the beam's part through a turn, and write its mean, and the beam current's, over each sample.

    The jump of a bunch that is late by τ counts for τ/T less of its sample. The chains from bunch to bunch
    and from sample to sample share one loop, so that the processor works on both at once.
    """
    exponent, mean_weight = sampling.steps[mode, 0], sampling.steps[mode, 1]
    to_current, decay = sampling.steps[mode, 2], 1 + exponent * mean_weight
    carried, sample, tails = sampling.carried[mode], sampling.sample, sampling.tail[mode]
    means, currents = sampling.inputs[mode], sampling.inputs[len(sampling.inputs) - 1]
    end, mean, passed = carried[0], carried[1], carried[2]
    wave, bunch, one = np.uint64(sampling.first_wave + mode), np.uint64(0), np.uint64(1)
    spectrum, decays, voltage = waves.spectrum[wave], waves.decay[wave], forces.voltage[wave]
    level, to_jump = waves.level[wave], waves.jump[wave]
    for k in range(np.uint64(sampling.samples + 1)):
        if k:
            end, mean, passed = _times(decay, end), _times(mean_weight, end), 0j
        while bunch < np.uint64(len(sample)) and sample[bunch] == k:
            jump, tail = _times(to_jump, spectrum[bunch]), tails[bunch]
            voltage[bunch], level = level, _pass_bunch(level, jump, decays[bunch])
            share = _times(tail, jump)
            end = plus(end, multiply_add(jump, exponent, share))
            mean = plus(mean, scaled_add(share, -waves.centroid[bunch] * sampling.rate, jump))
            passed, bunch = plus(passed, jump), bunch + one
        means[k + one], currents[k + one] = mean, _times(to_current, passed)
    carried[0], carried[1], carried[2], waves.level[wave] = end, mean, passed, level


@part
def _add_generator(mode: int, sampling: Sampling, forces: Forces) -> float:
    """Add the generator's part at each bunch: start + head (λ start + drive), with the offset."""
    outputs, heads, pole = sampling.outputs, sampling.head[mode], sampling.steps[mode, 3]
    starts, drives, offsets = outputs[3 * mode], outputs[3 * mode + 1], outputs[3 * mode + 2]
    values, slopes = forces.voltage[sampling.first_wave + mode], forces.slope[sampling.first_wave + mode]
    size = 0.0
    for bunch in range(np.uint64(len(heads))):
        k = sampling.sample[bunch]
        start, drive, offset = starts[k], drives[k], offsets[k]
        voltage = multiply_add(plus(start, offset), heads[bunch], multiply_add(drive, pole, start))
        values[bunch], slopes[bunch] = plus(values[bunch], voltage), multiply_add(drive, -pole, offset)
        size += _squared(voltage)
    return size


@kernel
def bunch_sums(wave: int, waves: Waves, forces: Forces, lifetime: float) -> tuple[complex, float]:
    """Over the last turn, Σ (V + jump/2) conj(spectrum) in J, and ∫ |V|² dt of the beam's part in V² s.

    Between bunches |V|² decays with the `lifetime` in s, so its integral is what it loses times that. A late
    bunch leaves the former level standing for longer.
    """
    work, integral, level = 0j, 0.0, waves.level_before[wave]
    for bunch in range(len(waves.centroid)):
        spectrum, before = waves.spectrum[wave, bunch], _squared(level)
        jump = waves.jump[wave] * spectrum
        work += (forces.voltage[wave, bunch] + 0.5 * jump) * spectrum.conjugate()
        after, level = _squared(level + jump), (level + jump) * waves.decay[wave, bunch]
        integral += (after - _squared(level)) * lifetime - (after - before) * waves.centroid[bunch]
    return work, integral


@part
def _squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag
