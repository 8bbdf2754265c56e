"""The waves that reach each bunch from all earlier passages of a beam that repeats.

A wave is a voltage Re[a exp(pτ)] along a bunch. There is one for each station's carrier, which holds what its
loops and tables do, and then one for each wake term that rings from bunch to bunch.
"""

import math
from collections.abc import Mapping

import numpy as np

from ....blocks.core.arrays import Array, Complex, Integers
from ...machine.machine import Machine
from ...machine.operating_point import mean_voltage
from ...machine.ring import Fill
from ...machine.wakes import cavity_terms, ringing_terms
from .loop_lines import loop_correction, table_period, table_voltage

_ALIKE = 1e-12
"""Bunches whose charges differ by less than this share differ by rounding."""


class Passages:
    """One period of the fill, and the linear law from its bunches' form factors to the waves that they meet.

    Parameters
    ----------
    machine
        Its fill and its feed-forward tables set the period.
    beam_currents
        The phasors in A, by station, at which nonlinear stations are linearised.
    added
        What nonlinear blocks and aliasing add to the voltage in V, by (station, bunch).

    Attributes
    ----------
    buckets, charges
        Those of the period's bunches, the charges in C, shape (bunches,).
    exponents
        Each wave's p in 1/s, shape (waves,).
    drive
        The amplitudes in V without any beam, shape (bunches, waves).
    """

    def __init__(self, machine: Machine, beam_currents: Mapping[str, complex], added: Complex) -> None:
        ring, fill, stations = machine.ring, machine.fill, list(machine.stations.values())
        period = beam_period(machine)
        self.buckets = fill.buckets[fill.buckets < period]
        self.charges = fill.currents[self.buckets] * ring.revolution_period
        residues, poles = np.array(cavity_terms(machine) + ringing_terms(machine), complex).reshape(-1, 2).T
        self.exponents = np.r_[[2j * np.pi * station.carrier for station in stations], poles]

        # The law is a circular convolution over the evenly spaced slots that hold all bunches. Where most of
        # those are empty, a matrix between the bunches is smaller.
        stride = int(np.gcd.reduce(np.diff(self.buckets), initial=period))
        self._slots = (self.buckets - self.buckets[0]) // stride
        self._by_pairs = self.buckets.size**2 < period // stride
        lags = (
            np.subtract.outer(self.buckets, self.buckets) if self._by_pairs else np.arange(0, period, stride)
        )
        self.drive = np.zeros((self.buckets.size, self.exponents.size), complex)
        direct = np.zeros((*lags.shape, self.exponents.size), complex)
        mirror = np.zeros((*lags.shape, len(stations)), complex)
        for k, station in enumerate(stations):
            current = beam_currents[station.name]
            self.drive[:, k], *steady = mean_voltage(station, current)
            if station.kind != "ideal":
                self.drive[:, k] += table_voltage(station, ring, period, current, self.buckets)
                correction = loop_correction(station, ring, period, current, lags, steady)
                direct[..., k], mirror[..., k] = -2 * ring.rf_frequency * correction
        self.drive[:, : len(stations)] += added[:, : self.buckets.size].T
        direct[..., len(stations) :] = -residues * _all_passages(poles / ring.rf_frequency, lags, period)
        self._direct = direct if self._by_pairs else np.fft.fft(direct, axis=0)
        self._mirror = None
        if mirror.any():
            self._mirror = mirror if self._by_pairs else np.fft.fft(mirror, axis=0)

    def waves(self, moments: Complex) -> Complex:
        """The amplitudes in V that the beam leaves, from each ⟨exp(-pτ)⟩. Both are by (bunch, wave)."""
        sources = self.charges[:, None] * moments
        amplitudes = self._convolve(self._direct, sources)
        if self._mirror is not None:
            stations = slice(self._mirror.shape[-1])
            amplitudes[:, stations] += self._convolve(self._mirror, sources[:, stations].conj())
        return amplitudes

    def _convolve(self, law: Complex, sources: Complex) -> Complex:
        if self._by_pairs:
            return np.einsum("ijw,jw->iw", law, sources, order="C")
        slots = np.zeros(law.shape, complex)
        slots[self._slots] = sources
        return np.fft.ifft(law * np.fft.fft(slots, axis=0), axis=0)[self._slots]


def beam_period(machine: Machine) -> int:
    """The least number of buckets after which the fill and all feed-forward tables repeat."""
    tables = (table_period(station, machine.ring) for station in machine.stations.values())
    return math.lcm(_fill_period(machine.fill), *tables)


def _all_passages(advances: Array, lags: Integers, period: int) -> Array:
    """Σ exp(advance n) over n = lag, lag + period, ... above 0, with the `advances` on a new last axis."""
    # Whole turns of the phase come off first, or a long lag would multiply their rounding.
    turns = np.imag(advances) / (2 * np.pi)
    advances = np.real(advances) + 2j * np.pi * (turns - turns.round())
    return np.exp(((lags[..., None] - 1) % period + 1) * advances) / -np.expm1(period * advances)


def _fill_period(fill: Fill) -> int:
    """The least number of buckets after which the fill repeats."""
    size, count = fill.currents.size, fill.bunches
    gaps, shares = (
        np.diff(fill.buckets, append=fill.buckets[0] + size),
        fill.bunch_currents / (fill.current or 1),
    )
    for bunches in (n for n in range(1, count) if count % n == 0):
        same_gaps = (gaps.reshape(-1, bunches) == gaps[:bunches]).all()
        if same_gaps and abs(shares.reshape(-1, bunches) - shares[:bunches]).max() <= _ALIKE * shares.max():
            return size * bunches // count
    return size
