"""Whether Landau damping is lost: whether a dipole mode has left the band of the particles' frequencies.

Inside the band, a mode hands its motion to the particles that keep step with it. Outside there are none. The
bunches' answer falls off with the distance from the band, so a mode lies beyond an end of it if the loop gain
there is still above 1.
"""

import numpy as np

from .....blocks.core.arrays import Complex


def beside_band(band: tuple[float, float], resolution: float) -> Complex:
    """The points s in 1/s that are one `resolution` outside either end of a `band` in rad/s."""
    return resolution + 1j * np.array([max(band[0] - resolution, 0), band[1] + resolution])


def has_escaped(loops: Complex) -> bool:
    """Whether any of the loop gains by (point, size, size), taken `beside_band`, has a mode beyond it."""
    strong = loops[np.linalg.norm(loops, axis=(1, 2)) > 1]
    return bool(strong.size and np.linalg.eigvals(strong).real.max() > 1)
