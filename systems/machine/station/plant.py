"""A station's netlist split in two: the cavity modes, which are continuous, and the sampled rest.

The controller reads the mean of each mode's voltage, and of the beam current, over the previous sample.
Its drive is held over the next one. Mean and hold together delay the loop by one sample.
"""

from collections.abc import Callable

from ....blocks import Block, feedback
from ....blocks.cavity import held_weights
from ....blocks.core import checks
from ....blocks.core.netlist import Netlist, Pole
from ....blocks.core.sampling import sampled, with_holds
from ...analysis.margins.stability import stability
from .modulation import BEAM_PHASE
from .parts import Parts


def add_cavity_step(net: Netlist, pole: complex, drive: int, sample_time: float) -> tuple[int, int]:
    """Add to `net` the exact step of dV/dt = λV + drive, with the drive held over each sample.

    V ← exp(λT) V + (exp(λT) - 1)/λ drive, after Li et al., section 2.A.

    Parameters
    ----------
    net
        A z-domain netlist, which is changed in place.
    pole
        λ in 1/s.
    drive
        The node of the drive, in V/s.
    sample_time
        T in s.

    Returns
    -------
    start, mean
        The nodes of V as the sample begins, and of its mean over the sample.
    """
    decay, first, second = held_weights(pole, sample_time)
    following = net.node((drive, first * sample_time))
    start = net.lag(following, sample_time, sample_time)
    net.wire(start, following, decay)
    return start, net.node((start, first), (drive, second * sample_time))


def held_netlist(parts: Parts, sample_time: float) -> Netlist:
    """The station's netlist, in which the blocks that are slower than `sample_time` in s sample and hold."""
    net = with_holds(parts.netlist, sample_time)
    if net is parts.netlist:
        return net
    if any(cavity.element not in net.elements for cavity in parts.cavities):
        raise ValueError("A station's Cavity cannot be Decimated, as the beam meets it at any time.")
    if any(step.period and step.law.added_period() is not None for step in net.steps):
        raise ValueError(
            "A FeedForward plays at its station's sample rate, and cannot be in a slower block. Put it "
            "after that block, and repeat each value."
        )
    return net


def controller_netlist(parts: Parts, sample_time: float) -> Netlist:
    """The station's netlist in the z-domain, with the poles of its cavities cut out.

    Its first inputs are "mean k" for each cavity and "mean beam", over the previous sample. Its outputs are
    "drive k": all that drives each cavity but for the beam, and so what its tuner does too.
    """
    cavities = parts.cavities
    result = sampled(held_netlist(parts, sample_time), sample_time, keep=[c.element for c in cavities])
    result.elements = [element for element in result.elements if not isinstance(element, Pole)]
    others = dict(result.inputs)
    beam = others.pop("beam_current")
    means = {f"mean {k}": cavity.element.output for k, cavity in enumerate(cavities)}
    result.inputs = means | {"mean beam": beam} | others
    result.outputs = {
        f"drive {k}": result.node((cavity.element.source, 1), (beam, -cavity.from_beam))
        for k, cavity in enumerate(cavities)
    }
    return result


def sampled_netlist(parts: Parts, sample_time: float) -> Netlist:
    """The whole station in the z-domain. The beam current and the voltage are means over a sample."""
    result = controller_netlist(parts, sample_time)
    beam, voltage = result.node(), result.node((parts.offset, 1))
    result.wire(result.lag(beam, sample_time, sample_time), result.inputs.pop("mean beam"))
    if BEAM_PHASE in result.inputs:
        read, result.inputs[BEAM_PHASE] = result.inputs[BEAM_PHASE], result.node()
        result.wire(result.lag(result.inputs[BEAM_PHASE], sample_time, sample_time), read)
    for k, cavity in enumerate(parts.cavities):
        rate = result.node((result.outputs[f"drive {k}"], 1), (beam, cavity.from_beam))
        _, mean = add_cavity_step(result, cavity.pole, rate, sample_time)
        result.wire(result.lag(mean, sample_time, sample_time), result.inputs.pop(f"mean {k}"))
        result.wire(mean, voltage, cavity.to_voltage)
    result.inputs = {"beam_current": beam} | result.inputs
    result.outputs = {"voltage": voltage}
    return result


def compare_with_sampled(owner: str, loop: Block, as_sampled: Callable[[], Block]) -> None:
    """Warn if the s-domain `loop` gain of the station `owner` has another verdict `as_sampled`."""
    try:
        with checks.warnings_held():
            running = stability(feedback(as_sampled()))
    except ValueError:  # It has no sampled form, as with a measured part. Whatever needs one says why.
        return
    if running.verdict != (verdict := stability(feedback(loop)).verdict):
        checks.warn(
            f"{owner}: this s-domain loop is {verdict}, but the sampled loop that runs is {running.verdict} "
            f"({running.reason}). Use loop(sampled=True)."
        )
