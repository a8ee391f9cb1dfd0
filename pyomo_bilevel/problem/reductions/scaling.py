"""Bring rows and objectives to a standard scale, so that tolerances mean the same everywhere.

A form in integer variables with commensurable coefficients is scaled to coprime whole numbers.
It then takes only whole values: its sides can be rounded, and "greater than" means "by at
least 1". Any other form is scaled by a power of two so that its coefficients straddle 1, or by
more where that would let the tolerances hide something: a continuous variable beside a big-M, or
the last digits of integer variables' coefficients.
"""

from __future__ import annotations

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from pyomo_bilevel.problem.problem import Level, Problem, Units
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.reductions.residues import without_residues
from pyomo_bilevel.problem.rounding import EXACT_INTEGERS, ceil, floor
from pyomo_bilevel.problem.sparse import Floats, Mask, Matrix, Vector
from pyomo_bilevel.settings import tolerances

_EXTRA_DIGITS = 1e3
_LARGEST_SCALED = 1e9
_LAST_DIGITS = 2e-15


def scale_rows(
    matrix: Matrix, integer: Mask, reach: Floats | None = None
) -> tuple[Matrix, Floats, Mask]:
    """The scaled matrix, the factor applied to each row, and which rows are now integral.

    Given each variable's greatest size, no row's value is moved by more than the tolerance.
    """
    factor = np.ones(matrix.height)
    integral = matrix.row_sums(~integer[matrix.columns]) == 0
    filled = np.flatnonzero(matrix.lengths)
    if not len(filled):
        return matrix, factor, integral
    starts, size = matrix.starts[filled], np.abs(matrix.values)
    largest = np.maximum.reduceat(size, starts)
    middle = np.sqrt(np.minimum.reduceat(size, starts) * largest)
    real = ~integer[matrix.columns]
    real_middle = np.minimum.reduceat(np.where(real, size, np.inf), starts)
    real_middle = np.sqrt(
        real_middle * np.maximum.reduceat(np.where(real, size, size.min()), starts)
    )
    finer = np.where(integral[filled], middle / _EXTRA_DIGITS, real_middle)
    unit = np.minimum(middle, np.maximum(finer, largest / _LARGEST_SCALED))
    factor[filled] = np.exp2(-np.round(np.log2(unit)))

    whole = (size == np.round(size)) & (size < EXACT_INTEGERS)
    all_whole = matrix.row_sums(~whole) == 0
    divisors = np.gcd.reduceat(np.where(whole, size, 1).astype(np.int64), starts)
    ready = (integral & all_whole)[filled]
    factor[filled[ready]] = 1 / divisors[ready]
    for row in np.flatnonzero(integral & ~all_whole):
        columns, values = matrix.row(row)
        found = lattice_factor(np.abs(values))
        if found and reach is not None:
            moved = _movement(values * found, np.round(values * found), reach[columns]).sum()
            found = found if moved <= tolerances.FEASIBILITY * min(found, 1) else None
        integral[row] = found is not None
        factor[row] = found or factor[row]

    values = matrix.values * factor[matrix.rows]
    values = np.where(integral[matrix.rows], np.round(values), values)
    return matrix.with_values(values), factor, integral


def _movement(before: Floats, after: Floats, reach: Floats) -> Floats:
    """Of each term at its greatest, unless its coefficient has only lost rounding error."""
    change = np.abs(after - before)
    return change * np.where(change > _LAST_DIGITS * np.abs(after), reach, 0)


def lattice_factor(sizes: Floats) -> float | None:
    """The least factor that makes all sizes whole, unless it makes one of them huge."""
    ratios = sizes / sizes.min()
    most = int(tolerances.LARGEST_LATTICE / ratios.max())
    multiple = 1
    while multiple <= most:
        scaled = ratios * multiple
        off = np.flatnonzero(np.abs(scaled - np.round(scaled)) > 10 * tolerances.ROUNDOFF * scaled)
        if not len(off):
            return float(multiple / sizes.min())
        denominator = Fraction(ratios[off[0]]).limit_denominator(most).denominator
        if multiple % denominator == 0:
            break
        multiple = math.lcm(multiple, denominator)
    return None


def scale_cost(cost: Floats, integer: Mask) -> tuple[Floats, float]:
    """The scaled objective, and the factor applied to it."""
    scaled, factor, _ = scale_rows(
        Matrix.of_rows([(np.arange(len(cost)), cost)], len(cost)), integer
    )
    return scaled.dense()[0], float(factor[0])


def scale_problem(problem: Problem) -> Problem:
    """The same solutions, with whole sides and bounds where the values are whole.

    A follower's objective keeps only the terms that it can change. Residues count as zero.
    """
    problem = without_residues(problem)
    given = problem.program
    matrix, row_factor, integral = scale_rows(given.matrix, given.integer, given.reach)
    row_lower, row_upper = given.row_lower * row_factor, given.row_upper * row_factor
    slack = tolerances.FEASIBILITY * np.minimum(row_factor, 1)
    # Making the coefficients whole has moved each row's activity a little.
    unrounded = given.matrix.values * row_factor[matrix.rows]
    slack += matrix.row_sums(_movement(unrounded, matrix.values, given.reach[matrix.columns]))
    cost, factor = scale_cost(given.cost, given.integer)
    program = replace(
        with_whole_bounds(given),
        cost=cost,
        matrix=matrix,
        row_lower=np.where(integral, ceil(row_lower, slack), row_lower),
        row_upper=np.where(integral, floor(row_upper, slack), row_upper),
    )

    def scaled(level: Level) -> Level:
        (columns, values, width), moves = level.terms, problem.changes_with(level)
        values, factor = scale_cost(values[moves], given.integer[columns[moves]])
        cost = Vector(columns[moves], values, width)
        duals = (d._replace(factor=d.factor * row_factor[d.row] / factor) for d in level.duals)
        return replace(level, objective=cost, units=Units(), duals=tuple(duals))

    return replace(
        problem,
        program=program,
        followers=tuple(scaled(level) for level in problem.followers),
        units=Units(problem.units.scale / factor, problem.units.offset),
    )


def with_whole_bounds(program: Program) -> Program:
    return replace(
        program,
        lower=np.where(program.integer, ceil(program.lower), program.lower),
        upper=np.where(program.integer, floor(program.upper), program.upper),
    )
