"""The coherent modes of the beam, with every loop closed."""

from typing import Any

import numpy as np

from .....blocks.core import checks
from ....analysis.verdicts import Verdict
from ....display.activity import shows_progress
from ....jobs.threads import threads_in_place_of_blas
from ....machine.machine import Machine
from ....machine.wakes import cavity_error, envelope_limits, wake_limits
from ...stationary.clipping import clipping_limits
from ...stationary.equilibrium import Equilibrium, equilibrium
from ..bunch.models import SELF_CONSISTENT, BunchModel
from ..coupling import Coupling, waves, with_simplest_beam
from .formulas import FORMULAS, dipole_frequency, first_order
from .images import with_images
from .names import named
from .own_loops import FEEDBACK, OwnLoop, feedback_loop, impedance_poles, station_loop
from .refinement import Refined, refine
from .result import Modes
from .sensitivity import LEAST_FOCUSING, is_at_static_limit


@shows_progress
def modes(
    machine: Machine,
    model: str | None = None,
    damping: bool = True,
    synchrotron_frequency: float | None = None,
    *,
    azimuthal: int = 1,
    bunch_length: float | None = None,
    fastest_only: bool = False,
    precision: float = 0,
) -> Modes:
    """The growth rate of each coupled-bunch mode, and whether the machine is stable.

    The roots s are those of det(1 - G(s) W(s)) = 0, where G is the response of each bunch to a change of its
    potential, and W is the wake of all passages with the stations' loops closed. Those that grow are counted
    by the argument principle. For short bunches and weak wakes this gives equation 2.E.1 of Li et al.

    Parameters
    ----------
    machine
        With any fill.
    model
        What a bunch is. By default "fokker_planck" if there is damping, and else "vlasov".

        - "fokker_planck": its real profile, with radiation damping and quantum excitation in full.
        - "vlasov": the orbits of its real well, with damping averaged over each. It is the one model
          that has the binomial distribution of a ring without damping, and its Landau damping.
        - "mode_coupling": a Gaussian in a parabolic well.
        - "rigid": one body.
        - "gaussian", "point": formulas to first order in the current, which count no roots. An uneven fill
          gets "rigid" in their place.
    damping
        Whether radiation damping is included. Without it, "fokker_planck" is "vlasov".
    synchrotron_frequency
        In Hz, in place of the equilibrium's, for the last three models. It makes "rigid" bunches points.
    azimuthal
        For "gaussian": 1 for the dipole mode, 2 for the quadrupole mode, and so on.
    bunch_length
        For "gaussian": the rms length in s, in place of the equilibrium's.
    fastest_only
        Whether to prove only the verdict and the fastest rate, which takes half the time for many equal
        bunches. All growing roots are still counted, but a slower mode may be less damped than is listed.
    precision
        The fastest rate is found to about 2%, or to this share if that is more; `uncertainty` says how
        well. It is at most 0.25, so that the rate's sign stays certain.

    Returns
    -------
    Modes
        The verdict with its reason, and each mode's least damped root in 1/s and Hz.

    Raises
    ------
    NoEquilibrium
        If the beam has no stationary state to move about.

    Examples
    --------
    >>> from ringloop.systems import petra4
    >>> result = modes(petra4(comb_gain=5))
    >>> result.stable, result.fastest.mode
    (False, 4)
    """
    _check(machine, model, damping, synchrotron_frequency, azimuthal, bunch_length)
    checks.flag("modes", fastest_only=fastest_only)
    if not 0 <= checks.number("modes", "precision", precision, "") <= 0.25:
        raise ValueError(f"modes: precision is {precision}. Give a share from 0 to 0.25.")
    machine = with_simplest_beam(machine)
    decay = 1 / machine.ring.damping_time if damping else 0.0
    if model in (None, "fokker_planck"):
        model = "fokker_planck" if decay else "vlasov"
    if model in FORMULAS and not machine.fill.is_uniform:
        model = "rigid"
    points = model == "point" or (model == "rigid" and synchrotron_frequency is not None)
    given = synchrotron_frequency is not None and (points or bunch_length is not None)
    state = None if given else equilibrium(machine)
    for limit in envelope_limits(machine) if given else ():
        checks.warn(limit)
    length = bunch_length or (0 if points or state is None else float(state.bunch_length.mean()))
    currents = {
        name: state.stations[name].beam_current if state else complex(-2 * machine.fill.current)
        for name in machine.stations
    }
    loops = {name: station_loop(s, currents[name]) for name, s in machine.stations.items() if s.has_feedback}
    coupling = Coupling(machine, waves(machine, currents, length, int(azimuthal)), state=state)
    poles = impedance_poles(machine, coupling.waves, loops)
    frequency = 2 * np.pi * (synchrotron_frequency or 0)
    if machine.feedback is not None:
        loops[FEEDBACK] = feedback_loop(machine)

    bunches = BunchModel(model, coupling, state, decay, frequency, for_roots=True)
    with threads_in_place_of_blas():
        if model in FORMULAS:
            shape = float(state.centroid[0]) if state else 0, length
            dipole = frequency or dipole_frequency(machine)
            refined = Refined(first_order(coupling, dipole, decay, int(azimuthal), *shape))
        else:
            refined = refine(bunches, poles, fastest_only, precision)
        refined = with_images(refined, bunches, loops)
    refined = refined._replace(
        uncertainty=refined.uncertainty + _model_error(refined, bunches),
        limits=(
            *refined.limits,
            *coupling.damper_limits,
            *wake_limits(machine),
            *(clipping_limits(state) if state else _without_equilibrium(machine)),
        ),
    )
    if refined.found.unstable + sum(loop.growing for loop in loops.values()) <= 0:
        # A loop that grows at the constant state may be held by its changing gains, which tracking must show.
        for number, gains, _ in coupling.periodic:
            if gains.inputs and (name := coupling.waves[number].station or "") in loops:
                loops[name] = loops[name].in_doubt()
    return named(_result(model, decay, refined, loops), refined.search, int(azimuthal))


