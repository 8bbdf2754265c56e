"""Detectors and modulators, for loops that act on amplitude and phase."""

import cmath
import math
from dataclasses import dataclass

from .core import formulas
from .core.block import Block, BlockLike, Ports, single_ported
from .core.netlist import Netlist
from .core.step_block import Parameters, State, StepBlock


@dataclass(frozen=True)
class Conjugate(Block):
    """y = conj(u): a pure mirror part. `(1 + Conjugate()) / 2` takes the I component."""

    def build(self, net: Netlist, source: int) -> int:
        net.wire(source, output := net.node(), 0, 1)
        return output

    def _formula(self) -> str:
        return formulas.name("conj")


@dataclass(frozen=True)
class Product(StepBlock):
    """y = in * factor."""

    ports = ("in", "factor")
    usual_gain = 0

    @staticmethod
    def step(state: State, p: Parameters, u: complex, factor: complex) -> complex:
        """One sample of the product of `u` and `factor`."""
        return u * factor


@dataclass(frozen=True)
class Deviation(StepBlock):
    """y = u - u0, where u0 is the input in the steady state that a run starts from, or 0 if from rest.

    So it gives nothing in any steady state, and passes every small signal.
    """

    states = 1
    transparent = True
    from_steady = True

    @staticmethod
    def step(state: State, p: Parameters, u: complex) -> complex:
        """One sample of `u` less the steady input, which `state` holds."""
        return u - state[0]


@dataclass(frozen=True)
class AmplitudeDetector(StepBlock):
    """y = |in| / |reference| - 1, or 0 while there is no reference."""

    ports = ("in", "reference")
    usual_gain = 0

    @staticmethod
    def step(state: State, p: Parameters, u: complex, reference: complex) -> complex:
        """One sample of the relative excess of `u` over `reference`, as a real signal."""
        return complex(abs(u) / abs(reference) - 1) if reference != 0 else 0j


@dataclass(frozen=True)
class PhaseDetector(StepBlock):
    """y = arg(in / reference) in radians, or 0 while either is zero."""

    ports = ("in", "reference")
    usual_gain = 0

    @staticmethod
    def step(state: State, p: Parameters, u: complex, reference: complex) -> complex:
        """One sample of the lead of `u` over `reference`, in rad within ±π, as a real signal."""
        turned = u * reference.conjugate()
        return complex(math.atan2(turned.imag, turned.real)) if turned != 0 else 0j


@dataclass(frozen=True)
class Modulator(StepBlock):
    """y = in (1 + amplitude) exp(i phase), from the real parts of `amplitude` and `phase`."""

    ports = ("in", "amplitude", "phase")

    @staticmethod
    def step(state: State, p: Parameters, u: complex, amplitude: complex, phase: complex) -> complex:
        """One sample of `u`, raised by the fraction `amplitude` and turned by `phase` in rad."""
        return u * cmath.rect(1 + amplitude.real, phase.real)


@dataclass(frozen=True)
class AmplitudePhaseLoop(Block):
    """A station's controller with separate amplitude and phase loops.

    The two loops give a and φ, which modulate the constant drive. The output is the change,
    bias ((1 + a) exp(iφ) - 1). A `Station` wires the ports `set_point` and `bias`.

    Parameters
    ----------
    amplitude : Block or number
        From the relative error 1 - |V|/|set point| to a.
    phase : Block or number
        From the error arg(set point / V) to φ, both in rad.
    """

    amplitude: BlockLike
    phase: BlockLike

    def __post_init__(self) -> None:
        object.__setattr__(self, "amplitude", single_ported(self.amplitude))
        object.__setattr__(self, "phase", single_ported(self.phase))

    @property
    def inputs(self) -> tuple[str, ...]:
        return ("in", "set_point", "bias")

    def build_ports(self, net: Netlist, sources: Ports) -> Ports:
        voltage = net.node((sources["set_point"], 1), (sources["in"], -1))
        modulation = {"in": sources["bias"]}
        for port, detector in (("amplitude", AmplitudeDetector()), ("phase", PhaseDetector())):
            excess = detector.build_ports(net, {"in": voltage, "reference": sources["set_point"]})["out"]
            modulation[port] = getattr(self, port).build(net, net.node((excess, -1)))
        return {"out": net.node((Modulator().build_ports(net, modulation)["out"], 1), (sources["bias"], -1))}
