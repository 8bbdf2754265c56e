"""The numbers in a machine, read and changed by name.

A number's full path runs from its station to its field, such as `harmonic.controller.comb.gain`. A name
may leave out any parts but the last: `harmonic.kp`, or `comb.gain` for that of every station. A damper's
numbers need the word, as in `damper.k`. Several cavities are numbered, as in `main.cavity2.detuning`, and
`main.detuning` is that of each. A cavity's `tuning_angle` is another way to read and set its detuning.
"""

import cmath
import math
import numbers
import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import fields, is_dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ... import blocks
from ...blocks import Cavity, Generator
from ...blocks.cavity import CavityBlock
from ...blocks.core import checks
from ...blocks.core.block import Circuit, Parallel, Series
from ..diagram.diagram import Diagram
from .machine import Machine
from .operating_point import detuning_at
from .particle import Particle
from .ring import Ring
from .station.station import Station

Model = TypeVar("Model", Machine, Station)
Path = tuple[str, ...]
Visitor = Callable[[Path, Any], Any]

_ALIASES = {
    "comb_gain": ("comb", "gain"),
    "delay": ("delay", "time"),
    "loop_phase": ("generator", "phase"),
}
_MEMBERS = {"cavities": "cavity", "modes": "mode", "mechanical": "mechanical"}
"""The word, before its number, for each member of such a field of a cavity."""
_TUNING_ANGLE = "tuning_angle"
_ONE_OF_SEVERAL = re.compile(r"(cavity|tuner)\d+")


def parameters(machine: Machine | Station) -> dict[str, Any]:
    """Every number of a machine, by its full name.

    Parameters
    ----------
    machine
        A `Machine`, or a lone `Station`.

    Returns
    -------
    dict
        In SI units, with energies in eV. An optional number that is not set is None.
    """
    return {".".join(path): value for path, value in _values(machine).items()}


def parameter(machine: Machine | Station, name: str) -> dict[str, Any]:
    """The values that one name stands for.

    Parameters
    ----------
    machine
        A `Machine`, or a lone `Station`.
    name
        As in `with_parameters`.

    Returns
    -------
    dict
        By their full names, in the form that `with_parameters` takes.

    Raises
    ------
    ValueError
        If the name is unknown, or ambiguous within one station.
    """
    values = _values(machine)
    paths, angle, unit = _resolve(name, values)
    suffix = (".angle" if angle else "") + ("_deg" if unit != 1 else "")
    if _is_tuning_angle(name):
        read = {(*path[:-1], _TUNING_ANGLE): _tuning_angle(path, values) for path in paths}
    else:
        read = {path: cmath.phase(values[path]) if angle else values[path] for path in paths}
    return {".".join(path) + suffix: value / unit if unit != 1 else value for path, value in read.items()}


def numbers_set_by(machine: Machine | Station, name: str) -> list[str]:
    """The full names of the numbers that `name` changes. That of a tuning angle is the detuning."""
    paths, angle, _ = _resolve(name, _values(machine))
    return [".".join(path) + ".angle" * angle for path in paths]


