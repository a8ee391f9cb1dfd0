"""Reductions that keep an optimal solution of the bilevel problem.

A follower does not see the leader's rows, so bounds implied by all rows together may tighten
only leader variables here. A follower variable is fixed in two cases:

- the follower's own rows leave it one value, for every leader choice within bounds;
- no follower row resists moving it the way its cost prefers, so every optimal reply has it at
  that bound. If it has no cost, the move must not hurt the leader's rows or cost, or for an
  adverse follower not help them (Mattia, "The follower optimality cuts for mixed integer linear
  bilevel programming problems", theorem 17).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_bilevel.problem.bounds import greatest_activity, least_activity, propagate
from pyomo_bilevel.problem.names import Names
from pyomo_bilevel.problem.problem import Level, Problem, Units
from pyomo_bilevel.problem.program import Product, Program
from pyomo_bilevel.problem.reductions.dominance import dominated_columns
from pyomo_bilevel.problem.reductions.reduced import Reduced
from pyomo_bilevel.problem.reductions.redundancy import implied_sides
from pyomo_bilevel.problem.reductions.scaling import scale_problem
from pyomo_bilevel.problem.sparse import Mask, Vector, marked, positions
from pyomo_bilevel.settings.techniques import uses

_ROUNDS = 10


def presolve(problem: Problem) -> Reduced | None:
    """The reduced problem, or None if the reductions leave no point."""
    problem = scale_problem(problem)
    kept, values = np.arange(problem.program.width), np.zeros(problem.program.width)
    for _ in range(_ROUNDS):
        program = _tighten(problem)
        if program is None:
            return None
        program = _free_redundant_sides(program)
        if uses("sign_fixing"):
            program = _fix_by_sign(problem.with_program(program))
        if uses("dominance") and not (program.lower == program.upper).any():
            for level in problem.followers:
                beaten = dominated_columns(program, level, ~program.nonlinear)
                program = program.fixing(beaten, program.lower[beaten])
        fixed = (program.lower == program.upper) & ~program.nonlinear
        values[kept[fixed]] = program.lower[fixed]
        kept = kept[~fixed]
        problem = _shrink(problem.with_program(program), fixed)
        if not fixed.any():
            break
    if uses("redundant_rows"):
        program, (below, above) = problem.program, implied_sides(problem)
        if below.any() or above.any():
            program = _without_sides(program, below, above)
            problem = _shrink(problem.with_program(program), np.zeros(program.width, dtype=bool))
    # Scaling again finds rows that became integral. Empty rows keep their old scale.
    return Reduced(scale_problem(problem), kept, values, ("presolve",))


def _tighten(problem: Problem) -> Program | None:
    program = problem.program
    implied = propagate(program)
    if implied is None:
        return None
    leader = np.flatnonzero(problem.leader_columns & program.integer)
    program = program.with_bounds(leader, implied.lower[leader], implied.upper[leader])
    for level in problem.followers:
        seen = propagate(program.take_rows(level.rows))
        if seen is None:
            return None
        own = level.columns
        forced = own[(seen.lower[own] == seen.upper[own]) & program.integer[own]]
        program = program.fixing(forced, seen.lower[forced])
    return program


def _free_redundant_sides(program: Program) -> Program:
    least = least_activity(program.matrix, program.lower, program.upper)
    greatest = greatest_activity(program.matrix, program.lower, program.upper)
    return _without_sides(program, least >= program.row_lower, greatest <= program.row_upper)


def _without_sides(program: Program, below: Mask, above: Mask) -> Program:
    return replace(
        program,
        row_lower=np.where(below, -np.inf, program.row_lower),
        row_upper=np.where(above, np.inf, program.row_upper),
    )


def _fix_by_sign(problem: Problem) -> Program:
    program = problem.program
    matrix, _, source = program.one_sided()
    by_leader = problem.leader_rows[source][matrix.rows]
    follower_cost = sum((level.cost for level in problem.followers), np.zeros(program.width))
    candidates = ~problem.leader_columns & ~program.nonlinear
    goodwill = np.ones(program.width)
    for level in problem.followers:
        goodwill[level.columns] = -1 if level.adverse else 1
    for way in (-1, 1):
        push = way * matrix.values
        follower_resists = marked(matrix.columns[(push > 0) & ~by_leader], program.width)
        unwanted = push * goodwill[matrix.columns] > 0
        leader_resists = marked(matrix.columns[unwanted & by_leader], program.width)
        leader_resists |= way * goodwill * program.cost > 0
        wanted = (way * follower_cost < 0) | ((follower_cost == 0) & ~leader_resists)
        bound = program.upper if way > 0 else program.lower
        fixed = candidates & ~follower_resists & wanted & np.isfinite(bound)
        program = program.fixing(np.flatnonzero(fixed), bound[fixed])
    return program


def _shrink(problem: Problem, fixed: Mask) -> Problem:
    """Drop fixed columns and free rows. Rows without follower variables go to the leader."""
    before = problem.program
    columns, point = np.flatnonzero(~fixed), np.where(fixed, before.lower, 0.0)
    program = before.take_columns(columns, point)
    needed = np.isfinite(program.row_lower) | np.isfinite(program.row_upper)
    constant = program.matrix.lengths == 0
    needed &= ~constant | marked(before.broken_rows(point), before.height)
    rows = np.flatnonzero(needed)
    program = program.take_rows(rows)
    new_column, new_row = positions(columns, before.width), positions(rows, before.height)

    def renumbered(group: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(new_column[list(group)].tolist())

    program = replace(
        program,
        products=tuple(
            Product(int(new_column[column]), renumbered(factors), enforced)
            for column, factors, enforced in before.products
        ),
        sos1=tuple(renumbered(members) for members in before.sos1),
    )
    followers = []
    for level in problem.followers:
        own = new_column[level.columns[~fixed[level.columns]]]
        mixed = program.matrix.row_sums(marked(own, program.width)[program.matrix.columns]) > 0
        own_rows = new_row[level.rows[needed[level.rows]]]
        # A follower with no cost left is content with any feasible reply.
        if level.cost[columns].any() or (level.adverse and len(own)):
            own_rows, cost = own_rows[mixed[own_rows]], Vector.of_dense(level.cost[columns])
            followers.append(Level(level.name, own, own_rows, cost, adverse=level.adverse))
    return replace(
        problem,
        program=program,
        followers=tuple(followers),
        column_names=Names.among(problem.column_names, columns),
        row_names=Names.among(problem.row_names, rows),
        units=Units(problem.units.scale, problem.units.report(before.value(point))),
    )
