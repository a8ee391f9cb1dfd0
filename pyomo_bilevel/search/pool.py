"""Optimal replies that one method has found, for the others."""

from __future__ import annotations

from pyomo_bilevel.problem.problem import Level
from pyomo_bilevel.problem.sparse import Floats

_MOST_BYTES = 100_000_000
_BYTES_PER_ENTRY = 250


class ReplyPool:
    """By follower and the values of its linking variables. The oldest go first when it is full."""

    def __init__(self) -> None:
        self._replies: dict[tuple[Level, bytes], Floats] = {}
        self._bytes = 0

    def find(self, level: Level, choice: Floats) -> Floats | None:
        return self._replies.get((level, (choice + 0.0).tobytes()))

    def add(self, level: Level, choice: Floats, reply: Floats) -> None:
        self._replies[level, (choice + 0.0).tobytes()] = reply
        self._bytes += choice.nbytes + reply.nbytes + _BYTES_PER_ENTRY
        if self._bytes > _MOST_BYTES:
            newer = list(self._replies.items())[len(self._replies) // 2 :]
            self._replies, self._bytes = dict(newer), self._bytes // 2
