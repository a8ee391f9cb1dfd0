"""Restate a problem so that its followers are independent, and their objectives written out.

*Defined objectives.* If a follower's free variable v is in just one of its rows, v = g, then that
row restricts nothing, and g can take the place of v. The same holds for v >= g if v is a cost.

*Equilibria.* The leader gets a copy of each variable that another follower uses, that follower
takes the copy as given, and a coupling row makes the two equal. Every follower is then optimal
given the others exactly at the feasible points, and the optimistic leader picks among those.
"""

from __future__ import annotations

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pyomo_bilevel.problem.builder import LEADER, Builder, Label, Source
from pyomo_bilevel.problem.polynomial import Polynomial, add_to, substituted, value_range
from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.quadratic import is_sum_of_squares
from pyomo_bilevel.problem.reductions.small_factors import in_units, units_for
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.problem.structure.interaction import rivals_columns
from pyomo_bilevel.settings.tolerances import NOISE


class _Definition(NamedTuple):
    column: int
    row: int
    value: Polynomial
    """Linear in the columns, among which are products."""


class Restated:
    """`problem` has the columns and rows of the given one, in their places."""

    def __init__(self, given: Problem, may_change_units: bool = True) -> None:
        self._given = self._separated = self.problem = given
        self._definitions: list[_Definition] = []
        self._copied: dict[int, int] = {}
        if not given.has_three_levels:
            # In this order, a rival holds a copy of a defined variable, and takes that as given.
            self._separate_followers()
            self._eliminate_definitions()
        self._unit = (
            units_for(self.problem) if may_change_units and given.program.products else None
        )
        if self._unit is not None:
            self.problem = in_units(self.problem, self._unit)

    def lifted(self, point: Floats) -> Floats:
        point = np.append(point, np.zeros(self.problem.program.width - len(point)))
        point[list(self._copied.values())] = point[list(self._copied)]
        return point if self._unit is None else point / self._unit

    def invert(self, point: Floats) -> Floats:
        if self.problem is self._given:
            return point
        point = point if self._unit is None else point * self._unit
        program, given = self._separated.program, self._given.program
        point = program.rounded(point[: program.width])
        for column, _, value in reversed(self._definitions):
            point[column] = sum(a * (point[key[0]] if key else 1.0) for key, a in value.items())
        return given.rounded(point[: given.width])

    def _eliminate_definitions(self) -> None:
        problem = self.problem
        self._definitions = _definitions(problem, least_degree=1, takes_inequalities=True)
        if not self._definitions:
            return
        builder, matrix = Builder(problem), problem.program.matrix
        defined = [column for column, _, _ in self._definitions]
        builder.dropped_rows.update(row for _, row, _ in self._definitions)
        rows = set(matrix.rows[np.isin(matrix.columns, defined)].tolist()) - builder.dropped_rows
        objectives = (Source("objective", k) for k in range(LEADER, len(problem.followers)))
        _substitute(builder, self._definitions, [*objectives, *(Source("row", i) for i in rows)])
        for column in defined:
            builder.lower[column] = builder.upper[column] = 0.0
        self.problem = builder.problem()

    def _separate_followers(self) -> None:
        problem = self.problem
        if not (rivals := rivals_columns(problem)):
            return
        builder, copies = Builder(problem), self._copied
        for j in sorted({j for columns in rivals.values() for j in columns.tolist()}):
            source, domain = Source("column", j), (builder.lower[j], builder.upper[j])
            copies[j] = builder.column(Label("expected", source), *domain, builder.integer[j])
            builder.row(Label("equilibrium", source), {(j,): 1.0, (copies[j],): -1.0}, 0.0, 0.0)
        for k, level in enumerate(problem.followers):
            if level in rivals:
                parts: dict[int, Polynomial] = {j: {(copies[j],): 1.0} for j in rivals[level]}
                for source in (Source("objective", k), *(Source("row", i) for i in level.rows)):
                    builder.rewrite(source, substituted(builder.polynomial(source), parts))
        self._separated = self.problem = builder.problem()


