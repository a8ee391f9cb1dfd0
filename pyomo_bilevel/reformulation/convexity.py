"""Decide whether a follower can be replaced by its optimality conditions.

They are exact for a follower whose rows are linear in its own variables, and whose objective is
linear or convex quadratic in them. Integer variables are allowed if the relaxation has a whole
optimum for every leader choice: a totally unimodular matrix, whole sides and a linear objective.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from pyomo_bilevel.errors import listing
from pyomo_bilevel.problem.builder import Builder, Source
from pyomo_bilevel.problem.polynomial import Monomial, Polynomial, monomial_range, split
from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.problem.sparse import Matrix
from pyomo_bilevel.problem.structure.unimodular import is_totally_unimodular, unit_rows
from pyomo_bilevel.settings import tolerances
from pyomo_bilevel.tasks.caching import cached_property

_Hessian = dict[Monomial, float]


class FollowerTerms:
    """A follower's objective and rows as polynomials. Columns with one value count as constants."""

    def __init__(self, builder: Builder, number: int) -> None:
        level = builder.source.followers[number]
        self.builder, self.number, self.level = builder, number, level
        self.columns = [j for j in level.columns.tolist() if builder.lower[j] != builder.upper[j]]
        self.own = {column: place for place, column in enumerate(self.columns)}
        objective = builder.polynomial(Source("objective", number))
        self.objective = {key: value for key, value in objective.items() if self.degree(key)}
        rows = {i: builder.polynomial(Source("row", i)) for i in level.rows.tolist()}
        self.rows = {i: body for i, body in rows.items() if any(map(self.degree, body))}

    def degree(self, monomial: Monomial) -> int:
        if len(monomial) == 1:
            return int(monomial[0] in self.own)
        return sum(j in self.own for j in monomial)

    @property
    def is_linear(self) -> bool:
        return all(self.degree(key) == 1 for key in self.objective)

    @cached_property
    def matrix(self) -> Matrix | None:
        """The coefficients of its variables in `rows`, unless the leader can change them."""
        entries = []
        for place, body in enumerate(self.rows.values()):
            for key, value in body.items():
                if self.degree(key):
                    if len(key) > 1:
                        return None
                    entries.append((place, self.own[key[0]], value))
        rows, columns, values = np.reshape(entries, (-1, 3)).T
        return Matrix.of(rows, columns, values, len(self.rows), len(self.own))

    @cached_property
    def unimodular_sizes(self) -> list[float] | None:
        """What to divide each row by to get a totally unimodular matrix, if that can be proved."""
        unit = None if self.matrix is None else unit_rows(self.matrix)
        return unit[1].tolist() if unit is not None and is_totally_unimodular(unit[0]) else None

    def why_not_convex(self) -> str | None:
        """Why it is not a linear or convex quadratic program; it may still be convex."""
        if cause := self.why_functions():
            return cause
        for row in self.nonlinear_rows():
            return f"'{self.builder.name(Source('row', row))}' is not linear in its variables"
        return self.why_objective_not_convex()

    def why_functions(self) -> str | None:
        for function in self.builder.source.program.functions:
            if function.column in self.own:
                return f"it holds '{self.builder.name(Source('column', function.column))}'"
        return None

    def is_convex(self, body: Polynomial) -> bool:
        """In its own variables, for every choice of the leader."""
        if any(self.degree(key) > 2 for key in body):
            return False
        flattest = self._flattest_of(body)
        return flattest is not None and _is_convex(flattest)

    def nonlinear_rows(self) -> Iterator[int]:
        for row, body in self.rows.items():
            if any(len(key) > 1 and self.degree(key) > 1 for key in body):
                yield row

    def why_objective_not_convex(self) -> str | None:
        if any(self.degree(key) > 2 for key in self.objective):
            return "its objective has a term of degree 3 or more in its variables"
        if self._flattest is None or _least_curvature(self._flattest) < -tolerances.NOISE:
            return "its objective is not provably convex (concave if maximised) in its variables"
        return None

    def why_not_integral(self) -> str | None:
        builder = self.builder
        whole = [Source("column", j) for j in self.columns if builder.integer[j]]
        if not whole:
            return None
        if not self.is_linear:
            cause = "its objective is quadratic"
        elif self.unimodular_sizes is None:
            cause = "its matrix is not provably totally unimodular"
        elif fractional := self._first_fractional_side(self.unimodular_sizes):
            cause = f"'{builder.name(fractional)}' can have a fractional side"
        else:
            return None
        return f"it has integer variables ({listing(map(builder.name, whole), 2)}) and {cause}"

    @property
    def has_whole_vertices(self) -> bool:
        """For every choice of the leader."""
        if not self.is_linear or self.unimodular_sizes is None:
            return False
        return self._first_fractional_side(self.unimodular_sizes) is None

    def _first_fractional_side(self, sizes: list[float]) -> Source | None:
        builder = self.builder
        for (row, body), size in zip(self.rows.items(), sizes, strict=True):
            others = {key: value for key, value in body.items() if key and not self.degree(key)}
            numbers = [side - body.get((), 0.0) for side in builder.sides(row)]
            if not all(builder.integer[j] for key in others for j in key) or not all(
                _is_whole(number / size) for number in (*numbers, *others.values())
            ):
                return Source("row", row)
        for j in self.columns:
            if not (_is_whole(builder.lower[j]) and _is_whole(builder.upper[j])):
                return Source("column", j)
        return None

    @property
    def is_strictly_convex(self) -> bool:
        """Then it has at most one optimal reply."""
        if self.why_not_convex() or any(self.builder.integer[j] for j in self.columns):
            return False
        assert self._flattest is not None
        curved = all(self._flattest.get((j, j), 0.0) > 0 for j in self.columns)
        return curved and _least_curvature(self._flattest) > tolerances.NOISE

    @cached_property
    def _flattest(self) -> _Hessian | None:
        return self._flattest_of(self.objective)

    def _flattest_of(self, body: Polynomial) -> _Hessian | None:
        """Each part that the leader scales must curve one way, and is taken at its flattest."""
        parts: dict[Monomial, Polynomial] = defaultdict(dict)
        for key, value in body.items():
            pair, scale = split(key, self.own)
            if len(pair) == 2:
                parts[scale][pair] = value
        flattest: _Hessian = defaultdict(float, parts.pop((), {}))
        for scale, part in parts.items():
            low, high = monomial_range(scale, self.builder.lower, self.builder.upper)
            if _is_convex(part):
                end = low
            elif _is_convex({pair: -value for pair, value in part.items()}):
                end = high
            else:
                return None
            for pair, value in part.items():
                flattest[pair] += end * value
        return flattest if np.isfinite([*flattest.values()]).all() else None


