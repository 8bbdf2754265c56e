"""Resonances as RFMODE elements that the beam alone drives, and the rest of the wake as a WAKE."""

import cmath
import math
from dataclasses import dataclass, replace

import numpy as np

from ....blocks import Resonator
from ....blocks.core import checks
from ....blocks.core.arrays import Complex
from ....blocks.resonator import binned_terms
from ...display.tables import quantity
from ...machine.long_range.table_fit import relative_rates
from ...machine.machine import Machine
from ...machine.wakes import WakeTerm, cavity_terms, has_short_range_wake, own_wake, ringing_terms
from ..tables.sdds import Page, sdds_text
from .beam import MatchedBeam
from .elements import Element

_BINS_IN_A_LENGTH = 6
"""Rounding to the nearest bin then widens a bunch by 0.1%. elegant's time goes as the number of bins."""
_PHASE_IN_A_BIN = 0.05
"""In rad. Interpolation lowers a voltage by a twelfth of its square, 2e-4."""
_WIDEST_WINDOW = 1.5
"""In RF periods: as in `track`, a particle has left its bucket before it leaves the bins."""
_SHARE_OF_SPACING = 0.9
"""elegant stops if the bins of neighbours overlap, so they need room to move against each other."""
_POINT_OFFSET = 0.01
"""In bunch lengths. A start that is further off than a small kick would spoil the fit of its growth."""
_LEAST_RINGING = 1e-3
"""Of Im p over the decay rate. RFMODE divides by it, so a Q still nearer to 1/2 counts as not ringing."""
_RESIDUE_ERROR = 0.03
"""RFMODE's residue has a fixed phase. Missing this share of a term moves its growth rates by as little."""


@dataclass(frozen=True, eq=False)
class BinnedMode:
    """A resonance as RFMODE drives it: V ← V - q r as a charge passes, and V ∝ exp(pt) in between.

    Parameters
    ----------
    resonator
        With the loaded Q, which is above 1/2.
    beam
        The bunches that drive it.
    """

    resonator: Resonator
    beam: MatchedBeam

    @property
    def term(self) -> WakeTerm:
        """r in V/C and p in 1/s."""
        return WakeTerm(*self.resonator.wake_terms()[0])

    @property
    def bin_size(self) -> float:
        """In s."""
        by_bunch = float(self.beam.state.bunch_length.min()) / _BINS_IN_A_LENGTH
        by_mode = _PHASE_IN_A_BIN / abs(self.term.pole)
        return by_mode if self.beam.points else min(by_bunch, by_mode)

    def settings(self) -> dict[str, float]:
        """RFMODE's binning. The number of bins is odd, so that a point lies at the centre of one."""
        reach = 1 if self.beam.points else int(window(self.beam) / self.bin_size - 1) // 2
        return {"BIN_SIZE": self.bin_size, "N_BINS": 2 * reach + 1, "INTERPOLATE": not self.beam.points}

    def jumps(self, exponent: complex) -> Complex:
        """The step in V that each bunch at rest gives a wave exp(`exponent` t), for each A of the beam."""
        machine, counts = self.beam.state.machine, self.beam.counts
        charges = counts / counts.sum() * machine.ring.revolution_period
        binning = 1 if self.beam.points else np.sinc(self.bin_size * exponent.imag / (2 * math.pi))
        return -self.term.residue * charges * binning * self.beam.form_factors(exponent)

    def field_at_start(self) -> tuple[float, complex]:
        """The time in s at which the first bunch rests, and the phasor in V that it meets there."""
        machine, pole = self.beam.state.machine, self.term.pole
        arrivals, period = self.beam.bucket_times + self.beam.rest, machine.ring.revolution_period
        last_turn = self.jumps(pole) @ np.exp(pole * (arrivals[0] + period - arrivals))
        return float(arrivals[0]), complex(machine.fill.current * last_turn / -np.expm1(pole * period))


def window(beam: MatchedBeam) -> float:
    """The time in s that the bins of a bunch span. elegant stops when a particle leaves them."""
    machine = beam.state.machine
    return min(_WIDEST_WINDOW, _SHARE_OF_SPACING * machine.fill.least_spacing) / machine.ring.rf_frequency


def preload(phasor: complex, time: float) -> dict[str, float]:
    """The settings that give the beam's part of an RFMODE this `phasor` in V at this `time` in s."""
    return {"INITIAL_V": abs(phasor), "INITIAL_PHASE": cmath.phase(phasor), "INITIAL_T": time}


