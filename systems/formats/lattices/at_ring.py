"""The ring of a pyAT lattice. pyAT has no type annotations, so its objects are `Any` here."""

import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ....blocks.core import checks
from ...jobs.process_state import all_warnings_held
from ...machine.particle import PARTICLES
from ...machine.ring import SPEED_OF_LIGHT, Ring
from ..text import file_path, read_bytes
from .common import is_heavy, particle_of

_DATA_ONLY = (".mat", ".json")
_DELTA = 4  # The place of δ among pyAT's six coordinates.
_SLOW_DAMPING = 60  # In s. No electron ring takes as long.
_STANDS_IN = 0.1  # A SimpleRadiation with the magnets' own loss, within this share, is meant to replace them.


class _Radiation(NamedTuple):
    """For one turn: the loss in eV, the damping of the amplitude T0/τ, and the variance added to δ."""

    loss: float = 0
    damping: float = 0
    diffusion: float = 0


def ring_from_at(lattice: Any, *, use: str | None = None, energy_spread: float | None = None) -> Ring:
    """The whole ring of a pyAT lattice, even if that holds one cell.

    The magnets count by their radiation integrals. `SimpleRadiation`, `EnergyLoss`, `SimpleQuantDiff` and the
    matrices of `simple_ring` and `fast_ring` count as pyAT tracks them. The energy spread is the balance
    σ² = D τ / 4 T0 of the variance D that a turn adds to δ, and the damping. A warning names what a Ring
    cannot hold. The particle is carried over, but for an electron whose speed hardly matters.

    If the magnets do not radiate, a `SimpleRadiation` replaces them where it has their loss within 10% or a
    `SimpleQuantDiff` beside it. Otherwise it adds to them. A warning says which was done.

    Parameters
    ----------
    lattice
        An `at.Lattice`, or the path of its .mat or .json file.
    use
        The variable to take from a .mat file that has several.
    energy_spread
        The rms of ΔE/E, for protons or ions. With it, the ring has no radiation.

    Returns
    -------
    Ring

    Raises
    ------
    ValueError
        If the lattice has no stable optics, no cavity, or, with no `energy_spread`, no damping or no
        spread of its own.
    """
    lattice, owner = open_lattice(lattice, use)
    ring = ring_of(lattice, owner, energy_spread)
    if energy_spread is None and has_heavy_particle(lattice) and ring.damping_time > _SLOW_DAMPING:
        checks.warn(
            f"{owner}: radiation takes {ring.damping_time:.2g} s to damp these particles, so the beam will "
            f"not have the natural energy spread of {ring.energy_spread:.2g}. Give its own as energy_spread."
        )
    return ring


def has_heavy_particle(lattice: Any) -> bool:
    """Whether the lattice is for anything but electrons or positrons."""
    return is_heavy(float(lattice.particle.rest_energy))


def open_lattice(source: Any, use: str | None) -> tuple[Any, str]:
    """The lattice, and what messages call it."""
    try:
        import at
    except ImportError:
        raise ImportError(
            'Reading a lattice needs pyAT. Install it with: pip install "ringloop[at]"'
        ) from None
    if not isinstance(source, at.Lattice | str | os.PathLike):
        raise TypeError(f"Give a pyAT Lattice or the path of its file, not {source!r:.80}.")
    suffix = "" if isinstance(source, at.Lattice) else Path(source).suffix.lower()
    if use is not None:
        checks.instance("pyAT lattice", "use", use, str)
        if suffix != ".mat":
            checks.warn(f"use={use!r} is not used: it names a variable in a .mat file.")
    if isinstance(source, at.Lattice):
        return source, "pyAT lattice"
    if suffix not in _DATA_ONLY:
        raise ValueError(
            f"{source}: only .mat and .json lattices are opened, since pyAT runs the text of the others as "
            "code. Load it with at.load_lattice, and pass the lattice on or save it as .mat."
        )
    read_bytes(source)
    try:
        with all_warnings_held() as held:
            options = {"use": use} if use and suffix == ".mat" else {}
            lattice = at.load_lattice(str(file_path(source)), **options)
    except Exception as error:  # pyAT passes on whatever its parsers raise.
        raise ValueError(
            f"{source}: pyAT cannot load this as a lattice ({error}). If it has several, choose with use=."
        ) from None
    for text in dict.fromkeys(held):
        # pyAT loads this class as a plain cavity, and says so. Its attributes are all that is needed.
        if "Class 'BeamLoadingElement' does not exist" not in text:
            checks.warn(f"{source}: {text}")
    return lattice, str(source)


