"""Polynomials in a problem's columns, as {sorted factors: coefficient}; () is the constant."""

from __future__ import annotations

import itertools
import math
from collections.abc import Container, Mapping, Sequence

from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.settings.tolerances import CANCELLATION

Monomial = tuple[int, ...]
Polynomial = dict[Monomial, float]
Bounds = Sequence[float] | Floats


def add_term(total: Polynomial, key: Monomial, value: float) -> None:
    """Coefficients that cancel but for rounding give zero."""
    after = total.get(key, 0.0) + value
    total[key] = 0.0 if key and abs(after) < CANCELLATION * abs(value) else after


def add_to(total: Polynomial, other: Polynomial, weight: float = 1.0, by: Monomial = ()) -> None:
    """total += weight * by * other"""
    for monomial, value in other.items():
        key = tuple(sorted(monomial + by)) if by else monomial
        add_term(total, key, weight * value)


def scaled(polynomial: Polynomial, weight: float = 1.0, by: Monomial = ()) -> Polynomial:
    result: Polynomial = {}
    add_to(result, polynomial, weight, by)
    return result


def times(first: Polynomial, second: Polynomial) -> Polynomial:
    result: Polynomial = {}
    for monomial, value in second.items():
        add_to(result, first, value, monomial)
    return result


def substituted(polynomial: Polynomial, parts: Mapping[int, Polynomial]) -> Polynomial:
    """With each column that has a part replaced by it."""
    result: Polynomial = {}
    for monomial, value in polynomial.items():
        term: Polynomial = {tuple(j for j in monomial if j not in parts): value}
        for column in monomial:
            if column in parts:
                term = times(term, parts[column])
        add_to(result, term)
    return result


def split(monomial: Monomial, own: Container[int]) -> tuple[Monomial, Monomial]:
    """The factors in `own`, and the others."""
    return tuple(j for j in monomial if j in own), tuple(j for j in monomial if j not in own)


def gradient(polynomial: Polynomial, own: Container[int]) -> dict[int, Polynomial]:
    """The derivatives by those of the `own` columns that occur."""
    result: dict[int, Polynomial] = {}
    for monomial, value in polynomial.items():
        for at, column in enumerate(monomial):
            if column in own:
                part, rest = result.setdefault(column, {}), monomial[:at] + monomial[at + 1 :]
                part[rest] = part.get(rest, 0.0) + value
    return result


def monomial_range(monomial: Monomial, lower: Bounds, upper: Bounds) -> tuple[float, float]:
    if len(monomial) == 1:
        return lower[monomial[0]], upper[monomial[0]]
    low = high = 1.0
    for column, repeats in itertools.groupby(monomial):
        power = len(list(repeats))
        ends = [float(lower[column]) ** power, float(upper[column]) ** power]
        if lower[column] < 0 < upper[column]:
            ends.append(0.0)
        corners = [a * b if a and b else 0.0 for a in (low, high) for b in ends]
        low, high = min(corners), max(corners)
    return low, high


def value_range(polynomial: Polynomial, lower: Bounds, upper: Bounds) -> tuple[float, float]:
    least = greatest = 0.0
    for monomial, value in polynomial.items():
        if not monomial:
            least, greatest = least + value, greatest + value
        elif value:
            low, high = monomial_range(monomial, lower, upper)
            least += value * (low if value > 0 else high)
            greatest += value * (high if value > 0 else low)
    return least, greatest


def value_at(polynomial: Polynomial, point: Bounds) -> float:
    return sum(value * math.prod(point[j] for j in key) for key, value in polynomial.items())
