"""A real system of python-control on I and Q, as a block on the complex envelope."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.signal import deconvolve

from ...blocks import Conjugate, MeasuredResponse, TransferFunction
from ...blocks.core import checks
from ...blocks.core.arrays import Array, Complex
from ...blocks.core.block import Block, Circuit, as_block, parallel
from ...blocks.core.evaluation import split_mirror, transfer_on_iq
from ...blocks.core.netlist import Netlist
from ...blocks.core.rational import build_state_space, is_foreign

if TYPE_CHECKING:
    from control import LTI

_LABEL = "system on I and Q"
_ROUNDING = 1e-12  # of a coefficient: a mirror part below this is rounding
_ON_AXIS = 1e-7  # of the fastest rate: a pole that decays more slowly may be an integrator's
_SAME_POLE = 1e-6  # of a pole's size: rounding scatters a double one by 1e-8
_CANCELLED = 1e-9  # of the largest Hankel singular value
_KEPT_RESPONSE = 1e-6  # the relative change that dropping cancelled poles may make


def from_iq(system: "LTI") -> Block:
    """A real 2 × 2 system of python-control, from (I, Q) to (I, Q), as a block on the envelope I + iQ.

    It undoes `to_ss`, `to_tf` and `to_frd`. For the matrix G, the block's direct part is
    (G_II + G_QQ + i G_QI - i G_IQ) / 2, and its mirror part is (G_II - G_QQ + i G_QI + i G_IQ) / 2.

    Parameters
    ----------
    system : control.StateSpace, TransferFunction or FrequencyResponseData
        In s or in z, with I before Q. Every state of a state space is kept. The entries of a transfer
        function share any pole that does not decay, so an integrator is not there four times.

    Returns
    -------
    Block
        With one input and one output.

    Examples
    --------
    >>> import control
    >>> from_iq(control.ss([], [], [], [[0, -2], [2, 0]])).response(0)
    np.complex128(2j)
    """
    if not is_foreign(system):
        raise TypeError(f"from_iq: give a python-control ss, tf or frd, not {checks.described(system)}.")
    foreign: Any = system
    if (foreign.ninputs, foreign.noutputs) != (2, 2):
        raise ValueError(
            f"from_iq: the system has {foreign.ninputs} inputs and {foreign.noutputs} outputs, where I and Q "
            "need two of each. A system with one of each stands for a block as it is; for more, use as_block."
        )
    if hasattr(foreign, "omega"):
        return _from_sweep(foreign)
    as_block(foreign)  # It refuses coefficients that are not finite, and a missing sample time.
    time = float(foreign.dt or 0) or None
    if hasattr(foreign, "A"):
        return _from_matrices([np.asarray(m) for m in (foreign.A, foreign.B, foreign.C, foreign.D)], time)
    return _from_ratios(foreign, time)


def _direct_alone(matrix: Array) -> Complex | None:
    """The complex matrix that a real one on (I, Q) pairs stands for, or None if it has a mirror part."""
    if matrix.shape[-1] % 2 or matrix.shape[-2] % 2:
        return None
    direct, mirror = split_mirror(matrix, iq=True)
    return direct if (abs(mirror) <= _ROUNDING * abs(direct)).all() else None


def _from_matrices(matrices: list[Array], time: float | None) -> Block:
    net = Netlist()
    source, halved = net.node(), [m for m in map(_direct_alone, matrices) if m is not None]
    if len(halved) == len(matrices):
        (output,) = build_state_space(net, [source], halved, time, _LABEL)
    else:
        i, q = net.node(), net.node()
        net.wire(source, i, 0.5, 0.5)
        net.wire(source, q, -0.5j, 0.5j)
        i, q = build_state_space(net, [i, q], matrices, time, _LABEL)
        output = net.node((i, 1), (q, 1j))
    if time:
        net.add_domain([source], 0, time)
    net.inputs, net.outputs = {"in": source}, {"out": output}
    return Circuit(net, _LABEL)


def _from_sweep(data: Any) -> Block:
    """The system is real, so its value at -f is the conjugate of that at f."""
    frequency, values = np.asarray(data.omega) / math.tau, data.frdata.transpose(2, 0, 1)
    if frequency.min() >= 0:
        above = frequency > 0
        frequency, values = np.append(frequency, -frequency[above]), np.vstack([values, values[above].conj()])
    direct, mirror = (MeasuredResponse(frequency, part[:, 0, 0]) for part in split_mirror(values, iq=True))
    return direct if _direct_alone(values) is not None else direct + mirror * Conjugate()


def _from_ratios(system: Any, time: float | None) -> Block:
    """Each of the four entries has its own copy of a pole, and no loop can move the copies.

    That is harmless if they decay. Any other pole is taken out of the entries, and built once for all.
    """
    ratios = [(system.num[row][column], system.den[row][column]) for row, column in np.ndindex(2, 2)]
    roots = {den: np.roots(den) for den in {tuple(den) for _, den in ratios}}
    own = [roots[tuple(den)] for _, den in ratios]
    scale = 1 if time else abs(np.concatenate(own)).max(initial=0) or 1
    lasting = np.concatenate(own) + 0j
    lasting = lasting[(abs(lasting) - 1 if time else lasting.real) > -_ON_AXIS * scale]
    lasting, shared = np.where(abs(lasting.imag) > _SAME_POLE * abs(lasting), lasting, lasting.real), []
    while lasting.size:
        same = abs(lasting - lasting[0]) <= _SAME_POLE * abs(lasting[0])
        pole, lasting = lasting[same].mean(), lasting[~same]
        counts = [int(sum(abs(each - pole) <= _SAME_POLE * abs(pole))) for each in own]
        terms = np.zeros((max(counts), 4), complex)
        for k, count in enumerate(counts):
            terms[:count, k], ratios[k] = _without_pole(*ratios[k], pole, count)
        if pole.imag >= 0:
            shared.append(_from_matrices(_fewest_states(terms.reshape(-1, 2, 2), pole, scale), time))
    ii, iq, qi, qq = (TransferFunction(np.real(num), np.real(den), time) for num, den in ratios)
    if ii == qq and (qi.den, qi.num) == (iq.den, tuple(-np.array(iq.num))):
        block = parallel(ii, 1j * qi, *shared)
    else:
        block = parallel(
            (ii + 1j * qi) * (1 + Conjugate()) / 2, (iq + 1j * qq) * (1 - Conjugate()) / 2j, *shared
        )
    omega = scale * np.geomspace(1e-4, 0.97, 9)
    wanted = system(np.exp(1j * omega) if time else 1j * omega).transpose(2, 0, 1)
    error = abs(transfer_on_iq(block.realization, 1j * omega / (time or 1)) - wanted).max(axis=(1, 2))
    if shared and not (error <= _KEPT_RESPONSE * abs(wanted).max(axis=(1, 2))).all():
        raise ValueError(
            "from_iq: the entries of this transfer function share a pole that does not decay, and rounding "
            "in their polynomials keeps its copies from being merged. Give a state space, as from to_ss."
        )
    return Circuit(block.netlist(), _LABEL)


def _without_pole(num: Any, den: Any, pole: complex, count: int) -> tuple[Complex, tuple[Array, Array]]:
    """The partial fractions h_k / (s - pole)^k of num / den for k = 1 to `count`, and the rest."""
    terms = np.zeros(count, complex)
    for _ in range(count):
        den = deconvolve(den, [1, -pole])[0]
    for k in reversed(range(count)):
        terms[k] = np.polyval(num, pole) / np.polyval(den, pole)
        num = deconvolve(np.append(0, np.polysub(num, terms[k] * den)), [1, -pole])[0]
    return terms, (num, den)


def _fewest_states(terms: Array, pole: complex, scale: float) -> list[Array]:
    """The real (A, B, C, D) of Σ terms[k - 1] / (s - pole)^k, and of its conjugate if the pole is complex.

    The rank of the terms' Hankel matrix is the number of states that are needed (Ho and Kalman, 1966).
    """
    count, terms = len(terms), terms if pole.imag else terms.real
    padded = np.concatenate([terms / scale ** np.arange(len(terms))[:, None, None], 0 * terms])
    hankel, shifted = (
        np.block([[padded[j + k + n] for k in range(count)] for j in range(count)]) for n in (0, 1)
    )
    left, sizes, right = np.linalg.svd(hankel)
    kept = sizes > _CANCELLED * sizes[0]
    left, root, right = left[:, kept], np.sqrt(sizes[kept]), right[kept]
    a = pole * np.eye(root.size) + scale * (left / root).conj().T @ shifted @ (right.conj().T / root)
    b, c = root[:, None] * right[:, :2], left[:2] * root
    if not pole.imag:
        return [np.real(a), b, c, np.zeros((2, 2))]
    b, c = np.vstack([np.real(b), np.imag(b)]), 2 * np.hstack([np.real(c), -np.imag(c)])
    return [np.block([[np.real(a), -np.imag(a)], [np.imag(a), np.real(a)]]), b, c, np.zeros((2, 2))]
