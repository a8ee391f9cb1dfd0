"""Solve a hard follower only as far as is needed.

Any feasible reply gives a valid cut. So a solve may stop at a reply that already refutes the
leader's choice, or that is proved within the user's `follower_gap`. Easy followers are solved to
the end regardless, since optimal replies give the strongest cuts. Until there is a point to refute
choices with, hard solves queue up and give their turns to the first, so that it ends sooner.
"""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

from pyomo_bilevel.backends.base import Effort, TimeUp, Watcher
from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.problem.structure.zero_sum import zero_sum_rate
from pyomo_bilevel.settings.techniques import uses
from pyomo_bilevel.tasks import work

LONG_SOLVES = "milliseconds in long follower solves"
_WORK_TO_FINISH = 0.05
_LONG_SECONDS = 0.3
_MARGIN = 1e-6


Limit = Callable[[], float]
"""It may change during a solve."""


class Found(NamedTuple):
    point: Floats | None
    gap: float = 0.0
    """Relative, and proved. Zero for an optimal reply, and where there is none."""


class Refutation:
    """In a zero-sum game, a reply that costs the follower little enough settles the choice."""

    def __init__(self, problem: Problem) -> None:
        program, is_own = problem.program, problem.leader_columns
        is_own[problem.linking] = False
        # Otherwise the leader could make up for the reply by its other variables.
        may_stop = uses("early_stop") and not program.cost[is_own].any()
        self._rate = zero_sum_rate(problem) if may_stop else None
        self._cost = program.cost * problem.leader_columns

    def cost(self, point: Floats, best: Limit | None) -> Limit | None:
        """Of a reply to this choice that leaves the leader clearly above its best value."""
        if (rate := self._rate) is None or best is None:
            return None
        own = float(self._cost @ point[: len(self._cost)])
        return lambda: (own - best() - _MARGIN * (100 + abs(best()) + abs(own))) / rate


class _Watch(Watcher):
    def __init__(
        self,
        program: Program,
        gap: float,
        enough: Limit,
        known: Floats | None,
        queue: list[work.Task | None],
    ) -> None:
        self._queue, self._task = queue, work.current()
        self._program, self._gap, self._enough = program, gap, enough
        self._may_stop_at = work.done_so_far() + _WORK_TO_FINISH
        self.point, self._bound, self.has_stopped = known, -math.inf, False
        self._value = math.inf if known is None else program.value(known)
        self._judged = self._value
        """The gap is that of the known reply, if there is one."""
        self.constant = 0.0

    @property
    def gap(self) -> float:
        value = self._value if math.isinf(self._judged) else self._judged
        return _relative(value - self._bound, value + self.constant)

    @property
    def cutoff(self) -> float:
        if work.done_so_far() >= self._may_stop_at:
            self.has_stopped |= self._value <= self._enough() or 0 < self.gap <= self._gap
        return -math.inf if self.has_stopped else math.inf

    def show_bound(self, bound: float) -> None:
        self._bound = max(self._bound, bound)
        while work.done_so_far() >= self._may_stop_at and self._enough() == -math.inf:
            if self._task not in self._queue:
                self._queue.append(self._task)
            if self._queue[0] is self._task or work.must_stop_behind(self._queue[0]):
                break

    def show_point(self, point: Floats) -> None:
        point = self._program.rounded(self._program.clipped(point))
        if (value := self._program.value(point)) < self._value and self._program.admits(
            point, 1e-9
        ):
            self.point, self._value = point, value

    def show_relaxed(self, point: Floats) -> None:
        """Only whole replies count."""


def _relative(excess: float, value: float) -> float:
    return max(excess, 0.0) / abs(value) if 0 < abs(value) < math.inf else math.inf


def good_reply(
    program: Program, subsolver: Subsolver, gap: float = 0.0, enough: Limit | None = None
) -> Found:
    """To a bounded linear program: optimal, within `gap`, or at a cost of at most `enough`."""
    started, queue = time.thread_time(), subsolver.queue
    try:
        if not ((gap or enough) and program.integer.any()):
            return Found(subsolver.solve(program).point)
        watch = _Watch(program, gap, enough or (lambda: -sys.float_info.max), None, queue)
        found = subsolver.solve(program, watcher=watch).point
        is_ended = found is not None or not watch.has_stopped
        return Found(found) if is_ended else Found(watch.point, watch.gap or math.ulp(0.0))
    except TimeUp:
        raise TimeUp from None
    finally:
        if (task := work.current()) in queue:
            queue.remove(task)
        if (seconds := time.thread_time() - started) > _LONG_SECONDS:
            subsolver.counts[LONG_SOLVES] += int(1000 * seconds)


def reply_within(
    program: Program, constant: float, played: Floats, gap: float, subsolver: Subsolver
) -> Found:
    """The best reply that is found, and the gap that is proved for the one that was played."""
    value = program.value(played)
    step = 0.5 if program.has_integral_value else program.value_tolerance(played)
    watch = _Watch(program, gap, lambda: value - gap * abs(value + constant) - step, played, [])
    watch.constant = constant
    try:
        found = subsolver.solve(program, value - step, Effort.CHECK, watch).point
    except TimeUp:
        raise TimeUp from None
    if found is not None:
        return Found(found, _relative(value - program.value(found), value + constant))
    return Found(watch.point, watch.gap) if watch.has_stopped else Found(played)
