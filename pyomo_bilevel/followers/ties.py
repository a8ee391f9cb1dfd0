"""The followers' optimal replies to one leader choice, searched for the leader's best and worst.

They are the feasible replies that cost a follower no more than a known optimal one. `worst` is
Mattia's subproblem WORST, and `violations` does the work of FEAS.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_bilevel.backends.base import Effort
from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.errors import Inconclusive
from pyomo_bilevel.followers import violations
from pyomo_bilevel.followers.oracle import rounding_error
from pyomo_bilevel.followers.replies import NoReply, best_reply
from pyomo_bilevel.problem.polynomial import gradient, value_at
from pyomo_bilevel.problem.problem import Level, Problem
from pyomo_bilevel.problem.program import Program, Row
from pyomo_bilevel.problem.reductions.scaling import scale_cost
from pyomo_bilevel.problem.sparse import Floats, Ints, marked, sum_by
from pyomo_bilevel.problem.substitution import holding_others
from pyomo_bilevel.reformulation.preparation import is_convex

_LESS_SLACK = 1e-4


class Violation(NamedTuple):
    """Optimal replies, in `point`, that break a coupling row. `side` is that row as "<="."""

    row: int
    side: Row
    point: Floats


class NoWorst(Inconclusive):
    """The ties hold no worst reply, or none that this solver can find."""

    def __init__(self, cause: NoReply, row: int | None = None) -> None:
        self.cause, self.row = cause, row


def groups_of(problem: Problem, levels: Sequence[Level]) -> list[list[Level]]:
    """Followers whose ties can be searched apart, since no product joins their variables."""
    owner = {j: k for k, level in enumerate(levels) for j in level.columns.tolist()}
    joined = any(
        len({owner[j] for j in product.factors if j in owner}) > 1
        for product in problem.program.products
    )
    return [list(levels)] if joined else [[level] for level in levels]


def columns_of(levels: Sequence[Level]) -> Ints:
    return np.concatenate([np.empty(0, np.intp), *(level.columns for level in levels)])


class Ties:
    """`answered` holds an optimal reply for each of `levels`. All other columns keep its values."""

    def __init__(
        self,
        problem: Problem,
        levels: Sequence[Level],
        answered: Floats,
        subsolver: Subsolver,
        effort: Effort = Effort.SMALL,
    ) -> None:
        self._problem, self._levels, self._answered = problem, levels, answered
        self._subsolver, self._effort = subsolver, effort
        self._groups = groups_of(problem, levels)

    def worst(self, form: Floats) -> Floats:
        """The point with the replies that make a linear form largest."""
        point, problem = self._answered.copy(), self._problem
        for group in self._groups:
            columns = columns_of(group)
            if len(group) == 1 < len(problem.followers):
                near, own, at = problem.near(group[0])
                alone = Ties(near, [own], self._answered[at], self._subsolver, self._effort)
                point[columns] = alone.worst(form[at])[own.columns]
            elif form[problem.touching(marked(columns, len(form)))].any():
                found = self._least(self._rows_of(group), columns, -form, known=True)
                if not isinstance(found, NoReply):
                    point[columns] = self._unbought(group, columns, form, found)
                elif found is not NoReply.INFEASIBLE:
                    raise NoWorst(found)
        return problem.program.rounded(point)

    def _unbought(self, group: list[Level], columns: Ints, form: Floats, found: Floats) -> Floats:
        """The allowance for rounding also admits a small step toward a reply that is no tie."""
        point, program = self._answered.copy(), self._problem.program.with_cost(form)
        point[columns] = found
        point = program.rounded(point)
        errors = [(level.cost, self._error(level)) for level in group]
        if not any(cost @ (point - self._answered) > error / 2 > 0 for cost, error in errors):
            return found
        again = self._least(self._rows_of(group, _LESS_SLACK), columns, -form, known=True)
        if not isinstance(again, NoReply):
            return again
        gain = program.value(point - self._answered)
        is_step = gain * _LESS_SLACK <= 10 * program.value_tolerance(point)
        return self._answered[columns] if is_step else found

    def _error(self, level: Level) -> float:
        own = self._problem.program.with_cost(level.cost)
        return rounding_error(own, self._answered, self._subsolver.backend.precision)

    def best(self) -> Floats | NoReply:
        """The point with the leader's best replies among those that meet the coupling rows."""
        point, program = self._answered.copy(), self._problem.program
        coupling = self._coupling()
        for group in [list(self._levels)] if len(coupling) else self._groups:
            columns = columns_of(group)
            rows = self._rows_of(group).with_rows(list(program.take_rows(coupling).each_row()))
            found = self._least(rows, columns, program.cost, known=False)
            if not isinstance(found, NoReply):
                point[columns] = found
            elif found is not NoReply.INFEASIBLE or not program.admits(self._answered):
                return found
        return program.rounded(point)

    def violations(self, at_once: bool = False) -> Iterator[Violation]:
        """A violation of each coupling row that has one. `at_once` finds the rows by FEAS."""
        program, coupling = self._problem.program, self._coupling()
        if not len(coupling):
            return
        matrix, rhs, source = program.take_rows(coupling).one_sided()
        sides = [Row(*matrix.row(i), upper=float(rhs[i])) for i in range(len(rhs))]
        ties = self._rows_of(self._levels)
        held = holding_others(ties.with_rows(sides), columns_of(self._levels), self._answered)
        for i in violations.suspects(held, ties.height, self._subsolver, at_once):
            row = int(coupling[source[i]])
            try:
                point = self.worst(sum_by(sides[i].columns, sides[i].values, program.width))
            except NoWorst as endless:
                raise NoWorst(endless.cause, row) from None
            if len(
                program.take_rows(np.empty(0, np.intp)).with_rows([sides[i]]).broken_rows(point)
            ):
                yield Violation(row, sides[i], point)

    def _coupling(self) -> Ints:
        problem, matrix = self._problem, self._problem.program.matrix
        moved = problem.touching(marked(columns_of(self._levels), matrix.width))
        return np.flatnonzero(problem.leader_rows & (matrix.row_sums(moved[matrix.columns]) > 0))

    def _rows_of(self, group: Sequence[Level], slack: float = 1.0) -> Program:
        rows = np.concatenate([level.rows for level in group])
        ties = [row for level in group for row in self._optimality(level, slack)]
        program = self._problem.program
        return program.take_rows(rows).with_rows(ties).with_cost(np.zeros(program.width))

    def _least(self, rows: Program, columns: Ints, cost: Floats, known: bool) -> Floats | NoReply:
        """If the answered point is `known` to be feasible, only a better one is looked for."""
        own = holding_others(rows.with_cost(cost), columns, self._answered)
        own, cutoff = own.with_cost(scale_cost(own.cost, own.integer)[0]), math.inf
        if not own.width:
            return self._answered[columns]
        if known:
            played = own.rounded(np.resize(self._answered[columns], own.width))
            cutoff = own.value(played) - own.value_tolerance(played)
        found = best_reply(own, self._subsolver, self._effort, cutoff)
        return found if isinstance(found, NoReply) else found[: len(columns)]

    def _optimality(self, level: Level, slack: float) -> list[Row]:
        """The rows that make a feasible reply an optimal one."""
        program, point = self._problem.program, self._answered
        if program.products:
            own = self._problem.follower_program(level, point)
            if own.products and is_convex(own):
                return _same_gradient(own, level.columns, point)
        costly = np.flatnonzero(level.cost)
        ceiling = float(level.cost @ point[: program.width]) + slack * self._error(level)
        return [Row(costly, level.cost[costly], upper=ceiling)]


def objective_gradient(own: Program) -> dict[int, dict[tuple[int, ...], float]]:
    products = {column: factors for column, factors, _ in own.products}
    objective = {products.get(j, (j,)): value for j, value in enumerate(own.cost.tolist())}
    return gradient(objective, range(own.width))


def _same_gradient(own: Program, columns: Ints, point: Floats) -> list[Row]:
    """A convex quadratic has one gradient on all its minimisers, and is flat between them."""
    played, slopes = point[columns], objective_gradient(own)
    tangent = np.array([value_at(slopes.get(j, {}), played) for j in range(len(columns))])
    rows = [Row(columns, tangent, upper=float(tangent @ played))]
    for slope in slopes.values():
        if places := [key[0] for key in slope if key]:
            values = np.array([slope[place,] for place in places])
            level = float(values @ played[places])
            rows.append(Row(columns[places], values, level, level))
    return rows
