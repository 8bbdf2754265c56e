"""Two tables of docs/validation.md: PETRA IV's growth rates, and equilibria in theory and in tracking."""

import sys
import warnings
from pathlib import Path

from ringloop.systems import equilibrium, grow_damp, modes, petra4, track

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from reference_machines import esrf_broadband_haissinski, maxiv3_gap_transient  # noqa: E402

ROOTS = [
    (0, 0, 1, 100),
    (1, 0, 3, 100),
    (1, 3, 4, 100),
    (1, 5, 4, 100),
    (1, 6, 11, 100),
    (1, 6, 4, 100),
    (1, 6.5, 11, 100),
    (1, 7, 11, 100),
    (1, 7, 4, 100),
    (1, 8, 12, 100),
    (1, 8, 4, 500),
]
"""Kp, the comb gain, the mode, and the particles of a bunch."""


def growth_rates() -> None:
    print("| Kp | Comb gain | Mode | modes | grow_damp | vlasov |")
    for kp, comb_gain, mode, particles in ROOTS:
        machine = petra4(kp=kp, comb_gain=comb_gain)
        full, vlasov = (modes(machine, model).growth_rate[mode] for model in (None, "vlasov"))
        root = grow_damp(machine, mode, particles, progress=False)
        tracked = f"{root.growth_rate:.1f} ± {root.uncertainty:.1f}"
        print(f"| {kp} | {comb_gain} | {mode} | {full:.1f} | {tracked} | {vlasov:.1f} |", flush=True)


def equilibria() -> None:
    cases = {
        "PETRA IV, brightness mode": (petra4(), 500, 8000),
        "PETRA IV, timing mode, comb gain 6": (petra4("timing", comb_gain=6), 5000, 8000),
        "MAX IV with its gap": (maxiv3_gap_transient("active"), 1000, 20_000),
        **{f"ESRF, {mA} mA": (esrf_broadband_haissinski(mA / 1e3), 100_000, 6000) for mA in (0.5, 1.5, 2)},
    }
    print("\n| Case | Length (ps) | Tracked | Centroid (ps) | Tracked | Energy spread over the natural one |")
    for name, (machine, particles, turns) in cases.items():
        state, run = equilibrium(machine), track(machine, turns, particles, progress=False)
        late = run.sel(turn=slice(turns // 2, None))
        times = state.bunch_length, late["bunch_length"], state.centroid, late["centroid"]
        spread = float(late["energy_spread"].mean()) / machine.ring.energy_spread
        cells = " | ".join(f"{1e12 * float(values.mean()):.2f}" for values in times)
        print(f"| {name} | {cells} | {spread:.4f} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    growth_rates()
    equilibria()
