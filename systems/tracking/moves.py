"""In which turns the particles are moved, when a stride lets them move only once in several turns."""

import bisect
from collections.abc import Sequence

from .events import Event, Ramp

_SLOW_RAMP = 4
"""A ramp of more strides than this is smooth on their scale."""


class Moves:
    """The particles move at the multiples of `stride`, and in every turn around an event.

    So an event finds them at its own turn, and they feel its first, fastest transient turn by turn. Nothing
    else has a say, so the result does not depend on what is recorded, or on where a run is interrupted.
    """

    def __init__(self, stride: int, events: Sequence[Event]) -> None:
        self.stride, self._firsts, self._lasts = stride, list[int](), list[int]()
        for event in sorted(events, key=lambda event: event.turn) if stride > 1 else ():
            ramp = event.turns if isinstance(event, Ramp) and event.turns <= _SLOW_RAMP * stride else 0
            first, last = event.turn - 1, event.turn + stride + ramp
            if self._lasts and first <= self._lasts[-1]:
                self._lasts[-1] = max(self._lasts[-1], last)
            else:
                self._firsts.append(first)
                self._lasts.append(last)

    def around(self, turn: int) -> tuple[int, int]:
        """The last move before `turn`, and the first in it or later. The start is as if after a move in turn
        -1."""
        if self.stride == 1 or turn == 0:
            return turn - 1, turn
        former = (turn - 1) // self.stride * self.stride
        following, k = former + self.stride, bisect.bisect_left(self._lasts, turn)
        if k:
            former = max(former, self._lasts[k - 1])
        if k < len(self._firsts):
            if self._firsts[k] < turn:
                return turn - 1, turn
            following = min(following, self._firsts[k])
        return former, following
