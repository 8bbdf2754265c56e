"""The serial part of a turn: resonant modes and stations step from bunch to bunch and sample to sample.

A cavity mode's voltage is the sum of two parts. The beam's part is a free oscillation with a jump at each
bunch, which is exact wherever the bunches fall among the samples. The generator's part is a state of the
station's compiled diagram, whose drive is held over each sample.

Given the bunches' sources, waves and stations do not depend on each other. So each runs through all the turns
up to the particles' next move in one call, and like ones run side by side in the lanes of vectors. Indices
are unsigned where numba would otherwise test their sign.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....blocks.core.arrays import Complex, Integers, Real
from ...simulation.compiling import kernel, part
from ...simulation.internals.calls import call_diagram
from ...simulation.internals.phasors import (
    Phasors,
    gather,
    lane,
    multiply_add,
    read,
    scaled_add,
    scatter,
    shifted,
    squares_add,
    write,
    zeros,
)
from ...simulation.program import ProgramArrays
from ..exchange import Forces, Passages, Sources


class Waves(NamedTuple):
    """The beam's part of every wave.

    Parameters
    ----------
    jump : shape (waves,)
        What a bunch adds, in V for each C of its spectrum.
    gap : shape (bunches,)
        Which of the distinct times from a bunch to the next follows each bunch.
    decay : shape (waves, gaps)
        exp(pole t) over each such time t.
    steady : shape (waves,)
        The phasor in V of an ideal station, else 0.
    level, level_before : shape (waves,)
        In V just before the first bunch of the next turn, and of the last one.
    spectrum, centroid
        The `Sources` of the turn that `keep_sources` was last called for.
    """

    jump: Complex
    gap: NDArray[np.uint32]
    decay: Complex
    steady: Complex
    level: Complex
    level_before: Complex
    spectrum: Complex
    centroid: Real


class Sampling(NamedTuple):
    """Where a turn's bunches fall among the samples of a group of stations, and the signals in them.

    Sample 0 is the one that is open as the turn begins. The rows are a station's modes, with poles λ, and the
    last axis has a lane for each station.

    Parameters
    ----------
    sample, delay : shape (bunches,)
        That in which each bunch arrives, and which of the distinct times t into a sample it has.
    head, tail : shape (modes, delays, lanes)
        (exp(λt) - 1) / λ in s, and (exp(λ(T - t)) - 1) / λT: the mean over the sample of a unit jump.
    decay : shape (modes, gaps, lanes)
        That of `Waves`.
    steps : shape (modes, 5, lanes)
        λT; (exp(λT) - 1) / λT; the mean current in A for each V of jump; λ; and exp(λT).
    carried : shape (modes, 3, lanes)
        For the sample that is open when the turn ends: the beam's part at its end, its mean, and its jumps.
    inputs : shape (modes + 1, samples + 2, lanes)
        The means of each beam's part and of the beam current. Sample k is read in the next, so is column k +
        1.
    outputs : shape (3 modes + signals, samples + 2, lanes)
        For each mode the generator's part as a sample begins, its drive and its offset; then the signals.
    induced : shape (modes, bunches, lanes)
        Room for the beam's part before each bunch.
    squares : shape (lanes,)
        It gets the sum over the bunches of the generator's part squared, in V².
    stepped : shape (lanes,)
        The samples that began in the last turn that was stepped.
    rate
        1 / T in 1/s.
    samples
        The samples that begin in the turn.
    """

    sample: NDArray[np.uint32]
    delay: NDArray[np.uint32]
    head: Complex
    tail: Complex
    decay: Complex
    steps: Complex
    carried: Complex
    inputs: Complex
    outputs: Complex
    induced: Complex
    squares: Real
    stepped: Integers
    rate: float
    samples: int


class Samples(NamedTuple):
    """A station's means over each sample of a turn, and over all of them.

    Parameters
    ----------
    voltages, currents : shape (modes, samples)
        V in V, and I_g in A.
    voltage, induced_square : shape (modes,)
        The mean of the `voltages`, and the mean square in V² of the beam's part of them.
    """

    voltages: Complex
    currents: Complex
    voltage: Complex
    induced_square: Real


Index = int | np.uint64
Rows = tuple[int, ...]
"""The place among the waves of what each lane steps."""


@kernel
def ring(
    columns: Integers, waves: Waves, before: Sources, after: Sources, forces: Forces, turns: Passages
) -> None:
    """Step the waves `columns`, which no generator drives, and write their voltage before each bunch.

    Each bunch waits for the one before, so two waves at a time take no longer than one.
    """
    for k in range(0, len(columns), 2):
        rows = columns[k], columns[k + (k + 1 < len(columns))]
        level, to_jump, steady = (
            gather(waves.level, rows, 0),
            gather(waves.jump, rows, 0),
            gather(waves.steady, rows, 0),
        )
        for back in range(turns.first, turns.last - 1, -1):
            scatter(waves.level_before, rows, 0, level)
            share = back / turns.span
            for bunch in range(np.uint64(len(waves.gap))):
                scatter(forces.voltage, rows, bunch, level + steady)
                jump = to_jump * _spectrum(before, after, share, rows, bunch)
                level = _pass_bunch(level, jump, gather(waves.decay, rows, waves.gap[bunch]))
        scatter(waves.level, rows, 0, level)


@kernel
def run_stations(
    address: int,
    program: ProgramArrays,
    sampling: Sampling,
    lanes: Rows,
    waves: Waves,
    before: Sources,
    after: Sources,
    forces: Forces,
    turns: Passages,
) -> float:
    """Step the stations whose diagram is at `address`, through turns that all have the same `sampling`.

    `lanes` are the places of their first modes. Only the last turn gives forces, since the particles feel no
    other. Returns the sum of the `squares`.
    """
    inputs, outputs, modes = sampling.inputs, sampling.outputs, len(sampling.steps)
    for back in range(turns.first, turns.last - 1, -1):
        for row in range(len(outputs)):
            write(outputs, row, 0, read(outputs, row, sampling.stepped[0], lanes))
        for mode in range(modes):
            _sample_beam(mode, shifted(lanes, mode), sampling, waves, before, after, back / turns.span)
        for k in range(len(lanes)):
            sampling.stepped[k] = sampling.samples
        state, clock, gains, sizes, parameters = program
        call_diagram(
            address, (1, sampling.samples + 1, inputs, outputs, state, clock, gains, sizes, parameters)
        )
    squares, total = zeros(lanes), 0.0
    for mode in range(modes):
        squares = squares + _write_forces(mode, shifted(lanes, mode), sampling, after.centroid, forces)
    for k in range(len(lanes)):
        sampling.squares[k] = lane(squares, k).real + lane(squares, k).imag
        total += sampling.squares[k]
    return total


@part
def _spectrum(before: Sources, after: Sources, share: float, rows: Rows, bunch: Index) -> Phasors:
    """The particles drift in a straight line between their moves, and so nearly do their sources."""
    value = gather(after.spectrum, rows, bunch)
    return scaled_add(value, share, gather(before.spectrum, rows, bunch) - value) if share else value


@part
def _pass_bunch(level: Phasors, jump: Phasors, decay: Phasors) -> Phasors:
    """decay (level + jump), multiplied out, which leaves one multiply-add in the chain from bunch to
    bunch."""
    return multiply_add(decay * jump, decay, level)


@part
def _sample_beam(
    mode: int, rows: Rows, sampling: Sampling, waves: Waves, before: Sources, after: Sources, share: float
) -> None:
    """Step the beam's part through a turn, and write its mean, and the beam current's, over each sample.

    The jump of a bunch that is late by τ counts for τ/T less of its sample. The chains from bunch to bunch
    and from sample to sample share one loop, so that the processor works on both at once.
    """
    steps, carried, inputs, sample = sampling.steps, sampling.carried, sampling.inputs, sampling.sample
    exponent, mean_weight = read(steps, mode, 0, rows), read(steps, mode, 1, rows)
    to_current, decay = read(steps, mode, 2, rows), read(steps, mode, 4, rows)
    end, mean, passed = (
        read(carried, mode, 0, rows),
        read(carried, mode, 1, rows),
        read(carried, mode, 2, rows),
    )
    level, to_jump, bunch, one = (
        gather(waves.level, rows, 0),
        gather(waves.jump, rows, 0),
        np.uint64(0),
        np.uint64(1),
    )
    scatter(waves.level_before, rows, 0, level)
    for k in range(np.uint64(sampling.samples + 1)):
        if k:
            end, mean, passed = decay * end, mean_weight * end, zeros(rows)
        while bunch < np.uint64(len(sample)) and sample[bunch] == k:
            jump, late = to_jump * _spectrum(before, after, share, rows, bunch), after.centroid[bunch]
            if share:
                late += share * (before.centroid[bunch] - late)
            write(sampling.induced, mode, bunch, level)
            level = _pass_bunch(level, jump, read(sampling.decay, mode, waves.gap[bunch], rows))
            within = read(sampling.tail, mode, sampling.delay[bunch], rows) * jump
            end = end + multiply_add(jump, exponent, within)
            mean = mean + scaled_add(within, -late * sampling.rate, jump)
            passed, bunch = passed + jump, bunch + one
        write(inputs, mode, k + one, mean)
        write(inputs, len(inputs) - 1, k + one, to_current * passed)
    write(carried, mode, 0, end)
    write(carried, mode, 1, mean)
    write(carried, mode, 2, passed)
    scatter(waves.level, rows, 0, level)


@part
def _write_forces(mode: int, rows: Rows, sampling: Sampling, centroid: Real, forces: Forces) -> Phasors:
    """Returns the `squares_add` of the generator's part over the bunches.

    The stores take most of the time. So `forces` with no slope, which are those of nearly all turns of rigid
    bunches, are written for two bunches at once.
    """
    pole, squares, count = read(sampling.steps, mode, 3, rows), zeros(rows), len(sampling.sample)
    paired = 0 if len(forces.slope) else count - count % 2
    for bunch in range(np.uint64(0), np.uint64(paired), np.uint64(2)):
        following = bunch + np.uint64(1)
        voltage, slope, squares = _force(mode, rows, sampling, bunch, pole, squares)
        first = scaled_add(voltage, centroid[bunch], slope)
        voltage, slope, squares = _force(mode, rows, sampling, following, pole, squares)
        scatter(forces.voltage, rows, bunch, (first, scaled_add(voltage, centroid[following], slope)))
    for bunch in range(np.uint64(paired), np.uint64(count)):
        voltage, slope, squares = _force(mode, rows, sampling, bunch, pole, squares)
        if len(forces.slope):
            scatter(forces.slope, rows, bunch, slope)
        else:
            voltage = scaled_add(voltage, centroid[bunch], slope)
        scatter(forces.voltage, rows, bunch, voltage)
    return squares


@part
def _force(
    mode: int, rows: Rows, sampling: Sampling, bunch: Index, pole: Phasors, squares: Phasors
) -> tuple[Phasors, Phasors, Phasors]:
    """The voltage and the slope at one bunch, and the `squares` with its own added.

    The voltage is the beam's part and the generator's: start + head (λ start + drive), with the offset.
    """
    outputs, k = sampling.outputs, sampling.sample[bunch]
    start, drive = read(outputs, 3 * mode, k, rows), read(outputs, 3 * mode + 1, k, rows)
    offset, head = (
        read(outputs, 3 * mode + 2, k, rows),
        read(sampling.head, mode, sampling.delay[bunch], rows),
    )
    driven = multiply_add(start + offset, head, multiply_add(drive, pole, start))
    slope = multiply_add(drive, zeros(rows) - pole, offset)
    return read(sampling.induced, mode, bunch, rows) + driven, slope, squares_add(squares, driven)


@kernel
def keep_sources(waves: Waves, before: Sources, after: Sources, share: float) -> None:
    """Note in `waves` the sources of the turn that is this `share` of the way back to `before`."""
    for bunch in range(np.uint64(len(waves.centroid))):
        late = after.centroid[bunch]
        waves.centroid[bunch] = late + share * (before.centroid[bunch] - late)
    for wave in range(len(waves.spectrum)):
        for bunch in range(np.uint64(len(waves.centroid))):
            scatter(waves.spectrum, (wave,), bunch, _spectrum(before, after, share, (wave,), bunch))


@kernel
def sample_means(
    inputs: Complex,
    outputs: Complex,
    own_drives: Complex,
    weights: Complex,
    first: int,
    voltages: Complex,
    currents: Complex,
    voltage: Complex,
    induced_square: Real,
) -> None:
    """Fill the arrays of `Samples` from one lane of `Sampling`, beginning at its sample `first`.

    `own_drives` are the generator's. A mode's `weights` are those of its start and its drive in the mean
    voltage, that of its own drive in the current, and λ.
    """
    count = np.uint64(voltages.shape[1])
    for mode in range(len(weights)):
        of_start, of_drive, to_current, pole = weights[mode]
        starts, drives, offsets = outputs[3 * mode], outputs[3 * mode + 1], outputs[3 * mode + 2]
        total, square = 0j, 0.0
        for n in range(count):
            k = np.uint64(first) + n
            induced = inputs[mode, k + np.uint64(1)]
            voltages[mode, n] = mean = induced + offsets[k] + of_start * starts[k] + of_drive * drives[k]
            currents[mode, n] = (own_drives[mode, k] - pole * offsets[k]) * to_current
            total, square = total + mean, square + _squared(induced)
        voltage[mode], induced_square[mode] = total / count, square / count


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
        after, level = _squared(level + jump), (level + jump) * waves.decay[wave, waves.gap[bunch]]
        integral += (after - _squared(level)) * lifetime - (after - before) * waves.centroid[bunch]
    return work, integral


@part
def _squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag
