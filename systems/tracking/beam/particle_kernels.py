"""The pass over the macroparticles: kick, damp, excite, drift and bin.

Positions x are in grid steps from the middle of the grid, and v is the change of x in a turn, so that a drift
is one addition and a cell is the whole part of x. All the forces on a bunch are first summed on the few nodes
that it covers, so the cost for a particle does not depend on the number of cavities. A bunch is binned as it
moves, while its particles are still in the processor's registers.

Charge is shared linearly between the two nearest nodes, and the kick is interpolated in the same way. Indices
are unsigned where numba would otherwise test their sign.

The random numbers of quantum excitation are a function of seed, turn, bucket and particle. No generator has a
state, so they do not depend on how bunches are split over threads or ranks.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....blocks.core.arrays import Array, Integers, Real
from ...simulation.compiling import kernel, part
from ...simulation.internals import lanes
from ...simulation.internals.lanes import WIDTH, Vector, convert, load, spread, store, total
from ..exchange import Forces, Leap, Sources

COUNTER_STEP = 0x9E3779B1
"""From one particle's counter to the next: odd, and near 2³² over the golden ratio, which spreads them
best."""
SCRAMBLED_RMS = 2**32 / 12**0.5
"""That of `scrambled`, which is uniform over the signed 32-bit integers."""
BLOCK = 512
"""The particles that are moved before any is binned. Their work arrays fit in the first-level cache."""
MARGIN = 2 * WIDTH
"""Nodes at each end of the grid that no particle may reach, so that whole lanes can be read."""
_FRACTION_BITS, _COUNT_SHIFT = 15, 40
"""A bin is one integer, so that binning is one exact addition in any order. Its lower 40 bits sum the
particles' places within the cell, to 15 bits each, and its upper 24 count them."""
_CELL = 1 << _FRACTION_BITS
MAX_NODES = 1 << (31 - _FRACTION_BITS)
MAX_PARTICLES = (1 << (64 - _COUNT_SHIFT)) - 1


@part
def _mixed(bits: np.uint64) -> np.uint64:
    """The finaliser of SplitMix64."""
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> np.uint64(31)


@part
def bunch_keys(seed: int, turn: int, bucket: int) -> tuple[np.int32, np.int32]:
    """Two independent 32-bit keys. With one alone, two bunches would now and then share a sequence."""
    golden = np.uint64(0x9E3779B97F4A7C15)
    bits = _mixed(_mixed(np.uint64(seed) + golden * np.uint64(turn)) + golden * np.uint64(bucket))
    return np.int32(bits), np.int32(bits >> np.uint64(32))


@part
def scrambled(counter: Vector, key: np.int32) -> Vector:
    """Lanes of random integers from lanes of first key + particle * COUNTER_STEP, and the second key.

    Two rounds of shift, xor and multiply mix the upper bits well, and only they count in a kick.
    """
    bits = (counter ^ counter >> 16) * 0x21F0AAAD
    return (bits ^ key ^ bits >> 15) * 0x735A2D97


class ParticleArrays(NamedTuple):
    """The bunches of one rank, with a row for each.

    Parameters
    ----------
    x, v : shape (rows, particles in whole lanes)
        The first `active` of a row are the particles that are not lost.
    active, weight, bucket : shape (rows,)
        Their number, the charge of each in C, and the bucket, which keys the random numbers.
    window, density : shapes (rows, 2) and (rows, nodes)
        `density` holds, from its column 0, the particles on the nodes `window[0]` up to `window[1]`.
    moments : shape (rows, 5)
        The means of x and v, their variances, and their covariance.
    felt : shape (rows, 2)
        At the last split move, the mean change of v in a turn, and the mean square of its slope against x.
    first_bunch
        The place of row 0 among the bunches of all ranks.
    """

    x: Array
    v: Array
    active: Integers
    weight: Real
    bucket: Integers
    window: Integers
    density: Array
    moments: Real
    felt: Real
    first_bunch: int


