"""The one-tree engine: branch-and-cut on the master, with followers asked at its nodes.

A cut without escapes becomes a row. Any other is branched on, which needs no big-M. At each node
the cheapest way to exclude its point is tried first: cuts that need no solve, then the
followers' replies, and last a split of the linking variables.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np

from pyomo_bilevel.backends.base import TimeUp
from pyomo_bilevel.backends.scip_tree import AddRows, Branch, Node, Verdict, run_tree
from pyomo_bilevel.cuts.separation import Separator
from pyomo_bilevel.followers.evaluation import has_many_followers
from pyomo_bilevel.followers.oracle import Reply
from pyomo_bilevel.methods.engines.branching import children, is_firm
from pyomo_bilevel.problem.program import Program, Row
from pyomo_bilevel.problem.sparse import Floats, marked
from pyomo_bilevel.reformulation.disjunction import Cut
from pyomo_bilevel.settings import tolerances
from pyomo_bilevel.settings.options import UNARY_METHODS
from pyomo_bilevel.settings.techniques import uses

_MOST_RETURNS = 8
_ROUNDS_AT_ROOT = 100
_ROUNDS_AT_NODE = 2
_LEAST_SHARE_OF_GAP = 0.02
_NODES_BETWEEN_GUESSES = 20
# Trying this many choices on many followers takes less time than separating cuts for them all.
_FEW_CHOICES = 1000


def branch_and_cut(separator: Separator, part: Program) -> list[Program]:
    """Search one part of the master. Returns the parts of it that were too fine for the LP."""
    search, program = separator.search, separator.with_cuts(part)
    if (handover := search.handover) is not None:
        # The cuts bring binaries of their own, which the nodes speak of.
        program = (handover.start and handover.start.program) or program
        give, whole = handover.give, program if program.width > part.width else None
        handover = handover._replace(give=lambda forest: give(forest._replace(program=whole)))
    # The followers' values follow from the other columns, so branching on them is wasted.
    integer = program.integer & ~marked(separator.master.value_columns, program.width)
    rules = _Rules(separator, part)
    if rules.splits_choices:
        integer = marked(rules.linking, program.width)
    first = search.strategy.first_columns
    seconds, options = search.subsolver.seconds_left(), search.options
    program, settings = replace(program, integer=integer), options.scip_options
    if not run_tree(program, rules, seconds, options.seed, settings, first, handover):
        raise TimeUp
    return rules.unsettled


class _Rules:
    def __init__(self, separator: Separator, part: Program) -> None:
        self.separator, self.search, self.part = separator, separator.search, part
        self.master, self.evaluator = separator.master, separator.evaluator
        self.linking = self.master.whole_linking
        self.is_linking = marked(self.linking, part.width)
        only_whole = len(self.linking) == len(self.master.linking)
        is_general = self.search.options.method not in UNARY_METHODS
        self.splits_choices = only_whole and is_general and has_many_followers(self.master.problem)
        """Whether to branch on nothing but the linking variables."""
        self.unsettled: list[Program] = []
        self.free = np.flatnonzero(part.lower < part.upper).tolist()
        self.eager = [f for families in separator.families for f in families if f.is_fractional]
        choices = np.log1p((part.upper - part.lower)[self.linking]).sum()
        if self.splits_choices and choices <= np.log(_FEW_CHOICES):
            self.eager = []
        self.returns: Counter[int] = Counter()
        self.guesses = uses("heuristics") and uses("rounding") and len(self.linking) > 0
        self.visited, self.rounds, self.next_guess = -1, 0, 0

    @property
    def cutoff(self) -> float:
        return self.search.cutoff

    def report(self, bound: float, nodes: int) -> None:
        self.search.counts["nodes"] += nodes
        self.search.raise_bound(bound)

    def settle(self, point: Floats) -> None:
        self.evaluator.exhaust(self.master.completed(point))

    def enforce(self, node: Node) -> Verdict:
        verdict, first = self.judge(node), self.search.strategy.first_split
        would_branch = verdict is None or (isinstance(verdict, Branch) and verdict.children)
        # SCIP takes the last child first.
        return Branch([[], *first[::-1]]) if first and would_branch and not node.depth else verdict

    def judge(self, node: Node) -> Verdict:
        self.search.subsolver.seconds_left()
        self.separator.learn()
        if node.value >= self.cutoff:
            return Branch([])
        if not node.has_lp:
            return self.split_linking(node, None)
        self.rounds = self.rounds + 1 if node.number == self.visited else 0
        self.visited = node.number
        point = self.part.lower.copy()
        point[self.free] = node.point(self.free)
        chosen = np.round(point[self.linking])
        is_choice = np.abs(point[self.linking] - chosen).max(initial=0) <= tolerances.FEASIBILITY
        if is_choice and self.is_stuck(point):
            return self.split_linking(node, self.master.completed(point))
        if verdict := self.cheap_cuts(node, point):
            return verdict
        if node.fractional and not (is_choice and len(self.linking)):
            self.guess(node, point)
            return None
        return self.ask_followers(node, point, self.master.completed(point))

    def is_stuck(self, point: Floats) -> bool:
        """Whether this very point keeps coming back, because the LP does not feel its cuts."""
        key = hash(point.tobytes())
        self.returns[key] += 1
        return self.returns[key] > _MOST_RETURNS

    def guess(self, node: Node, point: Floats) -> None:
        if node.number >= self.next_guess and self.guesses:
            self.next_guess = node.number + _NODES_BETWEEN_GUESSES + node.number // 50
            self.search.suggest(point)

    def cheap_cuts(self, node: Node, point: Floats) -> Verdict:
        depth = 0.0
        if node.fractional:
            if self.rounds >= (_ROUNDS_AT_NODE if node.depth else _ROUNDS_AT_ROOT):
                return None
            if self.cutoff < np.inf and self.master.is_projected:
                depth = _LEAST_SHARE_OF_GAP * (self.cutoff - node.value)
        return self.as_rows(
            [cut for family in self.eager for cut in family.fractional(point)], point, depth
        )

    def as_rows(self, cuts: list[Cut], point: Floats, depth: float = 0.0) -> Verdict:
        plain = [cut.otherwise for cut in cuts if cut.otherwise and not cut.escapes]
        rows = [row.row() for row in plain if is_firm(row, point) and row.shortfall(point) > depth]
        self.search.counts["cuts"] += len(rows)
        return AddRows(rows, keep=not self.eager) if rows else None

    def ask_followers(self, node: Node, raw: Floats, rounded: Floats) -> Verdict:
        """For an LP point whose linking variables are whole."""
        raw[self.linking] = rounded[self.linking]
        replies = self.evaluator.replies(rounded)
        if node.value >= self.cutoff:
            return Branch([])
        verdict = replies and self.refute(node, raw, replies)
        if node.value >= self.cutoff:
            return Branch([])
        if verdict or (replies and node.fractional):
            return verdict or None
        return self.split_linking(node, rounded)

    def refute(self, node: Node, point: Floats, replies: list[Reply]) -> Verdict:
        if self.splits_choices and not self.eager:
            return None
        cuts = self.separator.separate(point, replies, exact_only=True)
        if (verdict := self.as_rows(cuts, point)) or self.splits_choices:
            return verdict
        lower, upper = self.part.lower.copy(), self.part.upper.copy()
        if cuts:
            lower[self.linking], upper[self.linking] = (
                node.lower(self.linking),
                node.upper(self.linking),
            )
        for cut in cuts:
            branching = self.search.strategy.branching
            if (
                found := children(cut, point, lower, upper, self.is_linking, branching)
            ) is not None:
                self.search.counts["cuts"] += 1
                return Branch(found, screened=branching != "every")
        return None

    def split_linking(self, node: Node, point: Floats | None) -> Branch:
        """Always makes progress: split a linking variable, or settle a node that has fixed all."""
        linking = self.linking
        lower, upper = node.lower(linking), node.upper(linking)
        values = np.clip(0.0 if point is None else point[linking], lower, upper)
        free = np.flatnonzero(lower < upper)
        if not len(free) and len(linking) < len(self.master.linking):
            return self.hand_back(node)
        if point is not None or not len(free):
            choice = np.zeros(self.part.width) if point is None else point
            choice[linking] = values
            self.evaluator.exhaust(self.master.completed(choice))
        if not len(free) or node.value >= self.cutoff:
            return Branch([])
        column, value = linking[free[:1]], values[free[0]]
        spans = [(-np.inf, value - 1), (value + 1, np.inf), (value, value)]
        return Branch([[Row(column, np.ones(1), low, high)] for low, high in spans])

    def hand_back(self, node: Node) -> Branch:
        """Leave to the driver a node whose prices are off by less than the LP can feel."""
        columns = np.flatnonzero(self.part.integer[: self.master.problem.program.width])
        lower, upper = node.lower(columns), node.upper(columns)
        self.unsettled.append(self.part.with_bounds(columns, lower, upper))
        self.search.elsewhere = min(self.search.elsewhere, max(node.value, self.search.bound))
        return Branch([])
