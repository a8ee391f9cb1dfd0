"""Why a problem has no optimum: rays at either level, and the kinds of infeasibility."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import numpy as np

from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.errors import ModelError, listing
from pyomo_bilevel.problem.bounds import propagate
from pyomo_bilevel.problem.follower import FollowerView
from pyomo_bilevel.problem.problem import Level, Problem
from pyomo_bilevel.problem.program import Program, Row
from pyomo_bilevel.problem.sparse import Ints, marked, sum_by
from pyomo_bilevel.search.state import Search, Undecided
from pyomo_bilevel.search.subsearch import Subsearch

_NO_POINT = "no point meets all constraints"
NO_POINT_OF_ANY_KIND = f"{_NO_POINT} with an optimal reply"


def hopeless_follower(problem: Problem, subsolver: Subsolver) -> str | None:
    """A follower that rules out every leader choice (Mattia, theorem 15).

    The leader only shifts the rows of a follower without products, so a ray is always one.
    """
    for level in problem.followers:
        if _has_products(*problem.near(level)[:2]):
            continue
        own = problem.follower_program(level, np.zeros(problem.program.width))
        if subsolver.ray(own) is not None:
            return f"follower '{level.name}' is unbounded"
        if level.adverse and (harmed := _harmed_without_limit(problem, level, own, subsolver)):
            return f"the optimal replies of follower '{level.name}' {harmed} without limit"
    return None


def _has_products(problem: Problem, level: Level) -> bool:
    used = problem.used_by(level)
    used[level.columns] = False
    return bool((used & problem.moved_by(level)).any())


def _harmed_without_limit(
    problem: Problem, level: Level, own: Program, subsolver: Subsolver
) -> str | None:
    program, seen = problem.program, propagate(problem.program.take_rows(level.rows))
    if seen is None or np.isfinite(seen.upper - seen.lower)[level.columns].all():
        return None
    products = problem.moved_by(level) & ~marked(level.columns, program.width)
    ties = own.with_rows([Row(np.arange(own.width), own.cost, upper=0.0)])
    leaders = np.flatnonzero(problem.coupling_rows)
    matrix, _, source = program.take_rows(leaders).one_sided()
    forms = itertools.chain(
        [(None, program.cost)],
        ((row, sum_by(*matrix.row(i), program.width)) for i, row in enumerate(leaders[source])),
    )
    for row, form in forms:
        if form[products].any() or subsolver.ray(ties.with_cost(-form[level.columns])) is None:
            continue
        return "cost the leader" if row is None else f"break '{problem.row_names[row]}'"
    return None


def check_priced_columns(problem: Problem, subsolver: Subsolver) -> None:
    """Along a ray in a priced column, whether the follower gains would depend on the prices."""
    for level in problem.followers:
        view = FollowerView(problem, level)
        for place in np.flatnonzero(view.prices.lengths).tolist():
            if subsolver.is_endless(view.program, place):
                name = problem.column_names[view.columns[place]]
                raise ModelError(f"the leader sets the cost of '{name}'; give it finite bounds")


def has_improving_ray(problem: Problem, subsolver: Subsolver) -> bool:
    """Whether the leader gains along a ray that no follower notices, and none would spoil."""
    program = problem.program
    if program.sos1 or program.products:
        return False
    unchanged = [Row(np.arange(program.width), level.cost, 0, 0) for level in problem.followers]
    held = [problem.linking, *(level.columns for level in problem.followers if level.adverse)]
    return subsolver.ray(program.with_rows(unchanged), held=np.concatenate(held)) is not None


def check_for_end(search: Search | Subsearch, program: Program, linking: Ints) -> None:
    """Give up on linking variables that not even the incumbent bounds."""
    if search.value < math.inf:
        program = program.with_rows(
            [Row(np.arange(program.width), program.cost, upper=search.value)]
        )
    endless = linking[[search.subsolver.is_endless(program, j) for j in linking.tolist()]]
    if len(endless):
        names = listing(search.problem.names_of(endless))
        raise Undecided(f"the search may never end without finite bounds on {names}; add them")


def why_infeasible(problem: Problem, subsolver: Subsolver, cause: str | None = None) -> str:
    """Which kind of infeasibility a scaled problem has."""
    if not problem.followers or propagate(problem.program) is None:
        return _NO_POINT
    point = subsolver.feasible_point(replace(problem.program, products=(), sos1=(), functions=()))
    if point is None:
        return _NO_POINT
    if problem.program.nonlinear.any() or problem.has_three_levels:
        cause = cause or NO_POINT_OF_ANY_KIND
    for level in problem.followers:
        if not cause and subsolver.ray(problem.follower_program(level, point)) is not None:
            cause = f"follower '{level.name}' is unbounded"
    if any(level.adverse for level in problem.followers):
        return cause or "the coupling rows reject an optimal reply to every leader choice"
    return cause or "the coupling rows reject every optimal reply"


def missing_bounds(problem: Problem) -> str:
    endless = np.isinf(problem.program.upper - problem.program.lower)
    names = listing(problem.names_of(np.flatnonzero(endless & ~problem.derived_columns)))
    return f"the problem may be unbounded; finite bounds on {names} would settle it"
