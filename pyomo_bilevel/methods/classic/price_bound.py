"""The bound of Wen and Yang (theorem 1), which Hocking carries over to binary followers.

Problem B lets the leader set the follower's relaxed variables, at one choice s. Its row prices Y
are feasible for the dual at every other choice, so there the leader's cost is at least

    Z_B + sum_j H(j) x_j,  with H(j) = c_j + Y . a_j.

The papers maximise, and take s = 0. If the follower has no reply to that, a first phase finds an s
to which it has one, and Z_B is taken back to x = 0 along the same prices.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_bilevel.methods.classic.walk import Walk
from pyomo_bilevel.problem.bounds import least_activity
from pyomo_bilevel.problem.follower import FollowerView
from pyomo_bilevel.problem.sparse import Floats, Matrix
from pyomo_bilevel.reformulation.duality import row_prices


def _first_choice(walk: Walk, root: int) -> Floats | None:
    """Step 1: solve problem F. None if no point meets all rows."""
    program = walk.problem.program
    choice = np.where(walk.problem.leader_columns, walk.search.problem.program.lower, 0.0)
    if walk.answer(root, choice) is not None:
        return choice
    found = walk.lowest(program.with_cost(0 * program.cost))
    if found is not None:
        walk.answer(root, found)
    return found


def priced(walk: Walk, choice: Floats, cost: Floats) -> tuple[float, Floats]:
    """Z and H, from the prices of the follower's rows when its variables have this cost."""
    problem, level = walk.problem, walk.level
    own = problem.program.take_rows(level.rows).with_cost(cost).take_columns(level.columns, choice)
    prices = row_prices(own, walk.subsolver)
    if prices is None:
        return -math.inf, problem.program.cost[walk.leader]
    view = FollowerView(problem, level)
    charges = view.rows.transposed() @ prices
    reduced = (cost + charges)[level.columns]
    # The dual's equations make it zero where a bound is missing, but for rounding.
    reduced[np.isinf(np.where(reduced > 0, own.lower, own.upper))] = 0
    row = Matrix.of_rows([(np.arange(own.width), reduced)], own.width)
    constant = least_activity(row, own.lower, own.upper)[0] - prices @ view.rhs
    return float(constant), (problem.program.cost + charges)[walk.leader]


class PriceBound:
    def __init__(self, walk: Walk, choice: Floats) -> None:
        problem, whole = walk.problem, walk.search.problem.program
        self.base, self.worth = priced(walk, choice, problem.program.cost)
        self.names = problem.names_of(walk.leader)
        self.values = [range(int(whole.lower[j]), int(whole.upper[j]) + 1) for j in walk.leader]
        """The values that each leader variable may take."""
        ends = np.minimum(
            self.worth * whole.lower[walk.leader], self.worth * whole.upper[walk.leader]
        )
        self._rest = np.append(np.cumsum(ends[::-1])[::-1], 0.0)
        walk.figures["Z_B"] = problem.units.report(self.base)
        walk.figures["H"] = self.by_name(problem.units.scale * self.worth)

    def __call__(self, fixed: tuple[int, ...]) -> float:
        """Z^U, with the first variables at these values."""
        return float(self.base + self.worth[: len(fixed)] @ fixed + self._rest[len(fixed)])

    def by_name(self, values: Floats) -> dict[str, float]:
        return dict(zip(self.names, values.tolist(), strict=True))

    def branch(self, fixed: tuple[int, ...]) -> str:
        return f"{self.names[len(fixed) - 1]} = {fixed[-1]}"


def open_root(walk: Walk) -> tuple[int, Floats, PriceBound] | None:
    """Visit and bound the root; with it come the first choice and its bound. None if infeasible."""
    root = walk.visit()
    if (start := _first_choice(walk, root)) is None:
        walk.note(root, "infeasible")
        return None
    bound = PriceBound(walk, start)
    walk.note(root, "branched", bound=bound(()))
    walk.raise_bound(bound(()))
    return root, start, bound


def solve_leaf(walk: Walk, node: int, fixed: tuple[int, ...]) -> None:
    """Problem L."""
    choice = np.zeros(walk.problem.program.width)
    choice[walk.leader] = fixed
    walk.search.counts["leaves"] += 1
    walk.note(node, "infeasible" if walk.answer(node, choice) is None else "solved")
