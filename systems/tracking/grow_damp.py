"""A coupled-bunch mode's least damped root, measured by tracking as operators measure it on a machine."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from ...blocks.core import checks
from ..display.tables import Table, Tabulated, quantity
from ..dynamics.stationary.equilibrium import Equilibrium, equilibrium
from ..jobs.limits import usable_cores
from ..machine.machine import Machine
from ..machine.scales import time_scale
from .paired_runs import Response, paired_response, rms_frequencies
from .plan import plan_for
from .results.duration import DAMPING_TIMES
from .results.growth import rate_text
from .results.response_fit import LEAST_RECORDS, NoRoot, least_damped_root, records_above_noise
from .rf.station_circuit import unsettled_loops
from .settings import Settings

_PAIRS = 4
"""The scatter among them gives the uncertainty. With fewer, that would itself be too uncertain."""
_KICK, _SMALL_KICK = 0.02, 0.002
"""In bunch lengths. The first stays above the noise for longer; the second leaves a growing mode more
room."""
_UNDAMPED_KICKS = 0.05
"""Without damping the kicks are this share of those, since the response is linear only while it is small."""
_LEAST_PERIODS, _MOST_PERIODS = 4, 150
"""Of the synchrotron oscillation, in the default run: enough to tell roots apart, and a bound on the time."""
_LARGE_KICK = 0.06
"""For a rough measurement of a damped root. It gains as much as nine times the particles would."""
_ROUGH, _EXTENSION = 0.01, 2.5
"""A default run is repeated so many times as long if its error is over this share of the rate plus the
damping rate, while its response is still above the noise: two close roots may beat too slowly for it."""
_PHASE_STEP = 0.4
"""The most synchrotron phase in rad between records, which leaves the seventh multipole unaliased."""
_WANTED_RECORDS = 150
"""At least. The pencil then has room for a few dozen roots."""


@dataclass(frozen=True, repr=False)
class GrowDamp(Tabulated):
    """The least damped root of a coupled-bunch mode, as `grow_damp` measured it.

    Parameters
    ----------
    mode : int
        The mode μ that was kicked.
    growth_rate : float
        Re s in 1/s, net of radiation damping. Positive grows.
    frequency : float
        Im s / 2π in Hz: the root's distance above the mode's revolution lines.
    uncertainty : float
        The standard error of `growth_rate` in 1/s.
    turns : int
        The turns that were fitted.
    """

    mode: int
    growth_rate: float
    frequency: float
    uncertainty: float
    turns: int

    def table(self) -> Table:
        """The result as it is shown."""
        rows = [
            ("growth rate", rate_text(self.growth_rate, self.uncertainty)),
            ("frequency", quantity(self.frequency, "Hz")),
        ]
        return Table(f"Mode {self.mode}, measured over {self.turns} turns of tracking", (), rows)


def grow_damp(
    machine: Machine,
    mode: int,
    particles: int,
    turns: int | None = None,
    seed: int = 0,
    *,
    threads: int | None = None,
    stride: int | str = "auto",
) -> GrowDamp:
    """Measure the least damped root of a coupled-bunch mode by tracking, whether it grows or decays.

    Bunch k is kicked with the phase 2πμk/h, in its centroid and in its next three multipoles. The difference
    of two runs with opposite kicks and the same random numbers is the linear response Σ a exp(s t), nearly
    free of shot noise, and a matrix pencil gives its roots s. Four such pairs are tracked, and the scatter
    among them and among stretches of the fit gives the uncertainty. Nothing is taken from `modes`.

    Parameters
    ----------
    machine : Machine
        With any fill. In an uneven one, a root belongs to the harmonics that are strongest in its pattern.
    mode : int
        The mode μ, of either sign, numbered as in `modes`.
    particles : int
        The macroparticles in each bunch of each run. With 1, bunches are rigid copies of their equilibrium.
    turns : int, optional
        The longest run. By default three damping times, but from 4 to 150 synchrotron periods, and 150
        without damping; 2.5 times that for an uneven fill, or if the result is uncertain by over 1%. A
        run ends sooner when the motion reaches 0.07 bunch lengths rms, or 0.01 without damping.
    seed : int
        Of the random numbers.
    threads : int, optional
        By default all cores. The result does not depend on it.
    stride : int or "auto"
        As in `track`.

    Returns
    -------
    GrowDamp
        With `growth_rate` and its `uncertainty` in 1/s, and `frequency` in Hz.

    Raises
    ------
    NoRoot
        If a station's own loop is unstable, or no root of the mode stands out from the noise.
    """
    checks.instance("grow_damp", "machine", machine, Machine)
    mode = checks.whole("grow_damp", "mode", mode, least=-(2**31))
    particles = checks.whole("grow_damp", "particles", particles)
    seed = checks.whole("grow_damp", "seed", seed, least=0)
    threads = usable_cores() if threads is None else checks.whole("grow_damp", "threads", threads)
    state, period = equilibrium(machine), machine.ring.revolution_period
    by_default = turns is None
    if turns is None:
        # Each bunch of an uneven fill brings a root of its own, and these lie close together.
        crowded = machine.ring.is_damped and not machine.fill.is_uniform
        turns = round(default_turns(state) * (_EXTENSION if crowded else 1))
    turns = checks.whole("grow_damp", "turns", turns, LEAST_RECORDS)
    for name, result in unsettled_loops(state).items():
        if result.verdict == "unstable":
            raise NoRoot(
                f"grow_damp: station {name!r} is unstable by itself, so the beam has no steady state to be "
                "kicked from. See margins(station.loop(sampled=True))."
            )
    plan = plan_for(state, Settings(turns, particles, stride=stride))
    for message in filter(None, (plan.stride_fault, *plan.limits, *plan.advice)):
        checks.warn(f"grow_damp: {message}")
    seeds = np.random.SeedSequence(seed).generate_state(_PAIRS).tolist()
    longest_interval = _PHASE_STEP / (rms_frequencies(state).max() * period)

    def respond(kick: float, span: int) -> Response:
        kick *= 1 if machine.ring.is_damped else _UNDAMPED_KICKS
        interval = max(int(min(longest_interval, span / _WANTED_RECORDS)), 1)
        return paired_response(
            state, plan, mode, kick, particles, seeds, interval, span // interval + 1, threads
        )

    with threadpool_limits(1):
        response = respond(_KICK, turns)
        useful = records_above_noise(response.moments, machine, mode)
        may_extend = machine.fill.is_uniform and useful == response.moments.shape[1]
        # In a long run, shot noise alone may reach the limit, and a smaller kick would only lose the signal.
        lasted = response.moments.shape[1] * response.interval
        if cut_short := response.cut_short and lasted < default_turns(state):
            # A tenth of the kick takes at most about three times as long to grow as far.
            response = respond(_SMALL_KICK, min(3 * response.moments.shape[1] * response.interval, turns))
        elif useful < _WANTED_RECORDS / 3 and response.interval > 1:
            response = respond(_KICK, min(max(2 * useful * response.interval, _WANTED_RECORDS), turns))
        root, error, records = least_damped_root(response.moments, machine, mode)
        scale = abs(root.real) + response.interval * period / time_scale(machine)
        if by_default and error > _ROUGH * scale and not cut_short and (may_extend or root.real < 0):
            # A response that decays soon leaves the large amplitudes behind, so it can start from more.
            kick = _LARGE_KICK if root.real < 0 and machine.ring.is_damped else _KICK
            span = round(_EXTENSION * turns) if may_extend else min(2 * records * response.interval, turns)
            better = respond(kick, max(span, _WANTED_RECORDS))
            with contextlib.suppress(NoRoot):
                if not better.cut_short:
                    (root, error, records), response = (
                        least_damped_root(better.moments, machine, mode),
                        better,
                    )
    step = response.interval * period
    rate, frequency = root.real / step, root.imag / (2 * math.pi * step)
    return GrowDamp(mode, rate, frequency, error / step, records * response.interval)


def default_turns(state: Equilibrium) -> int:
    """The length of the first run of `grow_damp`."""
    ring, oscillation = state.machine.ring, 2 * math.pi / np.median(rms_frequencies(state))
    time = np.clip(
        DAMPING_TIMES * ring.damping_time, _LEAST_PERIODS * oscillation, _MOST_PERIODS * oscillation
    )
    return max(round(time / ring.revolution_period), _WANTED_RECORDS)