def with_parameters(machine: Model, values: Mapping[str, Any]) -> Model:
    """A machine with other numbers: `with_parameters(machine, {"harmonic.kp": 0.3, "current": 0.1})`.

    Only the named numbers change: a phase does not follow its voltage.

    Parameters
    ----------
    machine
        A `Machine`, or a lone `Station`.
    values
        Numbers in SI units, with energies in eV, by name. A name may leave out any part of its path but the
        last. `comb_gain`, `delay` and `loop_phase` are short for `comb.gain`, `delay.time` and
        `generator.phase`. `kp.angle` turns a complex number and keeps its magnitude. A name that ends in
        `_deg` takes degrees. A cavity's `tuning_angle`, ψ = atan(Δω/σ), sets its detuning, with the
        bandwidth σ that it has after the other changes.

    Returns
    -------
    Machine or Station
        Of the kind that was given.
    """
    checks.instance("with_parameters", "values", values, Mapping, 'Give a dict such as {"current": 0.1}.')
    present, changes = _values(machine), dict[Path, Any]()
    resolved = [(*_resolve(name, present), name, value) for name, value in values.items()]
    for paths, angle, unit, name, value in sorted(resolved, key=lambda r: r[1] or _is_tuning_angle(r[3])):
        if isinstance(value, list | tuple | str) or np.ndim(value):
            raise TypeError(f"with_parameters: {name} is {checks.described(value)}; give one number.")
        # A quantity keeps its unit, for the field that takes it to convert.
        value = value.item() if hasattr(value, "item") else value
        if angle or unit != 1 or _is_tuning_angle(name):
            value = checks.in_unit("with_parameters", name, value, "rad" if unit == 1 else "deg")
            checks.real("with_parameters", **{name: value})
            value = value * unit
        for path in paths:
            if _is_tuning_angle(name):
                changes[path] = _detuning_at(value, path, present | changes)
            else:
                changes[path] = cmath.rect(abs(changes.get(path, present[path])), value) if angle else value
    if isinstance(machine, Station):
        return _visit_station(machine, changes.get)
    return _visit_machine(machine, changes.get)


def stations_of(machine: Machine | Station) -> Mapping[str, Station]:
    """The stations by name, of a machine or of a lone station."""
    return {machine.name: machine} if isinstance(machine, Station) else machine.stations


def parameter_unit(name: str) -> checks.Unit:
    """The unit that the built-in models declare for the field that a parameter's `name` ends in.

    So a field of a user's block has the unit of its namesakes. Where those differ, as for `limit`, the word
    before it in the name decides, as in `generator.limit`.
    """
    *leading, last = name.split(".")
    *_, owner, last = "", *leading, *_ALIASES.get(last, (last,))
    if last.endswith("_deg") or last in ("angle", _TUNING_ANGLE, "current"):
        return checks.Unit({"angle": "rad", _TUNING_ANGLE: "rad", "current": "A"}.get(last, "deg"))
    models = [Ring, Particle, Station, *(kind for kind in vars(blocks).values() if isinstance(kind, type))]
    units = {kind.__name__.lower(): u for kind in models if (u := checks.field_units(kind).get(last))}
    alike = set(units.values()) or {checks.Unit("")}
    return units.get(owner, alike.pop() if len(alike) == 1 else checks.Unit(None))


def _is_tuning_angle(name: str) -> bool:
    return name.removesuffix("_deg").rpartition(".")[2] == _TUNING_ANGLE


def _cavity_at(path: Path, values: Mapping[Path, Any]) -> Cavity:
    """The cavity whose detuning is at `path`."""
    own = {field.name: (*path[:-1], field.name) for field in fields(Cavity)}
    if not all(each in values for each in own.values()):
        raise ValueError(f"{'.'.join(path[:-1])!r} is no Cavity, and has no tuning angle. Use its detuning.")
    return Cavity(**{name: values[each] for name, each in own.items()})


def _tuning_angle(path: Path, values: Mapping[Path, Any]) -> float:
    cavity = _cavity_at(path, values)
    return math.atan(cavity.detuning / cavity.half_bandwidth)


def _detuning_at(angle: float, path: Path, values: Mapping[Path, Any]) -> float:
    if abs(angle) >= math.pi / 2:
        raise ValueError(
            f"with_parameters: a tuning_angle of {angle:g} rad is not between -90° and 90°. For degrees, "
            "use tuning_angle_deg."
        )
    return detuning_at(_cavity_at(path, values), math.tan(angle))


def _values(machine: Machine | Station) -> dict[Path, Any]:
    checks.instance("Parameters by name", "machine", machine, (Machine, Station))
    values: dict[Path, Any] = {}
    if isinstance(machine, Station):
        _visit_station(machine, values.setdefault)
    else:
        _visit_machine(machine, values.setdefault)
    return values


