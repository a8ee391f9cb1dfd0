"""Block the items that are worth most to the LP relaxation of a knapsack follower.

At prices v >= 0 for its capacities, the follower gets at most v . capacities plus the surplus
max(profit - v . weights, 0) of each unblocked item. This alternates between the blocks that remove
most surplus, and the prices of the follower's LP at those blocks (Caprara, Carvalho, Lodi and
Woeginger 2016 solve for both at once).
"""

from __future__ import annotations

import numpy as np

from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.heuristics.base import Heuristic, Trials, game_of
from pyomo_bilevel.heuristics.simple_choices import some_point
from pyomo_bilevel.problem.sparse import Floats, Mask
from pyomo_bilevel.problem.structure.packing import Packing
from pyomo_bilevel.search.state import Boost, Search

_STARTS, _MOST_STEPS = 12, 15
_WORK_PER_CHOICE = 0.1
_FIRST_BOOST = 4.0


class RelaxedFollower(Heuristic):
    name = "relaxed_follower"
    share = 0.1
    waits_for_choice = True

    def applies(self, search: Search) -> bool:
        is_needed = not search.has_good_points and search.options.mip_solver is None
        return super().applies(search) and is_needed and game_of(search) is not None

    def run(self, search: Search) -> None:
        game, trials, subsolver = game_of(search), Trials.of(search), search.subsolver
        assert game is not None
        search.boosts[self.name] = Boost(_FIRST_BOOST)
        top = _prices(game, np.zeros(len(game.profits), dtype=bool), subsolver)
        ends = {}
        for share in np.linspace(0, 1, _STARTS):
            value, prices = _descend(game, share * top, subsolver)
            ends[round(value, 6)] = prices
        for _, prices in sorted(ends.items(), key=lambda end: end[0]):
            if (blocked := _whole_blocks(game, prices, subsolver)) is not None:
                choice = game.point(blocked, np.zeros_like(blocked))[trials.choices.columns]
                if trials.is_new(choice):
                    trials.run(choice, trials.search.value)
            search.boosts.pop(self.name, None)


def _surplus(game: Packing, prices: Floats) -> Floats:
    return np.maximum(game.profits - prices @ game.weights, 0)


def _prices(game: Packing, blocked: Mask | Floats, subsolver: Subsolver) -> Floats:
    lp = game.followers_program().relaxed()
    lp = lp.with_bounds(np.arange(lp.width), 0.0, 1.0 - blocked)
    duals = None if subsolver.guess_linear(lp) is None else subsolver.row_duals(lp)
    return np.zeros(lp.height) if duals is None else np.maximum(-duals, 0)


def _descend(game: Packing, prices: Floats, subsolver: Subsolver) -> tuple[float, Floats]:
    """With fractional blocks."""
    best = np.inf
    for _ in range(_MOST_STEPS):
        blocked = subsolver.guess_linear(game.leaders_program(_surplus(game, prices)).relaxed())
        if blocked is None:
            break
        prices = _prices(game, np.clip(blocked, 0, 1), subsolver)
        value = float(prices @ game.capacities + _surplus(game, prices) @ (1 - blocked))
        if value >= best * (1 - 1e-6):
            break
        best = value
    return best, prices


def _whole_blocks(game: Packing, prices: Floats, subsolver: Subsolver) -> Mask | None:
    # What is left of the budgets goes to the items that come next.
    worth = _surplus(game, prices) + 1e-2 * game.profits
    found = some_point(game.leaders_program(worth), subsolver, _WORK_PER_CHOICE)
    return None if found is None else found > 0.5
