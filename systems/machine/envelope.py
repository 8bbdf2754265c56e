"""Where a cavity is too wide for its model, which is one pole about the carrier."""

import numpy as np

from ..display.tables import quantity
from .beam_impedance import BeamImpedance
from .machine import Machine
from .station.station import Station

_TOLERATED = 0.03
"""The relative error of the impedance at a line. That of its real part, and so of a rate, is up to double."""
_MATTERS = 0.1
"""A revolution line counts if it has this share of the impedance at the strongest, with the loops closed."""
_NARROW_Q = 1000
"""Such a cavity is 3% off only where it has fallen below 1% of its peak."""


def envelope_limits(machine: Machine) -> list[str]:
    """A sentence for each cavity whose one-pole envelope is off by over 3% at a revolution line that matters.

    The envelope R_L σ / (s + σ - iΔω) is compared with the resonator R_L / (1 + iQ (ω/ω_r - ω_r/ω)). They
    differ by about (ω - ω_r) / 2ω.
    """
    sentences = []
    for name, station in machine.stations.items():
        if any(np.pi * station.carrier < -mode.pole.real * _NARROW_Q for mode in station.cavity_modes):
            error, frequency = _worst_line(machine, station)
            if error > _TOLERATED:
                sentences.append(
                    f"The cavity of {name!r} is not narrow about its carrier: its one-pole envelope is off "
                    f"by {error:.0%} at the revolution line at {quantity(frequency, 'Hz')}. The growth rates "
                    "that such lines drive may be off by twice that, in theory and in tracking alike. If it "
                    "has no loops, give it as an ideal station and a Resonator."
                )
    return sentences


def _worst_line(machine: Machine, station: Station) -> tuple[float, float]:
    """The largest relative error at a line that matters, and that line's frequency in Hz."""
    line = machine.harmonic(station) * machine.ring.harmonic_number
    frequency = np.arange(1, 2 * line + 1) * machine.ring.revolution_frequency
    offset, s = frequency - station.carrier, 2j * np.pi * frequency
    envelope, exact = np.zeros((2, s.size), complex)
    for mode in station.cavity_modes:
        resonance = 2 * np.pi * station.carrier + mode.pole.imag
        envelope += mode.residue / (2j * np.pi * offset - mode.pole)
        exact += 2 * mode.residue * s / (s * (s - 2 * mode.pole.real) + resonance**2)
    felt = abs(envelope)
    if station.has_feedback:
        # Half way between the lines no comb hides the impedance, and no integrator has its pole.
        between = offset + machine.ring.revolution_frequency / 2 * np.array([[-1], [1]])
        loop = BeamImpedance(station, -2 * machine.fill.current)
        felt *= abs(loop(2j * np.pi * between)[0] / loop.open_loop(2j * np.pi * between)).mean(axis=0)
    errors = abs(envelope / exact - 1) * (felt >= _MATTERS * felt.max())
    return float(errors.max()), float(frequency[errors.argmax()])
