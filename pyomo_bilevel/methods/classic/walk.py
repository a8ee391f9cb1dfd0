"""What the classic methods share: the numbered nodes, and the follower's answer to a full choice.

Values are those of the problem as given, minimised and not scaled, so that figures can be compared
with the papers'.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_bilevel.backends.base import SeemsUnbounded, TimeUp
from pyomo_bilevel.followers.oracle import Oracle
from pyomo_bilevel.followers.replies import NoReply
from pyomo_bilevel.followers.ties import Ties
from pyomo_bilevel.followers.vertices import VertexTable
from pyomo_bilevel.problem.follower import FollowerView
from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.reductions.scaling import scale_problem
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.reporting.search_tree import SearchTree, TreeNode
from pyomo_bilevel.search.state import Search, Undecided
from pyomo_bilevel.settings.options import Options


class Walk:
    def __init__(self, problem: Problem, search: Search, options: Options) -> None:
        self.options = options
        self.problem, self.search, scaled = problem, search, search.problem
        self.subsolver, (self.level,) = search.subsolver, problem.followers
        self.leader = np.flatnonzero(problem.leader_columns)
        self._unit = scaled.units.scale / problem.units.scale
        view, self._is_coupled = (
            FollowerView(scaled, scaled.followers[0]),
            scaled.coupling_rows.any(),
        )
        table = VertexTable.of(view, scaled.program) if search.options.mip_solver is None else None
        preference = None if self._is_coupled else scaled.program.cost[view.columns]
        self._oracle = Oracle(view, self.subsolver, preference, table)
        self._nodes: list[TreeNode] = []
        self._best_node: int | None = None
        self.figures: dict[str, float | dict[str, float]] = {}

    def tree(self) -> SearchTree:
        return SearchTree(tuple(self._nodes), self._best_node, self.figures)

    def visit(self, parent: int | None = None, branch: str = "") -> int:
        """The number of a new node. The root is not counted."""
        number, limit = len(self._nodes), self.options.node_limit
        self.subsolver.seconds_left()
        if limit is not None and number > limit:
            raise Undecided(f"the node limit of {limit} was reached")
        self._nodes.append(TreeNode(number, parent, branch, math.nan, math.nan, math.nan, "open"))
        self.search.counts["nodes"] += number > 0
        return number

    def note(self, node: int, outcome: str | None = None, **values: float) -> None:
        known = self._nodes[node]
        shown = {name: self.problem.units.report(value) for name, value in values.items()}
        self._nodes[node] = known._replace(outcome=outcome or known.outcome, **shown)  # type: ignore[arg-type]

    def is_beaten(self, bound: float) -> bool:
        """Whether the best point so far is as good, within the gap asked for."""
        search = self.search
        if search.incumbent is None:
            return bound == math.inf
        tolerance = search.problem.program.value_tolerance(search.incumbent)
        return bound / self._unit >= min(search.value - tolerance, search.proved_at)

    def raise_bound(self, bound: float) -> None:
        self.search.raise_bound(bound / self._unit)

    def answer(self, node: int, choice: Floats) -> Floats | None:
        """The point that the leader gets for its part of `choice`, which may be the best so far."""
        search, program = self.search, self.search.problem.program
        reply = self._oracle.reply(point := program.rounded(choice))
        if reply is None:
            return None
        point[self.level.columns] = reply.values
        if self._is_coupled:
            best = Ties(search.problem, search.problem.followers, point, self.subsolver).best()
            if best is NoReply.UNBOUNDED:
                raise SeemsUnbounded
            point = point if isinstance(best, NoReply) else best
        if not program.admits(point):
            return None
        self.note(node, value=self.problem.program.value(point))
        if not self.is_beaten(self.problem.program.value(point)) or search.incumbent is None:
            self._best_node = node
        search.accept(point)
        return point

    def lowest(self, program: Program) -> Floats | None:
        """An optimal point of a program that is not unbounded, and need not be scaled."""
        try:
            scaled = scale_problem(Problem("", program, (), (), ())).program
            return self.subsolver.solve(scaled).point
        except TimeUp:
            raise TimeUp from None
