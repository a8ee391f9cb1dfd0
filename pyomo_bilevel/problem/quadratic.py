"""Write a quadratic as a sum of squares of affine forms, less at most one such square.

Squares are completed one variable at a time, so that a cone comes out as it was written.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_bilevel.problem.polynomial import Bounds, Polynomial, scaled, value_range
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.settings.tolerances import ROUNDOFF

_MOST_VARIABLES = 500


class Squares(NamedTuple):
    added: list[Polynomial]
    subtracted: Polynomial | None


def as_squares(body: Polynomial) -> Squares | None:
    body = {key: value for key, value in body.items() if value}
    keys = [*((j,) for j in sorted({j for key in body for j in key})), ()]
    if len(keys) > _MOST_VARIABLES or any(len(key) > 2 for key in body):
        return None
    place = {key: k for k, key in enumerate(keys)}
    matrix = np.zeros((len(keys), len(keys)))
    for key, value in body.items():
        matrix[place[key[:1]], place[key[1:]]] += value / 2
    matrix += matrix.T
    size, added, subtracted = np.abs(matrix), list[Floats](), list[Floats]()
    while matrix.any():
        diagonal = matrix.diagonal()
        if diagonal[:-1].any() or not matrix[:-1].any():
            # The constant comes last.
            candidates = diagonal[:-1] if diagonal[:-1].any() else diagonal
            k = int(candidates.argmax() if candidates.max() > 0 else candidates.argmin())
            parts = [(matrix[k] / np.sqrt(abs(diagonal[k])), np.sign(diagonal[k]))]
        else:
            # With no square left, 4 a b = (a + b)^2 - (a - b)^2.
            i, k = divmod(int(np.abs(np.triu(matrix, 1)).argmax()), len(matrix))
            a, b = matrix[i] / matrix[i, k], matrix[k] - matrix[i] * diagonal[k] / matrix[i, k] / 2
            unit = np.sqrt(np.abs(b).max() / np.abs(a).max())
            parts = [((a * unit + way * b / unit) / np.sqrt(2), way) for way in (1.0, -1.0)]
        for form, sign in parts:
            (added if sign > 0 else subtracted).append(form)
            matrix = matrix - sign * np.outer(form, form)
            size += np.abs(np.outer(form, form))
        matrix[np.abs(matrix) <= ROUNDOFF * size] = 0
        if len(subtracted) > 1:
            return None

    def affine(form: Floats) -> Polynomial:
        return {key: value for key, value in zip(keys, form.tolist(), strict=True) if value}

    return Squares([*map(affine, added)], affine(subtracted[0]) if subtracted else None)


def range_by_squares(body: Polynomial, lower: Bounds, upper: Bounds) -> tuple[float, float]:
    """As `value_range`, but it sees that (x - 1)^2 is not negative."""

    def square(form: Polynomial) -> tuple[float, float]:
        low, high = value_range(form, lower, upper)
        return max(low, -high, 0.0) ** 2, max(-low, high) ** 2

    def least(part: Polynomial) -> float:
        plain = value_range(part, lower, upper)[0]
        if all(len(key) < 2 for key in part) or (found := as_squares(part)) is None:
            return plain
        added = sum(square(form)[0] for form in found.added)
        # A small constant may have been lost beside the large ones that cancel.
        lost = 4 * ROUNDOFF * abs(part.get((), 0.0))
        return max(plain, added - square(found.subtracted or {})[1] - lost)

    return least(body), -least(scaled(body, -1.0))


def is_sum_of_squares(body: Polynomial) -> bool:
    found = as_squares(body)
    return found is not None and found.subtracted is None
