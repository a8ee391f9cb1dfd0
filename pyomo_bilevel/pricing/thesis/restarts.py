"""The loop of NSFCP and SFCP (Steinborn-Busse 2022, sections 4.2.1 and 4.2.2).

A master is stopped at its first point that beats the best plan. If the buyers would not play that
point, it gives a cut with new variables; otherwise it is the new best plan. Either way the master
starts again, and a master without such a point proves the best plan optimal.
"""

from __future__ import annotations

import math

from pyomo_bilevel.backends.base import Effort, Watcher
from pyomo_bilevel.cuts.separation import Separator
from pyomo_bilevel.methods.engines.value_function import iterate
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.sparse import Floats


class _FirstPoint(Watcher):
    """A `Watcher` whose cutoff ends the solve once there is a point."""

    def __init__(self, program: Program, watcher: Watcher) -> None:
        self._program, self._watcher = program, watcher
        self.point: Floats | None = None
        self.bound = -math.inf

    @property
    def cutoff(self) -> float:
        return self._watcher.cutoff if self.point is None else -math.inf

    def show_bound(self, bound: float) -> None:
        self.bound = max(self.bound, bound)
        self._watcher.show_bound(bound)

    def show_point(self, point: Floats) -> None:
        if self.point is None and self._program.value(point) < self.cutoff:
            self.point = point

    def show_relaxed(self, point: Floats) -> None:
        """The thesis has no heuristic that could use it."""


def restart_at_first_points(separator: Separator, part: Program) -> list[Program]:
    """An engine. A solver that shows no points on the way solves each master to the end."""
    search, bound = separator.search, -math.inf
    while True:
        program, cutoff = separator.with_cuts(part), search.cutoff
        with search.round(lambda _: None) as watcher:
            first = _FirstPoint(program, watcher)
            first.show_bound(bound)
            outcome = search.subsolver.solve(program, cutoff, Effort.ROUND, first)
        bound, point = first.bound, outcome.point
        if point is not None:
            search.raise_bound(outcome.bound)
        elif first.point is None:
            return []
        if first.point is not None:
            point = search.subsolver.cleaned(program, first.point)
        is_cut_off = point is not None and _cut_off(separator, point[: part.width])
        if not is_cut_off and search.cutoff == cutoff:
            return iterate(separator, part)  # The point is too delicate to cut off.


def _cut_off(separator: Separator, point: Floats) -> bool:
    """Asking the buyers may also give a better plan."""
    replies = separator.evaluator.replies(point)
    return replies is not None and separator.keep(separator.separate(point, replies)) > 0
