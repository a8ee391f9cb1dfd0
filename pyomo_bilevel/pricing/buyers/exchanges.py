"""Make a reply cheaper without a solver, by letting a buyer exchange up to two goods at a time."""

from __future__ import annotations

import functools

import numpy as np

from pyomo_bilevel.pricing.buyers.cheapest import Baskets, Buyers
from pyomo_bilevel.problem.sparse import Floats, Ints
from pyomo_bilevel.settings import tolerances

_CANDIDATES = 25
_MOST_IN_PAIRS = 16


@functools.cache
def _pairs(count: int) -> tuple[Ints, Ints]:
    """Places for none, one or two of `count` items; the place `count` stands for no item."""
    first, second = np.triu_indices(count + 1, 1)
    return np.append(first, count), np.append(second, count)


class Exchanges:
    def __init__(self, buyers: Buyers) -> None:
        market = buyers.market
        self._people, self._most = market.buyers, market.most_sold
        self._first = np.cumsum(self._most) - self._most
        self._charge = np.zeros(len(market.cost))
        self._charge[buyers.good] = buyers.reduced - buyers.cost
        self._columns = {id(g): np.vstack([g.A.T, 0 * g.b]) for g in market.groups}

    def improved(self, baskets: Baskets, prices: Floats, enough: float) -> tuple[Baskets, float]:
        """With its cost. It stops early at a cost of `enough`."""
        baskets, prices = baskets.copy(), np.append(prices, np.inf)
        demand = baskets.sum(axis=0)
        spent = np.append(0, np.cumsum(prices[:-1]))
        cost = float((spent[self._first + demand] - spent[self._first]).sum())
        waiting = set(range(len(baskets)))
        while waiting and cost > enough:
            last = np.where(demand > 0, prices[self._first + demand - 1], 0)
            buyer = max(waiting, key=lambda k: (last + self._charge)[baskets[k]].max(initial=0))
            coming = prices[np.where(demand < self._most, self._first + demand, -1)]
            saved = self._exchange(buyer, baskets[buyer], last, coming)
            if saved:
                cost, demand = cost - saved, baskets.sum(axis=0)
            else:
                waiting.remove(buyer)
        return baskets, cost

    def _exchange(self, buyer: int, basket: Baskets, last: Floats, coming: Floats) -> float:
        """Changes `basket` by the best exchange, and returns what that saves."""
        group, none = self._people[buyer], len(basket)
        columns, held = self._columns[id(group)], np.flatnonzero(basket)
        held = held[np.argsort(-(last + self._charge)[held], kind="stable")[:_MOST_IN_PAIRS]]
        appeal = np.where(basket, np.inf, coming + self._charge)
        wanted = np.argsort(appeal, kind="stable")[:_CANDIDATES]
        wanted = wanted[np.isfinite(appeal[wanted])]
        leaving, entering = (
            np.append(goods, none)[np.array(_pairs(len(goods)))] for goods in (held, wanted)
        )
        saving = np.append(last, 0)[leaving].sum(axis=0)[:, None] - np.append(coming, 0)[
            entering
        ].sum(axis=0)
        out, into = np.nonzero(saving > tolerances.OPTIMALITY)
        room = group.b - group.A @ basket + columns[leaving].sum(axis=0) + tolerances.NOISE
        needed = columns[entering].sum(axis=0)
        for row in range(len(group.b)):
            fits = needed[:, row][into] <= room[:, row][out]
            out, into = out[fits], into[fits]
        if not len(out):
            return 0.0
        best = saving[out, into].argmax()
        for goods, is_taken in ((leaving[:, out[best]], False), (entering[:, into[best]], True)):
            basket[goods[goods < none]] = is_taken
        return float(saving[out[best], into[best]])
