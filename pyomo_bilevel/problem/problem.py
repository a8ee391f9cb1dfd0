"""A bilevel problem as arrays. Both levels minimise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_bilevel.problem.names import Names
from pyomo_bilevel.problem.program import Product, Program, is_integral
from pyomo_bilevel.problem.sparse import Floats, Ints, Mask, Matrix, Vector, marked, union
from pyomo_bilevel.problem.substitution import holding_others
from pyomo_bilevel.settings import tolerances
from pyomo_bilevel.tasks.caching import cached_property


@dataclass(frozen=True)
class Units:
    """From a minimised value to the user's: scale * value + offset. A maximum has scale < 0."""

    scale: float = 1.0
    offset: float = 0.0

    def report(self, value: float) -> float:
        return self.scale * value + self.offset

    def within(self, outer: Units) -> Units:
        """From a value in these units to the same value in the `outer` ones."""
        return Units(self.scale / outer.scale, (self.offset - outer.offset) / outer.scale)


class Dual(NamedTuple):
    """z[column] = factor * (the rate at which the follower's value grows with the row's side).

    The two halves of a two-sided row share a column, which is then the sum of both.
    """

    column: int
    row: int
    factor: float


@dataclass(frozen=True, eq=False)
class Level:
    """One follower: the columns and rows that it owns, and its objective over all columns."""

    name: str
    columns: Ints
    rows: Ints
    objective: Floats | Vector
    """Sparse where there may be many followers, or memory would grow with their square."""
    units: Units = Units()
    duals: tuple[Dual, ...] = ()
    adverse: bool = False
    """Whether it breaks its ties against the leader."""
    inner: tuple[Level, ...] = ()
    """Its own followers; see `structure.three_levels`."""

    @property
    def cost(self) -> Floats:
        return self.objective.dense() if isinstance(self.objective, Vector) else self.objective

    @cached_property
    def terms(self) -> Vector:
        objective = self.objective
        return objective if isinstance(objective, Vector) else Vector.of_dense(objective)

    def reported_value(self, point: Floats) -> float:
        return self.units.report(float(self.terms.values @ point[self.terms.columns]))


class Neighbourhood(NamedTuple):
    """A problem that holds one follower and all that it touches. `columns` leads back."""

    problem: Problem
    level: Level
    columns: Ints


