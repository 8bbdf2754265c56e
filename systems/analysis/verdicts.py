"""The four verdicts that are given on loops, on the beam's modes and on tracking."""

from collections.abc import Iterable
from typing import Literal

Verdict = Literal["stable", "unstable", "marginal", "undecided"]
""""marginal" is a root on the axis and none beyond it. "undecided" always comes with its reason."""

_WORST_FIRST: tuple[Verdict, ...] = ("unstable", "undecided", "marginal", "stable")


def worst(verdicts: Iterable[Verdict]) -> Verdict:
    """The verdict on a whole, from those on its parts. With no parts it is "stable"."""
    return _WORST_FIRST[min(map(_WORST_FIRST.index, verdicts), default=-1)]


class Judged:
    """A result with a `verdict`. It is true only if that is "stable", so `if result:` is safe."""

    verdict: Verdict

    @property
    def stable(self) -> bool:
        """Whether the verdict is "stable"."""
        return self.verdict == "stable"

    def __bool__(self) -> bool:
        return self.stable
