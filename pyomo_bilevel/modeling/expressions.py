"""Read Pyomo expressions and variables as numbers."""

from __future__ import annotations

import contextlib
import functools
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.errors import PyomoException
from pyomo.core import value
from pyomo.core.expr import numeric_expr
from pyomo.core.expr.numvalue import is_fixed, is_potentially_variable, polynomial_degree
from pyomo.core.expr.relational_expr import RangedExpression
from pyomo.repn import generate_standard_repn

from pyomo_bilevel.errors import ModelError
from pyomo_bilevel.problem.functions import Function, Kind
from pyomo_bilevel.problem.polynomial import Polynomial, add_to, scaled, times
from pyomo_bilevel.problem.quadratic import is_sum_of_squares, range_by_squares
from pyomo_bilevel.settings.tolerances import CANCELLATION, INFINITE, NOISE

_CANNOT_EVALUATE = (ArithmeticError, AttributeError, PyomoException, TypeError, ValueError)
_HIGHEST_POWER = 16
_FUNCTIONS: dict[str | None, tuple[Kind, float, float]] = {
    "exp": ("exp", 1.0, 1.0),
    "log": ("log", 1.0, 1.0),
    "log10": ("log", 1.0, 1 / math.log(10)),
    "abs": ("abs", 1.0, 1.0),
    "sqrt": ("power", 0.5, 1.0),
}
"""By Pyomo's name: ours, the exponent, and a factor."""
_Row = tuple[Polynomial, float, float]


class NotPolynomial(ModelError):
    pass


class Call(NamedTuple):
    function: Function
    body: Polynomial
    """Its argument."""
    source: Any
    text: str
    span: tuple[float, float]
    """What the variables' own bounds leave of the argument."""


