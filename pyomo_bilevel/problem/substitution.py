"""Hold some columns of a program at given values, and expand its products accordingly."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_bilevel.problem.program import Product, Program
from pyomo_bilevel.problem.sparse import Floats, Ints, Matrix, net_by, positions


def holding_others(program: Program, chosen: Ints, point: Floats) -> Program:
    """The program in the chosen columns, followed by the products that are left among them."""
    if not program.products:
        return program.take_columns(chosen, point)
    # Old column j becomes weight[j] times new column place[j], or a constant if that is -1.
    place = positions(chosen, program.width)
    weight = np.where(place >= 0, 1.0, point)
    used = program.cost != 0
    used[program.matrix.columns] = True
    left: dict[int, tuple[int, ...]] = {}
    new: dict[tuple[int, ...], int] = {}
    for column, factors, _ in program.products:
        weight[column] = weight[list(factors)].prod()
        parts = (left.get(j, (place[j],) if place[j] >= 0 else ()) for j in factors)
        left[column] = own = tuple(sorted(int(j) for part in parts for j in part))
        if len(own) == 1:
            place[column] = own[0]
        elif own and used[column]:
            place[column] = new.setdefault(own, len(chosen) + len(new))

    whole = [program.integer[chosen[list(own)]].all() for own in new]
    base = program.take_columns(chosen, np.where(place < 0, weight, 0.0))
    base = base.with_columns(np.full(len(new), -np.inf), np.full(len(new), np.inf), whole)
    matrix = program.matrix.keeping(place[program.matrix.columns] >= 0)
    values = matrix.values * weight[matrix.columns]
    return replace(
        base,
        cost=net_by(place[place >= 0], (program.cost * weight)[place >= 0], base.width),
        matrix=Matrix.of(matrix.rows, place[matrix.columns], values, base.height, base.width),
        products=tuple(Product(column, own) for own, column in new.items()),
    )
