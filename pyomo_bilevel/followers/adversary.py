"""Turn a leader's choice into the points that a pessimistic leader gets.

With the linking variables held, the adverse followers play their worst optimal replies. The
leader's other variables are then chosen again and again, each time against the replies that broke
a coupling row the time before.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_bilevel.backends.base import TimeUp
from pyomo_bilevel.followers.evaluation import Evaluator
from pyomo_bilevel.followers.oracle import Reply, rounding_error
from pyomo_bilevel.followers.policy import is_insensitive
from pyomo_bilevel.followers.ties import Ties, Violation, columns_of
from pyomo_bilevel.problem.program import Program, Row
from pyomo_bilevel.problem.sparse import Floats, marked, sum_by
from pyomo_bilevel.search.master import Master
from pyomo_bilevel.search.subsearch import Subsearch
from pyomo_bilevel.settings.options import UNARY_METHODS


class WorstCase(NamedTuple):
    """The replies that settled one leader choice."""

    worst: Floats
    violations: list[Violation]


class Adversary(Evaluator):
    def __init__(self, master: Master, search: Subsearch) -> None:
        super().__init__(master, search)
        problem, pairs = (
            search.problem,
            zip(search.problem.followers, master.problem.followers, strict=True),
        )
        self.levels, self.harm = [], np.zeros(problem.program.width)
        """The leader's cost on those followers whose reply need not be their worst."""
        for level, seen in pairs:
            if seen.adverse:
                self.levels.append(level)
                if seen.objective is level.objective and not is_insensitive(problem, level):
                    self.harm[level.columns] = problem.program.cost[level.columns]
        self._open_harm = self.harm.copy()
        for oracle in self.oracles:
            self._open_harm[oracle.view.columns] *= oracle.preference is None
        self._theirs = marked(columns_of(self.levels), problem.program.width)
        self._movable = ~self._theirs & ~marked(master.linking, problem.program.width)
        self._is_coupled = bool(problem.in_leader_rows[self._theirs].any())
        self._worst_cases: dict[bytes, WorstCase] = {}

    def worst_case(self, point: Floats) -> WorstCase | None:
        """None unless this choice has been exhausted."""
        return self._worst_cases.get(self._key(point))

    def faced(self, side: Row, point: Floats) -> Row:
        """What a row asks of the leader when the adverse followers play their part of `point`."""
        theirs, program = self._theirs[side.columns], self._program
        terms = program.with_cost(sum_by(side.columns[theirs], side.values[theirs], program.width))
        error = rounding_error(terms, point, self._search.subsolver.backend.precision)
        upper = side.upper - terms.value(point) + error
        return Row(side.columns[~theirs], side.values[~theirs], upper=upper)

    def _consider(self, own: Floats, answered: Floats, replies: list[Reply]) -> None:
        if self._program.value(answered) < self._search.cutoff and self._program.admits(answered):
            self._exhaust_once(own, replies)

    def _complete(self, point: Floats, replies: list[Reply]) -> None:
        search, answered = self._search, self._answered(point, replies)
        worst = self._ties(answered).worst(self._open_harm) if self._open_harm.any() else answered
        worst_case, program = WorstCase(worst, []), self._left_to_leader(worst, replies)
        at_once = search.options.method in UNARY_METHODS
        while (best := self._solve(program)) is not None:
            known, found = {(b.row, b.side.values[0]) for b in worst_case.violations}, []
            for violation in self._ties(best).violations(at_once) if self._is_coupled else ():
                if (violation.row, violation.side.values[0]) not in known:
                    found.append(violation)
                    if not self._movable[violation.side.columns].any():
                        break
            if not found:
                search.accept(best)
                break
            worst_case.violations.extend(found)
            program = program.with_rows([self.faced(b.side, b.point) for b in found])
        self._worst_cases[self._key(point)] = worst_case

    def _ties(self, point: Floats) -> Ties:
        return Ties(self._search.problem, self.levels, point, self._search.subsolver)

    def _left_to_leader(self, worst: Floats, replies: list[Reply]) -> Program:
        """The adverse followers' rows are left out, and the others allow for their rounding."""
        program, held = self._with_ties(worst, replies), np.flatnonzero(self._theirs)
        matrix, rhs, source = program.one_sided()
        touched = matrix.row_sums(self._theirs[matrix.columns]) > 0
        is_leaders = np.append(self._master.problem.leader_rows, np.zeros(len(replies), bool))
        kept = np.setdiff1d(np.arange(program.height), source[touched])
        size = matrix.row_sums(np.abs(matrix.values * worst[matrix.columns]))
        rhs = rhs + self._search.subsolver.backend.precision * size
        coupling = np.flatnonzero(touched & is_leaders[source])
        rows = [Row(*matrix.row(i), upper=rhs[i]) for i in coupling]
        return program.take_rows(kept).with_rows(rows).fixing(held, worst[held])

    def _solve(self, program: Program) -> Floats | None:
        try:
            return self._search.subsolver.solve(program, self._search.cutoff).point
        except TimeUp:
            raise TimeUp from None