class Reader:
    """Numbers variables as it meets them. Params and fixed variables become their values."""

    def __init__(self) -> None:
        self.variables: list[Any] = []
        """None stands for a column that no Pyomo variable is behind."""
        self.places: dict[int, int] = {}
        self.takes_functions = False
        self.calls: dict[object, Call] = {}
        self._values: dict[int, tuple[float, float]] = {}
        """The range of each function's column."""

    def column(self, variable: Any) -> int:
        place = self.places.setdefault(id(variable), len(self.variables))
        if place == len(self.variables):
            self.variables.append(variable)
        return place

    def extra_column(self) -> int:
        self.variables.append(None)
        return len(self.variables) - 1

    def polynomial(self, expression: Any, source: Any) -> Polynomial:
        try:
            terms = generate_standard_repn(expression, quadratic=False)
            columns = [(self.column(variable),) for variable in terms.linear_vars]
            result: Polynomial = dict(zip(columns, map(float, terms.linear_coefs), strict=True))
            result[()] = float(terms.constant)
            if terms.nonlinear_expr is not None:
                add_to(
                    result, self._without_binary_powers(self._expand(terms.nonlinear_expr, source))
                )
            if tiny := [key for key, a in result.items() if key and 0 < abs(a) < NOISE]:
                # Pyomo adds like terms without noticing that they cancel but for rounding.
                with contextlib.suppress(NotPolynomial):
                    netted = self._without_binary_powers(self._expand(expression, source))
                    result |= {key: 0.0 for key in tiny if netted.get(key) == 0}
        except NotPolynomial:
            raise
        except _CANNOT_EVALUATE as error:
            raise _unreadable(source, error) from None
        if not math.isfinite(sum(result.values())):
            raise ModelError(f"'{source.name}' holds a number that is not finite; check its data")
        return result

    def rows(self, constraint: Any, squares_norms: bool = False) -> list[_Row]:
        """One row, or the lower and the upper half of a two-sided one with a variable side.

        With `squares_norms`, sqrt(q) <= t gives the two halves t >= 0 and q <= t^2.
        """
        try:
            if has_variable_side(constraint):
                forms = _halves(*constraint.expr.args)
            else:
                forms = [constraint.to_bounded_expression(evaluate_bounds=True)]
        except _CANNOT_EVALUATE as error:
            raise _unreadable(constraint, error) from None
        if squares_norms and len(forms) == 1 and (cone := self._cone(constraint, *forms[0])):
            return cone
        return [self._row(constraint, *form) for form in forms]

    def _cone(self, source: Any, low: float | None, body: Any, high: float | None) -> list[_Row]:
        if (low is None) == (high is None) or isinstance(body, numeric_expr.LinearExpression):
            return []
        way, side = (1.0, high) if low is None else (-1.0, low)
        with contextlib.suppress(NotPolynomial, *_CANNOT_EVALUATE):
            terms = [*_terms(body, way)]
            roots = [(weight, node) for weight, node in terms if _is_root(node)]
            if len(roots) != 1 or roots[0][0] <= 0 or side is None or abs(side) >= INFINITE:
                return []
            ((size, root),) = roots
            rest = sum(weight * node for weight, node in terms if node is not root)
            if {polynomial_degree(rest), polynomial_degree(root.args[0])} - {0, 1, 2}:
                return []
            axis = self.polynomial((way * side - rest) / size, source)
            inside = self.polynomial(root.args[0], source)
            if all(len(key) < 2 for key in axis) and is_sum_of_squares(inside):
                add_to(inside, times(axis, axis), -1.0)
                return [(axis, 0.0, math.inf), (inside, -math.inf, 0.0)]
        return []

    def _row(self, constraint: Any, low: float | None, body: Any, high: float | None) -> _Row:
        terms = self.polynomial(body, constraint)
        if abs(terms[()]) >= INFINITE:
            low, high = (None if side is None else side - terms[()] for side in (low, high))
            terms[()] = 0.0
        return terms, *_open_ends(low, high, constraint)

    def _expand(self, node: Any, source: Any) -> Polynomial:
        if not is_potentially_variable(node) or (node.is_variable_type() and node.fixed):
            return {(): _constant(node)}
        if node.is_variable_type():
            return {(self.column(node),): 1.0}
        if node.is_named_expression_type():
            return self._expand(node.expr, source)
        if isinstance(node, numeric_expr.SumExpression):
            total: Polynomial = {}
            for part in node.args:
                add_to(total, self._expand(part, source))
            return total
        if isinstance(node, numeric_expr.ProductExpression):
            return times(*(self._expand(part, source) for part in node.args))
        if isinstance(node, numeric_expr.NegationExpression):
            return scaled(self._expand(node.args[0], source), -1.0)
        if isinstance(node, numeric_expr.DivisionExpression) and is_fixed(node.args[1]):
            return scaled(self._expand(node.args[0], source), 1 / float(value(node.args[1])))
        is_power = isinstance(node, numeric_expr.PowExpression) and is_fixed(node.args[1])
        if is_power and value(node.args[1]) in range(_HIGHEST_POWER + 1):
            factors = [self._expand(node.args[0], source)] * int(value(node.args[1]))
            return functools.reduce(times, factors, {(): 1.0})
        if is_fixed(node):
            return {(): float(value(node))}
        if self.takes_functions and (found := self._expand_function(node, source)) is not None:
            return found
        cause, way_out = "is not a sum of products of variables", "rewrite it"
        if self.takes_functions:
            cause = "is not built from exp, log, sqrt, abs, powers, products and quotients"
        else:
            way_out = "solve the model with SolverFactory('bilevel_bc'), rewrite it"
        if is_power and value(node.args[1]) > _HIGHEST_POWER:
            cause = f"is a power above {_HIGHEST_POWER}"
        raise NotPolynomial(
            f"'{source.name}' holds {str(node)[:60]}, which {cause}; "
            f"{way_out}, or fix the variables in it"
        )

    def _expand_function(self, node: Any, source: Any) -> Polynomial | None:
        def call(kind: Kind, body: Polynomial, exponent: float = 1.0) -> Polynomial:
            body = {k: a for k, a in self._without_binary_powers(body).items() if a}
            if not any(body):
                number, function = body.get((), 0.0), Function(0, 0, kind, exponent)
                return {(): function.at(number) if number >= function.domain[0] else math.nan}
            key = id(source), kind, exponent, frozenset(body.items())
            shape = Function(0, 0, kind, exponent)
            low, high = (max(end, shape.domain[0]) for end in self._span(body))
            # Tolerances are absolute, so the size goes into the coefficient, where scaling sees it.
            rate, shift, factor, offset = shape.recentred(low, high)
            if key not in self.calls:
                argument, span = self.extra_column(), (rate * low + shift, rate * high + shift)
                function = Function(self.extra_column(), argument, kind, exponent)
                body = scaled(body, rate) | {(): rate * body.get((), 0.0) + shift}
                self.calls[key] = Call(function, body, source, str(node)[:60], span)
                self._values[function.column] = function.range(*span)
            result: Polynomial = {(self.calls[key].function.column,): factor}
            return result | {(): offset} if offset else result

        if isinstance(node, numeric_expr.DivisionExpression):
            above, below = (self._expand(part, source) for part in node.args)
            return times(above, call("power", below, -1.0))
        if isinstance(node, numeric_expr.PowExpression):
            base, power = (self._expand(part, source) for part in node.args)
            if is_fixed(node.args[1]):
                return call("power", base, float(value(node.args[1])))
            return call("exp", times(power, call("log", base)))
        name = node.getname() if isinstance(node, numeric_expr.UnaryFunctionExpression) else None
        if name not in _FUNCTIONS:
            return None
        kind, exponent, factor = _FUNCTIONS[name]
        return scaled(call(kind, self._expand(node.args[0], source), exponent), factor)

    def _span(self, body: Polynomial) -> tuple[float, float]:
        columns = sorted({j for key in body for j in key})
        place = {j: k for k, j in enumerate(columns)}
        ends = np.array([self._values.get(j) or _bounds(self.variables[j]) for j in columns])
        lower = np.where(np.abs(ends[:, 0]) < INFINITE, ends[:, 0], -np.inf)
        upper = np.where(np.abs(ends[:, 1]) < INFINITE, ends[:, 1], np.inf)
        local = {tuple(place[j] for j in key): a for key, a in body.items()}
        low, high = map(float, range_by_squares(local, lower, upper))
        low, high = min(low, high), max(low, high)
        return low if abs(low) < INFINITE else -math.inf, high if abs(high) < INFINITE else math.inf

    def _without_binary_powers(self, polynomial: Polynomial) -> Polynomial:
        result: Polynomial = {}
        for key, number in polynomial.items():
            repeats = (at for at in range(1, len(key)) if key[at] == key[at - 1])
            idle = {at for at in repeats if _is_binary(self.variables[key[at]])}
            add_to(result, {tuple(j for at, j in enumerate(key) if at not in idle): number})
        return result