@dataclass(frozen=True, eq=False)
class Problem:
    """The high-point relaxation `program`, and the followers that own parts of it."""

    name: str
    program: Program
    followers: tuple[Level, ...]
    column_names: Sequence[str]
    row_names: Sequence[str]
    units: Units = Units()

    @property
    def leader_columns(self) -> Mask:
        owned = [level.columns for level in self.followers]
        return ~marked(np.concatenate([np.empty(0, np.intp), *owned]), self.program.width)

    @property
    def has_three_levels(self) -> bool:
        return any(level.inner for level in self.followers)

    @property
    def derived_columns(self) -> Mask:
        """Products, functions and their arguments."""
        program = self.program
        derived = [product.column for product in program.products]
        derived += [j for function in program.functions for j in function[:2]]
        return marked(np.array(derived, np.intp), program.width)

    @property
    def leader_rows(self) -> Mask:
        owned = [level.rows for level in self.followers]
        return ~marked(np.concatenate([np.empty(0, np.intp), *owned]), self.program.height)

    @property
    def in_leader_rows(self) -> Mask:
        rows = self.program.matrix.take_rows(np.flatnonzero(self.leader_rows))
        return marked(rows.columns, rows.width)

    @property
    def coupling_rows(self) -> Mask:
        """Leader rows that hold a follower's variable or multiplier."""
        matrix, theirs = self.program.matrix, ~self.leader_columns
        theirs[[dual.column for level in self.followers for dual in level.duals]] = True
        return self.leader_rows & (matrix.row_sums(self.touching(theirs)[matrix.columns]) > 0)

    @cached_property
    def _factors(self) -> Matrix:
        """Row j marks the variables whose product is column j."""
        leaves: dict[int, set[int]] = {}
        for column, factors, _ in self.program.products:
            leaves[column] = {k for j in factors for k in leaves.get(j, (j,))}
        rows = [column for column, flat in leaves.items() for _ in flat]
        columns, width = [j for flat in leaves.values() for j in flat], self.program.width
        return Matrix.of(rows, columns, np.ones(len(rows)), width, width)

    @cached_property
    def _multiples(self) -> Matrix:
        """Row j marks the products that have column j among their factors, at any depth."""
        parts: dict[int, set[int]] = {}
        for column, factors, _ in self.program.products:
            parts[column] = {k for j in factors for k in (j, *parts.get(j, ()))}
        rows = [j for flat in parts.values() for j in flat]
        columns = [column for column, flat in parts.items() for _ in flat]
        return Matrix.of(rows, columns, np.ones(len(rows)), self.program.width, self.program.width)

    def touching(self, columns: Mask) -> Mask:
        """These columns, and the products that they are factors of."""
        result = columns.copy()
        if self.program.products:
            result[self._multiples.columns[columns[self._multiples.rows]]] = True
        return result

    def underlying(self, columns: Mask) -> Mask:
        """These columns, with each product replaced by its factors."""
        result = columns.copy()
        if self.program.products:
            result[self._factors.rows] = False
            result[self._factors.columns[columns[self._factors.rows]]] = True
        return result

    def near(self, level: Level) -> Neighbourhood:
        """Work on this, and a pass over all followers takes linear time.

        It has the follower's rows, and the leader's cost on the columns that are kept.
        """
        if len(self.followers) < 2:
            return Neighbourhood(self, level, np.arange(self.program.width))
        if level not in self._neighbourhoods:
            self._neighbourhoods[level] = self._cut_out(level)
        return self._neighbourhoods[level]

    @cached_property
    def _neighbourhoods(self) -> dict[Level, Neighbourhood]:
        return {}

    @cached_property
    def _product_at(self) -> dict[int, tuple[int, Product]]:
        return {product.column: (k, product) for k, product in enumerate(self.program.products)}

    def _cut_out(self, level: Level) -> Neighbourhood:
        rows, terms = self.program.take_rows(level.rows), level.terms
        duals = np.array([dual.column for dual in level.duals], np.intp)
        parts = [level.columns, rows.matrix.columns, terms.columns, duals]
        parts.append(self._multiples.take_rows(level.columns).columns)
        columns, products = union(*parts), {}
        waiting = columns.tolist() if rows.products else []
        while waiting:
            if (found := self._product_at.get(waiting.pop())) and found[0] not in products:
                products[found[0]] = found[1]
                waiting.extend(found[1].factors)
        factors = [j for product in products.values() for j in product.factors]
        columns = union(columns, np.array(factors, np.intp))
        place = dict(zip(columns.tolist(), range(len(columns)), strict=True))
        matrix = replace(
            rows.matrix, columns=np.searchsorted(columns, rows.matrix.columns), width=len(columns)
        )
        program = Program(
            rows.cost[columns],
            rows.lower[columns],
            rows.upper[columns],
            rows.integer[columns],
            matrix,
            rows.row_lower,
            rows.row_upper,
            tuple(
                Product(place[column], tuple(place[j] for j in factors), enforced)
                for _, (column, factors, enforced) in sorted(products.items())
            ),
            functions=rows.functions_among(columns),
        )
        own = replace(
            level,
            columns=np.searchsorted(columns, level.columns),
            rows=np.arange(len(level.rows)),
            objective=Vector(np.searchsorted(columns, terms.columns), terms.values, len(columns)),
            duals=tuple(
                Dual(place[column], int(np.searchsorted(level.rows, row)), factor)
                for column, row, factor in level.duals
            ),
        )
        names = Names.among(self.column_names, columns), Names.among(self.row_names, level.rows)
        return Neighbourhood(Problem(self.name, program, (own,), *names, self.units), own, columns)

    def used_by(self, level: Level) -> Mask:
        """The columns in a follower's rows and objective."""
        used = marked(level.terms.columns, self.program.width)
        used[self.program.matrix.take_rows(level.rows).columns] = True
        return used

    def moved_by(self, level: Level) -> Mask:
        """The columns whose values this follower's reply can change."""
        return self.touching(marked(level.columns, self.program.width))

    def changes_with(self, level: Level) -> Mask:
        """Which of the `terms` of a follower's objective it can change."""
        moved = level.columns
        if self.program.products:
            moved = np.append(moved, self._multiples.take_rows(moved).columns)
        return np.isin(level.terms.columns, moved)

    def row_linking_of(self, level: Level) -> Ints:
        """Leader variables that can change which replies are feasible."""
        matrix = self.program.matrix.take_rows(level.rows)
        mixed = matrix.row_sums(self.moved_by(level)[matrix.columns]) > 0
        return self._foreign(level, marked(matrix.columns[mixed[matrix.rows]], matrix.width))

    def prices_of(self, level: Level) -> Ints:
        """Leader variables that can change what a reply costs."""
        return self._foreign(level, self.moved_by(level) & (level.cost != 0))

    def cost_spread(self, level: Level) -> float:
        """A scaled follower's largest cost over its least; 1 if they are whole, or in products."""
        near, own, _ = self.near(level)
        cost = own.cost[own.columns]
        if is_integral(cost, near.program.integer[own.columns]):
            return 1.0
        if np.count_nonzero(own.cost[near.moved_by(own)]) > np.count_nonzero(cost):
            return 1.0
        size = np.abs(cost)
        return float(size.max() / size[size > 0].min())

    def is_ill_scaled(self, level: Level) -> bool:
        return self.cost_spread(level) > tolerances.WIDE_SPREAD

    def _foreign(self, level: Level, used: Mask) -> Ints:
        used = self.underlying(used)
        used[level.columns] = False
        return np.flatnonzero(used)

    def linking_of(self, level: Level) -> Ints:
        near, own, columns = self.near(level)
        return columns[union(near.row_linking_of(own), near.prices_of(own))]

    @cached_property
    def linking(self) -> Ints:
        """Leader variables that can change what a follower does."""
        found = np.zeros(self.program.width, dtype=bool)
        for level in self.followers:
            found[self.linking_of(level)] = True
        return np.flatnonzero(found)

    def follower_program(self, level: Level, point: Floats) -> Program:
        """What the follower solves once the leader has chosen its part of `point`.

        Its columns are the follower's, then one for each product of them.
        """
        near, own, columns = self.near(level)
        rows = near.program.take_rows(own.rows).with_cost(own.cost)
        held = holding_others(rows, own.columns, point[columns])
        functions = rows.functions_among(own.columns)
        return replace(held, functions=functions) if functions else held

    def with_program(self, program: Program) -> Problem:
        return replace(self, program=program)

    def names_of(self, columns: Ints) -> list[str]:
        return [self.column_names[column] for column in columns.tolist()]

    def row_names_of(self, rows: Ints) -> list[str]:
        return [self.row_names[row] for row in rows.tolist()]
