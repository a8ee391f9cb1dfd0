"""Every subproblem goes through here: one clock, and no answer taken on trust.

A solver may call 0.000001 an integer, and a large coefficient then lets its point cheat. So
points are rounded and checked. One that fails is repaired by an LP over its continuous part,
or else the program is split on the guilty variable, where the solver has no room to cheat.
SOS1 sets are split in the same way for a solver that cannot be trusted with them.

A bound cannot be checked like that. So where the backend offers second opinions, each looks for a
better point, with a share of the work that the first solve took.
"""

from __future__ import annotations

import contextlib
import copy
import math
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_bilevel.backends.base import (
    INFEASIBLE,
    Backend,
    Effort,
    Outcome,
    SeemsUnbounded,
    Stop,
    TimeUp,
    Watcher,
)
from pyomo_bilevel.backends.work_model import call_work
from pyomo_bilevel.errors import SubsolverError
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.sparse import Floats, Ints, sum_by
from pyomo_bilevel.settings import tolerances
from pyomo_bilevel.tasks import work
from pyomo_bilevel.tasks.keyboard import pressed_at

_NEARLY_ZERO = 1e-4
_SECONDS_OF_OVERTIME = 0.6
_LEAST_WORK_FOR_OPINIONS = 0.4
_SHARE_FOR_OPINIONS = 0.2


