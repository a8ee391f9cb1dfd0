"""A bilevel problem as arrays. Both levels minimise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_bilevel.problem.program import Program, is_integral
from pyomo_bilevel.problem.sparse import Floats, Ints, Mask, marked
from pyomo_bilevel.problem.substitution import holding_others
from pyomo_bilevel.settings import tolerances


@dataclass(frozen=True)
class Units:
    """From a minimised value to the user's: scale * value + offset. A maximum has scale < 0."""

    scale: float = 1.0
    offset: float = 0.0

    def report(self, value: float) -> float:
        return self.scale * value + self.offset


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
    cost: Floats
    units: Units = Units()
    duals: tuple[Dual, ...] = ()
    adverse: bool = False
    """Whether it breaks its ties against the leader."""

    def reported_value(self, point: Floats) -> float:
        return self.units.report(float(self.cost @ point))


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

    def touching(self, columns: Mask) -> Mask:
        """These columns, and the products that they are factors of."""
        result = columns.copy()
        for column, factors, _ in self.program.products:
            result[column] |= any(result[factor] for factor in factors)
        return result

    def underlying(self, columns: Mask) -> Mask:
        """These columns, with each product replaced by its factors."""
        result = columns.copy()
        for column, factors, _ in reversed(self.program.products):
            if result[column]:
                result[column], result[list(factors)] = False, True
        return result

    def moved_by(self, level: Level) -> Mask:
        """The columns whose values this follower's reply can change."""
        return self.touching(marked(level.columns, self.program.width))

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
        cost = level.cost[level.columns]
        if is_integral(cost, self.program.integer[level.columns]):
            return 1.0
        if np.count_nonzero(level.cost[self.moved_by(level)]) > np.count_nonzero(cost):
            return 1.0
        size = np.abs(cost)
        return float(size.max() / size[size > 0].min())

    def is_ill_scaled(self, level: Level) -> bool:
        return self.cost_spread(level) > tolerances.WIDE_SPREAD

    def _foreign(self, level: Level, used: Mask) -> Ints:
        used = self.underlying(used)
        used[level.columns] = False
        return np.flatnonzero(used)

    @property
    def linking(self) -> Ints:
        """Leader variables that can change what a follower does."""
        found = np.zeros(self.program.width, dtype=bool)
        for level in self.followers:
            found[self.row_linking_of(level)] = found[self.prices_of(level)] = True
        return np.flatnonzero(found)

    def follower_program(self, level: Level, point: Floats) -> Program:
        """What the follower solves once the leader has chosen its part of `point`.

        Its columns are the follower's, then one for each product of them.
        """
        own = self.program.take_rows(level.rows).with_cost(level.cost)
        return holding_others(own, level.columns, point)

    def with_program(self, program: Program) -> Problem:
        return replace(self, program=program)

    def names_of(self, columns: Ints) -> list[str]:
        return [self.column_names[column] for column in columns.tolist()]

    def row_names_of(self, rows: Ints) -> list[str]:
        return [self.row_names[row] for row in rows.tolist()]