def is_plainly_integer(problem: Problem) -> bool:
    """A quick sign that some follower has no optimality conditions."""
    program = problem.program
    for level in problem.followers:
        free = level.columns[(program.lower < program.upper)[level.columns]]
        if program.integer[free].any():
            near, _, columns = problem.near(level)
            rows = near.program.matrix.take_rows(near.followers[0].rows)
            if unit_rows(rows.take_columns(np.searchsorted(columns, free))) is None:
                return True
    return False


def _is_whole(value: float) -> bool:
    return math.isinf(value) or abs(value - round(value)) <= tolerances.NOISE


def _is_convex(quadratic: _Hessian) -> bool:
    return _least_curvature(quadratic) >= -tolerances.NOISE


def _least_curvature(quadratic: _Hessian) -> float:
    """Among the columns that occur. With a unit diagonal, it does not depend on their units."""
    crossed = {j for (a, b), value in quadratic.items() if a != b and value for j in (a, b)}
    if any(a == b and value < 0 for (a, b), value in quadratic.items()):
        return -math.inf
    place = {column: k for k, column in enumerate(crossed)}
    hessian = np.zeros((len(place), len(place)))
    for (a, b), value in quadratic.items():
        if a in place and b in place:
            hessian[place[a], place[b]] += value
    hessian += hessian.T
    diagonal = np.sqrt(hessian.diagonal())
    if not diagonal.all():
        return -math.inf
    return float(np.linalg.eigvalsh(hessian / np.outer(diagonal, diagonal)).min(initial=1))
