"""Hold some columns of a program at given values, and expand its products accordingly."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_bilevel.problem.program import Product, Program
from pyomo_bilevel.problem.sparse import Floats, Ints, Matrix, net_by, positions


class Substitution:
    """The program in the chosen columns, followed by the products that are left among them.

    It has no SOS1 sets. Unless the held values change a coefficient, every result has the same
    `Matrix` object, by which a solver knows that it can keep its basis.
    """

    def __init__(self, program: Program, chosen: Ints) -> None:
        # Old column j becomes a weight times new column place[j], or a constant if that is -1.
        self._program, place = program, positions(chosen, program.width)
        self._is_held = place < 0
        places, used = place.tolist(), program.cost != 0
        used[program.matrix.columns] = True
        leaves: dict[int, list[int]] = {}
        new: dict[tuple[int, ...], int] = {}
        for column, factors, _ in program.products:
            leaves[column] = flat = [k for j in factors for k in leaves.get(j, (j,))]
            own = tuple(sorted(places[j] for j in flat if places[j] >= 0))
            if len(own) == 1:
                place[column] = own[0]
            elif own and used[column]:
                place[column] = new.setdefault(own, len(chosen) + len(new))
        self._place, self._products = place, np.array(list(leaves), np.intp)
        self._leaves = np.array([j for flat in leaves.values() for j in flat], np.intp)
        self._starts = np.cumsum([0, *map(len, leaves.values())])[:-1]

        moves = place[program.matrix.columns] >= 0
        self._moving, self._constant = (program.matrix.keeping(m) for m in (moves, ~moves))
        self._has_fixed_matrix = not np.isin(self._moving.columns, self._products).any()
        whole = [program.integer[chosen[list(own)]].all() for own in new]
        base = program.take_columns(chosen, np.zeros(program.width))
        if new:
            base = base.with_columns(np.full(len(new), -np.inf), np.full(len(new), np.inf), whole)
        self.base = replace(base, products=tuple(Product(j, own) for own, j in new.items()))
        """Has the columns, bounds and products of every result."""

    def _weights(self, point: Floats) -> Floats:
        weight = np.where(self._is_held, point, 1.0)
        if len(self._products):
            weight[self._products] = np.multiply.reduceat(weight[self._leaves], self._starts)
        return weight

    def _netted(self, values: Floats) -> Floats:
        moves = self._place >= 0
        return net_by(self._place[moves], values[moves], self.base.width)

    def cost_at(self, cost: Floats, point: Floats) -> Floats:
        """For another objective, which holds no product that the program does not use."""
        return self._netted(cost * self._weights(point))

    def at(self, point: Floats) -> Program:
        program, base, place = self._program, self.base, self._place
        weight, cost, matrix = self._weights(point), base.cost, base.matrix
        if len(self._products):
            cost = self._netted(program.cost * weight)
        if not self._has_fixed_matrix:
            moving = self._moving
            values = moving.values * weight[moving.columns]
            matrix = Matrix.of(moving.rows, place[moving.columns], values, base.height, base.width)
        shift = self._constant @ weight
        lower, upper = program.row_lower - shift, program.row_upper - shift
        return replace(base, cost=cost, matrix=matrix, row_lower=lower, row_upper=upper)


def holding_others(program: Program, chosen: Ints, point: Floats) -> Program:
    if not program.products:
        return program.take_columns(chosen, point)
    return Substitution(program, chosen).at(point)
