"""Measure tiny factors in smaller units.

The square of a variable below 1e-3 is within a solver's tolerance of 0, whatever its coefficient.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_bilevel.problem.problem import Level, Problem
from pyomo_bilevel.problem.sparse import Floats

_SMALL_SIZE, _USUAL_SIZE = 0.05, 4.0


def units_for(problem: Problem) -> Floats | None:
    """Powers of 2, so that nothing is rounded. None if every unit is 1."""
    program = problem.program
    products = (product.factors for product in program.open_products)
    curved = (factors for factors in products if (~program.integer[list(factors)]).sum() > 1)
    held = {j for f in program.functions for j in (f.column, f.argument)}
    held.update(dual.column for level in problem.followers for dual in level.duals)
    held.update(j for p in program.products if p.column in held for j in p.factors)
    size, unit = program.reach, np.ones(program.width)
    is_small = (size > 0) & (size < _SMALL_SIZE) & ~program.integer
    is_small[sorted(held)] = False
    if not any(is_small[list(factors)].any() for factors in curved):
        return None
    # The factors' neighbours in a row may be as small, and must stay comparable.
    unit[is_small] = np.exp2(np.round(np.log2(size[is_small] / _USUAL_SIZE)))
    return program.with_products_units(unit)


def in_units(problem: Problem, unit: Floats) -> Problem:
    """Its point z stands for unit * z."""

    def converted(level: Level) -> Level:
        terms = level.terms._replace(values=level.terms.values * unit[level.terms.columns])
        return replace(level, objective=terms, inner=tuple(map(converted, level.inner)))

    followers = tuple(map(converted, problem.followers))
    return replace(problem, program=problem.program.in_units(unit), followers=followers)
