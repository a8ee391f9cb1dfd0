"""Write the parts of a `Program` as Pyomo objects."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression

from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.sparse import Floats, Ints


def declare(variables: Sequence[Any], program: Program) -> None:
    """Give the variables the domains and bounds of the columns."""
    for j, variable in enumerate(variables):
        set_domain(variable, program.lower[j], program.upper[j], program.integer[j])


def set_domain(variable: Any, lower: float, upper: float, integer: bool) -> None:
    if integer:
        variable.domain = pyo.Binary if (lower, upper) == (0, 1) else pyo.Integers
    variable.lower, variable.upper = _finite(lower), _finite(upper)


def linear(variables: Sequence[Any], columns: Ints, values: Floats, constant: float = 0.0) -> Any:
    """An item of `variables` may also be an expression, such as a product."""
    return combination(variables, zip(columns.tolist(), values.tolist(), strict=True), constant)


def combination(
    variables: Sequence[Any], terms: Iterable[tuple[int, float]], constant: float = 0.0
) -> Any:
    plain: list[Any] = [float(constant)] if constant else []
    others = []
    for column, value in terms:
        item = variables[column]
        if not item.is_variable_type():
            others.append(value * item)
        else:
            plain.append(item if value == 1 else MonomialTermExpression((value, item)))
    body = LinearExpression(plain or [0.0])
    return sum(others, body if plain else 0) if others else body


def bounded(lower: float, body: Any, upper: float) -> Any:
    if lower == upper:
        return EqualityExpression((body, float(upper)))
    if lower == -math.inf:
        return InequalityExpression((body, float(upper)), False)
    return (_finite(lower), body, _finite(upper))


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
