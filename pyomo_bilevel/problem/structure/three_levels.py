"""A follower with followers of its own. Its columns and rows include theirs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_bilevel.problem.names import Names
from pyomo_bilevel.problem.problem import Level, Problem, Units
from pyomo_bilevel.problem.sparse import Floats, Vector, positions
from pyomo_bilevel.problem.substitution import Substitution


def innermost(problem: Problem) -> Problem:
    """With the middle level's variables and rows as the leader's."""
    if not problem.has_three_levels:
        return problem
    levels = (inner for level in problem.followers for inner in level.inner or (level,))
    return replace(problem, followers=tuple(levels))


def own_problem(problem: Problem, level: Level, point: Floats) -> Problem:
    """What a follower faces at the leader's part of `point`, with itself as the leader.

    Its first columns are the follower's. Values are in that follower's units.
    """
    program, levels = problem.program, (level, *level.inner)
    rows = program.take_rows(level.rows)
    # Every product must get the same column under each objective.
    used = np.any([each.cost != 0 for each in levels], axis=0)
    held = Substitution(rows.with_cost(1.0 * used), level.columns)
    own, *theirs = (held.cost_at(each.cost, point) for each in levels)
    place, row_place = (
        positions(level.columns, program.width),
        positions(level.rows, program.height),
    )
    followers = tuple(
        Level(inner.name, place[inner.columns], row_place[inner.rows], Vector.of_dense(cost))
        for inner, cost in zip(level.inner, theirs, strict=True)
    )
    result = held.at(point).with_cost(own)
    played = result.rounded(np.resize(point[level.columns], result.width))
    offset = level.reported_value(point) - level.units.scale * result.value(played)
    factors = {column: parts for column, parts, _ in result.products}

    def name(j: int) -> str:
        return "*".join(problem.names_of(level.columns[list(factors.get(j, (j,)))]))

    names = Names(result.width, name), Names.among(problem.row_names, level.rows)
    return Problem(level.name, result, followers, *names, Units(level.units.scale, offset))
