"""Ready-made machines."""

import cmath
import math
from dataclasses import replace

import numpy as np

from ...blocks import FIR, PID, Block, Cavity, Comb, Delay, Gain, HighPass, LowPass, parallel, series
from ...blocks.core import checks
from ..design.gaps.feedforward import with_gap_feedforward
from ..machine.machine import Machine
from ..machine.operating_point import flat_potential, optimal_detuning
from ..machine.ring import Fill, Ring
from ..machine.station.station import Station

_PETRA4_FILLS = {"brightness": (1920, 0.2), "timing": (80, 0.08)}
_LHC_BATCHES = ((3, 3, 4), (3, 3, 4), (3, 3, 4), (3, 3, 3))
"""The batches of 72 bunches in each injection, by quarter of the ring."""


def petra4(
    mode: str = "brightness", kp: complex = 1, comb_gain: complex = 8, detuning: str = "nominal"
) -> Machine:
    """PETRA IV with a flat potential, and a direct and a comb feedback on the stations `main` and `harmonic`.

    From C. Li, Y.-C. Chae, S. Pfeiffer and C. Christou, "Longitudinal beam dynamics with active cavity
    systems". Both controllers are kp exp(-sT_d) + Comb, sampled every four buckets, with T_d = 125 samples.

    Parameters
    ----------
    mode
        "brightness", 1920 bunches and 200 mA, or "timing", 80 bunches and 80 mA.
    kp
        The gain of the direct feedback, without a unit; it may be complex.
    comb_gain
        The gain G0 of the one-turn comb, likewise.
    detuning
        "nominal", as in the paper's table, or "optimal", for the least generator power.

    Returns
    -------
    Machine
    """
    checks.one_of("petra4", "mode", mode, _PETRA4_FILLS)
    checks.one_of("petra4", "detuning", detuning, ("nominal", "optimal"))
    checks.finite("petra4", kp=kp, comb_gain=comb_gain)
    ring = Ring(6e9, 2304, 3840, 3.33e-5, energy_loss=4.2e6, damping_time=12.62e-3, energy_spread=8.9e-4)
    fill = Fill.uniform(ring, *_PETRA4_FILLS[mode])
    flat, sample_time = flat_potential(ring, 8e6, 3), 4 / ring.rf_frequency
    controller = PID(kp) * Delay(125 * sample_time) + Comb(comb_gain, 31 / 32, ring.revolution_period)
    settings = {
        "main": (Cavity(ring.rf_frequency, 81.6e6, 29_600, 5, -8.928e3), 8e6, flat.main_phase),
        "harmonic": (Cavity(3 * ring.rf_frequency, 36e6, 17_000, 5, 46.64e3), *flat[1:]),
    }
    stations = []
    for name, (cavity, voltage, phase) in settings.items():
        station = Station(name, cavity, voltage, phase, controller, sample_time=sample_time)
        if detuning == "optimal":
            best = optimal_detuning(cavity, station.set_point, -2 * fill.current)
            station = replace(station, cavity=replace(cavity, detuning=best))
        stations.append(station)
    return Machine(ring, fill, stations)


def maxiv(
    current: float = 0.3, bunches: int = 176, voltage: float = 1.397e6, detuning: float = 100e3
) -> Machine:
    """The MAX IV 3 GeV ring, with the active station `main` and the passive third `harmonic`.

    The main cavities are tuned for the least power, and have no fast feedback. The ring and cavities are
    those of pycolleff 0.4.0.

    Parameters
    ----------
    current
        The total, in A.
    bunches
        The length of the train, in the ring's 176 buckets.
    voltage
        Of the main station, in V.
    detuning
        Of the harmonic cavities, in Hz. Near 75 kHz they flatten the potential at 300 mA.

    Returns
    -------
    Machine

    Raises
    ------
    ValueError
        If the voltage cannot make up the losses.
    """
    current = checks.number("maxiv", "current", current, "A")
    voltage = checks.number("maxiv", "voltage", voltage, "V")
    ring = Ring(3e9, 527.999, 176, 3.06e-4, energy_loss=363.8e3, damping_time=25.19e-3, energy_spread=7.69e-4)
    fill = Fill.train(ring, bunches, current)
    checks.positive("maxiv", voltage=voltage)
    harmonic = Station.passive("harmonic", Cavity(3 * ring.rf_frequency, 8.25e6, 20_800, 0, detuning))
    loss = ring.energy_loss + 2 * current * harmonic.impedance().response(0).real
    if voltage <= loss:
        raise ValueError(
            f"maxiv: a voltage of {voltage:.4g} V is too low to make up {loss:.4g} eV a turn, the harmonic "
            "cavities' share included. Raise the voltage or the detuning."
        )
    cavity, phase = Cavity(ring.rf_frequency, 8.55e6, 20_248, 4.5), math.acos(loss / voltage)
    best = optimal_detuning(cavity, cmath.rect(voltage, phase), -2 * current)
    return Machine(ring, fill, [Station("main", replace(cavity, detuning=best), voltage, phase), harmonic])


