"""PETRA IV's mode 4 at comb gains 3 and 5: in elegant, run from our export, in `track`, and by `modes`.

Both trackers run a pair with opposite kicks and one seed, and the same fit finds the root of its difference.
`track` repeats that for several seeds, which gives the scatter of one pair. elegant must be on the PATH.
Its four runs take about four minutes of CPU. They run two at a time, or as many as the one argument says.
"""

import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import xarray as xr

from ringloop.systems import Kick, load_elegant, modes, petra4, track, write_elegant
from ringloop.systems.tracking.results.response_fit import fitted_terms, pencil_exponents

MODE, PARTICLES, RECORD_EVERY, SEEDS = 4, 16, 20, 8
KICK = 1e-12
"""In s: 0.03 bunch lengths, which stays linear as it grows."""
TURNS = {3: 500, 5: 1100}
"""By comb gain. Much longer, and the modes that grow from the shot noise are no longer small."""
TERMS = 4
"""The growing root, its mirror image, and two for the damped rest of a flat well's response."""


def root(ahead: xr.Dataset, behind: xr.Dataset) -> complex:
    """The rate in 1/s, plus i times the frequency in Hz, of the term that ends up the largest."""
    if {ahead.attrs["status"], behind.attrs["status"]} != {"finished"}:
        sys.exit("A run ended early.")
    phases = np.exp(-2j * np.pi * MODE * ahead["bucket"].values / ahead.attrs["harmonic_number"])
    length, spread = float(ahead["equilibrium_length"].mean()), ahead.attrs["natural_energy_spread"]
    scales = {"centroid": length, "energy_offset": spread, "bunch_length": length}
    signal = np.array(
        [(ahead[key] - behind[key]).values[1:] @ phases / size for key, size in scales.items()]
    ).T
    (exponents,) = pencil_exponents(signal, [TERMS])
    envelopes, fit = fitted_terms(len(signal), exponents)
    last = exponents[(envelopes[-1] * np.linalg.norm(fit @ signal, axis=1)).argmax()]
    return complex(last.real, last.imag / (2 * np.pi)) / (RECORD_EVERY * ahead.attrs["revolution_period"])


def run_elegant(folder: Path) -> None:
    subprocess.run(["elegant", "run.ele", "-rpnDefns=defns.rpn"], cwd=folder, capture_output=True, check=True)


def compare(gain: int, jobs: int) -> bool:
    """Print one row, and return whether the trackers agree within three standard deviations of under 10%."""
    machine, turns = petra4(comb_gain=gain), TURNS[gain]
    kicks = [[Kick(0, MODE, sign * KICK)] for sign in (1, -1)]
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(jobs) as pool:
        folders = [Path(scratch, name) for name in ("ahead", "behind")]
        for folder, events in zip(folders, kicks, strict=True):
            write_elegant(machine, folder, turns, PARTICLES, events, record_every=RECORD_EVERY)
        list(pool.map(run_elegant, folders))
        runs = [load_elegant(folder) for folder in folders]
    theirs = root(*runs)
    pairs = [
        [
            track(machine, turns, PARTICLES, seed, RECORD_EVERY, events=events, progress=False)
            for events in kicks
        ]
        for seed in range(SEEDS)
    ]
    ours = np.array([root(*pair) for pair in pairs])
    lengths = [1e12 * float(run["bunch_length"].mean()) for run in (runs[0], pairs[0][0])]
    mean, scatter, theory = ours.mean(), ours.real.std(ddof=1), modes(machine)
    deviations = (theirs.real - mean.real) / (scatter * np.sqrt(1 + 1 / SEEDS))
    print(
        f"comb gain {gain}: elegant {theirs.real:.0f} 1/s at {theirs.imag:.0f} Hz, "
        f"track {mean.real:.0f} ± {scatter:.0f} 1/s at {mean.imag:.0f} Hz, "
        f"modes {theory.growth_rate[MODE]:.0f} 1/s; "
        f"elegant/track {theirs.real / mean.real:.3f}, {deviations:+.1f} standard deviations; "
        f"bunch length {lengths[0]:.1f} ps in elegant and {lengths[1]:.1f} ps in track",
        flush=True,
    )
    return abs(deviations) < 3 and scatter < 0.1 * mean.real


def main() -> None:
    if shutil.which("elegant") is None:
        sys.exit("elegant is not on the PATH. Install it with: micromamba install -c conda-forge elegant")
    jobs = int(sys.argv[1]) if len(sys.argv) > 1 else 2
    if not all([compare(gain, jobs) for gain in TURNS]):  # noqa: C419
        sys.exit("The trackers disagree.")


if __name__ == "__main__":
    main()
