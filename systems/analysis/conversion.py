"""Blocks as python-control systems. An imaginary or a mirror part is never dropped."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ...blocks.core import checks
from ...blocks.core.arrays import Array
from ...blocks.core.block import Block, BlockLike, as_block
from ...blocks.core.evaluation import transfer_matrix
from ...blocks.core.realization import DELAY, DIFFERENTIATOR, Realization, realize, state_space, total_delay
from ...blocks.core.steady import small_signal
from ...blocks.core.zeros_and_poles import filter_coefficients
from .margins.grid import default_span, frequency_grid, own_rates
from .pade import HIGHEST_ORDER, with_pade
from .poles.derivatives import polynomial_ratio

if TYPE_CHECKING:
    from control import FrequencyResponseData, StateSpace, TransferFunction

_MOST_STATES = 5000  # a dense matrix of 200 MB
_TF_ERROR = 1e-5  # of the response: the last digit that a margin is read to


def to_frd(
    system: BlockLike, frequency: ArrayLike | None = None, name: str = "ringloop", iq: bool = False
) -> "FrequencyResponseData":
    """Any block as python-control's frequency response data.

    Parameters
    ----------
    system : Block or Diagram
    frequency : array of shape (points,), optional
        In Hz from the carrier. The default resolves every peak, starts some thirty times below the lowest
        corner, and has both sidebands if they differ. For a `MeasuredResponse` it holds the measured points.
    name : str
        The name of the result.
    iq : bool
        Whether to give the matrix on I and Q, for which positive frequencies tell all. A block with a mirror
        part always gives that.

    Returns
    -------
    control.FrequencyResponseData
        With its frequencies in rad/s.
    """
    import control

    block = _checked("to_frd", system, name, iq)
    form = block.linear_form
    form = replace(form, model=form.model.as_iq()) if iq else form
    if frequency is None:
        frequency = frequency_grid(block, step=0.05)
        if form.model.iq or (form.model.is_real and all(sweep.symmetric for sweep in form.sweeps)):
            frequency = np.unique(abs(frequency[frequency != 0]))
            frequency = frequency[np.append(True, np.diff(frequency) > 1e-9 * frequency[1:])]
            frequency = frequency[frequency <= max((high for _, high in form.bands), default=math.inf)]
    omega = 2 * math.pi * np.unique(checks.vector("to_frd", "frequency", frequency, "Hz", real=True))
    values, realization = form.matrix(1j * omega), form.model
    if not np.isfinite(values).all():
        at = omega[~np.isfinite(values).all(axis=(1, 2))][0] / (2 * math.pi)
        raise ValueError(f"to_frd: the block has a pole at {at:g} Hz. Leave that frequency out.")
    return control.frd(values.transpose(1, 2, 0), omega, **_labels(block, realization, name))


def to_ss(
    system: BlockLike, name: str = "ringloop", iq: bool = False, pade: int | None = None
) -> "StateSpace":
    """A block as a real state space of python-control, with its hidden modes.

    Parameters
    ----------
    system : Block or Diagram
        Delay-free or in the z-domain, unless `pade` is given.
    name : str
        The name of the result.
    iq : bool
        Whether to act on I and Q, so that each port becomes two. A block with complex coefficients or a
        mirror part always does. `from_iq` is the way back.
    pade : int, optional
        The order of the Padé approximant that stands for each delay T. Its phase is good to a degree up to
        about (pade - 1) / (5 T) in Hz. A block that is wholly in the z-domain keeps its exact delays.

    Returns
    -------
    control.StateSpace
    """
    import control

    block = _checked("to_ss", system, name, iq)
    realization = _in_real_form(block, iq, pade, "to_ss")
    if (realization.order == DIFFERENTIATOR).any():
        raise ValueError(
            "to_ss: a pure derivative has no state space. Give the PID a derivative_cutoff, or use to_tf."
        )
    a, b, c = realization.a, realization.b, realization.c
    if time := realization.sample_time:
        if (states := round(total_delay(realization) / time)) > _MOST_STATES:
            raise ValueError(
                f"to_ss: the delays take {states} states, and the limit is {_MOST_STATES}. Use to_frd."
            )
        a, b, c = state_space(realization, time)
    matrices = (np.real(matrix) for matrix in (a, b, c, realization.d))
    return control.StateSpace(*matrices, **_labels(block, realization, name))


def to_tf(
    system: BlockLike, name: str = "ringloop", iq: bool = False, pade: int | None = None
) -> "TransferFunction":
    """A block as a real transfer function of python-control. It warns if rounding changes the response.

    Parameters
    ----------
    system : Block or Diagram
        Delay-free or in the z-domain, unless `pade` is given.
    name : str
        The name of the result.
    iq : bool
        Whether to act on I and Q, so that each port becomes two. A block with complex coefficients or a
        mirror part always does. `from_iq` is the way back.
    pade : int, optional
        The order of the Padé approximant that stands for each delay T. Its phase is good to a degree up to
        about (pade - 1) / (5 T) in Hz. A block that is wholly in the z-domain keeps its exact delays.

    Returns
    -------
    control.TransferFunction
    """
    import control

    block = _checked("to_tf", system, name, iq)
    realization = _in_real_form(block, iq, pade, "to_tf")
    outputs, inputs = realization.d.shape
    ratios = [[_ratio(realization, row, column) for column in range(inputs)] for row in range(outputs)]
    num, den = ([[ratio[part].real for ratio in row] for row in ratios] for part in (0, 1))
    result = control.TransferFunction(num, den, **_labels(block, realization, name))
    _warn_if_rounded(result, realization.visible)
    return result


def _warn_if_rounded(result: "TransferFunction", system: Realization) -> None:
    """Polynomials of high degree cannot hold poles that lie close together."""
    omega = np.append(0.77 * own_rates(system), default_span(system) * np.geomspace(0.061, 6.1, 20))
    exact = transfer_matrix(system, 1j * omega).transpose(1, 2, 0)
    points = np.exp(1j * omega * system.sample_time) if system.sample_time else 1j * omega
    error = abs(result(points, squeeze=False) - exact).max(axis=(0, 1))
    if not (error <= _TF_ERROR * abs(exact).max(axis=(0, 1)) + _TF_ERROR**2 * abs(exact).max()).all():
        checks.warn("to_tf: rounding in the polynomials changes the response. Use to_ss or to_frd.")


def _checked(owner: str, system: BlockLike, name: str, iq: bool) -> Block:
    checks.instance(owner, "name", name, str)
    checks.flag(owner, iq=iq)
    block = as_block(system)
    if not block.inputs or not block.outputs:
        raise ValueError("The diagram has no input or no output. Name them with .input() and .output().")
    return block


def _in_real_form(block: Block, iq: bool, pade: int | None, owner: str) -> Realization:
    if pade is not None and (pade := checks.whole(owner, "pade", pade)) > HIGHEST_ORDER:
        raise ValueError(f"{owner}: pade is {pade}; give at most {HIGHEST_ORDER}, or use to_frd.")
    system = block.realization
    system.require_one_rate("state space or transfer function")
    if system.sample_time is None and (delays := np.count_nonzero(system.order == DELAY)):
        if pade is None:
            raise ValueError(
                f"{owner}: the block has a delay, or mixes s and z parts, which python-control cannot hold. "
                "Give the order of a Padé approximant, as pade=4; or use to_frd, or .discretize(sample_time)."
            )
        if delays * pade > _MOST_STATES:
            raise ValueError(
                f"{owner}: {delays} delays take {delays * pade} states, and the limit is {_MOST_STATES}. "
                "Lower pade, or use to_frd."
            )
        system = realize(with_pade(small_signal(block.netlist(), block.resting_inputs()), pade))
    return system.as_iq() if iq or not system.is_real else system


def _ratio(system: Realization, row: int, column: int) -> tuple[Array, Array]:
    """(num, den) in descending powers, from one input to one output."""
    entry = replace(
        system, b=system.b[:, [column]], c=system.c[[row]], d=system.d[[row]][:, [column]]
    ).visible
    if system.sample_time is None:
        return polynomial_ratio(entry)
    b, a = filter_coefficients(entry, system.sample_time)
    length = max(len(b), len(a))
    return np.pad(b, (0, length - len(b))), np.pad(a, (0, length - len(a)))


def _labels(block: Block, system: Realization, name: str) -> dict[str, Any]:
    """The keywords of a named system. python-control keeps the dot for itself."""
    halves = ("_I", "_Q") if system.iq else ("",)
    inputs, outputs = (
        [port.replace(".", "_") + half for port in ports for half in halves]
        for ports in (block.inputs, block.outputs)
    )
    return {
        "name": name.replace(".", "_"),
        "inputs": inputs,
        "outputs": outputs,
        "dt": system.sample_time or 0,
    }
