"""Bounds that the rows imply, by interval arithmetic.

In a row a . z <= b, the term a_j z_j is at most b less the least that the other terms can be.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.rounding import floor
from pyomo_bilevel.problem.sparse import Floats, Matrix
from pyomo_bilevel.settings import tolerances
from pyomo_bilevel.tasks import work

_ROUNDS = 20
_WORTHWHILE = 1e-3
_TOO_WIDE = 1e9


def _least_terms(matrix: Matrix, lower: Floats, upper: Floats) -> Floats:
    return matrix.values * np.where(matrix.values > 0, lower[matrix.columns], upper[matrix.columns])


def least_activity(matrix: Matrix, lower: Floats, upper: Floats) -> Floats:
    return matrix.row_sums(_least_terms(matrix, lower, upper))


def greatest_activity(matrix: Matrix, lower: Floats, upper: Floats) -> Floats:
    return least_activity(matrix, upper, lower)


def propagate(program: Program) -> Program | None:
    """The same feasible set with tighter bounds, or None if it turns out to be empty."""
    matrix, rhs, _ = program.one_sided()
    lower, upper = program.lower, program.upper
    for _ in range(_ROUNDS):
        work.spend(1e-4 + 1e-7 * (len(matrix.values) + program.width))
        if _crossed(lower, upper):
            return None
        found = _implied(matrix, rhs, lower, upper)
        if found is None:
            return None
        new_lower = -_tightened(-lower, -found[0], program)
        new_upper = _tightened(upper, found[1], program)
        if (new_lower == lower).all() and (new_upper == upper).all():
            break
        lower, upper = new_lower, new_upper
    if _crossed(lower, upper):
        return None
    # Bounds that cross by rounding error meet inside the original ones.
    lower = np.minimum(lower, np.maximum(upper, program.lower))
    return replace(program, lower=lower + 0.0, upper=np.maximum(upper, lower))


def _crossed(lower: Floats, upper: Floats) -> bool:
    over = lower > upper
    size = np.minimum(np.abs(lower[over]), np.abs(upper[over]))
    allowed = tolerances.FEASIBILITY + tolerances.NOISE * size
    return bool((lower[over] - upper[over] >= np.minimum(allowed, 0.5)).any())


def _implied(
    matrix: Matrix, rhs: Floats, lower: Floats, upper: Floats
) -> tuple[Floats, Floats] | None:
    terms = _least_terms(matrix, lower, upper)
    # A huge term counts as infinite: taking it back out of a sum would lose the small ones.
    endless = terms < -_TOO_WIDE
    terms[endless] = 0
    open_ends = matrix.row_sums(endless)
    room = rhs - matrix.row_sums(terms)
    size = matrix.row_sums(np.abs(terms))
    if ((open_ends == 0) & (room < -tolerances.FEASIBILITY * np.maximum(1, size))).any():
        return None
    room += 4 * np.finfo(float).eps * size
    usable = open_ends[matrix.rows] == endless
    limit = (room[matrix.rows] + terms) / matrix.values
    new_lower, new_upper = np.full(len(lower), -np.inf), np.full(len(lower), np.inf)
    above, below = usable & (matrix.values > 0), usable & (matrix.values < 0)
    np.minimum.at(new_upper, matrix.columns[above], limit[above])
    np.maximum.at(new_lower, matrix.columns[below], limit[below])
    return new_lower, new_upper


def _tightened(upper: Floats, found: Floats, program: Program) -> Floats:
    """Take the found upper bounds that are a real gain and not so large as to harm a solver."""
    found = np.where(np.abs(found) < _TOO_WIDE, found, np.inf)
    gain = found + _WORTHWHILE * np.maximum(1, np.abs(found)) < upper
    return np.where(program.integer, np.minimum(upper, floor(found)), np.where(gain, found, upper))