class WakeArrays(NamedTuple):
    """What the pass needs of a machine, on the grid.

    Parameters
    ----------
    times : shape (nodes,)
        τ in s.
    waves : shape (waves, 4, nodes)
        Re and Im of exp(pτ), then of exp(-pτ).
    wake : shape (2 nodes + 1,)
        A bunch's own wake in V/C, at the lags -nodes..nodes.
    lead, trail
        A charge acts on at most so many nodes ahead of itself, and behind.
    kick_scale
        The change of v for each volt.
    """

    times: Array
    waves: Array
    wake: Array
    lead: int
    trail: int
    kick_scale: float


class Scratch(NamedTuple):
    """A thread's work space: the kick and the bins by node, and a block's cells and additions to the bins."""

    kick: Array
    bins: Integers
    cells: NDArray[np.int32]
    additions: Integers


class Job(NamedTuple):
    """What to do to each bunch: `move` it, `rebin` it where it stands, and `measure` its moments.

    `seed` and `turn` key the random numbers, and `excitation` scales them to a change of v.
    """

    move: bool
    rebin: bool
    measure: bool
    seed: int
    turn: int
    excitation: float


@kernel
def advance(
    first: int,
    last: int,
    swarm: ParticleArrays,
    tables: WakeArrays,
    scratch: Scratch,
    forces: Forces,
    sources: Sources,
    leap: Leap,
    job: Job,
) -> None:
    """Do the `job` on the rows first..last. A move or a rebinning writes their new `sources`."""
    for row in range(first, last):
        low, high, inside = 0.0, 0.0, False
        if job.move and swarm.active[row]:
            _sum_forces(row, swarm, tables, scratch, forces, leap)
            # With `split` a constant, each kind of move gets a loop of its own, and keeps its registers.
            if leap.split:
                low, high = _move(row, swarm, tables, scratch, leap, job, np.bool_(True))
            else:
                low, high = _move(row, swarm, tables, scratch, leap, job, np.bool_(False))
            inside = -low < _reach(tables) and high < _reach(tables)
            if not inside:
                for node in range(len(scratch.bins)):
                    scratch.bins[node] = 0
        if job.move or job.rebin:
            if not inside:
                low, high = _drop_lost_and_bin(row, swarm, tables, scratch)
            _unpack(row, swarm, tables, scratch, low, high)
            _form_factors(row, swarm, tables, sources)
        if job.measure:
            _moments(row, swarm)


@part
def _reach(tables: WakeArrays) -> int:
    return tables.times.size // 2 - MARGIN


@part
def _sum_forces(
    row: int, swarm: ParticleArrays, tables: WakeArrays, scratch: Scratch, forces: Forces, leap: Leap
) -> None:
    """The move's change of v on the bunch's nodes: that of the `Forces`, less the bunch's own wake."""
    start, stop, bunch = swarm.window[row, 0], swarm.window[row, 1], swarm.first_bunch + row
    nodes, kick, density = tables.times.size, scratch.kick, swarm.density[row]
    scale = tables.kick_scale * leap.kick_turns
    mean = steepness = spread(0, kick)
    for node in range(start, stop, WIDTH):
        times, voltage = load(tables.times, node), spread(forces.constant[bunch], kick)
        for wave in range(len(tables.waves)):
            phasor, slope, at = (
                forces.voltage[wave, bunch],
                forces.slope[wave, bunch],
                4 * wave * nodes + node,
            )
            voltage = (
                voltage
                + (times * slope.real + phasor.real) * load(tables.waves, at)
                - (times * slope.imag + phasor.imag) * load(tables.waves, at + nodes)
            )
        # The convolution, over the nodes within the wake's reach. Two sums halve the wait for each addition.
        even = odd = spread(0, kick)
        lag, nearest, furthest = nodes + node - start, node - tables.trail, node + WIDTH + tables.lead
        skipped = (nearest - start) & -2 if nearest > start else 0
        for k in range(skipped, (furthest if furthest < stop else stop) - start, 2):
            even = even + load(tables.wake, lag - k) * density[np.uint64(k)]
            odd = odd + load(tables.wake, lag - k - 1) * density[np.uint64(k + 1)]
        store(kick, node, (voltage - (even + odd) * swarm.weight[row]) * scale)
    if leap.split:
        kick[start - 1] = kick[start]
        for node in range(start, stop, WIDTH):
            particles, rise = load(density, node - start), load(kick, node) - load(kick, node - 1)
            mean, steepness = mean + particles * load(kick, node), steepness + particles * rise * rise
        swarm.felt[row, 0] = total(mean) / (swarm.active[row] * leap.kick_turns)
        swarm.felt[row, 1] = total(steepness) / (swarm.active[row] * leap.kick_turns * leap.kick_turns)


