"""Min-max-min problems, by column-and-constraint generation (Zeng and Zhao 2013).

The leader picks x, a middle follower u, and its own followers y. Each level loses what the one
before it gains. A bilevel solve finds the worst u for one x. For any other x, the leader then pays
at least the least cost of a new copy of y against that u, unless x rules u out. It can do so by
the middle follower's rows, or by leaving no y. If x is in no inner row or price, the copy is a
constant, and the cut is the covering inequality of fortification (Scaparra and Church 2008).
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_bilevel.errors import ModelError, listing
from pyomo_bilevel.methods.base import Method
from pyomo_bilevel.methods.outer.recourse import always_has_reply
from pyomo_bilevel.methods.outer.relaxation import CUT, Relaxation, constants, fixing
from pyomo_bilevel.problem.builder import LEADER, Source
from pyomo_bilevel.problem.polynomial import (
    Polynomial,
    add_to,
    scaled,
    substituted,
    value_at,
    value_range,
)
from pyomo_bilevel.problem.problem import Level, Problem
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.reductions.scaling import scale_problem
from pyomo_bilevel.problem.sparse import Floats, Ints, Mask, marked, union
from pyomo_bilevel.problem.structure.interaction import interaction_note
from pyomo_bilevel.problem.structure.three_levels import innermost, own_problem
from pyomo_bilevel.problem.structure.zero_sum import rate_of
from pyomo_bilevel.reformulation.function_bounds import with_function_bounds
from pyomo_bilevel.reformulation.ranges import Prover
from pyomo_bilevel.search.state import Choice, Search, Unbounded, Undecided, failed_check
from pyomo_bilevel.tasks import work

logger = logging.getLogger("pyomo.bilevel")

_WORK_PER_STEP, _LEAST_WORK = 0.05, 0.3
_SHARE_OF_WORK = 0.05


class ColumnAndConstraint(Method):
    name = "column_and_constraint"

    def __init__(self, check_bilevel: Callable[[Search], object]) -> None:
        self._check_bilevel = check_bilevel

    def choose(self, search: Search) -> Choice | None:
        if not search.problem.has_three_levels:
            raise ModelError(f"{self.name} needs a Follower in a Follower; use method='auto'")
        if (method := search.options.method) not in ("auto", self.name):
            raise ModelError(f"{method} cannot solve a model of three levels; use method='auto'")
        problem = search.problem
        if any(len(_inner_linking(problem, level)) for level in problem.followers):
            return Choice(self.name, "there are three levels, and the inner two are opposed")
        return Choice(self.name, "there are three levels, and the leader only protects")

    def check(self, search: Search) -> None:
        problem = search.problem
        if cause := _why_not(problem):
            raise ModelError(f"this model of three levels cannot be solved: {cause}")
        if problem.program.functions and search.options.mip_solver is not None:
            raise ModelError("a nonlinear leader needs the embedded SCIP; leave mip_solver unset")
        prover = Prover(search.subsolver)
        box = prover.box(with_function_bounds(problem, prover).program, problem.linking.tolist())
        for level in problem.followers:
            guards = _leaders_in(problem, _middle_rows(problem, level))
            if len(bad := guards[~_is_countable(box)[guards]]):
                raise ModelError(
                    f"the choices of follower '{level.name}', which has a follower of its own, "
                    f"depend on {listing(problem.names_of(bad))}; make those bounded integers"
                )
            # Off the bounds, where a product might vanish.
            point = box.rounded(box.clipped(1.0))
            own, options = scale_problem(own_problem(problem, level, point)), search.options
            self._check_bilevel(Search(own, replace(options, method="auto"), search.subsolver, 0.0))

    def run(self, search: Search) -> None:
        _Run(search).run()


def _why_not(problem: Problem) -> str | None:
    flat, program = innermost(problem), problem.program
    for level in (*problem.followers, *flat.followers):
        if level.duals:
            return f"dual() is called on follower '{level.name}'; do without it"
    for function in program.functions:
        if not problem.leader_columns[function.column]:
            name = problem.column_names[function.column]
            return f"a follower holds '{name}'; use sums of products there"
    if note := interaction_note(problem) or interaction_note(flat):
        return f"{note}; merge the two"
    for view in (problem, flat):
        is_felt = view.in_leader_rows
        is_felt[[j for members in program.sos1 for j in members]] = True
        if len(felt := np.flatnonzero(is_felt & view.touching(~view.leader_columns))):
            return (
                f"'{problem.column_names[felt[0]]}' is in a constraint of a level that moves "
                "earlier; move that constraint to the variable's own level"
            )
    for level in problem.followers:
        view = replace(flat, program=program.with_cost(level.cost))
        pairs = [
            (problem, level, "the leader"),
            *((view, f, f"'{level.name}'") for f in level.inner),
        ]
        for seen, follower, outer in pairs:
            if not (rate_of(seen, follower) or 0) > 0:
                return (
                    f"the objectives of {outer} and follower '{follower.name}' are not opposed; "
                    "give them the same terms in that follower's variables, and opposite senses"
                )
    return None


def _is_countable(box: Program) -> Mask:
    return (box.integer & np.isfinite(box.upper - box.lower)) | (box.lower == box.upper)


def _last_movers(level: Level) -> tuple[Ints, Ints]:
    """The columns and rows of its own followers."""
    none = np.empty(0, np.intp)
    return union(none, *(f.columns for f in level.inner)), union(
        none, *(f.rows for f in level.inner)
    )


def _middle_rows(problem: Problem, level: Level) -> Ints:
    """Those that hold one of its variables, and none that move later."""
    rows = level.rows[~np.isin(level.rows, _last_movers(level)[1])]
    matrix = problem.program.matrix.take_rows(rows)
    return rows[matrix.row_sums(problem.moved_by(level)[matrix.columns]) > 0]


def _leaders_in(problem: Problem, rows: Ints) -> Ints:
    used = marked(problem.program.matrix.take_rows(rows).columns, problem.program.width)
    return np.flatnonzero(problem.underlying(used) & problem.leader_columns)


def _inner_linking(problem: Problem, level: Level) -> Ints:
    """The leader's variables in the rows and prices of the last movers."""
    prices = union(
        _leaders_in(problem, _last_movers(level)[1]), *map(problem.prices_of, level.inner)
    )
    return prices[problem.leader_columns[prices]]