def _resolve(name: str, paths: Collection[Path]) -> tuple[list[Path], bool, float]:
    """The paths that `name` means, whether it means their angle, and its unit."""
    checks.instance("Parameters by name", "a name", name, str, 'Give one such as "main.kp".')
    unit = math.pi / 180 if name.endswith("_deg") else 1
    words = name.removesuffix("_deg").split(".")
    angle = len(words) > 1 and words[-1] == "angle"
    *leading, last = words[:-1] if angle else words
    last = "detuning" if last == _TUNING_ANGLE and not angle else last
    if (*leading, last) in paths:
        return [(*leading, last)], angle, unit
    # A leading station's name means that station, even if it is also a word in another's paths.
    paths_of_owner = [path for path in paths if leading and path[0] == leading[0]] or paths
    # "kp" and "delay" are the cavity loop's, though a damper may have such numbers too.
    paths_of_owner = [path for path in paths_of_owner if path[1] != "damper" or "damper" in leading]
    by_owner: dict[str, list[Path]] = {}
    for wanted in ([*leading, last], [*leading, *_ALIASES.get(last, (last,))]):
        for path in paths_of_owner:
            remaining = iter(".".join(path[:-1]).split("."))
            if path[-1] == wanted[-1] and all(word in remaining for word in wanted[:-1]):
                by_owner.setdefault(path[0], []).append(path)
        if by_owner:
            break
    else:
        short = dict.fromkeys([*_ALIASES, *(path[-1] for path in paths), *(f"{p[0]}.{p[-1]}" for p in paths)])
        short |= dict.fromkeys(f"{p[0]}.{_TUNING_ANGLE}" for p in paths if p[-1] == "detuning")
        short |= dict.fromkeys(f"damper.{path[-1]}" for path in paths if path[1] == "damper")
        raise ValueError(f"The machine has no parameter {name!r}. {checks.suggestion(name, short)}")
    chosen = []
    for matches in by_owner.values():
        general = {path: _for_any_cavity(path) for path in matches}
        shortest = [path for path in matches if len(general[path]) == min(map(len, general.values()))]
        if len({general[path] for path in shortest}) > 1:
            listed = ", ".join(repr(".".join(path)) for path in shortest)
            raise ValueError(f"The parameter {name!r} is ambiguous. Choose from {listed}.")
        chosen += shortest
    return chosen, angle, unit


def _for_any_cavity(path: Path) -> Path:
    """The path without the number of one of a station's cavities or tuners."""
    is_numbered = path[1] in ("cavity", "tuner") and len(path) > 2 and _ONE_OF_SEVERAL.fullmatch(path[2])
    return (*path[:2], *path[3:]) if is_numbered else path


def _visit_machine(machine: Machine, visit: Visitor) -> Machine:
    """The machine with `visit(path, number)` for each number. Parts that stay equal keep their caches."""
    current = visit(("fill", "current"), machine.fill.current)
    parts = (
        _visit(machine.ring, ("ring",), visit),
        machine.fill if current == machine.fill.current else machine.fill.with_current(current),
        [_visit_station(station, visit) for station in machine.stations.values()],
        _visit_members(machine.impedances, (), visit, Counter()),
        _visit(machine.feedback, ("feedback",), visit) if machine.feedback else None,
    )
    same = parts == (
        machine.ring,
        machine.fill,
        [*machine.stations.values()],
        machine.impedances,
        machine.feedback,
    )
    return machine if same else Machine(*parts)


