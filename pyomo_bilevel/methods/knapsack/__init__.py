"""Combinatorial searches for knapsack interdiction; see `problem.structure.packing`."""

from __future__ import annotations

import math

from pyomo_bilevel.errors import ModelError
from pyomo_bilevel.heuristics.base import direct_problem, game_of
from pyomo_bilevel.methods.base import Method
from pyomo_bilevel.methods.knapsack.loose import solve_as_one_level, threshold
from pyomo_bilevel.methods.knapsack.targets import Targets, why_no_tables
from pyomo_bilevel.problem.structure.packing import Packing
from pyomo_bilevel.search.state import Choice, Search, Undecided
from pyomo_bilevel.search.subsearch import Subsearch
from pyomo_bilevel.settings.techniques import uses


class Knapsack(Method):
    name = "knapsack"
    lead_time = 10.0
    has_good_points = True

    def preferred(self, search: Search) -> Choice | None:
        if search.options.mip_solver is not None or not uses("knapsack"):
            return None
        if (game := game_of(search)) is None:
            return None
        if _is_loose(search, game):
            return Choice(self.name, "the leader can block so much that all other items fit")
        if len(game.budgets) <= 1 and not why_no_tables(game):
            return Choice(self.name, "both levels fill one knapsack, so tables give a tight bound")
        return None

    def check(self, search: Search) -> None:
        reduced, game = direct_problem(search), game_of(search)
        if reduced is None:
            return
        cause: str | None = "it is no zero-sum game of blocking and packing binary items"
        if game is not None:
            cause = None if _is_loose(search, game) else why_no_tables(game)
        if cause:
            raise ModelError(f"knapsack cannot solve this model: {cause}; use method='auto'")

    def run(self, search: Search) -> None:
        reduced, game = direct_problem(search), game_of(search)
        if reduced is None or game is None:
            return search.raise_bound(math.inf)
        own = Subsearch(search, reduced)
        if _is_loose(search, game):
            solve_as_one_level(own, game)
        if not own.closed:
            if cause := why_no_tables(game):
                raise Undecided(f"not all unblocked items fit, and {cause}")
            Targets(own, game).run()
        own.conclude()


def _is_loose(search: Search, game: Packing) -> bool:
    """Whether the leader's LP suggests it, and the tables are no better."""

    def find() -> bool:
        if len(game.budgets) <= 1 and not why_no_tables(game):
            return False
        blocks = search.subsolver.guess_linear(game.leaders_program(game.profits).relaxed())
        return blocks is not None and bool(game.profits @ (1 - blocks) < threshold(game))

    return search.once(_is_loose, find)
