"""The table in which `check` shows how each station's voltage varies along the train."""

import numpy as np

from ..display.tables import Table, quantity
from ..dynamics.stationary.equilibrium import Equilibrium


def operation_tables(state: Equilibrium) -> list[Table]:
    """One table, if the fill is uneven or a station has tables or a damper; else none."""
    machine, rows = state.machine, []
    for name, station in machine.stations.items():
        if station.kind == "ideal":
            continue
        voltage = state.along_turn(name).voltage.values
        met = voltage[machine.fill.buckets * voltage.size // machine.ring.harmonic_number]
        amplitude = quantity(float(np.ptp(abs(met))), "V", 3)
        phase = f"{np.ptp(np.angle(met * met.mean().conjugate(), deg=True)):.3g}°"
        limit = quantity(most, "W") if (most := station.power_limit) else "none"
        tables = "no" if station.set_point_table is None and station.drive_table is None else "yes"
        rows.append((name, amplitude, phase, limit, tables, "no" if station.damper is None else "yes"))
    if not rows or (machine.fill.is_uniform and not any("yes" in row[-2:] for row in rows)):
        return []
    header = ("station", "amplitude varies by", "phase varies by", "power limit", "feed-forward", "damper")
    note = "The voltage is that just behind each bunch, peak to peak."
    return [Table("Along the train", header, rows, note)]
