"""Tables of impedance, wake, modes, fill, noise and gain, from text, CSV, JSON and other codes' files."""

from .fill import read_fill
from .gain_curve import read_gain_curve
from .impedance import read_impedance
from .resonators import MAX_RESONATORS, read_resonators
from .spectrum import read_spectrum
from .wake import read_wake

__all__ = [
    "MAX_RESONATORS",
    "read_fill",
    "read_gain_curve",
    "read_impedance",
    "read_resonators",
    "read_spectrum",
    "read_wake",
]