@part
def _move(
    row: int,
    swarm: ParticleArrays,
    tables: WakeArrays,
    scratch: Scratch,
    leap: Leap,
    job: Job,
    split: np.bool_,
) -> tuple[float, float]:
    """Move and bin the particles, and return the range of x. One beyond the grid is binned at its edge.

    Each block takes three loops, so that only the last, the addition into the bins, is not on lanes.
    """
    x, v, count, cells, additions = swarm.x, swarm.v, swarm.active[row], scratch.cells, scratch.additions
    # The spare lanes get a real particle, so that they read no node outside the window.
    for spare in range(count, -(-count // WIDTH) * WIDTH):
        x[row, spare], v[row, spare] = x[row, 0], v[row, 0]
    middle, reach = tables.times.size // 2, spread(_reach(tables), x)
    start, key = bunch_keys(job.seed, job.turn, swarm.bucket[row])
    counter = lanes.lane_numbers() * COUNTER_STEP + start
    low, high = reach, 0 - reach
    for block in range(0, count, BLOCK):
        size, at = BLOCK if block + BLOCK < count else count - block, row * x.shape[1] + block
        for i in range(0, size, WIDTH):
            store(cells, i, convert(lanes.floor(load(x, at + i)), cells) + middle)
        for i in range(0, size, WIDTH):
            lanes.prefetch(x, at + i + BLOCK)
            lanes.prefetch(v, at + i + BLOCK)
            position, noise = load(x, at + i), convert(scrambled(counter, key), x)
            below, above = lanes.neighbours(scratch.kick, cells, i)
            kick = below + (above - below) * (position - lanes.floor(position))
            if split:
                kicked = load(v, at + i) + kick
                speed = kicked * leap.retention + noise * job.excitation
                position = position + (kicked + speed) * (0.5 * leap.turns)
            else:
                speed = load(v, at + i) * leap.retention + (kick + noise * job.excitation)
                position = position + speed
            counter = counter + WIDTH * COUNTER_STEP
            store(v, at + i, speed)
            store(x, at + i, position)
            position = lanes.maximum(lanes.minimum(position, reach), 0 - reach)
            low, high = lanes.minimum(position, low), lanes.maximum(position, high)
            fixed = convert(position * _CELL, cells) + middle * _CELL
            store(cells, i, fixed >> _FRACTION_BITS)
            store(additions, i, convert(fixed & (_CELL - 1), additions) + (1 << _COUNT_SHIFT))
        for i in range(size):
            scratch.bins[np.uint32(cells[np.uint64(i)])] += additions[np.uint64(i)]
    return np.float64(lanes.least(low)), np.float64(lanes.greatest(high))


@part
def _drop_lost_and_bin(
    row: int, swarm: ParticleArrays, tables: WakeArrays, scratch: Scratch
) -> tuple[float, float]:
    """The slow way, one particle at a time. NaN fails the test of its place, so it is lost and never an
    index."""
    x, v, kept, reach = swarm.x[row], swarm.v[row], 0, np.float64(_reach(tables))
    low, high = reach, -reach
    for i in range(swarm.active[row]):
        position = np.float64(x[i])
        if -reach < position < reach:
            x[kept], v[kept] = x[i], v[i]
            kept, low, high = (
                kept + 1,
                position if position < low else low,
                position if position > high else high,
            )
            fixed = np.int64(position * _CELL) + tables.times.size // 2 * _CELL
            scratch.bins[fixed >> _FRACTION_BITS] += (fixed & (_CELL - 1)) + (1 << _COUNT_SHIFT)
    swarm.active[row] = kept
    return (low, high) if kept else (0.0, 0.0)


@part
def _unpack(
    row: int, swarm: ParticleArrays, tables: WakeArrays, scratch: Scratch, low: float, high: float
) -> None:
    """Share each cell's particles between its two nodes, and empty the bins."""
    bins, density, middle = scratch.bins, swarm.density[row], tables.times.size // 2
    first, last = np.int64(low) + middle - 1, np.int64(high) + middle + 1
    while first < last and bins[first] == 0:
        first += 1
    while last > first and bins[last] == 0:
        last -= 1
    # Rounding towards zero can bin a particle one cell above the cell that it will read its kick from.
    swarm.window[row, 0], swarm.window[row, 1] = first - 1, last + 2
    density[0] = carried = 0.0
    for cell in range(first, last + 1):
        content = bins[np.uint64(cell)]
        bins[np.uint64(cell)] = 0
        upper = (content & ((1 << _COUNT_SHIFT) - 1)) * (1 / _CELL)
        density[np.uint64(cell - first + 1)] = (content >> _COUNT_SHIFT & MAX_PARTICLES) - upper + carried
        carried = upper
    density[last - first + 2] = carried
    store(density, last - first + 3, spread(0, density))


@part
def _form_factors(row: int, swarm: ParticleArrays, tables: WakeArrays, sources: Sources) -> None:
    """The bunch's `Sources`, as sums over its nodes."""
    start, stop, weight = swarm.window[row, 0], swarm.window[row, 1], swarm.weight[row]
    nodes, density, bunch = tables.times.size, swarm.density[row], swarm.first_bunch + row
    for wave in range(len(tables.waves)):
        real = imaginary = spread(0, density)
        for node in range(start, stop, WIDTH):
            particles = load(density, node - start)
            real = real + particles * load(tables.waves, (4 * wave + 2) * nodes + node)
            imaginary = imaginary + particles * load(tables.waves, (4 * wave + 3) * nodes + node)
        sources.spectrum[wave, bunch] = complex(weight * total(real), weight * total(imaginary))
    moment, count = spread(0, density), swarm.active[row]
    for node in range(start, stop, WIDTH):
        moment = moment + load(density, node - start) * load(tables.times, node)
    sources.centroid[bunch], sources.charge[bunch] = total(moment) / (count or 1), weight * count


@part
def _moments(row: int, swarm: ParticleArrays) -> None:
    """Sums about the first particle, a block at a time, which keeps the digits of single precision."""
    x, v, count = swarm.x[row], swarm.v[row], swarm.active[row]
    whole, sum_x, sum_v, sum_xx, sum_vv, sum_xv = count // WIDTH * WIDTH, 0.0, 0.0, 0.0, 0.0, 0.0
    for block in range(0, whole, BLOCK):
        xs = vs = xx = vv = xv = spread(0, x)
        for i in range(block, block + BLOCK if block + BLOCK < whole else whole, WIDTH):
            dx, dv = load(x, i) - x[0], load(v, i) - v[0]
            xs, vs, xx, vv, xv = xs + dx, vs + dv, xx + dx * dx, vv + dv * dv, xv + dx * dv
        sum_x, sum_v = sum_x + total(xs), sum_v + total(vs)
        sum_xx, sum_vv, sum_xv = sum_xx + total(xx), sum_vv + total(vv), sum_xv + total(xv)
    for i in range(whole, count):
        a, b = x[i] - x[0], v[i] - v[0]
        sum_x, sum_v, sum_xx, sum_vv, sum_xv = (
            sum_x + a,
            sum_v + b,
            sum_xx + a * a,
            sum_vv + b * b,
            sum_xv + a * b,
        )
    # With no particles these are 0 / 0, which is the NaN that the records then hold.
    mean_x, mean_v, moments = sum_x / count, sum_v / count, swarm.moments[row]
    moments[0], moments[1] = x[0] + mean_x, v[0] + mean_v
    moments[2], moments[3] = sum_xx / count - mean_x * mean_x, sum_vv / count - mean_v * mean_v
    moments[4] = sum_xv / count - mean_x * mean_v
