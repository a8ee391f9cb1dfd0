"""Bound what the buyers spend by lining up substitute units behind each unit of a known reply.

Give a place in a basket a line of substitutes with costs c_0 <= c_1 <= ..., such that any of them
may fill it whatever fills the other places. The buyer can walk down the line to the first unit that
the leader does not hold, or stop at the l-th and pay its tax. So the place costs at most

    c_0 + sum_{m < l} (c_{m+1} - c_m) [units 0 to m are all held] + the tax on unit l,

and each bracket is at most the binary of any one of those units. These cuts need no big-M, which
is what makes the relaxation of the pricing problem strong.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_bilevel.pricing.buyers.cheapest import Baskets, Buyers
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.settings import tolerances


class Ceiling(NamedTuple):
    """The buyers spend at most constant + on_holds . holds + on_taxes . taxes, by unit."""

    constant: float
    on_holds: Floats
    on_taxes: Floats

    def at(self, holds: Floats, taxes: Floats) -> float:
        return float(self.constant + self.on_holds @ holds + self.on_taxes @ taxes)


class Substitutes:
    """`caps` is the most tax on each unit, which is 0 if the leader cannot hold it."""

    def __init__(self, buyers: Buyers, caps: Floats) -> None:
        market = buyers.market
        self._buyers, self._caps, self._people = buyers, caps.tolist(), market.buyers
        self._order = np.argsort(market.cost, kind="stable")
        self._columns = {id(g): g.A[:, self._order].T.copy() for g in market.groups}
        self._first = (np.cumsum(market.most_sold) - market.most_sold).tolist()

    def ceiling(self, baskets: Baskets, holds: Floats, taxes: Floats) -> Ceiling:
        """One that is low at these values. The places most under threat choose first."""
        market, order, people = self._buyers.market, self._order, self._people
        cost, used = market.cost.tolist(), baskets.sum(axis=0)
        who, goods = np.nonzero(baskets)
        units = np.array(self._first)[goods] + baskets.cumsum(axis=0)[who, goods] - 1
        slack = [
            g.b - g.A @ basket + tolerances.NOISE for g, basket in zip(people, baskets, strict=True)
        ]
        is_free, is_left = ~baskets[:, order], (used < market.most_sold)[order]
        on_holds, on_taxes = np.zeros((2, len(holds)))
        for place in np.argsort(-holds[units], kind="stable").tolist():
            buyer, good, unit = int(who[place]), int(goods[place]), int(units[place])
            if not self._caps[unit]:
                continue
            group = people[buyer]
            extra = self._columns[id(group)] - group.A[:, good]
            fitting = np.flatnonzero((extra <= slack[buyer]).all(axis=1) & is_free[buyer] & is_left)
            line, costs = [unit], [cost[good]]
            for substitute in order[fitting].tolist():
                if cost[substitute] >= cost[good] + self._caps[unit] or (
                    len(line) > 1 and not holds[line[-1]]
                ):
                    break
                line.append(self._first[substitute] + used[substitute])
                costs.append(max(cost[substitute], costs[-1]))
            length = self._add_line(line, costs, holds, taxes, on_holds, on_taxes)
            if length:
                lined = fitting[:length]
                used[order[lined]] += 1
                is_free[buyer, lined], is_left[lined] = (
                    False,
                    (used < market.most_sold)[order[lined]],
                )
                slack[buyer] = slack[buyer] - np.maximum(extra[lined].max(axis=0), 0)
        return Ceiling(float(market.cost @ baskets.sum(axis=0)), on_holds, on_taxes)

    def _add_line(
        self,
        line: list[int],
        costs: list[float],
        holds: Floats,
        taxes: Floats,
        on_holds: Floats,
        on_taxes: Floats,
    ) -> int:
        """Add the terms of the best place to stop, and return how many substitutes that uses."""
        least, steps, total = line[0], [], 0.0
        best = (taxes[least] + tolerances.FEASIBILITY, 0, -1)
        for level in range(1, len(line)):
            steps.append((least, costs[level] - costs[level - 1]))
            total += steps[-1][1] * holds[least]
            unit = line[level]
            least = unit if holds[unit] <= holds[least] else least
            # Past the last substitute, the buyer can still go back to the first unit.
            back = (costs[0] + self._caps[line[0]] - costs[level]) * holds[least]
            best = min(
                best,
                (total + taxes[unit], level, -1),
                (total + back + tolerances.NOISE, level, least),
            )
        _, length, charged = best
        for unit, step in steps[:length]:
            on_holds[unit] += step
        if charged < 0:
            on_taxes[line[length]] += 1
        else:
            on_holds[charged] += costs[0] + self._caps[line[0]] - costs[length]
        return length
