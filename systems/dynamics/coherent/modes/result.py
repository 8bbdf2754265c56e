"""The result of `modes`."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....analysis.verdicts import Judged, Verdict
from ....display.tables import Table, Tabulated, quantity

_LISTED = 5
"""So many modes fit in a glance; the arrays have all."""


class Mode(NamedTuple):
    """A coupled-bunch mode's number, its growth rate in 1/s, and its frequency in Hz.

    Parameters
    ----------
    mode
        μ, from -M/2 to M/2 - 1.
    growth_rate
        In 1/s. Positive grows.
    frequency
        Above the mode's revolution lines, in Hz.
    """

    mode: int
    growth_rate: float
    frequency: float


@dataclass(frozen=True, eq=False, repr=False)
class Modes(Judged, Tabulated):
    """The coupled-bunch modes. It is true only if the verdict is "stable".

    Parameters
    ----------
    mode
        0, 1, ..., -2, -1, shape (M,), so that `growth_rate[μ]` is that of mode μ of either sign. Mode μ is
        driven by Re Z at (pM + μ) f0 + f_s. For an uneven fill, M counts the evenly spaced slots.
    growth_rate
        That of each mode's least damped root, in 1/s, shape (M,). Positive grows. It is net of damping.
    frequency
        That root's distance above the mode's revolution lines, in Hz, shape (M,).
    model
        The model that was used.
    verdict, reason
        "stable", "unstable", "marginal" or "undecided", and why. "marginal" is for a station's own loop that
        does not decay, and for a beam at the very edge of the static Robinson limit.
    unstable_stations
        The stations whose own loops grow or do not decay.
    unstable_roots
        How many roots grow. They are counted apart from the list, and an oscillation counts twice.
    damping_rate
        That of radiation, in 1/s, or 0 if it was left out.
    roots, root_mode
        Every root s = rate + 2πi frequency that was found, in 1/s and fastest first, and its mode. The slow
        roots of cavities and loops are listed here, though the beam takes no part in them.
    uncertainty
        That of the fastest rate, in 1/s, from a change of the basis. The formulas have none, and give 0.
    resolution
        In 1/s. Without damping, slower growth at a frequency of the particles, or at a harmonic of one,
        cannot be told from none, and is given as 0. So is any decay, since single particles ring on. Between
        those bands, a ring with no radiation has its growth resolved however slow it is.
    landau_damping_lost
        Whether a mode grows, or a dipole mode lies outside the band of the particles' own frequencies, where
        nothing takes up its motion. None but for the model "vlasov" on a ring without damping.
    fastest_name
        What the fastest root would be called as an `instability`, even if it does not grow yet. It is
        empty if that root has half of the radiation damping or more.
    """

    mode: NDArray[np.intp]
    growth_rate: NDArray[np.float64]
    frequency: NDArray[np.float64]
    model: str
    verdict: Verdict
    reason: str
    unstable_stations: tuple[str, ...]
    unstable_roots: int
    damping_rate: float
    roots: NDArray[np.complex128]
    root_mode: NDArray[np.intp]
    uncertainty: float = 0.0
    resolution: float = 0.0
    landau_damping_lost: bool | None = None
    fastest_name: str = ""

    def __post_init__(self) -> None:
        for array in (self.mode, self.growth_rate, self.frequency, self.roots, self.root_mode):
            array.flags.writeable = False

    @property
    def fastest(self) -> Mode:
        """The mode with the highest growth rate."""
        return self._mode(self._order[0])

    @property
    def instability(self) -> str:
        """The name of the fastest root, if the beam is unstable and its loops are not; else empty.

        It is "static Robinson", "dipole Robinson", "quadrupole Robinson", "D mode", "periodic transient beam
        loading", "microwave" or "single-bunch" where the root's pattern bears that out. Any other root is
        named by its number, as "coupled-bunch mode 4".
        """
        return self.fastest_name if self.verdict == "unstable" and not self.unstable_stations else ""

    @property
    def _order(self) -> NDArray[np.intp]:
        """The modes from the fastest on. Of those that share a root, the strongest in its pattern leads."""
        leads = np.isin(self.mode + 1j * self.growth_rate, self.root_mode + 1j * self.roots.real)
        return np.lexsort((~leads, -self.growth_rate))

    def table(self) -> Table:
        """The verdict and the fastest modes."""
        listed = map(self._mode, self._order[:_LISTED])
        rows = [(mode, f"{rate:.4g} 1/s", quantity(frequency, "Hz")) for mode, rate, frequency in listed]
        if self.landau_damping_lost is not None and not self.growth_rate.any():
            rows = [("all", "0 1/s", quantity(float(np.median(self.frequency)), "Hz"))]
        damping = f"net of {self.damping_rate:.4g} 1/s of" if self.damping_rate else "without"
        note = f"The fastest of {self.mode.size}, by the model {self.model!r}, {damping} radiation damping."
        if self.uncertainty:
            note += f" The first rate is uncertain by {self.uncertainty:.2g} 1/s."
        if self.landau_damping_lost is not None:
            note += f" A rate of 0 stands for any below the resolution of {self.resolution:.2g} 1/s."
            note += f" Landau damping {'is lost' if self.landau_damping_lost else 'holds'}."
        return Table(
            f"{self.verdict.capitalize()}: {self.reason}.", ("mode", "growth rate", "frequency"), rows, note
        )

    def _mode(self, index: int | np.intp) -> Mode:
        return Mode(int(self.mode[index]), float(self.growth_rate[index]), float(self.frequency[index]))
