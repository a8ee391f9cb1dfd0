"""Which followers' ties matter to a pessimistic leader, and which can be folded into a cost.

The policies coincide for a follower whose reply is unique, and for one that is in no coupling row
and costs the leader a multiple of its own objective (Mattia, theorem 4).

If f . y and d . y take whole values and d . y spans less than K, then the replies that minimise
K f . y - d . y are the optimal ones that cost the leader most. With f = 0, any K will do
(theorem 5). Every optimistic cut then holds for the pessimistic leader as well.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_bilevel.errors import ModelError
from pyomo_bilevel.problem.bounds import propagate
from pyomo_bilevel.problem.builder import Builder
from pyomo_bilevel.problem.problem import Level, Problem
from pyomo_bilevel.problem.program import Program, is_integral
from pyomo_bilevel.problem.reductions.scaling import scale_cost
from pyomo_bilevel.problem.sparse import Floats, Vector
from pyomo_bilevel.problem.structure.interaction import interaction_note
from pyomo_bilevel.problem.structure.zero_sum import rate_of
from pyomo_bilevel.reformulation.convexity import FollowerTerms
from pyomo_bilevel.settings import tolerances
from pyomo_bilevel.settings.techniques import uses


def pessimistic(problem: Problem) -> Problem:
    """The problem with those followers marked adverse whose ties can matter."""
    if problem.has_three_levels:
        return problem  # Only opposed levels are solved, and there no tie matters.
    _check_pessimistic(problem)
    matter = ties_matter(problem)
    levels = zip(problem.followers, matter, strict=True)
    return replace(problem, followers=tuple(replace(f, adverse=found) for f, found in levels))


def ties_matter(problem: Problem) -> list[bool]:
    coupled, found = problem.in_leader_rows, []
    for level in problem.followers:
        near, own, columns = problem.near(level)
        is_felt = coupled[columns[near.moved_by(own)]].any() or not is_insensitive(problem, level)
        found.append(bool(is_felt) and not has_one_reply(near))
    return found


def has_one_reply(near: Problem) -> bool:
    """Whether its only follower is strictly convex."""
    return bool(near.program.products) and FollowerTerms(Builder(near), 0).is_strictly_convex


def is_insensitive(problem: Problem, level: Level) -> bool:
    """Whether all optimal replies cost the leader the same."""
    return rate_of(problem, level) is not None


def _check_pessimistic(problem: Problem) -> None:
    program, names = problem.program, problem.column_names
    if note := interaction_note(problem):
        raise ModelError(
            f"{note}, and the worst equilibrium cannot be searched for; use policy='optimistic'"
        )
    used = problem.underlying(problem.in_leader_rows | (program.cost != 0))
    for dual in (dual for level in problem.followers for dual in level.duals):
        if used[dual.column]:
            raise ModelError(
                f"the leader uses the multiplier '{names[dual.column]}', whose ties are broken "
                "only in its favour; use policy='optimistic'"
            )
    # A member that stands for an expression is defined by an equation.
    defining = np.flatnonzero(problem.coupling_rows & (program.row_lower == program.row_upper))
    theirs = ~problem.leader_columns
    theirs[program.matrix.take_rows(defining).columns] = True
    for member in (member for members in program.sos1 for member in members if theirs[member]):
        raise ModelError(
            f"'{names[member]}' ties an SOS1 set or a complementarity condition to a follower's "
            "reply; write the condition with binary variables, or use policy='optimistic'"
        )


def sharpened(problem: Problem) -> Problem:
    """For a presolved problem. A follower stays adverse if its ties still need looking at."""
    if not any(level.adverse for level in problem.followers):
        return problem
    coupled, levels = problem.in_leader_rows, []
    for level in problem.followers:
        cost = _worst_first(problem, level) if level.adverse else None
        if cost is not None:
            level = replace(level, objective=cost, adverse=bool(coupled[level.columns].any()))
        levels.append(level)
    return replace(problem, followers=tuple(levels))


def _worst_first(problem: Problem, level: Level) -> Floats | Vector | None:
    """A cost under which every optimal reply is a worst one of the follower's."""
    program = problem.program
    if is_insensitive(problem, level):
        return level.objective
    if not uses("worst_first"):
        return None
    harm = scale_cost(program.cost * problem.moved_by(level), program.integer)[0]
    if not level.cost.any():
        return -harm
    box = propagate(program.take_rows(level.rows))
    if box is None or not all(is_integral(cost, program.integer) for cost in (harm, level.cost)):
        return None
    weight = _span(harm, box) + 1
    if weight * (_span(level.cost, box) + 1) > tolerances.LARGEST_BIG_M:
        return None
    return weight * level.cost - harm


def _span(cost: Floats, box: Program) -> float:
    used = cost != 0
    return float(np.abs(cost[used]) @ (box.upper - box.lower)[used])
