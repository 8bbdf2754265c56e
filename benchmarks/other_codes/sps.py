"""The voltage along a train in an SPS cavity with its one-turn feedback, against BLonD's model of that loop.

    python benchmarks/other_codes/sps.py PYTHON

BLonD is under the GPL and no dependency. Install version 2.2 in an environment of its own, and name that
Python. This file then runs itself there, with the equilibrium's bunches on its standard input.
"""

import json
import subprocess
import sys

import numpy as np

CIRCUMFERENCE, ENERGY, BUCKETS, COMPACTION, VOLTAGE = 6911.56, 26e9, 4620, 1 / 18**2, 2e6
BUNCHES, SPACING, CHARGE = 72, 5, 1.15e11 * 1.602176634e-19
GAIN, ALPHA, TURNS, BINS = 10, 63 / 64, 600, 32


def compare(python: str, detuning: float) -> None:
    from ringloop.blocks import FIR, Comb, TravellingWaveCavity
    from ringloop.systems import Fill, Machine, Ring, Station, equilibrium

    ring = Ring(ENERGY, CIRCUMFERENCE, BUCKETS, COMPACTION, 0, np.inf, 8e-4, particle="proton")
    bucket, turn = 1 / ring.rf_frequency, ring.revolution_period
    cavity = TravellingWaveCavity(ring.rf_frequency, 43 * 0.374, 27.1e3, 0.0946, detuning)
    # The loop has a filter like the cavity's own response, and the two together delay it by the filling time.
    taps = round(cavity.filling_time / bucket)
    like_cavity = np.exp(2j * np.pi * detuning * (np.arange(taps) * bucket - cavity.filling_time)) / taps
    # A sample of the advance makes up for the mean and the hold, which BLonD's loop does not have.
    loop = Comb(GAIN, ALPHA, turn, (taps + 1) * bucket) * FIR(like_cavity.tolist(), bucket)
    station = Station("sps", cavity, VOLTAGE, np.pi / 2, loop, sample_time=bucket)
    state = equilibrium(Machine(ring, Fill.train(ring, BUNCHES, BUNCHES * CHARGE / turn, SPACING), [station]))

    case = {"detuning": detuning, "tau": state.tau.tolist(), "profile": state.profile.tolist()}
    run = subprocess.run(
        [python, __file__], input=json.dumps(case), stdout=subprocess.PIPE, text=True, check=True
    )
    theirs = np.dot(json.loads(run.stdout.splitlines()[-1]), [1, 1j])
    current = state.stations["sps"].beam_current
    ours = state.along_turn("sps").voltage.values * abs(current) / current
    # BLonD's intervals are centred on the bunches, and these begin with them.
    ours = (ours + np.roll(ours, 1)) / 2
    # The bias holds the mean here, where BLonD has a finite gain for it.
    ours, theirs = ours - ours.mean(), theirs - theirs.mean()
    train = slice(0, BUNCHES * SPACING)
    transient = abs(theirs[train]).max()
    print(
        f"detuning {detuning / 1e3:g} kHz: transient {transient / 1e3:.1f} kV in BLonD and "
        f"{abs(ours[train]).max() / 1e3:.1f} kV here; they differ by "
        f"{abs(ours - theirs)[train].max() / transient:.1%} of it at most along the train, and "
        f"{abs(ours - theirs).max() / transient:.1%} anywhere in the turn"
    )


def in_blond(case: dict) -> None:
    """Print the voltage in each bucket as [real, imaginary], turned to make the beam's current positive."""
    from blond.beam.beam import Beam, Proton
    from blond.beam.profile import CutOptions, Profile
    from blond.input_parameters.rf_parameters import RFStation
    from blond.input_parameters.ring import Ring
    from blond.llrf.cavity_feedback import SPSOneTurnFeedback

    ring = Ring(CIRCUMFERENCE, COMPACTION, ENERGY, Proton(), 1, "total energy")
    rf = RFStation(ring, [BUCKETS], [VOLTAGE], [0])
    bucket, beam = rf.t_rf[0, 0], Beam(ring, BUNCHES, BUNCHES * CHARGE / 1.602176634e-19)
    profile = Profile(beam, CutOptions(0, BUNCHES * SPACING * bucket, BUNCHES * SPACING * BINS))
    profile.n_macroparticles[:] = 0
    for k, (tau, density) in enumerate(zip(case["tau"], case["profile"], strict=True)):
        shares = np.interp(profile.bin_centers - (k * SPACING + 0.5) * bucket, tau, density, 0, 0)
        profile.n_macroparticles += shares / shares.sum()
    offset = 1 / bucket + case["detuning"] - 199.9945e6  # From the resonance of its cavity of four sections.
    loop = SPSOneTurnFeedback(rf, profile, 4, 1, 1, G_llrf=GAIN, G_tx=1, a_comb=ALPHA, df=offset)
    for _ in range(TURNS):
        loop.track()
    current = -loop.I_BEAM_COARSE[-BUCKETS:].mean()
    voltage = loop.V_ANT_COARSE[-BUCKETS:] * abs(current) / current
    print(json.dumps(np.column_stack([voltage.real, voltage.imag]).tolist()))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        for detuning in (0, -2e5):
            compare(sys.argv[1], detuning)
    elif sys.stdin.isatty():
        sys.exit(__doc__)
    else:
        in_blond(json.load(sys.stdin))
