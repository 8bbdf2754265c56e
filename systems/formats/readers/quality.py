"""The loaded and the unloaded Q of each mode, from whichever of them a table gives."""

from typing import NamedTuple

import numpy as np

from ....blocks.core import checks
from ....blocks.core.arrays import Real
from ..tables.columns import Role, named
from ..tables.table import FileTable

_END = r"( (factor|value))?( 1)?$"
_Q = "q|quality|factor|value"
_ROLES = {
    key: Role(name, rf"^(q( factor)? ?({words})|({words}) (q|quality)){_END}", words=f"{_Q}|{words}")
    for key, name, words in (
        ("unloaded", "unloaded Q", "0|o|u|unloaded|undamped|wall|int|intrinsic"),
        ("loaded", "loaded Q", "l|load|loaded|damped|tot|total|eff|effective"),
        ("external", "external Q", "e|ex|ext|external"),
    )
} | {
    "plain": Role("Q", rf"^(q|quality|qfactor|qvalue){_END}", words=_Q),
    "coupling": Role(
        "coupling",
        rf"^(beta|β|coupling( (coefficient|beta|β))?){_END}",
        words="beta|β|coupling|coefficient|factor",
    ),
}
ANY_Q = Role(
    "Q",
    r"^q(?!ty|uant|uad)|\bq\b|quality",
    unless=r"/ ?q|o(ver)? q\b|^r (upon )?q|quad|\bqt\b",
    words="|".join(role.words for role in _ROLES.values()),
)
AGREEMENT = 0.1
"""Values printed with two digits, and their products, agree this well. Two conventions differ by 2."""


class Qualities(NamedTuple):
    """Q_L and Q0 of each row; either is None if the table leaves it open. `only` is its one Q, if so."""

    loaded: Real | None
    unloaded: Real | None
    only: Real | None
    by_coupling: bool
    used: dict[int, Role]


def read_qualities(table: FileTable, mend: str) -> Qualities:
    """From Q0, Q_L, Q_ext and β, by 1/Q_L = 1/Q0 + 1/Q_ext = (1 + β)/Q0. `mend` ends the messages."""
    columns = {key: found for key, role in _ROLES.items() if (found := named(table, role))}
    known = [found[0] for found in columns.values()]
    if set(named(table, ANY_Q)) - set(known) or not columns.keys() - {"coupling"}:
        listed = ", ".join(map(table.title, table.numeric_columns[:12]))
        raise ValueError(f"{table.path}: it is not clear which holds the Q: {listed}. {mend}")
    q = dict(zip(columns, table.numbers(*known), strict=True))
    used = {found[0]: _ROLES[key] for key, found in columns.items()}
    for key, values in q.items():
        require = checks.non_negative if key == "coupling" else checks.positive
        require(table.where(values.argmin()), **{_ROLES[key].name: float(values.min())})
    if len(q) == 1:
        return Qualities(q.get("loaded"), q.get("unloaded"), next(iter(q.values())), False, used)
    by_coupling = "coupling" in q and "loaded" not in q
    if "plain" in q:
        role = _role_of_plain(q)
        if role is None:
            raise ValueError(f"{table.path}: {table.title(columns['plain'][0])} may be loaded or not. {mend}")
        q[role] = q.pop("plain")
        used[columns["plain"][0]] = _ROLES[role]
    loaded, *others = _loaded(q)
    unloaded = _unloaded(q, loaded)
    if unloaded is not None and (bad := np.flatnonzero(loaded > (1 + AGREEMENT) * unloaded)).size:
        raise ValueError(
            f"{table.where(bad[0])}: the loaded Q is above the unloaded one. Check which is which."
        )
    for other in others:
        if (bad := np.flatnonzero(abs(other / loaded - 1) > AGREEMENT)).size:
            raise ValueError(
                f"{table.where(bad[0])}: the columns give a loaded Q of both {loaded[bad[0]]:.5g} and "
                f"{other[bad[0]]:.5g}. {mend}"
            )
    return Qualities(loaded, unloaded, None, by_coupling, used)


def _role_of_plain(q: dict[str, Real]) -> str | None:
    """What a column called only "Q" is, beside the others. Beside β it is unloaded, as in elegant."""
    if "unloaded" in q:
        return None if "loaded" in q else "loaded"
    if "loaded" in q or "coupling" in q or (q["plain"] > q["external"]).any():
        return "unloaded"
    return None


def _loaded(q: dict[str, Real]) -> list[Real]:
    """Q_L in each way that the columns allow. Any two columns allow one."""
    ways = [q["loaded"]] if "loaded" in q else []
    if "unloaded" in q and "coupling" in q:
        ways.append(q["unloaded"] / (1 + q["coupling"]))
    if "unloaded" in q and "external" in q:
        ways.append(1 / (1 / q["unloaded"] + 1 / q["external"]))
    return ways or [q["external"] * q["coupling"] / (1 + q["coupling"])]


def _unloaded(q: dict[str, Real], loaded: Real) -> Real | None:
    if "coupling" in q:
        return q.get("unloaded", loaded * (1 + q["coupling"]))
    return q.get("unloaded")