class _Adversary:
    """One middle follower, and the column that bounds what it costs the leader."""

    def __init__(self, root: Search, relaxation: Relaxation, level: Level) -> None:
        self._root, self._relaxation, self.level = root, relaxation, level
        problem, builder = root.problem, relaxation.builder
        own, moved = set(level.columns.tolist()), np.flatnonzero(problem.moved_by(level))
        whole = builder.polynomial(Source("objective", LEADER))
        self.harm = {key: value for key, value in whole.items() if own.intersection(key)}
        self._floor = max(
            value_range(self.harm, relaxation.lower, relaxation.upper)[0],
            self._least_harm(moved[problem.program.cost[moved] != 0]),
        )
        self.column = builder.column(CUT, self._floor)
        self._last, self._last_rows = _last_movers(level)
        self._first = level.columns[~np.isin(level.columns, self._last)]
        self._needs_copies = bool(len(_inner_linking(problem, level)))
        self._is_countable = _is_countable(
            problem.program.with_bounds(
                np.arange(problem.program.width), relaxation.lower, relaxation.upper
            )
        )
        self._has_warned = False
        self.rate = (rate_of(problem, level) or 1.0) * abs(problem.units.scale)
        """From its own values to the user's."""
        self.linking = problem.linking_of(level)
        self.can_exclude = bool(self._is_countable[self.linking].all())
        if self._needs_copies or math.isinf(self._floor) or not self.can_exclude:
            builder.row(CUT, self.harm | {(self.column,): -1.0}, upper=0.0)
        else:
            # Its rows would only slow the relaxation down.
            matrix = problem.program.matrix.take_rows(level.rows)
            builder.dropped_rows.update(
                level.rows[matrix.rows[np.isin(matrix.columns, moved)]].tolist()
            )

    def _least_harm(self, columns: Ints) -> float:
        program = self._root.problem.program
        if (program.lower == program.upper)[self.level.columns].any() or program.products:
            return -math.inf
        least = self._root.subsolver.least(program, columns, program.cost[columns])
        return least if least < math.inf else 0.0

    def answer(self, point: Floats, enough: float, is_wanted: float) -> Search:
        """Put its reply into `point`. A long solve ends once the harm passes `enough`.

        It ends later at a harm above `is_wanted`. The reply is optimal if the search is closed.
        """
        root, level = self._root, self.level
        own, epsilon = scale_problem(own_problem(root.problem, level, point)), root.options.epsilon
        inner = root.nested(own, method="auto", epsilon=epsilon and epsilon / self.rate)
        inner.start = np.resize(point[level.columns], inner.problem.program.width)
        task = work.Task(inner.solve, parent=work.current())
        patience = max(_LEAST_WORK, _SHARE_OF_WORK * work.done_so_far())
        try:
            while not task.is_done:
                root.subsolver.seconds_left()
                task.take_turn(_WORK_PER_STEP, root.deadline)
                if inner.incumbent is not None:
                    point[level.columns] = inner.incumbent[: len(level.columns)]
                    harm = value_at(self.harm, point)
                    if task.work >= _LEAST_WORK and (
                        harm >= enough or (harm > is_wanted and task.work >= patience)
                    ):
                        break
        finally:
            work.cancel([task])
        if task.is_done and not isinstance(task.error, work.Stopped | None):
            raise task.error
        return inner

    def add_cut(self, point: Floats) -> None:
        relaxation, problem = self._relaxation, self._root.problem
        builder, played = relaxation.builder, constants(self.level.columns, point)
        escapes = relaxation.breaking(_middle_rows(problem, self.level), played, point)
        parts, rows = dict(played), self._last_rows[: len(self._last_rows) * self._needs_copies]
        for j in self._last.tolist() if self._needs_copies else ():
            domain = builder.lower[j], builder.upper[j], builder.integer[j]
            parts[j] = {(builder.column(CUT, *domain),): 1.0}
        is_safe = not len(rows) or always_has_reply(self._root, self.level, point)
        if not is_safe:
            self._check_recourse()
            escapes += relaxation.breaking(rows, played, point)
        count = relaxation.count(escapes)

        def add(excess: Polynomial, more: Polynomial, floor: float) -> None:
            # After an escape, the copy may stay at the reply that was played.
            most = value_range(substituted(excess, played), relaxation.lower, relaxation.upper)[1]
            relaxation.unless(count, substituted(excess, parts) | more, most - floor)

        for row in rows.tolist():
            body = builder.polynomial(Source("row", row))
            for way, side in zip((-1.0, 1.0), builder.sides(row), strict=True):
                if math.isfinite(side):
                    excess = scaled(body, way)
                    add_to(excess, {(): -way * side})
                    add(excess, {}, 0.0)
        add(self.harm, {(self.column,): -1.0}, self._floor)
        self._root.counts["cuts"] += 1

    def _check_recourse(self) -> None:
        problem, name = self._root.problem, self.level.name
        what = (
            f"the leader may be able to leave follower '{self.level.inner[0].name}' without a "
            f"reply to a choice of '{name}', which '{name}' is then not allowed to make"
        )
        way_out = "Give it shortage variables with a penalty, or the leader a constraint against it"
        if not self._is_countable[_leaders_in(problem, self._last_rows)].all():
            raise ModelError(f"{what}. {way_out}")
        if not self._has_warned:
            logger.warning(f"{what}. If such a choice should count against the leader: {way_out}")
        self._has_warned = True


