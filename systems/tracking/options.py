"""The one list of a run's options, and how long a run must be before it can be called stable.

`track`, study files, `--set` and scans all take theirs from the fields of `Run`. To add an option, add a
field with its entry under Parameters, and check it in `__post_init__`. Its default must mean what runs did
without it: a checkpoint leaves out options that are at their default, so older ones then still resume.
"""

import inspect
import math
import re
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, TypeVar

import numpy as np

from ...blocks.core import checks
from ...blocks.core.checks import Seconds, SecondsOrMetres
from ..machine.machine import UNDAMPED_PERIODS

PRECISIONS = {"single": np.float32, "double": np.float64}
RIGID_SEED = 1e-4
"""The rms offset, in bunch lengths, that rigid bunches start with, since they have no noise to grow from."""
_MAY_CHANGE = {"may_change": True}
"""Marks an option that a resumed run may change, since no recorded number depends on it."""
DAMPING_TIMES = 3
"""By then the start's transients are down to 5%, and a mode that grows at twice the damping rate is up
400-fold."""
LEAST_PERIODS = UNDAMPED_PERIODS // 2
"""Of the synchrotron motion, without damping. It is half of the default run."""

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class Run:
    """How a study is tracked. The fields are the arguments of `track` with the same names.

    Parameters
    ----------
    turns : int
        The number of turns to track.
    particles : int
        Macroparticles in each bunch. With 1, the bunches are rigid.
    seed : int
        The seed of all random numbers.
    record_every : int, optional
        Turns from one record of the bunches and stations to the next. By default there are about 1000
        records. The last turn is always recorded.
    threads : int, optional
        Threads that move the particles: by default one for each usable core, or one for each MPI rank.
    signals : sequence of str
        Names such as "main.controller", to be recorded at the station's own sample rate.
    signal_turns : (int, int), optional
        The turns at which the record of `signals` begins and ends. By default it covers the whole run.
    profiles : sequence of int
        Turns at which to record the line density of the watched bunches.
    snapshots : sequence of int
        Turns at which to record every particle of the watched bunches.
    watched_bunches : sequence of int, optional
        The bunches of `profiles` and `snapshots`, counted from 0 along the fill. By default all.
    checkpoint_every : float
        The wall-clock time in s between the checkpoints of a run that has a folder.
    precision : {"single", "double"}
        That of the particles' coordinates. Fields are always in double precision.
    grid_step : float, optional
        The step in s of the grid that carries charge and voltage within a bunch. By default it is chosen
        from the equilibrium.
    rigid_shape : {"point", "equilibrium"}
        Whether a rigid bunch is a point, or keeps its equilibrium profile.
    stride : int or "auto"
        The particles move once in so many turns, while stations, resonators and feedback step in every
        turn. "auto" takes the longest that resolves the fastest motion, and 1 where nothing is gained.
    """

    turns: int = field(default=15_000, metadata=_MAY_CHANGE)
    particles: int = 1000
    seed: int = 0
    record_every: int | None = None
    threads: int | None = field(default=None, metadata=_MAY_CHANGE)
    signals: tuple[str, ...] = ()
    signal_turns: tuple[int, ...] | None = None
    profiles: tuple[int, ...] = ()
    snapshots: tuple[int, ...] = ()
    watched_bunches: tuple[int, ...] | None = None
    checkpoint_every: Seconds = field(default=300.0, metadata=_MAY_CHANGE)
    precision: str = "single"
    grid_step: SecondsOrMetres | None = None
    rigid_shape: str = "point"
    stride: int | str = 1

    _OWNER: ClassVar[str] = "Run"
    _LEAST_TURNS: ClassVar[int] = 1

    def __post_init__(self) -> None:
        owner = self._OWNER
        checks.convert_fields(self)
        for name, least in (("turns", self._LEAST_TURNS), ("particles", 1), ("seed", 0)):
            self._set(name, checks.whole(owner, name, getattr(self, name), least))
        for name in ("record_every", "threads"):
            if (value := getattr(self, name)) is not None:
                self._set(name, checks.whole(owner, name, value))
        for name in ("signal_turns", "profiles", "snapshots", "watched_bunches"):
            if (values := getattr(self, name)) is not None:
                self._set(name, tuple(checks.whole(owner, name, value, least=0) for value in _listed(values)))
        self._require_each("signals", str)
        checks.non_negative(owner, checkpoint_every=self.checkpoint_every)
        checks.positive_or_none(owner, grid_step=self.grid_step)
        checks.one_of(owner, "precision", self.precision, PRECISIONS)
        checks.one_of(owner, "rigid_shape", self.rigid_shape, ("point", "equilibrium"))
        if not isinstance(self.stride, str):
            self._set("stride", checks.whole(owner, "stride", self.stride))
        elif self.stride != "auto":
            raise ValueError(f'{owner}: stride is {self.stride!r}; give a whole number of turns, or "auto".')

    def arguments(self) -> dict[str, Any]:
        """The options as keyword arguments.

        Returns
        -------
        dict
            For `track(study.machine, events=study.events, **study.run.arguments())`.
        """
        return {name: getattr(self, name) for name in OPTIONS}

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _require_each(self, name: str, kind: type) -> None:
        self._set(name, values := _listed(getattr(self, name)))
        for value in values:
            if not isinstance(value, kind):
                raise TypeError(
                    f"{self._OWNER}: each of {name} must be of the type {kind.__name__}, not {value!r}."
                )


OPTIONS = tuple(option.name for option in fields(Run))
MAY_CHANGE = frozenset(option.name for option in fields(Run) if option.metadata == _MAY_CHANGE)
"""The options in which a resumed run may differ from its checkpoint."""


def takes_run_options(function: Function) -> Function:
    """Spell out a function's `**options` as the fields of `Run`, for `help` and `inspect.signature`.

    Its docstring gets their entries in place of the entry `**options`.
    """
    signature = inspect.signature(function)
    own = [taken for taken in signature.parameters.values() if taken.kind != taken.VAR_KEYWORD]
    added = [
        inspect.Parameter(
            option.name, inspect.Parameter.KEYWORD_ONLY, default=option.default, annotation=option.type
        )
        for option in fields(Run)
        if option.name not in signature.parameters
    ]
    function.__dict__["__signature__"] = signature.replace(parameters=own + added)
    entries = inspect.cleandoc(Run.__doc__ or "").partition("----------\n")[2] + "\n"
    text = inspect.cleandoc(function.__doc__ or "")
    function.__doc__ = re.sub(r"^\*\*options.*\n(?: .*\n)*", lambda _: entries, text, flags=re.MULTILINE)
    return function


def _listed(values: Any) -> tuple[Any, ...]:
    """A single value counts as a list of one."""
    return tuple(values) if isinstance(values, Iterable) and not isinstance(values, str) else (values,)


def turns_for_verdict(damping_time: float, revolution_period: float) -> int:
    """The turns in three damping times, or the largest count of turns if there are more."""
    return math.ceil(min(DAMPING_TIMES * damping_time / revolution_period, sys.maxsize))