def _model_error(refined: Refined, model: BunchModel) -> float:
    """How far in 1/s the fastest rate may be off by what no basis changes. The formulas state none.

    That is the cavities' envelopes, and the share (πν)² by which kicks once a turn change a bunch's shape.
    """
    if refined.search is None:
        return 0.0
    driven, bunch = refined.found.fastest.real + model.decay, refined.search.train.kinds[0]
    kicks = 0 if model.name == "rigid" else (bunch.dipole.imag * bunch.period / 2) ** 2
    return float(kicks * abs(driven.max()) + cavity_error(model.coupling.machine) * abs(driven).max())


def _without_equilibrium(machine: Machine) -> list[str]:
    """A sentence for each station whose gains an uneven fill would change along the turn."""
    return [
        f"the gains of the station {name!r} change along the turn, which takes the equilibrium. Leave out "
        "synchrotron_frequency"
        for name, station in machine.stations.items()
        if not machine.fill.is_uniform and not all(step.law.transparent for step in station.netlist.steps)
    ]


def _check(
    machine: Machine,
    model: str | None,
    damping: bool,
    frequency: float | None,
    azimuthal: int,
    length: float | None,
) -> None:
    if not isinstance(machine, Machine):
        hint = " Give its .machine." if isinstance(machine, Equilibrium) else ""
        raise TypeError(f"modes: machine must be a Machine, not {machine!r}.{hint}")
    if model is not None:
        checks.one_of("modes", "model", model, SELF_CONSISTENT + FORMULAS)
    if damping not in (True, False):
        raise TypeError(f"modes: damping is {damping!r}; give True or False. The rate is the ring's own.")
    checks.positive_or_none("modes", synchrotron_frequency=frequency, bunch_length=length)
    if frequency is not None and model not in ("rigid", *FORMULAS):
        raise ValueError(
            "modes: this model takes its frequencies from the equilibrium. Leave out "
            'synchrotron_frequency, or use model="point", "gaussian" or "rigid".'
        )
    if (frequency or 0) >= machine.ring.revolution_frequency / 4:
        raise ValueError(
            f"modes: synchrotron_frequency is {frequency:g} Hz, a tune above 1/4. Give it in Hz."
        )
    if (length or 0) >= 1 / machine.ring.rf_frequency:
        raise ValueError(f"modes: bunch_length is {length:g} s, more than a bucket. Give it in seconds.")
    if checks.whole("modes", "azimuthal", azimuthal) != 1 or length is not None:
        if model != "gaussian":
            raise ValueError(
                'modes: azimuthal and bunch_length belong to model="gaussian". Choose that model.'
            )
        if not machine.fill.is_uniform:
            raise ValueError(
                "modes: the formula holds for a uniform fill alone. Leave out model, azimuthal and "
                "bunch_length."
            )