def with_objectives_written_out(problem: Problem) -> Problem:
    """For a transformation, which leaves the definitions in the model: they go to the leader."""
    builder = Builder(problem)
    found = _definitions(problem, least_degree=2, takes_inequalities=False)
    owners = {builder.column_owner[column] for column, _, _ in found}
    _substitute(builder, found, [Source("objective", k) for k in owners])
    return builder.problem() if found else problem


def _substitute(builder: Builder, definitions: list[_Definition], sources: list[Source]) -> None:
    for source in sources:
        body: Polynomial = {(j,): value for j, value in builder.terms(source).items()}
        for column, _, value in definitions:
            is_seen = builder.owner(source) in (LEADER, builder.column_owner[column])
            if is_seen and (column,) in body:
                add_to(body, value, body.pop((column,)))
        builder.rewrite(source, body)
    for column, row, _ in definitions:
        builder.column_owner[column] = builder.row_owner[row] = LEADER


def _definitions(
    problem: Problem, least_degree: int, takes_inequalities: bool
) -> list[_Definition]:
    """Outermost first. A follower's count only if one has a product of this many of its own."""
    program, found = problem.program, list[_Definition]()
    if not program.products:
        return found
    is_plain = ~(program.integer | program.nonlinear) & (program.lower < program.upper)
    factors = {column: parts for column, parts, _ in program.products}
    is_argument = np.isin(program.matrix.columns, [f.argument for f in program.functions])
    arguments_rows = set(program.matrix.rows[is_argument].tolist())
    for level in problem.followers:
        candidates = set(level.columns[is_plain[level.columns]].tolist())
        cost = dict(zip(level.terms.columns.tolist(), level.terms.values.tolist(), strict=True))
        waiting = [j for j in cost if j in candidates]
        if not waiting:
            continue
        rows, own = program.matrix.take_rows(level.rows), set(level.columns.tolist())
        holders, chain = defaultdict[int, set[int]](set), list[_Definition]()
        for i, j in zip(level.rows[rows.rows].tolist(), rows.columns.tolist(), strict=True):
            holders[j].add(i)
        gross = defaultdict[int, float](float)
        kept = arguments_rows | {dual.row for dual in level.duals}
        while waiting:
            column = waiting.pop()
            if len(holders[column]) != 1 or holders[column] & kept:
                continue
            (row,) = holders[column]
            push = cost.get(column, 0.0) * takes_inequalities
            # What is left of costs that cancel does not hold the variable against its row.
            push *= abs(push) > NOISE * gross[column]
            if (value := _value_of(program, column, row, push, factors)) is None:
                continue
            chain.append(_Definition(column, row, value))
            weight = cost.pop(column, 0.0)
            for j in program.matrix.row(row)[0].tolist():
                holders[j].discard(row)
                cost[j] = cost.get(j, 0.0) + weight * value.get((j,), 0.0)
                gross[j] += abs(weight * value.get((j,), 0.0))
                waiting += [j] * (j in candidates)
        products = (factors[j] for d in chain for key in d.value for j in key if j in factors)
        if any(sum(j in own for j in parts) >= least_degree for parts in products):
            found += chain
    return found


def _value_of(
    program: Program, column: int, row: int, push: float, factors: dict[int, tuple[int, ...]]
) -> Polynomial | None:
    """What the row makes of the column, whose cost is `push`. None if its bounds could bind."""
    terms = dict(zip(*(part.tolist() for part in program.matrix.row(row)), strict=True))
    rate, low, high = terms.pop(column), program.row_lower[row], program.row_upper[row]
    side = low if low == high or push * rate > 0 else high if push else math.inf
    if math.isinf(side) or low > high:
        return None
    value: Polynomial = {(j,): -a / rate for j, a in terms.items()} | {(): side / rate}
    spelt = {factors.get(key[0], key) if key else key: a for key, a in value.items()}
    least, most = value_range(spelt, program.lower, program.upper)
    if least < program.lower[column] <= 0 and is_sum_of_squares(spelt):
        least = 0.0
    return value if program.lower[column] <= least and most <= program.upper[column] else None
