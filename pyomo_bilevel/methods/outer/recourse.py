"""Prove that the last movers can answer one choice of the middle level, whatever the leader does.

Either one reply does for all, or a bilevel solve shows that the leader cannot force a violation.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

import numpy as np

from pyomo_bilevel.errors import GIVES_UP
from pyomo_bilevel.methods.outer.relaxation import CUT, constants
from pyomo_bilevel.problem.bounds import greatest_activity, least_activity
from pyomo_bilevel.problem.builder import LEADER, Builder, Source
from pyomo_bilevel.problem.polynomial import substituted
from pyomo_bilevel.problem.problem import Level, Problem, Units
from pyomo_bilevel.problem.reductions.scaling import scale_problem
from pyomo_bilevel.problem.sparse import Floats, marked
from pyomo_bilevel.reformulation.ranges import Prover
from pyomo_bilevel.search.state import Search, Unbounded
from pyomo_bilevel.settings.tolerances import FEASIBILITY


def always_has_reply(root: Search, level: Level, point: Floats) -> bool:
    for inner in level.inner:
        game = _violation_game(root.problem, level, inner, point)
        if _has_safe_reply(root, game):
            continue
        search = root.nested(scale_problem(game), method="auto", epsilon=None)
        with contextlib.suppress(*GIVES_UP, Unbounded):
            search.solve()
        if not search.problem.units.report(search.bound) >= -10 * FEASIBILITY:
            return False
    return True


def _violation_game(problem: Problem, level: Level, inner: Level, point: Floats) -> Problem:
    """The follower minimises the last column, by which each of its rows may be broken."""
    program, middle = problem.program, ~problem.leader_columns
    middle[inner.columns] = False
    others = np.concatenate([f.rows for each in problem.followers for f in each.inner or (each,)])
    others = np.append(others, [i for f in problem.followers if f is not level for i in f.rows])
    builder = Builder(replace(problem, program=replace(program, functions=()), followers=(inner,)))
    held = constants(np.flatnonzero(middle), point)
    builder.dropped_rows.update(others.astype(int).tolist())
    violation = builder.column(CUT, 0.0, owner=0)
    for row in inner.rows.tolist():
        body, (low, high) = (
            substituted(builder.polynomial(Source("row", row)), held),
            builder.sides(row),
        )
        if math.isfinite(low):
            builder.row(CUT, body | {(violation,): 1.0}, lower=low, owner=0)
        if math.isfinite(high):
            builder.row(CUT, body | {(violation,): -1.0}, upper=high, owner=0)
    for j in held:
        builder.lower[j] = builder.upper[j] = point[j]
    builder.rewrite(Source("objective", 0), {(violation,): 1.0})
    builder.rewrite(Source("objective", LEADER), {(violation,): -1.0})
    return replace(builder.problem(), units=Units())


def _has_safe_reply(root: Search, game: Problem) -> bool:
    (level,) = game.followers
    box = Prover(root.subsolver).box(game.program)
    rows = game.program.take_rows(level.rows)
    is_own = marked(level.columns, rows.width)
    if (game.moved_by(level) & ~is_own)[rows.matrix.columns].any():
        return False
    shift = rows.matrix.keeping(~is_own[rows.matrix.columns])
    least, most = (f(shift, box.lower, box.upper) for f in (least_activity, greatest_activity))
    own = rows.take_columns(level.columns, np.zeros(rows.width)).zeroing([len(level.columns) - 1])
    lower = own.row_lower - np.where(np.isfinite(own.row_lower), least, 0)
    upper = own.row_upper - np.where(np.isfinite(own.row_upper), most, 0)
    if np.isposinf(lower).any() or np.isneginf(upper).any():
        return False
    return root.subsolver.feasible_point(replace(own, row_lower=lower, row_upper=upper)) is not None