def _is_binary(variable: Any) -> bool:
    return variable is not None and variable.is_binary()


def _terms(node: Any, weight: float) -> Iterator[tuple[float, Any]]:
    """The terms of a sum, each with its constant factor."""
    if isinstance(node, numeric_expr.SumExpression):
        for part in node.args:
            yield from _terms(part, weight)
    elif isinstance(node, numeric_expr.NegationExpression):
        yield from _terms(node.args[0], -weight)
    elif isinstance(node, numeric_expr.ProductExpression) and any(map(is_fixed, node.args)):
        other, factor = sorted(node.args, key=is_fixed)
        yield from _terms(other, weight * value(factor))
    elif is_potentially_variable(node) and node.is_named_expression_type():
        yield from _terms(node.expr, weight)
    else:
        yield weight, node


def _is_root(node: Any) -> bool:
    if isinstance(node, numeric_expr.PowExpression):
        return is_fixed(node.args[1]) and value(node.args[1]) == 0.5 and not is_fixed(node)
    is_call = isinstance(node, numeric_expr.UnaryFunctionExpression)
    return is_call and node.getname() == "sqrt" and not is_fixed(node)


def has_variable_side(constraint: Any) -> bool:
    """Whether it is `low <= body <= high` with a free variable in `low` or `high`."""
    expression = constraint.expr
    return isinstance(expression, RangedExpression) and any(map(_varies, expression.args[::2]))


def _varies(side: Any) -> bool:
    if side is None or not is_potentially_variable(side):
        return False
    # Pyomo calls 0 * x fixed, but cannot evaluate it until x has a value.
    return not is_fixed(side) or value(side, exception=False) is None


def _halves(low: Any, body: Any, high: Any) -> list[tuple[float | None, Any, float | None]]:
    def against(side: Any) -> tuple[Any, float | None]:
        if side is None:
            return body, None
        return (body - side, 0.0) if _varies(side) else (body, float(value(side)))

    (first, least), (second, most) = against(low), against(high)
    return [(least, first, None), (None, second, most)]


def _constant(node: Any) -> float:
    if isinstance(node, numeric_expr.ProductExpression):
        return math.prod(map(_constant, node.args))
    total = float(value(node))
    if isinstance(node, numeric_expr.SumExpression):
        return total * (abs(total) >= CANCELLATION * max(abs(value(part)) for part in node.args))
    return total


def _unreadable(component: Any, error: Exception) -> ModelError:
    cause = " ".join(str(error).split())
    check = "that each Param, Expression and fixed variable in it has a value"
    if isinstance(error, ArithmeticError) or re.search("math domain|expected a|complex", cause):
        check = "the values of the Params and fixed variables in it"
    return ModelError(f"'{component.name}' cannot be evaluated; check {check} ({cause})")


def _open_ends(low: float | None, high: float | None, source: Any) -> tuple[float, float]:
    low = -math.inf if low is None or low <= -INFINITE else low
    high = math.inf if high is None or high >= INFINITE else high
    if not (low < INFINITE and high > -INFINITE):
        raise ModelError(
            f"'{source.name}' must lie in [{low:g}, {high:g}], which no solver can hold; "
            "check its data, or use larger units"
        )
    return low, high


def _bounds(variable: Any) -> tuple[float, float]:
    try:
        low, high = variable.bounds
    except _CANNOT_EVALUATE as error:
        raise _unreadable(variable, error) from None
    return _open_ends(low, high, variable)


def is_empty(variable: Any) -> bool:
    low, high = _bounds(variable)
    return bool(np.ceil(low) > np.floor(high)) if variable.is_integer() else low > high


def domain(variable: Any) -> tuple[float, float, bool]:
    """Its bounds, and whether it is integer."""
    whole = variable.is_integer()
    if not whole and not variable.is_continuous():
        raise ModelError(
            f"the domain of '{variable.name}' is neither an interval nor a range of integers; "
            "choose among its values with binary variables"
        )
    return *_bounds(variable), whole
