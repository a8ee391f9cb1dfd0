"""Solve knapsack interdiction with one follower row, by asking for one target after another.

Targets rise from the lower bound, since a low one leaves few states. Where a search takes too long,
higher targets give points, and the next pass has a longer endgame and more time.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_bilevel.methods.knapsack.game import (
    MOST_BUDGET,
    Endgame,
    Items,
    Opening,
    TooManyStates,
)
from pyomo_bilevel.methods.knapsack.subset_sums import SubsetSums, are_proportional
from pyomo_bilevel.methods.knapsack.tree import Tree
from pyomo_bilevel.problem.knapsack import MOST_CELLS, best_items, suffix_optima
from pyomo_bilevel.problem.sparse import Floats, Ints, Mask, marked
from pyomo_bilevel.problem.structure.packing import Packing
from pyomo_bilevel.search.state import Undecided
from pyomo_bilevel.search.subsearch import Subsearch
from pyomo_bilevel.settings import tolerances
from pyomo_bilevel.settings.techniques import uses
from pyomo_bilevel.tasks import work

_MOST_PROFIT = 1e11
# For each pass: the endgame's room in largest weights, and the bytes of its tables.
_ENDGAMES = ((2, 4e6), (3, 1e8), (5, 2e8), (8, 4e8))
_FIRST_WORK, _WORK_PER_ITEM, _MORE_WORK = 0.04, 3e-4, 3.0
_MOST_FAILURES = 3
_SHARE_OF_SUMS = 2.0
_PRICES_TRIED = 60
_FEW_STATES, _FEW_ITEMS = 1000, 60


def why_no_tables(game: Packing) -> str | None:
    if len(game.capacities) != 1:
        return "the follower has several knapsacks"
    if any((part != part.round()).any() for part in (game.profits, game.weights)):
        return "the follower's profits and weights are no multiples of a common unit"
    if len(game.profits) * game.capacities[0] > MOST_CELLS or game.profits.sum() > _MOST_PROFIT:
        return "the follower's capacity or profits have too many digits"
    return None


class Targets:
    def __init__(self, search: Subsearch, game: Packing) -> None:
        order = np.argsort(game.weights[0] / game.profits, kind="stable")
        self._search, self._game = search, (game := game.in_order(order))
        capacity = int(game.capacities[0])
        weights = np.minimum(game.weights[0], capacity + 1).astype(np.intp)
        costs, budget = self._surrogate()
        optima = suffix_optima(game.profits, weights, capacity)
        self._items = Items(game.profits.astype(np.intp), weights, costs, capacity, budget, optima)
        self._least, self._played, self._is_cheap = 0, math.inf, False
        has_sums = uses("subset_sums") and are_proportional(self._items)
        self._sums = SubsetSums(self._items) if has_sums else None

    def _surrogate(self) -> tuple[Ints, int]:
        """One row in small whole numbers that the leader's rows imply."""
        game, prices = self._game, np.ones(len(self._game.budgets))
        if len(prices) > 1:
            prices = self._prices()
        costs, budget = prices @ game.costs, float(prices @ game.budgets) + tolerances.FEASIBILITY
        if budget > MOST_BUDGET or (costs != costs.round()).any():
            unit = budget / MOST_BUDGET
            costs, budget = np.floor(costs / unit), budget / unit + tolerances.FEASIBILITY
        costs = np.where(game.is_blockable, np.minimum(costs, int(budget) + 1), int(budget) + 1)
        return costs.astype(np.intp), int(budget)

    def _prices(self) -> Floats:
        game, subsolver = self._game, self._search.subsolver
        lp = game.leaders_program(game.profits).relaxed()
        duals = None if subsolver.guess_linear(lp) is None else subsolver.row_duals(lp)
        return 1 / np.maximum(game.budgets, 1) if duals is None else np.maximum(-duals, 0)

    @property
    def _most(self) -> int:
        """The highest target that is still of interest."""
        return math.ceil(min(self._game.profit(self._search.cutoff), self._played)) - 1

    def run(self) -> None:
        self._play(self._greedy())
        for blocked in self._sums.gapped_choices() if self._sums else ():
            if (self._game.costs @ blocked <= self._game.budgets).all():
                self._play(blocked)
                break
        items = self._items
        allowed = _FIRST_WORK + _WORK_PER_ITEM * len(items.profits)
        for count, size in _ENDGAMES[len(items.profits) > _FEW_ITEMS :]:
            self._try_sums(allowed)
            if self._least > self._most:
                break
            endgame = Endgame(items, math.ceil(count * items.weights.max()), self._most, size)
            opening = Opening(items, endgame, self._search.subsolver, self._most)
            self._raise_to(opening.bound if opening.exists else self._value_of(endgame))
            self._climb(endgame, opening, allowed)
            allowed *= _MORE_WORK
        while self._least <= self._most:
            self._climb(endgame, opening, allowed, is_last=True)
            allowed *= _MORE_WORK
            self._try_sums(allowed)
        self._search.raise_bound(math.inf)

    def _try_sums(self, allowed: float) -> None:
        with work.budget(_SHARE_OF_SUMS * allowed):
            while self._sums is not None and self._least <= self._most:
                # A lower target is far quicker to pass, and gives a bound meanwhile.
                target = self._most - (self._most - self._least) // 8
                if not self._sums.must_pass(target):
                    break
                self._raise_to(target + 1)

    def _greedy(self) -> Mask:
        """The best against the follower's LP, over some prices for its capacity."""
        items, game = self._items, self._game
        best, chosen = math.inf, np.zeros(len(items.profits), dtype=bool)
        for k in range(0, len(chosen), 1 + len(chosen) // _PRICES_TRIED):
            work.spend(1e-4)
            price = items.profits[k] / max(items.weights[k], 1)
            surplus = np.maximum(items.profits - price * items.weights, 0)
            order = np.argsort(-surplus / (items.costs + 0.5), kind="stable")
            order = order[items.costs[order] <= items.budget]
            fits = (game.budgets >= game.costs[:, order].cumsum(axis=1).T).all(axis=1)
            blocked = marked(order[fits], len(chosen))
            if (value := price * items.capacity + surplus[~blocked].sum()) < best:
                best, chosen = value, blocked
        return chosen

    def _value_of(self, endgame: Endgame) -> int:
        low, high, room = 0, self._most + 1, np.array([self._items.capacity])
        while low < high:
            middle = (low + high) // 2
            is_held = endgame.needed(0, room, np.array([middle]))[0] <= self._items.budget
            low, high = (low, middle) if is_held else (middle + 1, high)
        return low

    def _climb(
        self, endgame: Endgame, opening: Opening, allowed: float, is_last: bool = False
    ) -> None:
        target, step, failures = self._least, 1.0, 0
        while self._least <= self._most and failures < (_MOST_FAILURES if is_last else 1):
            target, most = min(target, self._most), self._most
            try:
                is_decided = self._decide(endgame, opening, target, allowed)
            except TooManyStates:
                if is_last and target == self._least:
                    raise Undecided("its tables would take too much memory") from None
                return
            if self._most < most:
                target, step = (
                    self._most - (self._most - self._least) // 4 * (not self._is_cheap),
                    1.0,
                )
            elif not is_decided and target == most:
                return
            else:
                failures += not is_decided
                if is_decided and self._is_cheap:
                    step = max(step, (self._most - self._least) / 3 + 1)
                target, step = target + int(step), step * (2 if is_decided else 3)

    def _decide(self, endgame: Endgame, opening: Opening, target: int, allowed: float) -> bool:
        game, search = self._game, self._search
        layers = opening.layers(target) if opening.exists else []
        states = sum(len(layer.if_taken) for layer in layers)
        self._is_cheap = states < _FEW_STATES and len(game.profits) <= _FEW_ITEMS
        tree = Tree(self._items, endgame, layers, target, game.costs.T.copy())
        try:
            with work.budget(allowed):
                if (blocked := tree.search(game.budgets)) is None:
                    self._raise_to(target + 1)
                else:
                    self._play(blocked)
                return True
        finally:
            search.counts["nodes"] += tree.nodes
        return False

    def _raise_to(self, profit: int) -> None:
        self._least = max(self._least, profit)
        self._search.raise_bound(self._game.value(self._least))

    def _play(self, blocked: Mask) -> None:
        items, game = self._items, self._game
        taken = best_items(game.profits * ~blocked, items.weights, items.capacity)
        self._search.counts["follower_solves"] += 1
        self._search.accept(game.point(blocked, taken))
        self._played = min(self._played, float(game.profits[taken].sum()))
