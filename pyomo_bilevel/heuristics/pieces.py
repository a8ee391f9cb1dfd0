"""The followers' optimality conditions as one LP, in which a point selects a piece.

A piece says, for each inequality, whether its slack or its multiplier is zero. Every point of a
piece meets the conditions. No bound on a multiplier is needed. Integer variables are held at given
values, and so are a follower's variables that are left in a product.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.problem.builder import Builder
from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.problem.program import Program, Row
from pyomo_bilevel.problem.sparse import Floats, Mask, positions
from pyomo_bilevel.problem.substitution import Substitution
from pyomo_bilevel.reformulation.complementarity import impose
from pyomo_bilevel.reformulation.conditions import Conditions
from pyomo_bilevel.reformulation.convexity import FollowerTerms
from pyomo_bilevel.reformulation.revenue import linearize_revenue
from pyomo_bilevel.search.state import Undecided
from pyomo_bilevel.settings import tolerances

_SMALL_MULTIPLIER = 1e-2


class Pieces:
    """Its points have the problem's columns first, and then multipliers and slacks."""

    def __init__(self, problem: Problem, subsolver: Subsolver) -> None:
        self._subsolver, self._width = subsolver.fork(), problem.program.width
        problem, self.is_exact = _continuous(problem)
        """Whether the conditions are those of the followers as they are."""
        builder = Builder(problem)
        followers = [FollowerTerms(builder, k) for k in range(len(problem.followers))]
        if any(follower.why_not_convex() for follower in followers):
            raise Undecided("a follower is not convex")
        leaders = [s for s in builder.expressions() if s.kind == "row" or s.number < 0]
        for follower in followers:
            conditions = Conditions(follower)
            linearize_revenue(conditions, leaders)
            impose(conditions, "sos1")
        self._whole = whole = builder.problem().program
        pairs = np.array([members for _, members in builder.sets], np.intp).reshape(-1, 2)
        self._multipliers, self._slacks = pairs.T
        # Each added slack is defined by the last row that holds it.
        is_added = whole.matrix.columns >= self._width
        defining = whole.matrix.keeping(is_added & np.isin(whole.matrix.columns, self._slacks))
        self._defined, self._definitions = defining.columns, whole.take_rows(defining.rows)

        is_held = whole.integer.copy()
        is_held[[j for members in problem.program.sos1 for j in members]] = True
        theirs = np.append(~problem.leader_columns, np.zeros(whole.width - self._width, bool))
        for _, factors, _ in whole.products:
            if sum(not is_held[j] for j in factors) > 1:
                is_held[[j for j in factors if theirs[j]]] = True
        is_held[[product.column for product in whole.products]] = True
        self._chosen = np.flatnonzero(~is_held)
        self._place, self._rest = (
            positions(self._chosen, whole.width),
            Substitution(whole, self._chosen),
        )
        if self._rest.base.products:
            raise Undecided("a product is left among the leader's variables and the multipliers")

    def lifted(self, point: Floats) -> Floats:
        """A point of the problem, with its slacks and no multipliers."""
        whole = self._whole.rounded(np.append(point, np.zeros(self._whole.width - self._width)))
        rows = self._definitions
        whole[self._defined] = rows.matrix @ whole - rows.row_lower
        return whole

    def is_tight(self, point: Floats) -> Mask:
        return point[self._slacks] <= tolerances.FEASIBILITY

    def is_priced(self, point: Floats) -> Mask:
        return point[self._multipliers] > 100 * tolerances.NOISE

    def violation(self, point: Floats) -> float:
        return float(np.maximum(point[self._multipliers], 0) @ np.maximum(point[self._slacks], 0))

    def best(self, point: Floats, tight: Mask) -> Floats | None:
        """In the piece where these slacks are zero, and the other multipliers."""
        return self._solved(self._piece(point, tight), point)

    def penalized(self, primal: Floats, dual: Floats, weight: float, tilt: Floats) -> Floats | None:
        """In no piece: each multiplier costs its slack in `primal`, and each slack the reverse.

        `tilt` is added to the costs of the problem's columns.
        """
        cost = np.append(tilt, np.zeros(self._whole.width - self._width))
        np.add.at(cost, self._multipliers, weight * np.maximum(primal[self._slacks], 0))
        np.add.at(cost, self._slacks, weight * np.maximum(dual[self._multipliers], 0))
        rest = self._rest.at(primal)
        return self._solved(rest.with_cost(rest.cost + cost[self._chosen]), primal)

    def inside(self, point: Floats, tight: Mask) -> Floats | None:
        """A point of the piece with the most positive multipliers, and so the fewest ties."""
        piece, at = self._piece(point, tight), self._place[self._multipliers[tight]]
        count, width = len(at), piece.width
        piece = piece.with_columns(np.zeros(count), np.full(count, _SMALL_MULTIPLIER), False)
        rows = [Row(np.array([j, width + k]), np.array([1.0, -1.0]), 0.0) for k, j in enumerate(at)]
        piece = piece.with_rows(rows).with_cost(np.repeat([0.0, -1.0], [width, count]))
        return self._solved(piece, point)

    def _piece(self, point: Floats, tight: Mask) -> Program:
        zeros = self._place[np.where(tight, self._slacks, self._multipliers)]
        return self._rest.at(point).zeroing(zeros[zeros >= 0].tolist())

    def _solved(self, program: Program, point: Floats) -> Floats | None:
        program = program.with_cost(
            program.cost / max(np.abs(program.cost).max(initial=0) / 1e3, 1)
        )
        found = self._subsolver.guess_linear(program)
        if found is None:
            return None
        point = point.copy()
        point[self._chosen] = found[: len(self._chosen)]
        return self._whole.rounded(point)

    def value(self, point: Floats) -> float:
        return self._whole.value(point)


def _continuous(problem: Problem) -> tuple[Problem, bool]:
    """Integer variables are relaxed where that is exact, and are otherwise given to the leader."""
    integer, levels = problem.program.integer.copy(), []
    for level in problem.followers:
        if integer[level.columns].any():
            if FollowerTerms(Builder(problem.near(level).problem), 0).why_not_integral():
                level = replace(level, columns=level.columns[~integer[level.columns]])
            else:
                integer[level.columns] = False
        levels.append(level)
    for column, factors, _ in problem.program.products:
        integer[column] &= integer[list(factors)].all()
    is_exact = not problem.program.integer[~problem.leader_columns].any()
    program = replace(problem.program, integer=integer)
    return replace(problem, program=program, followers=tuple(levels)), is_exact
