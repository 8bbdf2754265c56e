"""The beam's phase as a station's damper reads it, sample by sample."""

import numpy as np
from numpy.typing import NDArray

from ....blocks.core.arrays import Array, Complex, Real
from ...simulation.compiling import kernel
from ...simulation.internals.calls import Direct
from ..exchange import Sources


class PhasePickup:
    """Each bunch gives a pulse of the area T0 (q/Q) Im((F - F0) / ⟨F0⟩), with F0 its steady form factor.

    So the mean over a turn is the phase of the whole beam, an empty sample reads zero, and neither the
    transient of a gap nor a change of the current Q reaches the damper.

    Parameters
    ----------
    wave
        The place of the station's first mode among the machine's waves.
    carrier
        In rad/s.
    samples_in_a_turn
        T0 over the sample time.
    bunches
        Their number.
    """

    def __init__(self, wave: int, carrier: float, samples_in_a_turn: float, bunches: int) -> None:
        self.wave, self.carrier, self.samples_in_a_turn = wave, carrier, samples_in_a_turn
        self.steady, self._read = np.ones(bunches + 1, complex), Direct(_read)

    def state(self) -> dict[str, Array]:
        """F0 of each bunch, and then ⟨F0⟩."""
        return {"pickup": self.steady}

    def start(self, sources: Sources) -> None:
        """Take the bunches' present phases as their steady ones."""
        charged, steady = sources.charge > 0, self.steady[:-1]
        steady[:] = np.exp(-1j * self.carrier * sources.centroid)
        steady[charged] = sources.spectrum[self.wave, charged] / sources.charge[charged]
        self.steady[-1] = np.average(steady, weights=sources.charge if charged.any() else None)
        if charged.any():
            # A bucket that is yet to be filled has no phase of its own, and takes that of its neighbours.
            filled = np.flatnonzero(charged)
            steady[~charged] = np.interp(np.flatnonzero(~charged), filled, steady[filled], period=steady.size)

    def read(
        self,
        before: Sources,
        after: Sources,
        share: float,
        sample: NDArray[np.uint32],
        former_count: int,
        phases: Complex,
    ) -> None:
        """Write a turn's `phases` in rad, for bunches that are this `share` of the way back to `before`.

        `sample` and the columns of `phases` are as in `Sampling`, and `former_count` is its `stepped`.
        """
        ends = before.spectrum[self.wave], after.spectrum[self.wave], before.centroid, after.centroid
        numbers = share, self.carrier, self.samples_in_a_turn, former_count
        self._read(*ends, before.charge, after.charge, self.steady, sample, phases, *numbers)

    def add(self, errors: Complex, charge: Real, sample: NDArray[np.uint32], phases: Complex) -> None:
        """Add to the `phases` of `read` each bunch's error in rad, weighed by its `charge` likewise."""
        shares = charge / total if (total := charge.sum()) > 0 else 1 / charge.size
        np.add.at(phases, sample + 1, self.samples_in_a_turn * shares * errors)


@kernel
def _read(
    former: Complex,
    following: Complex,
    former_centroid: Real,
    centroid: Real,
    former_charge: Real,
    charge: Real,
    steady: Complex,
    sample: NDArray[np.uint32],
    phases: Complex,
    share: float,
    carrier: float,
    samples_in_a_turn: float,
    former_count: int,
) -> None:
    still_open = phases[former_count + 1]
    phases[:] = 0
    phases[1] = still_open
    total = charge.sum() + share * (former_charge.sum() - charge.sum())
    gain = samples_in_a_turn / ((total if total > 0 else len(charge)) * steady[-1])
    for k in range(len(charge)):
        if total > 0:
            held = charge[k] + share * (former_charge[k] - charge[k])
            moved = following[k] + share * (former[k] - following[k]) - held * steady[k]
        else:  # The limit of no current, in which all bunches count alike.
            moved = np.exp(-1j * carrier * (centroid[k] + share * (former_centroid[k] - centroid[k])))
            moved -= steady[k]
        phases[sample[k] + 1] += (gain * moved).imag
