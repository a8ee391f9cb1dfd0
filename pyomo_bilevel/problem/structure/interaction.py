"""Followers that use one another's variables."""

from __future__ import annotations

from pyomo_bilevel.errors import listing
from pyomo_bilevel.problem.problem import Level, Problem
from pyomo_bilevel.problem.sparse import Ints


def foreign_columns(problem: Problem, level: Level) -> Ints:
    """The variables in a follower's rows and objective that are not its own."""
    near, own, columns = problem.near(level)
    used = near.underlying(near.used_by(own))
    used[own.columns] = False
    return columns[used]


def rivals_columns(problem: Problem) -> dict[Level, Ints]:
    """For each follower that uses variables of others, those variables."""
    if len(problem.followers) < 2:
        return {}
    theirs = ~problem.leader_columns
    found = ((level, foreign_columns(problem, level)) for level in problem.followers)
    return {level: columns[theirs[columns]] for level, columns in found if theirs[columns].any()}


def interaction_note(problem: Problem) -> str | None:
    for level, columns in rivals_columns(problem).items():
        names = listing(problem.names_of(columns), 3)
        return f"follower '{level.name}' uses {names} of another follower"
    return None