def lhc(
    current: float = 0.58, voltage: float = 5e6, comb_gain: complex = 10, detuning: str = "half"
) -> Machine:
    """The LHC at injection, with 2808 bunches of protons, and its eight cavities as the station `main`.

    The ring and the loops are those of BLonD's LHC cavity loop: a direct feedback, a slow one beside it, and
    the one-turn feedback ahead of the direct one. `ringloop init lhc` writes each number with its source.

    Parameters
    ----------
    current
        The total, in A.
    voltage
        That of all cavities, in V.
    comb_gain
        The gain of the one-turn feedback, without a unit; 0 switches it off.
    detuning
        "half": the loops hold the voltage still, and the cavities are tuned for half the current of a batch.
        "full": they are tuned for the mean current, and the set point follows the phase that the beam leaves,
        which keeps the power flat.

    Returns
    -------
    Machine
    """
    current, voltage = (
        checks.number("lhc", "current", current, "A"),
        checks.number("lhc", "voltage", voltage, "V"),
    )
    checks.positive("lhc", voltage=voltage)
    checks.finite("lhc", comb_gain=comb_gain)
    checks.one_of("lhc", "detuning", detuning, ("half", "full"))
    ring = Ring(450e9, 26658.883, 35640, 3.48e-4, 0, math.inf, 1.8e-4, "proton", 1.5)
    starts = [
        891 * quarter + 80 * (sum(batches[:k]) + batch) + 30 * k
        for quarter, batches in enumerate(_LHC_BATCHES)
        for k, count in enumerate(batches)
        for batch in range(count)
    ]
    buckets = 10 * np.add.outer(starts, np.arange(72)).ravel()
    fill = Fill(np.zeros(ring.harmonic_number), buckets).with_current(current)
    # Δf = -(R/Q) f |I_b| / 2V, at |I_b| = 2 F I, for the form factor F = 0.88 of these bunches.
    tuned_for = current * 3564 / 2808 / 2 if detuning == "half" else current
    offset = round(-8 * 45 * ring.rf_frequency * 0.88 * tuned_for / voltage, -1)
    cavity, sample_time = Cavity(ring.rf_frequency, 8 * 45 * 2e9, 2e9, 99_999, offset), 10 / ring.rf_frequency
    controller = _lhc_controller(comb_gain, sample_time, ring.revolution_period)
    machine = Machine(
        ring, fill, [Station("main", cavity, voltage, math.pi / 2, controller, sample_time=sample_time)]
    )
    return machine if detuning == "half" else with_gap_feedforward(machine, "main", "power")


def _lhc_controller(comb_gain: complex, sample_time: float, turn: float) -> Block:
    taps = np.sinc(np.arange(-31, 32) / 20)
    one_turn = series(
        HighPass(1447, 1),
        Comb(comb_gain, 15 / 16, turn, 79 * sample_time),
        FIR((taps / taps.sum()).round(5).tolist(), sample_time),
        HighPass(1447, 1),
    )
    direct = series(parallel(Gain(1), one_turn), HighPass(936.2))
    return series(Delay(26 * sample_time), PID(12.2), parallel(direct, series(Gain(10), LowPass(397.9))))
