"""The periodic steady state of a station whose nonlinear blocks see their inputs move along the turn.

Each such block gives its tangent at the constant state, and a remainder r(t) = f(u) - tangent(u). The
remainders drive the linearised station as feed-forward tables would, and so move the inputs u. They are found
by Newton's method, with the linear station solved one revolution harmonic at a time. The bias stays that of
the constant state, as in tracking, so a remainder's mean moves the voltage unless an integrator takes it up.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ....blocks.core.arrays import Complex, Real, chunks
from ....blocks.core.evaluation import direct_and_mirror
from ....blocks.core.netlist import Netlist
from ....blocks.core.realization import realize
from ....blocks.core.steady import Tangent
from ...machine.station.wiring import is_hard_limit

_TOLERANCE = 1e-9
"""Of the voltage: what the remainders' errors may add to it. It moves no bunch by 10⁻⁵ of its length."""
_NEWTON_STEPS = 30
"""It takes under ten where it converges."""
_RIPPLE_SHARES = (0.25, 0.5, 0.75, 1)
"""If the whole ripple is too far from the tangents, it is raised in these steps."""


class NoPeriodicState(ValueError):
    """The nonlinear blocks have no periodic state near that of their tangents."""

    @staticmethod
    def sentence(station: str) -> str:
        """What a user is told of the `station`."""
        return (
            f"No periodic state was found for the nonlinear blocks of the station {station!r}, so linear "
            "theory stands in for them. Lower the gain or shorten the gap, or track the machine."
        )


def curved_blocks(net: Netlist) -> list[Tangent]:
    """The tangents of the linearised `net` whose slopes change with their inputs.

    A hard limit that the constant state keeps clear of is left out, as theory takes it as never reached.
    """
    return [
        tangent
        for tangent in net.tangents
        if not (step := tangent.law.step).law.transparent
        and not (is_hard_limit(step) and abs(tangent.point[0]) <= step.law.largest_output())
    ]


def with_remainder_inputs(
    net: Netlist, blocks: Sequence[Tangent], targets: Sequence[int], outputs: Sequence[int]
) -> Netlist:
    """`net.with_ports` for the `targets` and then for each output of the `blocks`.

    A detector's output takes only the I of its input. Its Q would reach an integrator that no loop closes.
    """
    net, ends = net.copy(), list(targets)
    for block in blocks:
        for node, direct, mirror in zip(block.outputs, block.direct, block.mirror, strict=True):
            is_real = direct.any() and np.array_equal(direct, mirror.conj())
            ends.append(net.node())
            net.wire(ends[-1], node, *((0.5, 0.5) if is_real else (1,)))
    return net.with_ports(ends, outputs)


class LineResponse(NamedTuple):
    """A linear map between periodic signals: its direct and mirror parts by harmonic, in FFT order."""

    direct: Complex
    mirror: Complex

    def __call__(self, signals: Complex) -> Complex:
        """The outputs for the inputs `signals`, both by (signal, sample)."""
        spectra = np.fft.fft(signals).T[..., None]
        opposite = np.roll(spectra[::-1], 1, axis=0).conj()
        return np.fft.ifft((self.direct @ spectra + self.mirror @ opposite)[..., 0].T)

    def only(self, outputs: slice) -> "LineResponse":
        return LineResponse(self.direct[:, outputs], self.mirror[:, outputs])


def remainder_response(
    net: Netlist, blocks: Sequence[Tangent], nodes: Sequence[int], samples: int, period: float
) -> LineResponse:
    """From the remainders of the `blocks` to the `nodes` of `net`, for `samples` in a `period` in s."""
    system = realize(with_remainder_inputs(net, blocks, [], nodes))
    s, inputs = 2j * np.pi * np.fft.fftfreq(samples, period / samples), sum(len(b.outputs) for b in blocks)
    parts = [direct_and_mirror(system, s[some]) for some in chunks(samples, 4 * len(nodes) * inputs)]
    return LineResponse(*map(np.concatenate, zip(*parts, strict=True)))


def solve_remainders(
    blocks: Sequence[Tangent], ripple: Complex, response: LineResponse, weights: Real
) -> Complex:
    """The remainders r of the `blocks`, by (output, sample), if their inputs move by ripple + response(r).

    `ripple` is by (input, sample). A remainder times its one of the `weights` is the share of the voltage
    that it can change.

    Raises
    ------
    NoPeriodicState
    """
    from scipy.optimize import NoConvergence, newton_krylov

    def remainders(unknowns: Real) -> Complex:
        return np.asarray(np.ascontiguousarray(unknowns).view(complex) / weights[:, None], complex)

    def error(unknowns: Real, share: float) -> Real:
        given = remainders(unknowns)
        changes = by_block(blocks, share * ripple + response(given))
        found = np.vstack([block.remainder(change) for block, change in zip(blocks, changes, strict=True)])
        return np.ascontiguousarray((given - found) * weights[:, None]).view(float)

    for shares in ((1,), _RIPPLE_SHARES):
        unknowns = np.zeros((weights.size, 2 * ripple.shape[1]))
        with suppress(NoConvergence, ValueError, ArithmeticError), np.errstate(all="ignore"):
            for share in shares:
                if not abs(error(unknowns, share)).max() <= _TOLERANCE:
                    options = {"f_tol": _TOLERANCE, "maxiter": _NEWTON_STEPS, "inner_maxiter": 60}
                    unknowns = newton_krylov(lambda x, share=share: error(x, share), unknowns, **options)
            return remainders(unknowns)
    raise NoPeriodicState


def by_block(blocks: Sequence[Tangent], signals: Complex) -> list[Complex]:
    """The rows of `signals` that are each block's inputs."""
    return np.split(signals, np.cumsum([len(block.inputs) for block in blocks])[:-1])
