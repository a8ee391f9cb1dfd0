"""A problem under reformulation. It remembers what was added and why, for the way back."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from pyomo_bilevel.problem.names import Names
from pyomo_bilevel.problem.polynomial import Monomial, Polynomial, add_term
from pyomo_bilevel.problem.problem import Level, Problem, Units
from pyomo_bilevel.problem.program import Product, Program
from pyomo_bilevel.problem.reductions.scaling import with_whole_bounds
from pyomo_bilevel.problem.sparse import Matrix, Vector, marked
from pyomo_bilevel.tasks import work

LEADER = -1
_WORK_PER_STEP, _WORK_PER_TERM = 3e-5, 3e-6
Terms = dict[int, float]


class Source(NamedTuple):
    """A row, a column, or the objective of a follower or of the `LEADER`."""

    kind: Literal["row", "column", "objective"]
    number: int


class Label(NamedTuple):
    """What an added column, row or set is, and what it was made from."""

    group: str
    source: Source
    detail: tuple[str | int, ...] = ()


class NewRow(NamedTuple):
    label: Label
    terms: Terms
    lower: float
    upper: float


class Builder:
    def __init__(self, problem: Problem) -> None:
        self.source, program = problem, with_whole_bounds(problem.program)
        self.lower: list[float] = program.lower.tolist()
        self.upper: list[float] = program.upper.tolist()
        self.integer: list[bool] = program.integer.tolist()
        self.column_owner, self.row_owner = [LEADER] * program.width, [LEADER] * program.height
        for k, level in enumerate(problem.followers):
            for column in level.columns.tolist():
                self.column_owner[column] = k
            for row in level.rows.tolist():
                self.row_owner[row] = k
        self.products = {product.column: product for product in program.products}
        self._by_factors = {factors: column for column, factors, _ in program.products}
        self._made_of = {column: factors for column, factors, _ in program.products}
        self.labels: dict[int, Label] = {}
        self.rows: list[NewRow] = []
        self.sets: list[tuple[Label, tuple[int, ...]]] = []
        self.rewritten: dict[Source, Terms] = {}
        self.dropped_rows: set[int] = set()
        self.released: set[int] = set()
        """Followers whose columns and rows are now the leader's."""
        self._shifts: dict[Source, float] = {}

    def column(
        self,
        label: Label,
        lower: float = -math.inf,
        upper: float = math.inf,
        integer: bool = False,
        owner: int = LEADER,
    ) -> int:
        column = self._append(lower, upper, integer, owner)
        self.labels[column] = label
        return column

    def _append(self, lower: float, upper: float, integer: bool, owner: int) -> int:
        self.lower.append(lower)
        self.upper.append(upper)
        self.integer.append(integer)
        self.column_owner.append(owner)
        return len(self.lower) - 1

    def product(self, factors: Monomial) -> int:
        """The column for a product of one or more columns."""
        if len(factors) == 1:
            return factors[0]
        factors = tuple(sorted(factors))
        if factors not in self._by_factors:
            whole = all(self.integer[j] for j in factors)
            column = self._by_factors[factors] = self._append(-math.inf, math.inf, whole, LEADER)
            self.products[column], self._made_of[column] = Product(column, factors), factors
        return self._by_factors[factors]

    def factors(self, column: int) -> Monomial:
        if column not in self.products:
            return (column,)
        return tuple(
            sorted(j for part in self.products[column].factors for j in self.factors(part))
        )

    def row(
        self,
        label: Label,
        body: Polynomial,
        lower: float = -math.inf,
        upper: float = math.inf,
        owner: int = LEADER,
    ) -> int:
        constant = body.get((), 0.0)
        return self.linear_row(
            label, self.terms_of(body), lower - constant, upper - constant, owner
        )

    def linear_row(
        self, label: Label, terms: Terms, lower: float, upper: float, owner: int = LEADER
    ) -> int:
        work.spend(_WORK_PER_STEP + _WORK_PER_TERM * len(terms))
        self.rows.append(NewRow(label, terms, lower, upper))
        self.row_owner.append(owner)
        return len(self.row_owner) - 1

    def terms_of(self, body: Polynomial) -> Terms:
        """Without the constant. A product may be there twice: by its factors, and by its column."""
        terms: Terms = {}
        for key, value in body.items():
            if key and value:
                column = key[0] if len(key) == 1 else self.product(key)
                terms[column] = terms[column] + value if column in terms else value
        return terms

    def terms(self, source: Source) -> Terms:
        """The body of a row or objective as it now stands."""
        if source in self.rewritten:
            return self.rewritten[source]
        program = self.source.program
        if source.kind == "objective":
            columns, values, _ = self._given_objective(source.number)[0]
        elif source.number >= program.height:
            return self.rows[source.number - program.height].terms
        else:
            columns, values = program.matrix.row(source.number)
        return dict(zip(columns.tolist(), values.tolist(), strict=True))

    def polynomial(self, source: Source) -> Polynomial:
        """The body in variables alone, with those that have one value made constants."""
        result: Polynomial = {}
        lower, upper, terms = self.lower, self.upper, self.terms(source)
        work.spend(_WORK_PER_STEP + _WORK_PER_TERM * len(terms))
        for column, value in terms.items():
            key = self.factors(column) if column in self.products else (column,)
            if len(key) > 1 or lower[column] == upper[column]:
                value *= math.prod(lower[j] for j in key if lower[j] == upper[j])
                key = tuple(j for j in key if lower[j] != upper[j])
            if value:
                add_term(result, key, value)
        return {key: value for key, value in result.items() if value}

    def rewrite(self, source: Source, body: Polynomial) -> None:
        """Give a row or objective of the source problem a body of equal value."""
        self.rewritten[source] = self.terms_of(body)
        self._shifts[source] = self._shifts.get(source, 0.0) + body.get((), 0.0)

    def sides(self, row: int) -> tuple[float, float]:
        program, shift = self.source.program, self._shifts.get(Source("row", row), 0.0)
        return float(program.row_lower[row]) - shift, float(program.row_upper[row]) - shift

    def units(self, owner: int) -> Units:
        units = self._given_objective(owner)[1]
        return Units(units.scale, units.report(self._shifts.get(Source("objective", owner), 0.0)))

    def _given_objective(self, owner: int) -> tuple[Vector, Units]:
        if owner == LEADER:
            return Vector.of_dense(self.source.program.cost), self.source.units
        level = self.source.followers[owner]
        return level.terms, level.units

    def owner(self, source: Source) -> int:
        owner = source.number
        if source.kind != "objective":
            owner = (self.row_owner if source.kind == "row" else self.column_owner)[owner]
        return LEADER if owner in self.released else owner

    def current_owners(self, given: Iterable[int]) -> list[int]:
        return [LEADER if owner in self.released else owner for owner in given]

    def expressions(self) -> Iterator[Source]:
        """The objectives and rows of the source problem that hold products, followers' first."""
        problem, matrix = self.source, self.source.program.matrix
        is_product = np.zeros(matrix.width, dtype=bool)
        is_product[[product.column for product in problem.program.products]] = True
        found = [
            Source("objective", k)
            for k in range(LEADER, len(problem.followers))
            if is_product[self._given_objective(k)[0].columns].any() and k not in self.released
        ]
        rows = np.flatnonzero(matrix.row_sums(is_product[matrix.columns]))
        found += [Source("row", row) for row in rows.tolist() if row not in self.dropped_rows]
        return iter(sorted(found, key=lambda source: self.owner(source) == LEADER))

    def name(self, source: Source) -> str:
        problem, (kind, number) = self.source, source
        if kind == "objective":
            owner = "leader" if number == LEADER else problem.followers[number].name
            return f"objective of {owner}"
        if kind == "row" and number < problem.program.height:
            return problem.row_names[number]
        if kind == "column" and number < problem.program.width:
            return problem.column_names[number]
        if kind == "column" and number not in self.labels:
            return "*".join(self.name(Source("column", j)) for j in self._made_of[number])
        label = (
            self.labels[number]
            if kind == "column"
            else self.rows[number - problem.program.height].label
        )
        return f"{label.group}[{','.join(map(str, (self.name(label.source), *label.detail)))}]"

    def origins(self, source: Source) -> list[Source]:
        """The variables, rows or objectives of the source problem that something was made from."""
        kind, number = source
        if kind == "column" and number in self._made_of:
            return [found for j in self._made_of[number] for found in self.origins(Source(kind, j))]
        if kind == "column" and number in self.labels:
            return self.origins(self.labels[number].source)
        return [source]

    def problem(self) -> Problem:
        """Columns and rows keep their numbers. A dropped row is free, an unused product zero."""
        work.spend(_WORK_PER_TERM * (len(self.lower) + len(self.rows)))
        program, given = self._program(), self.source
        column_owner, row_owner = np.array(self.column_owner), np.array(self.row_owner)
        followers = tuple(
            Level(
                level.name,
                np.flatnonzero(column_owner == k),
                np.flatnonzero(row_owner == k),
                self._cost(k),
                self.units(k),
                level.duals,
                level.adverse,
            )
            for k, level in enumerate(given.followers)
            if k not in self.released
        )
        return replace(
            given,
            program=program,
            followers=followers,
            column_names=Names(program.width, lambda j: self.name(Source("column", j))),
            row_names=Names(program.height, lambda i: self.name(Source("row", i))),
            units=self.units(LEADER),
        )

    def _cost(self, owner: int) -> Vector:
        terms = self.terms(Source("objective", owner))
        return Vector.of(list(terms), [*terms.values()], len(self.lower))

    def _program(self) -> Program:
        given = self.source.program
        changed = {key.number: terms for key, terms in self.rewritten.items() if key.kind == "row"}
        kept = given.matrix.keeping(~np.isin(given.matrix.rows, [*changed, *self.dropped_rows]))
        row_lower = np.append(given.row_lower, [row.lower for row in self.rows])
        row_upper = np.append(given.row_upper, [row.upper for row in self.rows])
        for row in changed:
            row_lower[row], row_upper[row] = self.sides(row)
        row_lower[[*self.dropped_rows]], row_upper[[*self.dropped_rows]] = -np.inf, np.inf
        changed.update(enumerate((row.terms for row in self.rows), start=given.height))
        matrix = Matrix.of(
            np.append(kept.rows, [row for row, terms in changed.items() for _ in terms]),
            np.append(kept.columns, [column for terms in changed.values() for column in terms]),
            np.append(
                kept.values, [value for terms in changed.values() for value in terms.values()]
            ),
            len(row_lower),
            len(self.lower),
        )
        sos1 = (*given.sos1, *(members for _, members in self.sets))
        used = marked(matrix.columns, matrix.width)
        for owner in {LEADER, *range(len(self.source.followers))} - self.released:
            used[[*self.terms(Source("objective", owner))]] = True
        for column, factors, _ in reversed(self.products.values()):
            used[list(factors)] |= used[column]
        lower, upper = np.array(self.lower, dtype=float), np.array(self.upper, dtype=float)
        idle = [column for column in self.products if not used[column]]
        lower[idle] = upper[idle] = 0
        return Program(
            self._cost(LEADER).dense(),
            lower,
            upper,
            np.array(self.integer, dtype=bool),
            matrix,
            row_lower,
            row_upper,
            tuple(product for product in self.products.values() if used[product.column]),
            sos1,
            given.functions,
        )
