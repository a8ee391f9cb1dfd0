"""The children into which a disjunctive cut splits a node of the tree.

A cut with many escapes would give as many children, each hardly smaller than the node. It is
weakened first. No escape holds at the node's point, so one can come to hold only if a variable
moves the way that raises it; and for variables at a bound of the node, "one of them moves" is
a single row.
"""

from __future__ import annotations

import numpy as np

from pyomo_bilevel.problem.program import Row
from pyomo_bilevel.problem.sparse import Floats, Mask
from pyomo_bilevel.reformulation.disjunction import Cut, Form, Literal
from pyomo_bilevel.settings import tolerances

_FEW_ESCAPES = 3


def is_firm(literal: Literal, point: Floats) -> bool:
    """Whether an LP would feel the row as broken, given that its tolerance is relative."""
    return literal.shortfall(point) > 10 * tolerances.FEASIBILITY * max(1, abs(literal.threshold))


def _is_sturdy(escape: Literal, point: Floats) -> bool:
    """With large coefficients, variables that are nearly whole could meet it."""
    return (
        is_firm(escape, point) and np.abs(escape.form.values).sum() <= tolerances.LARGE_COEFFICIENT
    )


def children(
    cut: Cut, point: Floats, lower: Floats, upper: Floats, whole: Mask, branching: str
) -> list[list[Row]] | None:
    """None unless every child excludes `point`. `whole` marks variables that are whole there."""
    reachable = [
        e
        for e in cut.escapes
        if branching == "every" or e.form.greatest_in(lower, upper) >= e.threshold
    ]
    escapes = [escape for escape in reachable if whole[escape.form.columns].all()]
    others = [escape for escape in reachable if not whole[escape.form.columns].all()]
    are_many = branching == "grouped" and len(escapes) > _FEW_ESCAPES
    if are_many or not all(_is_sturdy(escape, point) for escape in escapes):
        escapes = _by_variables(escapes, point, lower, upper)
    cut = Cut((*escapes, *others), cut.otherwise)
    return cut.branches() if all(is_firm(literal, point) for literal in cut.literals) else None


def _by_variables(
    escapes: list[Literal], point: Floats, lower: Floats, upper: Floats
) -> list[Literal]:
    rises, falls = np.zeros((2, len(point)), dtype=bool)
    for form, _ in escapes:
        rises[form.columns[form.values > 0]] = falls[form.columns[form.values < 0]] = True
    rises &= point < upper
    falls &= point > lower
    inward = 1.0 * (rises & (point == lower)) - (falls & (point == upper))
    groups = [
        (np.array([j]), np.array([way]))
        for way, moves in ((1.0, rises), (-1.0, falls))
        for j in np.flatnonzero(moves & (inward == 0))
    ]
    if inward.any():
        groups.append((np.flatnonzero(inward), inward[inward != 0]))
    forms = (Form(columns, ways, integral=True) for columns, ways in groups)
    return [Literal(form, form.at(point) + 1) for form in forms]
