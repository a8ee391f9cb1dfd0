"""Try the leader's choices one by one, skipping those that a known reply settles.

Every choice is reached from doing nothing by changing some variables. A node has made some changes
and ruled out others. Its k-th child makes the k-th change that is still open, and rules out those
before it. Changes that `followers.blocking` finds harmless get no child, though they stay open.
A node ends early if `cuts.benders` shows that nothing below it beats the incumbent.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_bilevel.cuts.benders import BendersCuts
from pyomo_bilevel.errors import ModelError, listing
from pyomo_bilevel.followers.blocking import Blocking
from pyomo_bilevel.followers.screen import Screen
from pyomo_bilevel.heuristics.base import choices_of, direct_problem, responder_of
from pyomo_bilevel.methods.applicability import check_spread
from pyomo_bilevel.methods.base import Method
from pyomo_bilevel.problem.follower import FollowerView
from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.problem.sparse import Floats, Ints, Mask, marked
from pyomo_bilevel.problem.structure.interdiction import interdiction_of
from pyomo_bilevel.search.share import Part
from pyomo_bilevel.search.state import Choice, Search
from pyomo_bilevel.search.subsearch import Subsearch
from pyomo_bilevel.settings.techniques import uses
from pyomo_bilevel.tasks import work

_MOST_CHOICES_UNASKED = 1e12
_FEWEST_TO_LEAD, _MOST_TO_LEAD = 200, 1e9
# Of the variables, as many as could be set freely with the same number of choices.
_SHARE_WITHIN_BUDGET = 0.6
_WORK_PER_NODE = 1.5e-4
_MOST_GIVEN = 1000
_Node = tuple[Floats, Mask, int]
"""A choice, the variables that may still change, and the depth."""


class Enumeration(Method):
    name = "enumeration"
    share = 0.03
    lead_time = 8.0
    has_long_solves = False

    def head_start(self, search: Search) -> float:
        return 0.06

    def preferred(self, search: Search) -> Choice | None:
        """Where the leader can switch off only a few things, and cuts would need a big-M."""
        problem, program = search.problem, search.problem.program
        if (
            program.integer[~problem.leader_columns].any()
            or not program.binary[problem.linking].all()
        ):
            return None
        if (reduced := direct_problem(search)) is None or not reduced.problem.followers:
            return None
        problem, choices = reduced.problem, choices_of(search, reduced.problem)
        is_budgeted = choices.log_count < _SHARE_WITHIN_BUDGET * len(choices.columns) * math.log(2)
        if not (
            is_budgeted
            and _FEWEST_TO_LEAD <= math.exp(min(choices.log_count, 100)) <= _MOST_TO_LEAD
        ):
            return None
        views = (FollowerView(problem, level) for level in problem.followers)
        if not program.products and all(interdiction_of(view, problem.program) for view in views):
            return None
        if _screen_of(search, problem) is None or responder_of(search, problem).why_inexact:
            return None
        return Choice(self.name, "the leader can make few changes, and one small LP judges each")

    def check(self, search: Search) -> None:
        reduced = direct_problem(search)
        if reduced is None:
            return
        problem, choices = reduced.problem, choices_of(search, reduced.problem)
        if not choices.is_finite:
            span = choices.upper - choices.lower
            endless = choices.columns[(span > 0) & ~(choices.integer & np.isfinite(span))]
            raise ModelError(
                f"enumeration needs {listing(problem.names_of(endless), 3)} to be bounded "
                "integers; use method='auto'"
            )
        check_spread(problem, problem.followers)
        if search.options.method == "auto":
            if not problem.followers or any(map(problem.is_ill_scaled, problem.followers)):
                raise ModelError("it would be no help")
            if choices.log_count > math.log(_MOST_CHOICES_UNASKED):
                raise ModelError("the leader has too many choices")
        if cause := responder_of(search, problem).why_inexact:
            raise ModelError(f"enumeration cannot solve this model: {cause}; use method='auto'")

    def run(self, search: Search) -> None:
        reduced = direct_problem(search)
        if reduced is None:
            search.raise_bound(math.inf)
            return
        own = Subsearch(search, reduced)
        with own.divided(_explore):
            _explore(own)
        own.conclude()


def _explore(search: Subsearch) -> None:
    tree = _Tree(search)
    for part in search.share.parts():
        tree.explore(part.nodes)
    search.raise_bound(math.inf)


def _screen_of(search: Search, problem: Problem) -> Screen | None:
    def make() -> Screen | None:
        is_plain = search.options.mip_solver is None and not search.options.mip_options
        is_plain &= not any(map(problem.is_ill_scaled, problem.followers))
        return Screen.of(problem) if is_plain and uses("screening") else None

    return search.own((Screen, problem), make)


class _Tree:
    def __init__(self, search: Subsearch) -> None:
        self._search, problem = search, search.problem
        self._responder = responder_of(search.root, problem)
        self._responder.be_conclusive()
        self._choices = choices_of(search.root, problem)
        self._blocking = Blocking(problem) if uses("settled_choices") else None
        choices = self._choices
        self._reach = choices.way * (choices.upper - choices.lower)
        """The furthest that each variable can move from the base."""
        self._step = choices.rows.values * choices.way[choices.rows.columns]
        self._relief = np.minimum(choices.rows.values * self._reach[choices.rows.columns], 0)
        self._nodes = 0
        self._log_count = choices.log_count
        self._cuts = BendersCuts(problem, search.subsolver) if uses("benders_cuts") else None
        self._screen = _screen_of(search.root, problem)
        self._open: Counter[int] = Counter()
        self._taken: Counter[int] = Counter()
        """By depth: how many changes were open, and how many got a child."""
        self._started = work.done_so_far()

    def explore(self, nodes: Sequence[_Node]) -> None:
        """Below these nodes, or else from the root."""
        search, started, steps = self._search, self._started, 0
        path: list[Iterator[_Node]] = [iter(nodes or [(self._choices.base, self._reach != 0, 1)])]
        while path and not search.closed:
            search.subsolver.seconds_left()
            if search.share.is_wanted:
                self._give(path)
            if (node := next(path[-1], None)) is None:
                path.pop()
                continue
            path.append(self._children(*node))
            self._nodes, steps = self._nodes + 1, steps + 1
            if steps % 4 == 1 or self._screen is not None:
                each = (work.done_so_far() - started) / self._nodes
                left = self._size() - self._nodes
                search.root.foresee(each * (left if left > 0 else self._nodes))

    def _give(self, path: list[Iterator[_Node]]) -> None:
        """Every other one of the highest nodes that are not yet begun."""
        for depth, children in enumerate(path[:-1]):
            if ahead := list(itertools.islice(children, _MOST_GIVEN * 2)):
                self._search.share.give(Part(nodes=ahead[::2]))
                path[depth] = itertools.chain(ahead[1::2], children)
                return

    def _size(self) -> float:
        kept = sum(math.log((self._taken[d] + 1) / (n + 1)) for d, n in self._open.items())
        return math.exp(min(self._log_count + kept, 100))

    def _children(self, choice: Floats, is_open: Mask, depth: int) -> Iterator[_Node]:
        choices, rows = self._choices, self._choices.rows
        work.spend(_WORK_PER_NODE + 2e-8 * len(rows.values))
        spare = choices.spare(choice)
        most = spare - rows.row_sums(self._relief * is_open[rows.columns])
        if (most < 0).any():
            return
        is_open = is_open & ~marked(rows.columns[self._step > most[rows.rows]], len(choice))
        self._open[depth] += int(is_open.sum())
        if is_open.any() and self._is_ruled_out(choice, self._reach * is_open):
            return
        is_wanted = (spare >= 0).all() and not self._is_ruled_out(choice, 0 * choice)
        pressure = self._visit(choice, is_open) if is_wanted else is_open.astype(float)
        order = np.argsort(-pressure, kind="stable")[: np.count_nonzero(pressure)]
        self._taken[depth] += len(order)
        if self._screen is not None and len(order):
            settled = order[self._screened(self._screen, choice, order, is_open, most)]
            is_open[settled], order = False, order[~np.isin(order, settled)]
            self._nodes += len(settled)
        for j in order.tolist():
            is_open[j] = False
            for distance in range(1, int(abs(self._reach[j])) + 1):
                child = choice.copy()
                child[j] += choices.way[j] * distance
                yield child, is_open.copy(), depth + 1

    def _screened(
        self, screen: Screen, choice: Floats, order: Ints, is_open: Mask, room: Floats
    ) -> Mask:
        """The changes that no wanted choice below this node makes.

        Either it is the last for which there is room, or it leaves a follower without a reply.
        """
        rows, blocking, cutoff = self._choices.rows, self._blocking, self._search.cutoff
        steps = np.where(is_open[rows.columns], self._step, np.inf)
        least = np.minimum.reduceat(steps, rows.starts[:-1]) if rows.height else room
        is_budget = (rows.row_sums(is_open[rows.columns]) == is_open.sum()) & (least > 0)
        is_last = is_budget[rows.rows] & (steps + least[rows.rows] > room[rows.rows])
        is_last = marked(rows.columns[is_last], len(choice))
        only_tighten = blocking is not None and not blocking.may_help(self._reach * is_open).any()
        settled, last = np.zeros(len(order), dtype=bool), is_last[order]
        settled[last] = screen.clears(choice, self._choices.way, order[last], cutoff)
        for k in np.flatnonzero(~last).tolist() if only_tighten else ():
            child = choice.copy()
            child[order[k]] += self._choices.way[order[k]]
            settled[k] = screen.bound(child) == math.inf
        return settled

    def _is_ruled_out(self, choice: Floats, changes: Floats) -> bool:
        return self._cuts is not None and self._cuts.rules_out(choice, changes, self._search.cutoff)

    def _visit(self, choice: Floats, is_open: Mask) -> Floats:
        """Settle this choice, and say how much each open change may matter."""
        search, blocking = self._search, self._blocking
        if blocking and self._screen and search.cutoff <= self._screen.bound(choice) < math.inf:
            reply, changes = self._screen.point(choice), self._reach * is_open
            return blocking.pressure(reply, changes, search.cutoff, True, is_screened=True)
        point = blocking.refutation(choice, search.cutoff) if blocking else None
        is_optimal = point is None
        if (
            point is None
            and (point := self._responder.answered(choice, None, lambda: search.value)) is not None
        ):
            if (best := self._responder.best(point, search.cutoff)) is not None:
                search.accept(best)
            if blocking:
                blocking.remember(point)
        if point is None and blocking and self._responder.is_infeasible:
            return blocking.may_help(self._reach * is_open).astype(float)
        if point is None or blocking is None or not is_open.any():
            return is_open.astype(float)
        return blocking.pressure(point, self._reach * is_open, search.cutoff, is_optimal)
