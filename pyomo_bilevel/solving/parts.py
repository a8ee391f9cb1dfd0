"""Solve the independent parts of a problem apart, and identical ones once.

Each has a search and a schedule of its own, and they take turns. The sum of their points is a
point, and the sum of their bounds a bound.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from pyomo_bilevel.errors import GIVES_UP
from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.problem.sparse import Ints
from pyomo_bilevel.problem.structure.components import independent_parts, part_of
from pyomo_bilevel.search.state import Search, Unbounded, Undecided
from pyomo_bilevel.settings.techniques import uses
from pyomo_bilevel.tasks import work

if TYPE_CHECKING:
    from pyomo_bilevel.solving.parallel.job import Job

# A part that is not finished holds its solvers, so most should be within their first turn.
_WORK_PER_STEP, _STEPS_PER_TURN = 0.05, 12


def parts_to_solve(search: Search) -> list[Ints]:
    """Empty if the problem is to be solved whole."""
    is_free = search.options.method == "auto" and search.prepare is None and search.limits is None
    parts = independent_parts(search.problem) if is_free and uses("independent_parts") else []
    return parts if len(parts) > 1 else []


class _Part:
    def __init__(self, whole: Search, problem: Problem) -> None:
        self.copies: list[Ints] = []
        """Its columns in the whole, once for each time that it occurs."""
        self._whole, self._problem = whole, problem
        self.search: Search | None = None
        self.task = work.Task(lambda: self.begun().solve(), parent=work.current())
        self.job: Job | None = None
        """Set if it was lent to a worker."""

    def begun(self) -> Search:
        if self.search is None:
            whole = self._whole
            self.search = whole.nested(self._problem)
            self.search.start = None if whole.start is None else whole.start[self.copies[0]]
        return self.search

    @property
    def is_open(self) -> bool:
        return not (self.task.is_done or (self.job and self.begun().closed))

    @property
    def is_at_home(self) -> bool:
        return self.is_open and (self.job is None or self.job.is_abandoned)


def solve_apart(search: Search, columns: list[Ints], solve: Callable[[Search], None]) -> None:
    """Raises `Undecided` if some part is left open, so that the whole may be tried.

    A worker calls `solve` on a part.
    """
    distinct: dict[bytes, _Part] = {}
    for number, own in enumerate(columns):
        work.spend(2e-4 + 3e-8 * len(search.problem.program.matrix.values))
        problem = part_of(search.problem, own, is_first=not number)
        if (key := _fingerprint(problem)) not in distinct:
            distinct[key] = _Part(search, problem)
        distinct[key].copies.append(own)
    parts = list(distinct.values())
    try:
        while waiting := [part for part in parts if part.is_open]:
            if not any(part.is_at_home for part in waiting):
                _wait_for_workers(waiting)
            for part in waiting:
                _take_turn(search, part, functools.partial(_lend, search, parts, part, solve))
                _gather(search, parts)
                if search.closed:
                    return
        _gather(search, parts)
    except work.Stopped:
        for lent in (part.begun() for part in parts if part.job):
            lent.raise_bound(lent.likely_bound)
        work.cancel([part.task for part in parts])
        _gather(search, parts)
        raise
    finally:
        work.cancel([part.task for part in parts])
        for job in (part.job for part in parts if part.job):
            assert search.crew is not None
            search.crew.drop(job)
    if not search.closed:
        raise Undecided("the parts' bounds do not add up to a proof")


def _wait_for_workers(parts: list[_Part]) -> None:
    def standing() -> list[tuple[bool, bool, float]]:
        return [(part.is_open, part.is_at_home, part.begun().value) for part in parts]

    before = standing()
    if all(is_open and not is_at_home for is_open, is_at_home, _ in before):
        work.wait_until(lambda: standing() != before)


def _lend(whole: Search, parts: list[_Part], kept: _Part, solve: Callable[[Search], None]) -> None:
    """Each idle worker takes over the part that has had the least work here."""
    while whole.crew is not None and whole.crew.idle_workers:
        others = [
            part for part in parts[::-1] if part.is_open and not part.job and part is not kept
        ]
        if not others:
            return
        part = min(others, key=lambda part: part.task.work)
        part.job = whole.crew.lend(part.begun(), solve)


def _take_turn(search: Search, part: _Part, lend: Callable[[], None]) -> None:
    task = part.task
    for _ in range(_STEPS_PER_TURN if part.is_at_home else 0):
        search.subsolver.seconds_left()
        lend()
        task.take_turn(_WORK_PER_STEP, search.deadline)
        if isinstance(task.error, (*GIVES_UP, Unbounded)):
            raise Undecided("a part has no optimum")
        if task.error is not None:
            raise task.error
        if task.is_done:
            return


def _gather(whole: Search, parts: list[_Part]) -> None:
    program, known = whole.problem.program, whole.incumbent
    point = np.full(program.width, math.nan) if known is None else known.copy()
    bound, is_proved = 0.0, True
    for part in parts:
        own = part.search
        if own is not None and own.closed and own.incumbent is None:
            return whole.raise_bound(math.inf)
        is_proved &= own is not None and own.closed
        bound += -math.inf if own is None else own.bound * len(part.copies)
        for columns in part.copies if own is not None and own.incumbent is not None else ():
            assert own is not None
            if not program.cost[columns] @ point[columns] <= own.value:
                point[columns] = own.incumbent
    if not np.isnan(point).any():
        whole.accept(point)
        # Its value and the sum of theirs differ by rounding.
        is_proved &= whole.value <= program.value(point) + program.value_tolerance(point)
    whole.raise_bound(math.inf if is_proved and whole.incumbent is not None else bound)


def _fingerprint(problem: Problem) -> bytes:
    program, matrix = problem.program, problem.program.matrix
    arrays = [program.cost, program.lower, program.upper, program.integer]
    arrays += [matrix.rows, matrix.columns, matrix.values, program.row_lower, program.row_upper]
    others: list[object] = [program.products, program.sos1]
    for level in problem.followers:
        arrays += [level.columns, level.rows, *level.terms[:2]]
        others += [level.duals, level.adverse]
    return repr([*others, *map(len, arrays)]).encode() + b"".join(a.tobytes() for a in arrays)
