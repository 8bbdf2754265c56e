"""Rings and stations from mbtrack2's objects, which are `Any` here so that it need not be installed."""

import cmath
import math
from typing import Any

import numpy as np
from scipy.constants import elementary_charge

from ....blocks import Cavity
from ....blocks.core import checks
from ...machine.particle import Particle
from ...machine.ring import SPEED_OF_LIGHT, Ring
from ...machine.station.station import Station
from .common import harmonic_of, is_heavy, particle_of

_NEARLY_LIGHT = 0.999  # Of β. Above it, mbtrack2's frequencies are right to a thousandth.


def ring_from_mbtrack2(synchrotron: Any) -> Ring:
    """The ring of an mbtrack2 `Synchrotron`.

    The momentum compaction is the first order of `mcf_order`, which is what mbtrack2 tracks. A warning
    names higher orders, which a Ring cannot hold. The particle is carried over, but for an electron whose
    speed hardly matters. Protons and ions need no `U0`, and a `tau` of 0 is no damping for them.

    Parameters
    ----------
    synchrotron
        With `E0`, `L`, `h`, `ac` or `mcf_order`, `U0`, `tau` and `sigma_delta` set.

    Returns
    -------
    Ring
    """
    owner, names = "ring_from_mbtrack2", ("E0", "L", "h", "ac", "U0", "tau", "sigma_delta")
    given: dict[str, Any] = {name: getattr(synchrotron, name, None) for name in names}
    orders = getattr(synchrotron, "mcf_order", None)  # A polynomial in δ, with the highest power first.
    stated, given["ac"] = given["ac"], given["ac"] if orders is None else orders
    heavy = is_heavy(getattr(getattr(synchrotron, "particle", None), "E_rest", 0))
    if heavy:
        given["U0"] = given["U0"] or 0.0
        given["tau"] = given["tau"] if given["tau"] is not None and np.ravel(given["tau"])[-1] else math.inf
    if missing := [name for name, value in given.items() if value is None]:
        raise ValueError(
            f"{owner}: {type(synchrotron).__name__} has no {', '.join(missing)}. Give an mbtrack2 "
            "Synchrotron with these set."
        )
    values: list[Any] = [np.ravel(value)[-1].item() for value in given.values()]
    ring = Ring(*[*values, _particle(synchrotron)])
    first = ring.momentum_compaction
    if np.ravel(given["ac"])[:-1].any():
        checks.warn(f"{owner}: only the first order of mcf_order, {first:.5g}, is carried over.")
    if stated is not None and not math.isclose(stated, first, rel_tol=1e-3):
        checks.warn(
            f"{owner}: ac is {stated:.5g}, but mbtrack2 tracks mcf_order's {first:.5g}, which is taken."
        )
    if ring.beta < _NEARLY_LIGHT:
        checks.warn(
            f"{owner}: L is taken as the circumference, so at β = {ring.beta:.4g} the RF is at "
            f"{ring.rf_frequency:.7g} Hz. mbtrack2's own frequencies are those for the speed of light."
        )
    return ring


def _particle(synchrotron: Any) -> Particle | None:
    particle = getattr(synchrotron, "particle", None)
    if particle is None or getattr(synchrotron, "E0", None) is None:
        return None
    orders = getattr(synchrotron, "mcf_order", None)
    compaction = np.ravel(synchrotron.ac if orders is None else orders)[-1] or 0
    return particle_of(particle.E_rest, particle.charge / elementary_charge, synchrotron.E0, compaction)


def station_from_mbtrack2(name: str, cavity: Any, *, passive: bool | None = None) -> Station:
    """A station from an mbtrack2 cavity. Phases and shunt impedances mean the same in both codes.

    Parameters
    ----------
    name
        The station's.
    cavity
        An `RFCavity`, which gives an ideal station, or a `CavityResonator`, which gives an active one at
        the set point `Vc` and `theta`, or a passive one. mbtrack2's loops are not carried over.
    passive
        Whether the beam alone drives it. A harmonic cavity with `Vc` but no generator yet needs this.

    Returns
    -------
    Station

    Raises
    ------
    ValueError
        If the cavity is at no harmonic of the RF, or could be active or passive.
    """
    owner = f"station_from_mbtrack2 {name!r}"
    if not all(hasattr(cavity, attribute) for attribute in ("ring", "m", "Vc", "theta")):
        raise TypeError(
            f"{owner}: give a name and then an RFCavity or a CavityResonator, not {cavity!r:.80}."
        )
    harmonic = harmonic_of(cavity.m, owner)
    carrier = harmonic * cavity.ring.h * SPEED_OF_LIGHT / cavity.ring.L
    if particle := _particle(cavity.ring):
        carrier *= math.sqrt(1 - (particle.mass / cavity.ring.E0) ** 2)
    voltage, phase = cmath.polar(cmath.rect(cavity.Vc, cavity.theta))
    checks.flag(owner, passive=False if passive is None else passive)
    if not hasattr(cavity, "QL"):
        if passive:
            raise ValueError(
                f"{owner}: an RFCavity has no impedance, so it cannot be passive. Give a CavityResonator."
            )
        return Station.ideal(name, carrier, voltage, phase)
    if cavity.feedback:
        checks.warn(
            f"{owner}: mbtrack2's feedback loops are not carried over. Give the station a controller."
        )
    if passive is None and voltage and not cavity.Vg and harmonic > 1:
        raise ValueError(f"{owner}: the cavity has a voltage but no generator. Give passive=True or False.")
    detuning = cavity.fr - harmonic * cavity.ring.f1
    block = Cavity(*map(float, (carrier, cavity.Rs, cavity.Q, cavity.Q / cavity.QL - 1, detuning)))
    if passive or (passive is None and not voltage and not cavity.Vg):
        return Station.passive(name, block)
    if not voltage:
        raise ValueError(f"{owner}: an active station needs its set point. Set the cavity's Vc and theta.")
    return Station(name, block, voltage, phase)