def ring_of(lattice: Any, owner: str, energy_spread: float | None = None) -> Ring:
    """`ring_from_at` for an open lattice."""
    try:
        harmonic_number = lattice.harmonic_number
        compaction, magnets = _magnets(lattice)
    except Exception as error:  # pyAT raises several unrelated kinds.
        raise ValueError(
            f"{owner}: pyAT cannot work out the ring's parameters ({error}). Give a lattice with dipoles, an "
            "energy, an RF cavity and stable optics, or state the Ring's values yourself."
        ) from None
    loss, damping, diffusion = _total(lattice, magnets, owner)
    if not np.isfinite([compaction, loss, damping, diffusion]).all():
        raise ValueError(f"{owner}: the lattice has no stable optics. Mend it, or state the Ring.")
    if energy_spread is None and (damping <= 0 or diffusion <= 0):
        raise ValueError(
            f"{owner}: the lattice has no {'damping' if damping <= 0 else 'energy spread'}. Give it dipoles, "
            "or give simple_ring its tauz and espread, or state the Ring. For protons or ions, give "
            "energy_spread."
        )
    _warn_of_the_rest(lattice, owner)
    energy, given = float(lattice.energy), lattice.particle
    optics = energy, float(lattice.circumference), harmonic_number, compaction
    particle = particle_of(float(given.rest_energy), float(given.charge), energy, compaction)
    if energy_spread is not None:
        return Ring(*optics, 0.0, math.inf, energy_spread, particle)
    beta = 1 if particle is None else float(lattice.beta)
    damping_time = optics[1] / (beta * SPEED_OF_LIGHT) / damping
    # pyAT's δ is Δp/p.
    return Ring(*optics, loss, damping_time, beta**2 * math.sqrt(diffusion / (4 * damping)), particle)


def _having(lattice: Any, attribute: str) -> list[Any]:
    return [element for element in lattice if hasattr(element, attribute)]


def _radiates(element: Any) -> bool:
    return element.PassMethod.endswith(("RadPass", "QuantPass"))


def _dipoles(lattice: Any) -> list[Any]:
    return [element for element in _having(lattice, "BendingAngle") if element.BendingAngle]


def _magnets(lattice: Any) -> tuple[float, _Radiation]:
    """The momentum compaction, and the radiation of the magnets by their integrals."""
    optics = lattice.disable_6d(copy=True)
    optics[:] = [element for element in optics if not hasattr(element, "EnergyLoss")]
    if not _dipoles(optics):
        return float(optics.get_mcf()), _Radiation()
    integrals = optics.radiation_parameters()
    damping = lattice.circumference / SPEED_OF_LIGHT / integrals.Tau[2]
    compaction = optics.get_mcf() if _having(optics, "M66") else integrals.alphac
    values = integrals.U0, damping, 4 * damping * integrals.sigma_e**2
    if has_heavy_particle(lattice):
        # pyAT has the electron's C_γ, which goes as Z²/m⁴, and its C_q, which goes as 1/m.
        ratio = PARTICLES["electron"].mass / float(lattice.particle.rest_energy)
        weaker = float(lattice.particle.charge) ** 2 * ratio**4
        values = np.array(values) * weaker * [1, 1 / lattice.beta, ratio / lattice.beta]
    return float(compaction), _Radiation(*map(float, values))


