"""One follower's problem, with the leader's choice x as a parameter:

minimise (f + Q x) . y  subject to  A x + B y <= r,  bounds and integrality of y.

Its rows hold no products, and each product in its objective is a leader's column times its own.
"""

from __future__ import annotations

import numpy as np

from pyomo_bilevel.problem.problem import Level, Problem
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.sparse import Floats, Matrix, marked, positions


class FollowerView:
    def __init__(self, problem: Problem, level: Level) -> None:
        rows = problem.program.take_rows(level.rows)
        is_own = marked(level.columns, rows.width)
        self.name, self.level, self.linking = level.name, level, problem.linking_of(level)
        self.columns = level.columns
        self.cost = level.cost
        """Its objective over all columns, products included."""
        self.costly = level.terms.columns
        self.program = rows.with_cost(self.cost).take_columns(level.columns, np.zeros(rows.width))
        """The follower's problem at x = 0, in its own columns."""
        self.shift = rows.matrix.keeping(~is_own[rows.matrix.columns])
        """What the leader adds to each row of `program`."""

        self.rows, self.rhs, _ = rows.one_sided()
        """[A B] over all columns, and r."""
        self.leader_part = self.rows.keeping(~is_own[self.rows.columns])
        """A, over all columns."""
        self.own_part = self.rows.take_columns(level.columns)
        """B, in the follower's own columns."""

        place = positions(level.columns, rows.width)
        entries = [
            (place[own], price, self.cost[column])
            for column, factors, _ in rows.products
            if self.cost[column]
            for price, own in [sorted(factors, key=lambda factor: is_own[factor])]
        ]
        own, prices, values = np.reshape(entries, (-1, 3)).T
        self.prices = Matrix.of(own, prices, values, len(level.columns), rows.width)
        """Q."""
        self.is_priced = bool(entries)

    def program_at(self, point: Floats) -> Program:
        """`program` with the costs that the leader's part of `point` sets."""
        if not self.is_priced:
            return self.program
        return self.program.with_cost(self.program.cost + self.prices @ point)

    def cost_at(self, point: Floats) -> float:
        return self.program_at(point).value(point[self.columns])
