"""A single-level relaxation, which grows by rows that hold unless the leader escapes them.

An escape is a form in the leader's bounded integers that reaches a whole number.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from pyomo_bilevel.backends.base import Effort, Outcome, SeemsUnbounded, Watcher
from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.errors import SubsolverError
from pyomo_bilevel.problem.builder import LEADER, Builder, Label, Source
from pyomo_bilevel.problem.polynomial import (
    Polynomial,
    add_to,
    scaled,
    substituted,
    value_at,
    value_range,
)
from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.reductions.reduced import Reduced
from pyomo_bilevel.problem.reductions.scaling import scale_problem
from pyomo_bilevel.problem.rounding import floor
from pyomo_bilevel.problem.sparse import Floats, Ints
from pyomo_bilevel.reformulation.preparation import check_products, linearize
from pyomo_bilevel.reformulation.ranges import Prover
from pyomo_bilevel.search.state import Search
from pyomo_bilevel.search.subsearch import Subsearch
from pyomo_bilevel.settings import tolerances

CUT = Label("cut", Source("objective", LEADER))
Escape = tuple[Polynomial, float]


def constants(columns: Ints, point: Floats) -> dict[int, Polynomial]:
    return {j: {(): float(point[j])} for j in columns.tolist()}


class Relaxation:
    """Its points begin with those of `problem`, which is that of the search with tighter bounds."""

    def __init__(self, root: Search, problem: Problem) -> None:
        self.search = Subsearch(root, Reduced.extending(root.problem, problem), needs_check=True)
        self.builder = Builder(problem)
        box = Prover(root.subsolver).box(problem.program, problem.linking.tolist())
        self.lower, self.upper = box.lower.tolist(), box.upper.tolist()
        for j in problem.linking[problem.program.integer[problem.linking]].tolist():
            self.builder.lower[j], self.builder.upper[j] = self.lower[j], self.upper[j]
        self._literals: dict[object, Polynomial] = {}

    def breaking(self, rows: Ints, held: Mapping[int, Polynomial], anchor: Floats) -> list[Escape]:
        """One of these holds wherever the leader breaks a row that `anchor` meets."""
        found: list[Escape] = []
        for row in rows.tolist():
            body = substituted(self.builder.polynomial(Source("row", row)), held)
            for way, side in zip((-1.0, 1.0), self.builder.sides(row), strict=True):
                form = {key: way * value for key, value in body.items() if key and value}
                room = way * (side - body.get((), 0.0))
                if not form or value_range(form, self.lower, self.upper)[1] <= room:
                    continue
                if all(value % 1 == 0 for value in form.values()):
                    found.append((form, max(float(floor(room, 0.0)), value_at(form, anchor)) + 1))
                    continue
                for key, value in form.items():
                    ways = (1.0, -1.0) if len(key) > 1 else (math.copysign(1, value),)
                    found += [({(j,): way}, way * anchor[j] + 1) for j in key for way in ways]
        return found

    def exclude(self, columns: Ints, point: Floats) -> None:
        """Leave out these values of bounded integers."""
        moves: list[Escape] = [
            ({(j,): way}, way * point[j] + 1) for j in columns.tolist() for way in (1.0, -1.0)
        ]
        self.builder.row(CUT, self.count(moves), lower=1.0)

    def count(self, escapes: Iterable[Escape]) -> Polynomial:
        """A whole form that can be positive only if one of them holds."""
        total: Polynomial = {}
        for key in dict.fromkeys((tuple(form.items()), level) for form, level in escapes):
            if key not in self._literals:
                self._literals[key] = self._literal(dict(key[0]), key[1])
            add_to(total, self._literals[key])
        return total

    def _literal(self, form: Polynomial, level: float) -> Polynomial:
        least, most = value_range(form, self.lower, self.upper)
        if most < level:
            return {}
        if level == least + 1:
            return form | {(): -least}
        binary = self.builder.column(CUT, 0.0, 1.0, True)
        self.builder.row(CUT, form | {(binary,): least - level}, lower=least)
        return {(binary,): 1.0}

    def unless(self, count: Polynomial, excess: Polynomial, most: float) -> None:
        """Add excess <= 0 for count = 0. Otherwise an excess of `most` must be enough."""
        builder, body = self.builder, dict(excess)
        if any(count.values()) and most > tolerances.LARGEST_BIG_M:
            slack, binds = builder.column(CUT, 0.0), builder.column(CUT, 0.0, 1.0, True)
            builder.row(CUT, count | {(binds,): 1.0}, lower=1.0)
            builder.sets.append((CUT, (slack, binds)))
            body[slack,] = -1.0
        elif any(count.values()) and most > 0:
            add_to(body, scaled(count, -most))
        builder.row(CUT, body, upper=0.0)

    def solve(
        self,
        at_point: Callable[[Floats], None] | None = None,
        narrow: Callable[[Builder], None] | None = None,
    ) -> Outcome:
        """For a point below the cutoff. Its bound is in the search's units.

        The search gets that bound, unless the relaxation is first made `narrow`.
        """
        search, subsolver = self.search, self.search.subsolver
        self.builder.released.update(range(len(search.problem.followers)))
        problem = self.builder.problem()
        if narrow is not None:
            narrow(builder := Builder(problem))
            problem = builder.problem()
        problem = scale_problem(linearize(problem, subsolver))
        check_products(problem, subsolver)
        program, units = problem.program, problem.units.within(search.problem.units)
        if _is_endless(program, search):
            raise SeemsUnbounded
        cutoff = search.cutoff
        if narrow is not None:
            found = _solve(subsolver, program, (cutoff - units.offset) / units.scale)
        else:
            with search.round(at_point or (lambda _: None), units) as watcher:
                found = _solve(subsolver, program, watcher.cutoff, watcher)
        bound = math.inf if found.point is None else units.report(found.bound)
        if narrow is None:
            search.raise_bound(bound)
        return Outcome(found.stop, found.point, bound)


def _solve(
    subsolver: Subsolver, program: Program, cutoff: float, watcher: Watcher | None = None
) -> Outcome:
    try:
        return subsolver.solve(program, cutoff, Effort.FULL, watcher)
    except SubsolverError:
        # A full solver's points may lean on its tolerance, which a large penalty magnifies.
        return subsolver.solve(program, cutoff, Effort.PLAIN, watcher)


def fixing(columns: Ints, point: Floats) -> Callable[[Builder], None]:
    def narrow(builder: Builder) -> None:
        for j in columns.tolist():
            value = np.rint(point[j]) if builder.integer[j] else point[j]
            value = min(max(float(value), builder.lower[j]), builder.upper[j])
            builder.lower[j] = builder.upper[j] = value

    return narrow


def _is_endless(program: Program, search: Subsearch) -> bool:
    """SCIP, which gets the sets and curves, tells for itself."""
    subsolver = search.subsolver
    if program.is_spatial or (program.sos1 and subsolver.backend.is_embedded):
        return False
    return subsolver.ray(program) is not None and subsolver.feasible_point(program) is not None
