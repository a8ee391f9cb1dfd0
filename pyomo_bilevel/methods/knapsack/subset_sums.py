"""Prove that a follower can nearly fill its knapsack, whatever the leader blocks.

That decides games whose profits are proportional to the weights, where `game.py` is weak. A few
items usually have a *run* among their subset sums: as many consecutive numbers as the largest
weight. Other items then shift the run, without a gap, until it covers the capacity. So the leader
must spoil the runs in each of many disjoint groups of items, and the costs of that add up.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pyomo_bilevel.methods.knapsack.game import Items
from pyomo_bilevel.problem.sparse import Ints, Mask
from pyomo_bilevel.tasks import work

_FIRST_GROUP_SIZE, _GROWTH = 8, 1.2
# Of a group's share of the budget. Proving more than that takes long.
_ASKED = 1.1
_NODES_AT_ONCE = 200
_DIVISORS = range(2, 101)


def are_proportional(items: Items) -> bool:
    fits = items.weights <= items.capacity
    profits, weights = items.profits[fits], items.weights[fits]
    if not (fits.any() and weights.all() and profits.all()):
        return False
    return bool((profits * weights[0] == weights * profits[0]).all())


class SubsetSums:
    """For items that `are_proportional`."""

    def __init__(self, items: Items) -> None:
        self._items, self._fits = items, items.weights <= items.capacity
        order = np.argsort(-items.costs, kind="stable")
        order = order[self._fits[order]]
        self._weights, self._costs = items.weights[order], items.costs[order]
        self._profit, self._weight = int(items.profits[order[0]]), int(self._weights[0])
        self._run = int(self._weights.max())
        self._least_left = int(self._weights.sum()) - self._most_blocked()
        self._sizes: dict[int, float] = {}
        self._good_size: float = _FIRST_GROUP_SIZE

    def _most_blocked(self) -> int:
        """A Lagrangian bound on the weight, at the price of the first item that is too dear."""
        weights, costs, budget = self._weights, self._costs, self._items.budget
        weights, costs = weights[costs <= budget], costs[costs <= budget]
        order = np.argsort(costs / weights)
        if (place := np.searchsorted(costs[order].cumsum(), budget, "right")) == len(order):
            return int(weights.sum())
        weight, cost = weights[order[place]], costs[order[place]]
        surplus = np.maximum(weights * cost - weight * costs, 0).sum()
        return int((weight * budget + surplus) // cost)

    def gapped_choices(self) -> Iterator[Mask]:
        """Blocks that leave only multiples of a number, the widest gap to the capacity first."""
        items = self._items
        divisors = [number for number in _DIVISORS if items.capacity % number]
        for divisor in sorted(divisors, key=lambda number: -(items.capacity % number)):
            blocked = self._fits & (items.weights % divisor > 0)
            if items.costs[blocked].sum() <= items.budget:
                yield blocked

    def must_pass(self, profit: int) -> bool:
        """True if the follower surely gains more. A call that was cut short is resumed."""
        window = self._items.capacity - int(profit) * self._weight // self._profit
        count = len(self._weights)
        while window > 0 and (size := self._sizes.get(window, self._good_size)) < math.inf:
            groups = max(int(count / size), 1)
            if self._outlasts_budget(groups, window):
                self._good_size = size
                return True
            larger = max(size * _GROWTH, count / (groups - 0.5))
            self._sizes[window] = larger if groups > 1 else math.inf
        return False

    def _outlasts_budget(self, groups: int, window: int) -> bool:
        needed, rest = self._items.budget + 1, int(self._costs.sum())
        for first in range(groups):
            weights, costs = self._weights[first::groups], self._costs[first::groups]
            asked = math.ceil(_ASKED * needed * costs.sum() / max(rest, 1))
            needed -= self._cost_to_spoil(weights, costs, window, min(asked, needed))
            rest -= int(costs.sum())
        return needed <= 0

    def _cost_to_spoil(self, group: Ints, prices: Ints, window: int, least: int) -> int:
        """The least cost of leaving no useful run in the group, if that is below `least`.

        Bit s of `sums` is set if some kept items weigh at most s, and more than s - window.
        """
        weights, costs, capacity = group.tolist(), prices.tolist(), self._items.capacity
        of_use = (1 << capacity + self._run) - 1
        waiting, nodes = [(0, (1 << window) - 1, 0, 0)], 0
        effort = _NODES_AT_ONCE * (2e-6 + 3e-10 * min(capacity, int(group.sum())))
        while waiting:
            item, sums, kept, spent = waiting.pop()
            if spent >= least:
                continue
            if item == len(weights):
                least = spent
                continue
            if (nodes := nodes + 1) % _NODES_AT_ONCE == 1:
                work.spend(effort)
            waiting.append((item + 1, sums, kept, spent + costs[item]))
            sums, kept = (sums | sums << weights[item]) & of_use, kept + weights[item]
            if not self._reaches_capacity(sums, kept):
                waiting.append((item + 1, sums, kept, spent))
        return least

    def _reaches_capacity(self, sums: int, kept: int) -> bool:
        capacity, run = self._items.capacity, self._run
        if sums >> capacity & 1:
            return True
        # A lower run would need more weight than the leader may have left in the other items.
        starts = sums >> max(capacity - max(self._least_left - kept, 0) - run + 1, 0)
        length = 1
        while starts and length < run:
            step = min(length, run - length)
            starts, length = starts & starts >> step, length + step
        return starts > 0