class Subsolver:
    def __init__(self, backend: Backend, deadline: float = math.inf) -> None:
        self.backend = backend
        self.deadline = deadline
        self.counts: Counter[str] = Counter()
        self.queue: list[work.Task | None] = []
        """The tasks with long solves that wait for one another. Forks share it."""
        self._reserve = 0.0
        self._for_cones: Backend | None = None
        self._was_asked: Program | None = None
        self.is_exacting = False
        """Whether a point that rounding has spoilt is refused even within the tolerances."""

    def fork(self) -> Subsolver:
        """With the same clock and counts, and a basis of its own."""
        other = copy.copy(self)
        other.backend, other._for_cones = self.backend.fork(), None
        return other

    @contextlib.contextmanager
    def reserving(self, seconds: float) -> Iterator[None]:
        """Inside, time runs out this much sooner."""
        before, self._reserve = self._reserve, seconds
        try:
            yield
        finally:
            self._reserve = before

    def overtime(self) -> contextlib.AbstractContextManager[None]:
        """A moment past the limit, or the last point found would be lost."""
        return self.reserving(-_SECONDS_OF_OVERTIME)

    def seconds_left(self) -> float:
        """Raises `TimeUp` when there are none."""
        work.spend(1e-5)
        left = min(self.deadline, pressed_at()) - self._reserve - time.perf_counter()
        if left <= 0:
            raise TimeUp
        return left

    def solve(
        self,
        program: Program,
        cutoff: float = math.inf,
        effort: Effort = Effort.SMALL,
        watcher: Watcher | None = None,
    ) -> Outcome:
        """An optimal point that costs less than `cutoff`, or no point and a bound.

        The program must be scaled and must not be unbounded; see `ray`. If a `watcher` lowers the
        cutoff, the bound without a point holds only up to that.
        """
        before = work.done_so_far()
        best: Outcome | None
        try:
            best = self._checked(program, cutoff, effort, watcher)
        except SubsolverError as error:
            best, failure = None, error
            if watcher is not None:
                watcher.withdraw()
        except TimeUp as late:
            if watcher is not None:
                watcher.show_bound(late.outcome.bound)
                if late.outcome.point is not None:
                    watcher.show_point(late.outcome.point)
            raise
        # Whoever began the tree asks for them, on the whole program.
        if best is not None and watcher and watcher.handover and watcher.handover.start:
            return best
        others = self.backend.second_opinions(program, effort)
        # Sets are branched on by one solve for each node, which gets far only on tiny programs.
        least = _LEAST_WORK_FOR_OPINIONS / (4 if program.sos1 else 1)
        allowed = max(_SHARE_FOR_OPINIONS * (work.done_so_far() - before), least)
        for backend in others:
            helper = Subsolver(backend, self.deadline)
            helper.is_exacting, helper._reserve = self.is_exacting, self._reserve
            if best is not None and best.point is not None:
                cutoff = best.bound - 10 * program.value_tolerance(best.point)
            if watcher is not None:
                cutoff = min(cutoff, watcher.cutoff)
            with (
                contextlib.suppress(SubsolverError, SeemsUnbounded, TimeUp),
                work.budget(math.inf if best is None else allowed / len(others)),
            ):
                found = helper._checked(program, cutoff, effort)
                # After a failure, "no point" from one helper is too little to go on.
                best = best if found.point is None else found
                if found.point is not None and watcher is not None:
                    watcher.withdraw()
        if best is None:
            raise failure
        return best

    def _checked(
        self, program: Program, cutoff: float, effort: Effort, watcher: Watcher | None = None
    ) -> Outcome:
        best = Outcome(Stop.INFEASIBLE, bound=cutoff)
        waiting = [(-math.inf, program)]
        while waiting:
            bound, part = waiting.pop()
            try:
                seen_by = watcher if part is program else None
                outcome = (
                    self._ask(part, best.bound, effort, seen_by)
                    if bound < best.bound
                    else INFEASIBLE
                )
            except TimeUp as late:
                bounds = [max(bound, late.outcome.bound), best.bound, *(low for low, _ in waiting)]
                held = late.outcome.point if best.point is None else best.point
                raise TimeUp(Outcome(Stop.TIME_LIMIT, held, min(bounds))) from None
            if outcome.point is None or outcome.bound >= best.bound:
                continue
            point = self.cleaned(part, outcome.point)
            if point is not None and part.value(point) < best.bound:
                best = Outcome(Stop.OPTIMAL, point, part.value(point), outcome.others)
            if point is None or not _attains(part, point, outcome.bound):
                waiting += [
                    (outcome.bound, piece) for piece in self._pieces(part, outcome.point)[::-1]
                ]
        return best

    def guess_linear(self, program: Program) -> Floats | None:
        """For a heuristic: an unchecked optimum of an LP that may be unbounded."""
        with contextlib.suppress(SubsolverError):
            return self._ask(program, math.inf, Effort.GUESS).point
        return None

    def has_one_optimum(self, program: Program) -> bool:
        """For the program that was solved last: whether its optimum is plainly the only one."""
        return self._was_asked is program and self.backend.has_one_optimum()

    def row_duals(self, program: Program) -> Floats | None:
        """For the LP that was solved last, if the backend tells."""
        return self.backend.row_duals() if self._was_asked is program else None

    def feasible_point(self, program: Program) -> Floats | None:
        return self.solve(program.with_cost(np.zeros(program.width)), effort=Effort.FULL).point

    def ray(self, program: Program, held: Ints | None = None) -> Floats | None:
        """A direction that lowers the cost for ever, leaving the `held` columns where they are."""
        ends = np.where(program.cost > 0, program.lower, program.upper)
        if np.isfinite(ends[program.cost != 0]).all():
            return None
        cone = replace(
            program.relaxed(),
            lower=np.where(np.isfinite(program.lower), 0.0, -1.0),
            upper=np.where(np.isfinite(program.upper), 0.0, 1.0),
            row_lower=np.where(np.isfinite(program.row_lower), 0.0, -np.inf),
            row_upper=np.where(np.isfinite(program.row_upper), 0.0, np.inf),
        )
        if held is not None:
            cone = cone.fixing(held, np.zeros(len(held)))
        # Apart, since the cone's basis is a bad start for the program itself.
        aside = copy.copy(self)
        aside.backend = self._for_cones = self._for_cones or self.backend.fork()
        ray = aside.solve(cone, cutoff=-tolerances.ROUNDOFF).point
        if ray is None:
            return None
        # Terms that cancel leave the solver's rounding behind.
        error = max(tolerances.NOISE, 10 * self.backend.precision)
        noise = max(
            error * np.abs(program.cost * ray).sum(),
            tolerances.ROUNDOFF * np.abs(program.cost).max(),
        )
        return (
            ray
            if program.value(ray) < -noise and np.abs(ray).max() > tolerances.NOISE**0.5
            else None
        )

    def is_endless(self, program: Program, column: int) -> bool:
        """Whether the rows let a column move without limit."""
        unit = np.where(np.arange(program.width) == column, 1.0, 0.0)
        return any(self.ray(program.with_cost(way * unit)) is not None for way in (1, -1))

    def least(self, program: Program, columns: Ints, values: Floats) -> float:
        """A lower bound on a linear form over the LP relaxation; infinite if that is empty."""
        size = float(np.abs(values).max(initial=0)) or 1.0
        relaxation = program.relaxed().with_cost(sum_by(columns, values / size, program.width))
        if self.ray(relaxation) is not None:
            return -math.inf
        try:
            outcome = self.solve(relaxation)
        except TimeUp:
            raise TimeUp from None
        if outcome.point is None:
            return math.inf
        return size * (outcome.bound - relaxation.value_tolerance(outcome.point))

    def _ask(
        self,
        program: Program,
        cutoff: float,
        effort: Effort = Effort.SMALL,
        watcher: Watcher | None = None,
    ) -> Outcome:
        work.spend(call_work(program))
        self._was_asked = None
        if (program.lower > program.upper).any() or (program.row_lower > program.row_upper).any():
            return INFEASIBLE
        if (program.lower == program.upper).all():
            point = program.rounded(program.lower)
            admitted = program.admits(point)
            return Outcome(Stop.OPTIMAL, point, program.value(point)) if admitted else INFEASIBLE
        if program.sos1 and not self.backend.takes_sos1:
            program = replace(program, sos1=())
        self.counts["subsolves"] += 1
        seconds, self.backend.watcher = self.seconds_left(), watcher
        try:
            outcome = self.backend.solve(program, seconds, cutoff, effort)
        finally:
            self.backend.watcher = None
        self._was_asked = program
        if outcome.stop is Stop.TIME_LIMIT:
            raise TimeUp(replace(outcome, bound=min(outcome.bound, cutoff)))
        if outcome.stop is Stop.OPTIMAL and outcome.point is None:
            raise SubsolverError(f"{self.backend.name} reported an optimum but gave no point")
        return outcome

    def cleaned(self, program: Program, raw: Floats) -> Floats | None:
        """A solver's point made exact if need be, or None if it cannot be made feasible."""
        # A product would magnify the little by which a solver may pass a factor's bound.
        near = program.clipped(raw)
        is_near = program.is_spatial and np.allclose(raw, near, 0, tolerances.FEASIBILITY)
        point = program.rounded(near if is_near else raw)
        if not program.admits(point, max(tolerances.NOISE, self.backend.precision)):
            polished = self._polished(program, point)
            was_moved = np.abs(raw - point)[program.integer].max(initial=0) > tolerances.NOISE
            if polished is point and was_moved and self.is_exacting:
                return None
            if not program.admits(point := polished):
                return None
        return program.rounded(program.clipped(point))

    def _polished(self, program: Program, point: Floats) -> Floats:
        """Re-solve the continuous part, with the discrete choices as they are."""
        whole = np.flatnonzero(program.integer)
        if len(program.broken_bounds(point)) or program.broken_sets(point, _NEARLY_ZERO):
            return point
        if program.is_spatial or len(whole) == program.width or not (len(whole) or program.sos1):
            return point
        zeros = [
            j for members in program.sos1 for j in sorted(members, key=lambda j: abs(point[j]))[:-1]
        ]
        fixed = program.relaxed().fixing(whole, point[whole]).zeroing(zeros)
        try:
            with self.overtime():
                again = self._ask(fixed, math.inf).point
        except TimeUp:
            raise TimeUp from None
        return point if again is None else program.rounded(again)

    def _pieces(self, program: Program, raw: Floats) -> list[Program]:
        """Parts that cover the program, and in which this point cannot be found again."""
        point, matrix = program.rounded(raw), program.matrix
        free = program.integer & (program.lower < program.upper)
        free[[product.column for product in program.products]] = False
        weight = np.abs(program.cost) + sum_by(matrix.columns, np.abs(matrix.values), len(raw))
        guilt = np.abs(raw - point) * weight * free
        if np.isfinite(raw).all() and not free[program.broken_bounds(point)].any():
            open_sets = [s for s in program.broken_sets(point, 0.0) if is_undecided(program, s)]
            if open_sets and (program.broken_sets(point) or not guilt.max() > tolerances.NOISE):
                return program.apart(open_sets[0], point)
            if not guilt.max() > tolerances.NOISE:
                guilt = self._hidden_by_scale(program, point) * weight * free
            if guilt.max() > tolerances.NOISE:
                return program.around(int(guilt.argmax()), point[guilt.argmax()])
        fault = "is not proved optimal" if program.admits(point) else "breaks the constraints"
        raise SubsolverError(
            f"{self.backend.name} returned a point that {fault}; "
            "check mip_options and the scaling of the model, or try another mip_solver"
        )

    @staticmethod
    def _hidden_by_scale(program: Program, point: Floats) -> Floats:
        """Marks the columns of rows that are broken, yet within a solver's relative tolerance."""
        columns = np.zeros(program.width)
        if program.relaxed().admits(point, 10 * tolerances.FEASIBILITY):
            columns[program.matrix.take_rows(program.broken_rows(point)).columns] = 1
        return columns


def is_undecided(program: Program, members: tuple[int, ...]) -> bool:
    """Whether the bounds still let two members of an SOS1 set be nonzero."""
    return sum(program.lower[j] != 0 or program.upper[j] != 0 for j in members) > 1


def _attains(program: Program, point: Floats, bound: float) -> bool:
    allowed = 0.5 if program.has_integral_value else 10 * program.value_tolerance(point)
    return program.value(point) <= bound + allowed
