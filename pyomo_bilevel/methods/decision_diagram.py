"""Solve the followers once for each state of `problem.structure.states`, best bound first.

A follower does at least as well as with any known reply that fits a state. So where the leader
loses what that follower gains, one reply raises the bound of many states.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_bilevel.errors import ModelError, listing
from pyomo_bilevel.heuristics.base import direct_problem, responder_of
from pyomo_bilevel.methods.applicability import check_spread
from pyomo_bilevel.methods.base import Method
from pyomo_bilevel.problem.sparse import Ints, marked
from pyomo_bilevel.problem.structure.states import States, TooWide, decided_columns
from pyomo_bilevel.problem.structure.zero_sum import rate_of
from pyomo_bilevel.search.state import Boost, Search, Undecided
from pyomo_bilevel.search.subsearch import Subsearch
from pyomo_bilevel.settings.techniques import uses
from pyomo_bilevel.settings.tolerances import NOISE
from pyomo_bilevel.tasks import work

_MOST_COLUMNS_UNASKED = 500
_BOOST, _WORK_WITH_BOOST = 0.7, 2.0


class DecisionDiagram(Method):
    name = "decision_diagram"
    share = 0.15
    has_long_solves = False

    def head_start(self, search: Search) -> float:
        return 2 * search.lead_time

    def check(self, search: Search) -> None:
        if (reduced := direct_problem(search)) is None:
            return
        problem, program = reduced.problem, reduced.problem.program
        decided = marked(decided_columns(problem), program.width)
        if program.products or program.sos1:
            cause: str | None = "it takes no products or SOS1 sets"
        elif len(others := problem.linking[~decided[problem.linking]]):
            names = listing(problem.names_of(others), 3)
            cause = f"it needs {names} to be integers of a small range, with whole coefficients"
        else:
            cause = responder_of(search, problem).why_inexact
        if cause:
            raise ModelError(f"{self.name} cannot solve this model: {cause}; use method='auto'")
        check_spread(problem, problem.followers)
        if search.options.method == "auto":
            is_plain = problem.followers and not any(map(problem.is_ill_scaled, problem.followers))
            if not (is_plain and decided.sum() <= _MOST_COLUMNS_UNASKED and uses(self.name)):
                raise ModelError("it would be no help")

    def run(self, search: Search) -> None:
        if (reduced := direct_problem(search)) is None:
            return search.raise_bound(math.inf)
        # The diagram soon fails if it is going to.
        search.boosts[self.name] = Boost(_BOOST)
        try:
            states = States(reduced.problem)
        except TooWide:
            raise Undecided("the leader's choices lead to too many states") from None
        search.boosts[self.name] = Boost(_BOOST, work.done_so_far() + _WORK_WITH_BOOST)
        own = Subsearch(search, reduced)
        _visit(own, states)
        own.raise_bound(math.inf)
        own.conclude()


def _visit(search: Subsearch, states: States) -> None:
    problem, program = search.problem, search.problem.program
    responder = responder_of(search.root, problem)
    responder.be_conclusive()

    def least_cost(columns: Ints) -> float:
        columns = columns[program.cost[columns] != 0]
        return search.subsolver.least(program, columns, program.cost[columns])

    opposed = [k for k, f in enumerate(problem.followers) if (rate_of(problem, f) or 0) > 0]
    parts = [problem.followers[k].columns for k in opposed]
    others = ~marked(np.concatenate([states.columns, *parts]), program.width)
    if (rest := least_cost(np.flatnonzero(others))) == math.inf:
        return
    floors = np.zeros((len(states.costs), len(parts))) + [least_cost(part) for part in parts]
    waiting, visits, started = np.arange(len(states.costs)), 0, work.done_so_far()
    while True:
        work.spend(1e-4 + 4e-9 * len(waiting) * (10 + states.rest.height))
        bounds = states.costs[waiting] + rest + floors[waiting].sum(axis=1)
        waiting, bounds = (array[bounds < search.cutoff] for array in (waiting, bounds))
        if not len(waiting) or search.closed:
            return
        search.raise_bound(float(bounds.min()))
        if visits:
            search.root.foresee((work.done_so_far() - started) / visits * len(waiting))
        state, waiting = int(waiting[bounds.argmin()]), np.delete(waiting, bounds.argmin())
        choice, visits = states.choice(state), visits + 1
        answered = responder.answered(choice[problem.linking], choice, lambda: search.value)
        if answered is None:
            continue
        if (best := responder.best(answered, search.cutoff)) is not None:
            search.accept(best)
        use = states.rest @ answered
        for place, (k, part) in enumerate(zip(opposed, parts, strict=True)):
            rows = np.flatnonzero(states.owners == k)
            fits = waiting[(states.rooms[np.ix_(waiting, rows)] >= use[rows] - NOISE).all(axis=1)]
            floor = float(program.cost[part] @ answered[part])
            floors[fits, place] = np.maximum(floors[fits, place], floor)
