"""What a parameter's name says: its unit, its words, and whether two names set the same number."""

from collections.abc import Iterable

from ...machine.machine import Machine
from ...machine.parameters import parameter, parameter_unit

_WORDS = {
    "margin": "min |1 + L|",
    "modulus_margin": "min |1 + L|",
    "max_growth_rate": "fastest growth rate",
    "phase_margin_deg": "phase margin",
}


def in_words(variable: str) -> str:
    """The name of a scan's variable, for a heading or an axis."""
    return _WORDS.get(variable, variable.replace("_", " "))


def unit_of(machine: Machine, name: str) -> str:
    """The unit of a parameter; empty for a ratio, and where it is not known."""
    return parameter_unit(next(iter(parameter(machine, name)))).name or ""


def check_names(owner: str, machine: Machine, names: Iterable[str]) -> None:
    """Require names of parameters, no two of which set the same number."""
    setters: dict[str, str] = {}
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f'{owner}: a parameter is named by text, such as "harmonic.kp", not by {name!r}.')
        for full in parameter(machine, name):
            if (number := full.removesuffix("_deg")) in setters:
                raise ValueError(
                    f"{owner}: {setters[number]!r} and {name!r} both set {number!r}. Leave one out, or put "
                    "a station's name before it."
                )
            setters[number] = name
