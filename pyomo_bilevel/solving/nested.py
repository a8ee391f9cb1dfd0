"""A solve within a solve: of a part, or of the inner levels of a problem."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pyomo_bilevel.followers.verification import Gaps, why_not_feasible
from pyomo_bilevel.heuristics.rounding import follow_up
from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.search.state import Search


def nested_search(
    schedule: Callable[[Search], None], outer: Search, problem: Problem, **changes: Any
) -> Search:
    """For a scaled problem. It has the outer clock and counts, and closes its gap in full."""
    options = replace(outer.options, rel_gap=0.0, abs_gap=0.0, threads=1, tee=False, **changes)
    search = equipped(Search(problem, options, outer.subsolver, outer.started), schedule)
    search.checks_all = outer.checks_all
    return search


def equipped(search: Search, schedule: Callable[[Search], None]) -> Search:
    """Make a bare search ready for any method."""
    problem, gaps = search.problem, Gaps(search.options.follower_gap)

    def solve() -> None:
        try:
            schedule(search)
        finally:
            search.end()

    search.check = lambda z: why_not_feasible(problem, problem, z, search.subsolver, gaps)
    search.is_nested, search.solve = True, solve
    search.follow_up = functools.partial(follow_up, search)
    search.nested = functools.partial(nested_search, schedule, search)
    return search
