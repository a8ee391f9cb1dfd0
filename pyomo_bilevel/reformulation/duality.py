"""Multipliers of a linear program, from its dual.

For min c . z over A z <= r and l <= z <= u, the dual is max -r . p + l . a - u . b over
p, a, b >= 0 with c + A' p - a + b = 0. A solver that only returns points can solve that too.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_bilevel.backends.base import TimeUp
from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.reductions.scaling import scale_cost, scale_rows
from pyomo_bilevel.problem.sparse import Floats, Matrix


def row_prices(program: Program, subsolver: Subsolver, largest: float = math.inf) -> Floats | None:
    """p for the rows of `program.one_sided()`, or None if the relaxation is unbounded.

    It must have a point, unless the prices of the scaled rows are limited to `largest`.
    """
    real = np.zeros(program.width, dtype=bool)
    matrix, rhs, _ = program.one_sided()
    (matrix, factor, _), (cost, unit) = scale_rows(matrix, real), scale_cost(program.cost, real)
    below, above = (
        np.flatnonzero(np.isfinite(program.lower)),
        np.flatnonzero(np.isfinite(program.upper)),
    )
    bounded, ways = np.append(below, above), np.repeat([-1.0, 1.0], [len(below), len(above)])
    bounds = Matrix(np.arange(len(ways)), bounded, ways, len(ways), program.width)
    sides = np.concatenate([rhs * factor, -program.lower[below], program.upper[above]])
    most = np.append(np.full(len(rhs), largest), np.full(len(ways), np.inf))
    by_column = Matrix.stack([matrix, bounds]).transposed()
    dual = Program(sides, np.zeros(len(most)), most, most < 0, by_column, -cost, -cost)
    try:
        point = subsolver.solve(dual).point
    except TimeUp:
        raise TimeUp from None
    return None if point is None else point[: len(rhs)] * factor / unit