def _visit_station(station: Station, visit: Visitor) -> Station:
    names = {"ideal": ["voltage", "phase"], "passive": ["cavity"]}.get(
        station.kind, ["voltage", "phase", "sample_time", "anti_windup", "cavity", "controller", "tuner"]
    )
    if station.custom is not None:
        names = ["voltage", "phase", "sample_time", "custom"]
    names.append("damper")
    changes = {
        name: _visit(getattr(station, name), (station.name, name), visit)
        for name in names
        if getattr(station, name) is not None or name == "sample_time"
    }
    if isinstance(station.tuner, tuple):
        changes["tuner"] = tuple(
            _visit(tuner, (station.name, "tuner"), partial(_numbered, visit, f"tuner{k}"))
            for k, tuner in enumerate(station.tuner, 1)
        )
    if station.kind == "active" and station.custom is None:
        default = Generator(changes["cavity"].loaded_impedance)
        generator = _visit(station.generator or default, (station.name, "generator"), visit)
        changes["generator"] = station.generator if generator is default else generator
    return _with_fields(station, changes)


def _numbered(visit: Visitor, word: str, path: Path, value: Any) -> Any:
    """`visit`, for the tuner that is called `word` in a list of them."""
    return visit((*path[:2], word, *path[2:]), value)


def _visit(value: Any, path: Path, visit: Visitor, seen: Counter[str] | None = None) -> Any:
    if value is None or (isinstance(value, numbers.Number) and not isinstance(value, bool)):
        return visit(path, value)
    if isinstance(value, Diagram):
        copied = value.copy()
        for name, block in value.blocks.items():
            copied.replace(name, _visit(block, (*path, name), visit))
        return value if copied == value else copied
    if isinstance(value, Series | Parallel):
        members = _visit_members(value.blocks, path, visit, Counter() if seen is None else seen)
        return _with_fields(value, {"blocks": members})
    if not is_dataclass(value) or isinstance(value, Circuit):
        return value
    if isinstance(value, CavityBlock):
        return _visit_cavity(value, path, visit)
    names = [field.name for field in fields(value) if field.init]
    if isinstance(value, Generator):
        names.remove("curve")
    if isinstance(value, Ring):
        # These are no numbers that could be set: a particle takes two, and radiation leaves no binomial.
        unset = {"particle": value.particle is None, "binomial_exponent": value.is_damped}
        names = [name for name in names if not unset.get(name)]
    kind = type(value).__name__.lower()
    inner = path if len(path) != 2 or path[-1].startswith(kind) else (*path, kind)
    return _with_fields(value, {name: _visit(getattr(value, name), (*inner, name), visit) for name in names})


def _visit_cavity(cavity: Any, path: Path, visit: Visitor) -> Any:
    """Its members are numbered from 1. A list of numbers, such as `pickup`, has one for each member."""
    parts = {field.name: getattr(cavity, field.name) for field in fields(cavity)}
    word, changes = next((_MEMBERS[name] for name in parts if name in _MEMBERS), ""), {}
    for name, part in parts.items():
        if isinstance(part, tuple):
            ending = () if name in _MEMBERS else (name,)
            changes[name] = tuple(
                _visit(p, (*path, f"{word}{k}", *ending), visit) for k, p in enumerate(part, 1)
            )
        else:
            # A station's cavity keeps its names when it gets a tuner or more modes.
            changes[name] = _visit(part, path if name == path[1] == "cavity" else (*path, name), visit)
    return _with_fields(cavity, changes)


def _visit_members(
    members: tuple[Any, ...], path: Path, visit: Visitor, seen: Counter[str]
) -> tuple[Any, ...]:
    """Members are named by their kind: `delay`, then `delay2`, and so on."""
    rebuilt = []
    for member in members:
        if isinstance(member, Series | Parallel):
            rebuilt.append(_visit(member, path, visit, seen))
            continue
        kind = type(member).__name__.lower()
        seen[kind] += 1
        rebuilt.append(_visit(member, (*path, kind + (str(seen[kind]) if seen[kind] > 1 else "")), visit))
    return tuple(rebuilt)


def _with_fields(value: Any, changes: dict[str, Any]) -> Any:
    changed = {name: new for name, new in changes.items() if new is not getattr(value, name)}
    return (
        replace(value, **changed)
        if any(new != getattr(value, name) for name, new in changed.items())
        else value
    )
