"""Blocks of an RF feedback loop, each with an s-domain and a z-domain form."""

from .beam import Beam
from .cavity import Cavity, MechanicalMode, TunedCavity
from .comb import Comb, DoubleComb
from .core.block import Block, Gain, as_block, feedback, parallel, series
from .core.checks import RingloopWarning
from .core.steady import NoSteadyState
from .core.step_block import StepBlock
from .core.sweeps import NeedsModel
from .decimated import Decimated
from .delay import Delay
from .digital import FeedForward, Noise, Quantizer
from .filters import HighPass, LowPass, Notch
from .gain_curve import GainCurve
from .generator import Generator
from .measured_response import MeasuredResponse
from .multimode import CoupledCavities, MultimodeCavity
from .pid import PID
from .polar import AmplitudeDetector, AmplitudePhaseLoop, Conjugate, Modulator, PhaseDetector, Product
from .resonator import Resonator
from .saturation import Saturation
from .transfer_function import FIR, TransferFunction
from .travelling_wave import TravellingWaveCavity
from .vector_sum import VectorSum

__all__ = [
    "FIR",
    "PID",
    "AmplitudeDetector",
    "AmplitudePhaseLoop",
    "Beam",
    "Block",
    "Cavity",
    "Comb",
    "Conjugate",
    "CoupledCavities",
    "Decimated",
    "Delay",
    "DoubleComb",
    "FeedForward",
    "Gain",
    "GainCurve",
    "Generator",
    "HighPass",
    "LowPass",
    "MeasuredResponse",
    "MechanicalMode",
    "Modulator",
    "MultimodeCavity",
    "NeedsModel",
    "NoSteadyState",
    "Noise",
    "Notch",
    "PhaseDetector",
    "Product",
    "Quantizer",
    "Resonator",
    "RingloopWarning",
    "Saturation",
    "StepBlock",
    "TransferFunction",
    "TravellingWaveCavity",
    "TunedCavity",
    "VectorSum",
    "as_block",
    "feedback",
    "parallel",
    "series",
]