def _result(model: str, decay: float, refined: Refined, loops: dict[str, OwnLoop]) -> Modes:
    found = refined.found
    size, order = found.fastest.size, np.argsort(-found.roots.real, kind="stable")
    numbers = (np.arange(size) + size // 2) % size - size // 2
    growing: Any = max(found.unstable + sum(loop.growing for loop in loops.values()), 0)
    verdict, reason = _verdict(refined, loops, growing, decay, model in FORMULAS)
    lost = refined.landau_damping_lost
    if lost is not None:
        lost = lost or bool(found.fastest.real.max() > refined.uncertainty)
        if verdict == "stable":
            reason += ", but Landau damping is lost" if lost else ", and Landau damping holds"
    return Modes(
        numbers,
        found.fastest.real.copy(),
        found.fastest.imag / (2 * np.pi),
        model,
        verdict,
        reason,
        tuple(name for name, loop in loops.items() if loop.stability.verdict in ("unstable", "marginal")),
        growing,
        decay,
        found.roots[order],
        numbers[found.modes[order]],
        refined.uncertainty,
        refined.resolution,
        lost,
    )


def _verdict(
    refined: Refined, loops: dict[str, OwnLoop], growing: float, decay: float, formula: bool
) -> tuple[Verdict, str]:
    def faults(verdict: Verdict) -> str:
        return "; ".join(
            f"the {'filter of the ' + name if name == FEEDBACK else f'loop of the station {name!r}'} is "
            f"{verdict} without beam ({loop.stability.reason})"
            for name, loop in loops.items()
            if loop.stability.verdict == verdict
        )

    found, uncertainty = refined.found, refined.uncertainty
    rate = max(found.fastest.real.max(), found.roots.real.max(initial=-np.inf))
    if faults("unstable"):
        return "unstable", faults("unstable")
    if rate > uncertainty:
        counted = "1 root grows" if growing <= 1 else f"{growing} roots grow"
        return (
            "unstable",
            counted if found.certain and growing and not refined.limits else f"at least {counted}",
        )
    for verdict in ("undecided", "marginal"):
        if faults(verdict):
            return verdict, faults(verdict)
    if refined.limits:
        return "undecided", "; ".join(limit.rstrip(".") for limit in refined.limits)
    # The uncertainty is the beam's. A root of a cavity or a loop that the beam hardly moves has none.
    if rate > 0 or (decay and -found.fastest.real.max() <= uncertainty):
        return (
            "undecided",
            f"the fastest rate, {rate:.2g} 1/s, is within its uncertainty of {uncertainty:.2g} 1/s",
        )
    if not found.certain or found.unstable:
        return (
            "undecided",
            "the roots could not be counted: one is on the axis, or damping is too weak for the coupling",
        )
    if formula:
        return "stable", "no mode grows, to first order in the current"
    if refined.search is not None and is_at_static_limit(refined.search):
        return "marginal", (
            f"no root grows, but beam loading leaves under {LEAST_FOCUSING:.1%} of the focusing against a "
            "slow shift, as at the static Robinson limit, so a small disturbance can lose the beam"
        )
    bounded = rate == 0 or refined.landau_damping_lost is not None
    return "stable", "no root grows" + (f" faster than {uncertainty:.2g} 1/s" if bounded else "")
