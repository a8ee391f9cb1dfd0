"""The best plan so far, which every method feeds."""

from __future__ import annotations

import numpy as np

from pyomo_bilevel.pricing.buyers.cheapest import Baskets
from pyomo_bilevel.pricing.buyers.replies import SAME, Replies
from pyomo_bilevel.problem.problem import Problem, Units
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.sparse import Floats, Ints, Matrix
from pyomo_bilevel.search.state import Search


def profit_problem(money_unit: float) -> Problem:
    """Its one column is the profit, so that a `Search` can hold the bounds and the log."""
    one, none = np.ones(1), np.empty(0)
    program = Program(-one, 0 * one, np.inf * one, one < 0, Matrix.of_rows([], 1), none, none)
    return Problem("market", program, (), ["profit"], [], Units(-money_unit))


class BestPlan:
    def __init__(self, search: Search, replies: Replies) -> None:
        self.search, self.replies, self.market = search, replies, replies.buyers.market
        none = np.zeros(len(self.market.cost))
        self.best = none.astype(np.intp), none, replies.baskets[0]
        """What is bought, the taxes, and the buyers' reply."""
        search.accept(np.zeros(1))
        self.cap_profit(replies.totals(replies.caps)[0])

    @property
    def to_beat(self) -> float:
        return -self.search.cutoff

    def offer(self, bought: Ints, tax: Floats, baskets: Baskets) -> None:
        """`baskets` is an optimal reply. Stock without a tax changes no price, so it is let go."""
        tax = np.where((bought > 0) & (tax > SAME / 10), np.minimum(tax, self.market.max_tax), 0.0)
        bought = np.where(tax > 0, bought, 0)
        profit = self.market.profit(bought, tax, baskets.sum(axis=0))
        if profit > -self.search.value:
            self.best = bought, tax, baskets
            self.search.accept(np.array([profit]))

    def cap_profit(self, most: float) -> None:
        """Note that no plan which is still wanted earns more."""
        self.search.raise_bound(-most)
