"""BLonD's growth rate for a narrow mode, run by protons.py with a Python that has BLonD 2.2.

It reads the case as JSON from its argument, and prints the result as JSON.
"""

import json
import sys

import numpy as np
from blond.beam.beam import Beam, Proton
from blond.beam.distributions import matched_from_distribution_function
from blond.beam.profile import CutOptions, Profile
from blond.impedances.impedance import InducedVoltageTime, TotalInducedVoltage
from blond.impedances.impedance_sources import Resonators
from blond.input_parameters.rf_parameters import RFStation
from blond.input_parameters.ring import Ring
from blond.trackers.tracker import FullRingAndRF, RingAndRFTracker
from scipy.constants import elementary_charge

PARTICLES, BINS, KICK = 20_000, 64, 0.004

case = json.loads(sys.argv[1])
h, turns, length = case["harmonic_number"], case["turns"], case["bunch_length"]
ring = Ring(case["circumference"], case["compaction"], case["energy"], Proton(), turns, "total energy")
period, slip = ring.t_rev[0], ring.eta_0[0, 0]
rf = RFStation(ring, [h], [case["voltage"]], [np.pi if slip < 0 else 0.0])

bunch = Beam(ring, PARTICLES, 1)
matched_from_distribution_function(
    bunch,
    FullRingAndRF([RingAndRFTracker(rf, bunch)]),
    distribution_type="binomial",
    distribution_exponent=case["exponent"],
    bunch_length=4 * length,
    seed=1,
)

# Equal bunches put all their shot noise into mode 0, so a small kick of another mode stands alone.
beam = Beam(ring, h * PARTICLES, case["current"] * period / elementary_charge)
places, pattern = np.arange(h) * period / h, np.exp(2j * np.pi * case["mode"] * np.arange(h) / h)
beam.dt[:] = (bunch.dt + (places + KICK * length * pattern.real)[:, None]).ravel()
beam.dE[:] = np.tile(bunch.dE, h)
profile = Profile(beam, CutOptions(0, period, h * BINS))
profile.track()
resonator = Resonators(case["shunt_impedance"], case["frequency"], case["q"])
ringing = 10 * case["q"] / (np.pi * case["frequency"])
wake = InducedVoltageTime(beam, profile, [resonator], ringing, multi_turn_wake=True, rf_station=rf)
induced = TotalInducedVoltage(beam, profile, [wake])
tracker = RingAndRFTracker(rf, beam, profile=profile, total_induced_voltage=induced, interpolation=True)

times, motion = [], []
for turn in range(turns):
    induced.induced_voltage_sum()
    tracker.track()
    profile.track()
    if turn % 20 == 0:
        tau = (beam.dt.reshape(h, -1).mean(axis=1) - places) / length
        energy = beam.dE.reshape(h, -1).mean(axis=1) / bunch.dE.std()
        motion.append((tau - 1j * np.sign(slip) * energy) @ pattern.conj() / h)
        times.append(turn * period)
        if abs(motion[-1]) > 0.1:
            break

late = slice(len(times) // 3, None)
rate = np.polyfit(times[late], np.log(np.abs(motion[late])), 1)[0]
frequency = np.polyfit(times[late], np.unwrap(np.angle(motion[late])), 1)[0] / (2 * np.pi)
spread = bunch.dE.std() / case["energy"]
print(json.dumps({"rate": rate, "frequency": frequency, "spread": spread, "rf": h / period, "slip": slip}))