class _Run:
    def __init__(self, root: Search) -> None:
        self._root = root
        problem = with_function_bounds(root.problem, Prover(root.subsolver))
        self._relaxation = relaxation = Relaxation(root, problem)
        self._adversaries = [_Adversary(root, relaxation, level) for level in problem.followers]
        source, builder = Source("objective", LEADER), relaxation.builder
        cost = builder.polynomial(source)
        for adversary in self._adversaries:
            add_to(cost, adversary.harm, -1.0)
            cost[adversary.column,] = 1.0
        builder.rewrite(source, cost)
        self._tried: dict[bytes, Floats] = {}
        self._solved: set[bytes] = set()
        self._epsilon = 0.0

    def run(self) -> None:
        root, relaxation = self._root, self._relaxation
        if root.start is not None:
            found = relaxation.solve(narrow=fixing(root.problem.linking, root.start))
            if found.point is not None:
                self._try(found.point, found.bound)
        while not root.closed:
            found = relaxation.solve()
            if found.point is None or not self._try(found.point, found.bound):
                break
        if self._epsilon and root.incumbent is not None:
            root.epsilon = self._epsilon
        if not root.closed:
            raise Undecided("the gap that is left is within the solver's tolerances")

    def _try(self, relaxed: Floats, bound: float) -> bool:
        """False if nothing new is learnt."""
        root, program = self._root, self._root.problem.program
        point = program.rounded(relaxed[: program.width])
        key = (point[root.problem.linking] + 0.0).tobytes()
        if key in self._solved:
            return self._is_exhausted(point, bound)
        may_wait = key not in self._tried and root.incumbent is not None
        theirs = ~root.problem.leader_columns
        point[theirs] = self._tried.get(key, point)[theirs]
        is_exact, epsilon = True, 0.0
        for adversary in self._adversaries:
            expected = relaxed[adversary.column]
            wanted = expected + program.value_tolerance(point) if may_wait else math.inf
            try:
                inner = adversary.answer(point, expected + root.value - bound, wanted)
            except Unbounded:
                inner = None
            if inner is None or inner.incumbent is None:
                return self._forbid(adversary, point)
            point = program.rounded(point)
            adversary.add_cut(point)
            is_exact &= inner.closed or inner.epsilon is not None
            if inner.epsilon is not None and not inner.closed:
                epsilon += inner.epsilon * adversary.rate
        self._tried[key] = point
        if is_exact:
            self._solved.add(key)
            if fault := root.accept(point, needs_check=True):
                raise failed_check(fault)
            self._epsilon = max(self._epsilon, epsilon)
        return True

    def _is_exhausted(self, point: Floats, bound: float) -> bool:
        """The relaxation knows the replies to this choice, so only its other variables are new."""
        root, problem = self._root, self._root.problem
        theirs = ~problem.leader_columns
        point[theirs] = self._tried[(point[problem.linking] + 0.0).tobytes()][theirs]
        point = problem.program.rounded(point)
        root.accept(point, needs_check=True)
        if root.value <= bound + 10 * problem.program.value_tolerance(point):
            root.raise_bound(math.inf)
        return False

    def _forbid(self, adversary: _Adversary, point: Floats) -> bool:
        if not adversary.can_exclude:
            raise Undecided(
                f"follower '{adversary.level.name}' has no optimal reply to some choice of the "
                "leader; bound its variables and those of its followers"
            )
        self._relaxation.exclude(adversary.linking, point)
        return True
