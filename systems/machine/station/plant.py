"""A station's netlist split in two: the cavity modes, which are continuous, and the sampled rest.

The controller reads the mean of each mode's voltage, and of the beam current, over the previous sample.
Its drive is held over the next one. Mean and hold together delay the loop by one sample.
"""

from dataclasses import dataclass

from ....blocks.cavity import held_weights
from ....blocks.core.elimination import eliminate
from ....blocks.core.netlist import Netlist, Pole
from ....blocks.core.sampling import sampled
from .modulation import BEAM_PHASE


@dataclass(frozen=True)
class CavityMode:
    """dx/dt = pole x + from_beam I_b + drive, which adds to_voltage x to the station's voltage.

    Parameters
    ----------
    element
        The pole in the station's netlist.
    from_beam, to_voltage
        The gains before and after it. Their product is σ R_L, in ohm/s.
    """

    element: Pole
    from_beam: complex
    to_voltage: complex

    @property
    def pole(self) -> complex:
        """λ = -σ + iΔω about the carrier, in 1/s."""
        return self.element.pole

    @property
    def residue(self) -> complex:
        """σ R_L in ohm/s: with the loops open, Z(s) is the sum of residue / (s - pole)."""
        return self.from_beam * self.to_voltage


def cavity_modes(net: Netlist, owner: str) -> list[CavityMode]:
    """The poles of `net` that the beam drives and feels directly. `owner` begins an error's message."""
    static, voltage = eliminate(net), net.outputs["voltage"]
    beam = len(net.elements) + list(net.inputs).index("beam_current")
    modes = [
        CavityMode(element, complex(static.direct[element.source, beam]), complex(static.direct[voltage, k]))
        for k, element in enumerate(net.elements)
        if isinstance(element, Pole) and static.direct[element.source, beam] and static.direct[voltage, k]
    ]
    if not modes or static.direct[voltage, beam] or static.mirror[voltage].any():
        raise ValueError(
            f"{owner}: the beam current must reach the voltage through continuous Cavity blocks, with "
            "gains at most in between. Wire the beam current to the cavity, and the cavity to the voltage."
        )
    return modes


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


def controller_netlist(net: Netlist, modes: list[CavityMode], sample_time: float) -> Netlist:
    """The z-domain netlist with the modes cut out.

    Its first inputs are "mean k" for each mode and "mean beam", over the previous sample. Its outputs are
    "drive k" for each mode, and "offset", the part of the voltage that is in no mode.
    """
    result = sampled(net, sample_time, keep=[mode.element for mode in modes])
    result.elements = [element for element in result.elements if not isinstance(element, Pole)]
    others = dict(result.inputs)
    beam, voltage = others.pop("beam_current"), result.outputs["voltage"]
    means = {f"mean {k}": mode.element.output for k, mode in enumerate(modes)}
    result.inputs = means | {"mean beam": beam} | others
    result.outputs = {
        f"drive {k}": result.node((mode.element.source, 1), (beam, -mode.from_beam))
        for k, mode in enumerate(modes)
    }
    result.outputs["offset"] = result.node((voltage, 1), *[(m.element.output, -m.to_voltage) for m in modes])
    return result


def sampled_netlist(net: Netlist, modes: list[CavityMode], sample_time: float) -> Netlist:
    """The whole station in the z-domain. The beam current and the voltage are means over a sample."""
    result = controller_netlist(net, modes, sample_time)
    beam, voltage = result.node(), result.node((result.outputs["offset"], 1))
    result.wire(result.lag(beam, sample_time, sample_time), result.inputs.pop("mean beam"))
    if BEAM_PHASE in net.inputs:
        read, result.inputs[BEAM_PHASE] = result.inputs[BEAM_PHASE], result.node()
        result.wire(result.lag(result.inputs[BEAM_PHASE], sample_time, sample_time), read)
    for k, mode in enumerate(modes):
        rate = result.node((result.outputs[f"drive {k}"], 1), (beam, mode.from_beam))
        _, mean = add_cavity_step(result, mode.pole, rate, sample_time)
        result.wire(result.lag(mean, sample_time, sample_time), result.inputs.pop(f"mean {k}"))
        result.wire(mean, voltage, mode.to_voltage)
    result.inputs = {"beam_current": beam} | result.inputs
    result.outputs = {"voltage": voltage}
    return result