def impedance_elements(beam: MatchedBeam, step: float, current: float) -> list[Element]:
    """An RFMODE for each term that rings from bunch to bunch, and a WAKE for the rest.

    Parameters
    ----------
    beam
        The modes start in the steady state for these bunches at rest.
    step
        Of the WAKE's bins, in s.
    current
        The current in A that elegant tracks.

    Raises
    ------
    ValueError
        If a term that matters to later bunches is not that of a resonator with Q above 1/2.
    """
    machine, elements = beam.state.machine, []
    loaded = replace(machine, fill=machine.fill.with_current(max(current, machine.fill.current)))
    resonators = [found for term in ringing_terms(machine) if (found := _resonator(term, loaded))]
    modes = [BinnedMode(resonator, beam) for resonator in resonators]
    for number, mode in enumerate(modes, 1):
        resonator, (time, phasor) = mode.resonator, mode.field_at_start()
        settings = {"FREQ": resonator.frequency, "RS": resonator.shunt_impedance, "Q": resonator.q}
        settings |= mode.settings() | preload(phasor, time)
        elements.append(Element(f"MODE{number}", "RFMODE", "A resonator, in its steady state", settings))
    if has_short_range_wake(machine):
        elements.append(_short_range_wake(beam, step, cavity_terms(machine) + [mode.term for mode in modes]))
    if beam.points:
        _warn_of_restless_points(beam)
    return elements


def _resonator(term: WakeTerm, machine: Machine) -> Resonator | None:
    """The one nearest to `term`, from r = 2 σ R p / (i Im p) with σ = -Re p; None if there is none.

    What it misses of the term joins the WAKE, and so is lost to later bunches.
    """
    residue, pole = term
    frequency, decay = abs(pole) / (2 * math.pi), -pole.real
    impedance = (residue * 1j * pole.imag / (2 * decay * pole)).real
    rings = pole.imag > _LEAST_RINGING * decay
    resonator = Resonator(frequency, impedance, abs(pole) / (2 * decay)) if rings and impedance > 0 else None
    missed = residue - (resonator.wake_terms()[0][0] if resonator else 0)
    if abs(missed) <= _RESIDUE_ERROR * abs(residue) or (
        has_short_range_wake(machine) and relative_rates(machine, np.array([pole]), np.array([missed]))[0] < 1
    ):
        return resonator
    cause = (
        f"A table rings at {quantity(frequency, 'Hz', 6)} until the next bunch, but not as a resonator does. "
        "Give its narrow modes as Resonators, and end it before the next bucket."
        if rings
        else f"A table or a Resonator has a wake that decays in {quantity(1 / decay, 's')} without ringing, "
        "and so reaches the next bunch. RFMODE needs a q above 1/2."
    )
    raise ValueError(f"This cannot be exported to elegant, whose WAKE acts within a bunch alone. {cause}")


def _warn_of_restless_points(beam: MatchedBeam) -> None:
    """A point in `track` has a real bunch's loss to a mode that decays within it: about q r σ σ_τ less."""
    state, ring = beam.state, beam.state.machine.ring
    decay = sum(abs(term.residue) * -term.pole.real for term in ringing_terms(state.machine))
    voltages = state.machine.fill.bunch_currents * ring.revolution_period * decay * state.bunch_length
    stiffness = abs(ring.energy_slip) * ring.energy_spread**2 * ring.energy_voltage * ring.revolution_period
    if (offset := (voltages * state.bunch_length / stiffness).max()) > _POINT_OFFSET:
        checks.warn(
            f"write_elegant: a resonator decays within the bunch, so the points start about {offset:.1g} "
            "bunch lengths from their rest, and swing. Give more particles than 1."
        )


def _short_range_wake(beam: MatchedBeam, step: float, in_rfmodes: list[WakeTerm]) -> Element:
    machine, count = beam.state.machine, math.ceil(window(beam) / step)
    wake = own_wake(machine, step, count + 1) - binned_terms(in_rfmodes, step, count + 1)
    # Our triangle, elegant's nearest bin and its interpolation smooth by variances of (2 + 1 + 2) step²/12.
    sharpened = wake[1:-1] - 5 / 24 * np.diff(wake, 2)
    table = Page({"t": step * np.arange(-count, count + 1), "W": sharpened}, units={"t": "s", "W": "V/C"})
    settings = {"INPUTFILE": "wake.sdds", "TCOLUMN": "t", "WCOLUMN": "W", "INTERPOLATE": 1}
    return Element(
        "BROADBAND",
        "WAKE",
        "All wakes that end within the bunch, averaged over each bin",
        settings | {"ACAUSAL_ALLOWED": 1, "ALLOW_LONG_BEAM": 1},
        {"wake.sdds": sdds_text([table], "The short-range wake").encode()},
    )