def _total(lattice: Any, magnets: _Radiation, owner: str) -> _Radiation:
    """All that radiates. In a lattice where nothing does yet, that is all which enable_6d would switch on."""
    all_off = not any(map(_radiates, lattice))

    def switched_on(attribute: str) -> list[Any]:
        return [e for e in _having(lattice, attribute) if all_off or e.PassMethod != "IdentityPass"]

    cells, energy = lattice.periodicity, float(lattice.energy)
    simple, losses = switched_on("damp_mat_diag"), switched_on("EnergyLoss")
    matrix_loss, matrix_damping = _matrices(_having(lattice, "M66"))
    # EnergyLoss grows as (1 + δ)², and SimpleRadiation multiplies δ. The amplitude damps at half δ's rate.
    loss = sum(e.U0 for e in simple) + sum(e.EnergyLoss for e in losses) + matrix_loss * energy
    damping = sum(e.EnergyLoss / energy for e in losses) + matrix_damping
    damping -= sum(math.log(e.damp_mat_diag[_DELTA]) / 2 for e in simple)
    loss, damping = cells * float(loss), cells * float(damping)
    kicks = cells * sum(4 * e.espread**2 / e.tauz for e in switched_on("espread") if e.espread)
    dipoles = _dipoles(lattice)
    # Beside dipoles, QuantumDiffusion only stands for their own diffusion, which the integrals give.
    quantum = 0 if dipoles else cells * sum(_diffusion(lattice, element) for element in switched_on("Lmatp"))
    silent = [dipole for dipole in dipoles if not _radiates(dipole)]
    if silent and any(map(_radiates, simple)) and len(silent) == len(dipoles):
        if kicks or abs(loss / magnets.loss - 1) < _STANDS_IN:
            checks.warn(
                f"{owner}: the magnets do not radiate, so SimpleRadiation is taken in their place. To count "
                "both, give lattice.enable_6d(copy=True)."
            )
            return _Radiation(loss, damping, kicks or magnets.diffusion * damping / magnets.damping)
        checks.warn(
            f"{owner}: the magnets' radiation is switched off, but is counted beside SimpleRadiation, as "
            "after enable_6d. If SimpleRadiation stands for all of it, add a SimpleQuantDiff."
        )
    elif 0 < len(silent) < len(dipoles):
        checks.warn(f"{owner}: {len(silent)} of {len(dipoles)} dipoles do not radiate, but all are counted.")
    # pyAT's magnets diffuse only by a QuantPass, so an element that does it stands for them.
    own = any(dipole.PassMethod.endswith("QuantPass") for dipole in dipoles) or not kicks
    diffusion = float(kicks + quantum + own * magnets.diffusion)
    return _Radiation(magnets.loss + loss, magnets.damping + damping, diffusion)


def _matrices(elements: list[Any]) -> tuple[float, float]:
    """The share of the energy that M66 elements take, and the damping of the amplitude, with radiation."""
    product, loss = np.eye(5), 0.0
    for element in elements:
        product = np.asarray(getattr(element, "M66Rad", element.M66))[:5, :5] @ product
        loss -= sum(getattr(element, offset, np.zeros(6))[_DELTA] for offset in ("T1Rad", "T2Rad"))
    # Without RF, δ decays by itself along the dispersive orbit, so one eigenvalue is real.
    roots = np.linalg.eigvals(product)
    return loss, -math.log(abs(roots[abs(roots - product[_DELTA, _DELTA]).argmin()])) / 2


def _diffusion(lattice: Any, element: Any) -> float:
    """The variance of a kick in δ that excites the synchrotron motion as a QuantumDiffusion element does.

    Its matrix is gathered over a turn, in which the RF has turned part of δ into time.
    """
    start = [*lattice].index(element)
    six = lattice.enable_6d(copy=True).rotate(start)
    six[:] = [e.copy() for e in six if not (hasattr(e, "Lmatp") or hasattr(e, "espread"))]
    for cavity in _having(six, "Rshunt"):
        cavity.PassMethod = "RFCavityPass"
    vectors = np.linalg.eig(six.find_m66()[0]).eigenvectors
    amplitudes = np.linalg.inv(vectors)
    mode = abs(vectors[_DELTA] * amplitudes[:, _DELTA]).argmax()  # The one that a kick in δ returns to δ.
    return float(np.sum(abs(amplitudes[mode] @ element.Lmatp) ** 2) / abs(amplitudes[mode, _DELTA]) ** 2)


def _warn_of_the_rest(lattice: Any, owner: str) -> None:
    if any(np.ravel(element.Alphac)[1:].any() for element in _having(lattice, "Alphac")):
        checks.warn(f"{owner}: only the first order of the momentum compaction is carried over.")
    if wakes := [e.FamName for e in lattice if e.PassMethod in ("WakeFieldPass", "ImpedanceTablePass")]:
        checks.warn(
            f"{owner}: the wakes of {', '.join(map(repr, wakes[:5]))} are not carried over. Give the machine "
            "their longitudinal part as impedances."
        )
