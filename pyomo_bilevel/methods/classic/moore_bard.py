"""Moore and Bard (1990): depth-first search on the integer variables of both levels.

Variant 1 is exact if the leader's variables are all integer (proposition 1), or the follower's all
continuous (proposition 2). Variants 5 to 8 also fathom by the relaxed bilevel problem, and all but
1 and 5 also at a whole point; neither is valid in general.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_bilevel.errors import ModelError, listing
from pyomo_bilevel.methods.classic.walk import Walk
from pyomo_bilevel.problem.bounds import propagate
from pyomo_bilevel.problem.builder import Builder, Label
from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.reductions.scaling import scale_problem, with_whole_bounds
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.reformulation.complementarity import impose
from pyomo_bilevel.reformulation.conditions import Conditions
from pyomo_bilevel.reformulation.convexity import FollowerTerms
from pyomo_bilevel.search.diagnosis import check_for_end
from pyomo_bilevel.settings import tolerances

_PATIENCE = 1000


class _Subproblem(NamedTuple):
    box: Program
    """The relaxation, within the bounds H."""
    parent: int | None = None
    branch: str = ""
    bound: float = -math.inf
    relaxed: Floats | None = None
    """The parent's relaxed optimum, if it is one here too."""


def is_exact(problem: Problem) -> bool:
    program, leader = problem.program, problem.leader_columns
    is_real = ~program.integer & (program.lower < program.upper)
    return not is_real[leader].any() or not program.integer[~leader].any()


def search(walk: Walk) -> bool:
    return _Search(walk).run()


class _Search:
    def __init__(self, walk: Walk) -> None:
        self.walk, self.variant, program = (
            walk,
            walk.options.variant or 1,
            walk.problem.program,
        )
        self.root = with_whole_bounds(program).relaxed()
        theirs = ~walk.problem.leader_columns
        self.ours, self.theirs = (
            np.flatnonzero(program.integer & own) for own in (~theirs, theirs)
        )
        self.whole = np.append(self.ours, self.theirs)
        self.is_exact = self.variant == 1 and is_exact(walk.problem)
        if (ray := walk.subsolver.ray(self.root)) is not None:
            names = listing(walk.problem.names_of(np.flatnonzero(ray)))
            raise ModelError(
                f"moore_bard needs a bounded high-point relaxation; "
                f"bound {names}, or use method='auto'"
            )

    def run(self) -> bool:
        walk, live = self.walk, [_Subproblem(self.root)]  # Step 0
        while live:  # Steps 6 and 7
            if self.is_exact:
                walk.raise_bound(min(waiting.bound for waiting in live))
            box, parent, branch, _, relaxed = live.pop()
            node = walk.visit(parent, branch)
            if node % _PATIENCE == _PATIENCE - 1:
                check_for_end(walk.search, walk.search.problem.program, self.whole)
            high, bound = self.high_point(box)  # Step 1
            if high is None:
                walk.note(node, "infeasible")
                if parent is None:
                    return True
                continue
            walk.note(node, "fathomed", bound=bound)
            if parent is None:
                walk.raise_bound(bound)
            if not walk.is_beaten(bound):
                if relaxed is None:
                    relaxed = self.relaxed_optimum(box)  # Step 2
                for child, text in reversed(self.children(node, box, high, relaxed)):
                    live.append(
                        _Subproblem(child, node, text, bound, self.kept(relaxed, box, child))
                    )
        return self.is_exact

    def kept(self, point: Floats | None, box: Program, child: Program) -> Floats | None:
        """A new bound on a leader's variable leaves the follower's problem as it was."""
        is_same = ((box.lower == child.lower) & (box.upper == child.upper))[self.theirs].all()
        return (
            point if is_same and point is not None and not len(child.broken_bounds(point)) else None
        )

    def high_point(self, box: Program) -> tuple[Floats | None, float]:
        point, theirs, root = self.walk.lowest(box), self.theirs, self.root
        if point is None:
            return None, math.inf
        ends = ((box.lower, root.lower), (box.upper, root.upper))
        if not any(
            ((new != old) & (np.abs(point - new) <= tolerances.FEASIBILITY))[theirs].any()
            for new, old in ends
        ):
            return point, box.value(point)  # Theorems 1 and 2
        free = self.walk.lowest(box.with_bounds(theirs, root.lower[theirs], root.upper[theirs]))
        return point, box.value(point if free is None else free)  # Corollary 1

    def children(
        self, node: int, box: Program, high: Floats, point: Floats | None
    ) -> list[tuple[Program, str]]:
        """Steps 2a to 5, given the relaxed optimum. There are none if the search backtracks."""
        walk, rules_hold = self.walk, not len(self.theirs)  # Proposition 2
        if point is None:
            if rules_hold or not walk.problem.coupling_rows.any():
                walk.note(node, "infeasible")
                return []
            # Coupling rows may reject the relaxed follower's replies and accept the true one's.
            point = high
        else:
            walk.note(node, relaxed=box.value(point))
            if (rules_hold or self.variant >= 5) and walk.is_beaten(box.value(point)):  # Step 2a
                return []

        part = (point - np.floor(point + tolerances.INTEGRALITY))[self.whole]
        if part.max(initial=0) > tolerances.INTEGRALITY:  # Step 3
            column = int(self.whole[part.argmax()])
            return self.split(node, box, column, math.floor(point[column]))

        before = walk.search.value  # Step 4
        walk.search.counts["leaves"] += 1
        found = walk.answer(node, point)
        walk.note(node, "solved")
        rule = (self.variant - 1) % 4
        if (
            # Beside a big-M, rounding may have cost the point its value.
            (rules_hold and walk.is_beaten(box.value(point)))
            or (rule == 1 and not walk.search.value < before)  # Step 4a
            or (rule == 2 and found is not None and np.allclose(found, point, atol=1e-6))  # Step 4b
            or rule == 3  # Step 4c
        ):
            return []
        for column in self.whole.tolist():  # Step 5
            if box.lower[column] < box.upper[column]:
                value = round(point[column])
                goes_up = value == box.lower[column] or (
                    box.cost[column] <= 0 and value < box.upper[column]
                )
                return self.split(node, box, column, value if goes_up else value - 1)
        return []

    def split(self, node: int, box: Program, column: int, below: int) -> list[tuple[Program, str]]:
        """The way that favours the leader comes first."""
        self.walk.note(node, "branched")
        at, name = np.array([column]), self.walk.problem.column_names[column]
        down = box.with_bounds(at, box.lower[column], below), f"{name} <= {below}"
        up = box.with_bounds(at, below + 1, box.upper[column]), f"{name} >= {below + 1}"
        return [up, down] if box.cost[column] <= 0 else [down, up]

    def relaxed_optimum(self, box: Program) -> Floats | None:
        """Problem (3), by the optimality conditions of a follower that obeys the bounds H."""
        builder = Builder(scale_problem(replace(self.walk.problem, program=box)))
        conditions = Conditions(FollowerTerms(builder, 0))
        implied = propagate(box) or box
        ends = (
            np.append(a, b[box.width :])
            for a, b in ((implied.lower, builder.lower), (implied.upper, builder.upper))
        )
        if gap := conditions.linear_gap(*ends):
            builder.row(Label("gap", conditions.source), gap, upper=0.0)
        impose(conditions, "sos1")
        point = self.walk.lowest(builder.problem().program)
        return None if point is None else point[: box.width]
