"""The buyers' cheapest baskets at given prices, found without telling identical buyers apart.

Adding up a group's constraints gives a relaxation in the group's demand alone, with no symmetry and
few columns. If its optimum can be dealt out into baskets, it is optimal. Otherwise
`pricing.buyers.column_generation` is tried, and its gap closed by a program with a basket for each
buyer.

For any multipliers of the added-up rows, a reply costs at least a floor, plus the positive reduced
costs of the units that it takes, less the negative ones of those that it leaves. So a program need
hold only the units whose reduced cost is below the gap between a known reply and the floor.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_bilevel.backends.base import TimeUp
from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.errors import ModelError
from pyomo_bilevel.pricing.buyers import packing
from pyomo_bilevel.pricing.buyers.column_generation import Charges, Columns
from pyomo_bilevel.pricing.market import BuyerGroup, Market
from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.problem.program import Program, Row
from pyomo_bilevel.problem.reductions.scaling import lattice_factor, scale_problem
from pyomo_bilevel.problem.sparse import Floats, Ints, Mask
from pyomo_bilevel.reformulation.duality import row_prices
from pyomo_bilevel.settings import tolerances

Baskets = Mask
"""Whether each buyer takes each good."""

_FIRST_SPARES = 20
# Any multipliers give a valid floor. Limiting them keeps the dual bounded if there is no reply.
_LARGEST_RATE = 1e3


class _Request(NamedTuple):
    prices: Floats
    lower: Floats
    upper: Floats
    other_than: Sequence[Mask]
    floor: float = -math.inf
    reduced: Floats = np.empty(0)
    charges: Charges | None = None


class Buyers:
    """A unit is the k-th that the buyers take of a good. A good's later units never cost less."""

    def __init__(self, market: Market, subsolver: Subsolver) -> None:
        self.market, self.subsolver, most = market, subsolver, market.most_sold
        self.good = np.repeat(np.arange(len(most)), most)
        self.level = np.arange(len(self.good)) - (np.cumsum(most) - most)[self.good] + 1
        self.cost = market.cost[self.good]
        self._merged = [_taker(group, group.size) for group in market.groups]
        self._apart = [_taker(group, 1) for group in market.buyers]
        singles = [_taker(group, 1) for group in market.groups]
        self._columns = Columns(singles, [group.size for group in market.groups], self._optimum)
        self._dealt: dict[bytes, Baskets | None] = {}
        none = np.zeros(len(self.good))
        self.floor, self.reduced = self._reduced_costs(_Request(self.cost, none, none + 1, ()))
        """Without taxes."""

    def units(self, baskets: Baskets) -> Mask:
        return self.level <= baskets.sum(axis=0)[self.good]

    def prices(self, bought: Ints, tax: Floats) -> Floats:
        return self.cost + tax[self.good] * (self.level > (self.market.supply - bought)[self.good])

    def first_reply(self) -> Baskets:
        """The reply to a leader who does nothing."""
        found = self.cheapest(self.cost)
        if found is None:
            raise ModelError(self._why_unserved())
        return found

    def cheapest(
        self,
        prices: Floats,
        below: float = math.inf,
        taken: Mask | None = None,
        left: Mask | None = None,
        other_than: Sequence[Baskets] = (),
    ) -> Baskets | None:
        """None if no reply costs under `below`, and has the units `taken` but not those `left`."""
        lower, upper = np.zeros(len(prices)), np.ones(len(prices))
        for unit in () if taken is None else np.flatnonzero(taken):
            lower[unit - self.level[unit] + 1 : unit + 1] = 1
        for unit in () if left is None else np.flatnonzero(left):
            upper[(self.good == self.good[unit]) & (self.level >= self.level[unit])] = 0
        if (lower > upper).any():
            return None
        below -= tolerances.OPTIMALITY
        upper[(self.reduced > below - self.floor) & (lower == 0)] = 0
        self.subsolver.counts["follower_solves"] += 1
        request = _Request(prices, lower, upper, [self.units(baskets) for baskets in other_than])
        floor, reduced = self._reduced_costs(request, self.reduced + prices - self.cost)
        request = request._replace(floor=floor, reduced=reduced)
        demands, least = self._best(self._merged, request, floor, below)
        if demands is None:
            return None
        if (baskets := self._deal(demands)) is not None:
            return baskets
        return self._one_by_one(request, least, below)

    def _one_by_one(self, request: _Request, least: float, below: float) -> Baskets | None:
        """For a request whose added-up optimum, of cost `least`, cannot be dealt out."""
        extra = np.where(request.lower > 0, 0, request.reduced)
        units = np.flatnonzero((request.upper > 0) & (extra < below - request.floor))
        good, prices, lower = self.good[units], request.prices[units], request.lower[units]
        # The added-up program suggests a charge for each good that is scarce.
        goods, first, count = np.unique(good, return_index=True, return_counts=True)
        start, worth = np.zeros(len(self.market.cost)), (prices - request.reduced[units])[first]
        most = np.where(count < len(self._apart), np.inf, prices[first + count - 1])
        start[goods] = np.clip(worth, prices[first], most)
        charges, best = self._columns.charges(good, prices, lower, start, below), None
        if charges.floor >= below:
            return None
        if not request.other_than:
            best = self._columns.reply(good, prices, lower, below)
        if best is not None:
            below = float(request.prices @ self.units(best)) - tolerances.OPTIMALITY
        least = max(least, charges.floor)
        if factor := lattice_factor(np.append(prices[prices > 0], 1.0)):
            least = math.ceil((least - tolerances.OPTIMALITY) * factor) / factor
        # A unit whose price is above its charge adds the difference to the floor.
        hopeless = (request.prices - charges.by_good[self.good] >= below - charges.floor) & (
            request.lower == 0
        )
        request = request._replace(upper=request.upper * ~hopeless, charges=charges)
        demands, _ = self._best(self._apart, request, least, below)
        return best if demands is None else demands > 0

    def _reduced_costs(
        self, request: _Request, likely: Floats | None = None
    ) -> tuple[float, Floats]:
        """With `likely` reduced costs, the multipliers are fitted to the best units alone."""
        prices, lower, upper = request[:3]
        units, takers = np.flatnonzero(upper), self._merged
        if likely is not None:
            units = units[np.argsort(np.where(lower > 0, -np.inf, likely)[units], kind="stable")]
            units = units[: int((likely < 0).sum() + lower.sum()) + 2 * _FIRST_SPARES]
        program = packing.purchase(takers, self.good[units], prices[units], lower[units])
        ends = np.cumsum([len(taker.sides) for taker in takers])
        found = row_prices(program, self.subsolver, _LARGEST_RATE) if len(units) else None
        rates = np.split(np.zeros(ends[-1]) if found is None else found[: ends[-1]], ends[:-1])
        pairs = list(zip(rates, takers, strict=True))
        reduced = prices + np.min([rate @ taker.rows for rate, taker in pairs], axis=0)[self.good]
        terms = np.append(
            np.where(reduced > 0, lower, upper) * reduced, [-r @ t.sides for r, t in pairs]
        )
        return float(terms.sum() - tolerances.NOISE * np.abs(terms).sum()), reduced

    def _best(
        self, takers: list[packing.Taker], request: _Request, least: float, below: float
    ) -> tuple[Ints | None, float]:
        """The takers' amounts and their cost, from ever more units. Nothing costs under `least`."""
        floor, extra = request.floor, np.where(request.lower > 0, 0, np.maximum(request.reduced, 0))
        order = np.flatnonzero(request.upper)
        order = order[np.argsort(extra[order], kind="stable")]
        count = int((extra[order] <= least - floor + tolerances.OPTIMALITY).sum()) + _FIRST_SPARES
        best, value, tried = None, below, -1
        while least < below and tried < (useful := int((extra[order] < below - floor).sum())):
            tried = min(count, useful)
            if found := self._solve(takers, request, np.sort(order[:tried]), below):
                best, value = found
                below = value - tolerances.OPTIMALITY
            count *= 2 if best is None else 4
        return best, value

    def _solve(
        self, takers: list[packing.Taker], request: _Request, units: Ints, below: float
    ) -> tuple[Ints, float] | None:
        prices, good = request.prices[units], self.good[units]
        program = packing.purchase(takers, good, prices, request.lower[units])
        at = program.width - len(units) + np.arange(len(units))
        known = [mask[units] for mask in request.other_than if mask.sum() == mask[units].sum()]
        rows = [Row(at, np.where(mask, -1.0, 1.0), 1.0 - mask.sum()) for mask in known]
        if request.charges is not None:
            goods, (_, charge, cheapest) = np.unique(good), request.charges
            for k, least in enumerate(np.repeat(cheapest, [g.size for g in self.market.groups])):
                rows.append(Row(k * len(goods) + np.arange(len(goods)), charge[goods], least))
        point = self._optimum(program.with_rows(rows), below)
        if point is None:
            return None
        demands = np.zeros((len(takers), len(self.market.cost)), np.intp)
        if len(takers) == 1:
            np.add.at(demands[0], good, point.astype(np.intp))
        else:
            demands[:, np.unique(good)] = point[: program.width - len(units)].reshape(
                len(takers), -1
            )
        return demands, float(prices @ point[at])

    def _optimum(self, program: Program, below: float = math.inf) -> Floats | None:
        if not program.width:
            return np.empty(0) if below > 0 and program.admits(np.empty(0)) else None
        scaled = scale_problem(Problem("", program, (), (), ()))
        try:
            return self.subsolver.solve(scaled.program, below / scaled.units.scale).point
        except TimeUp:
            raise TimeUp from None

    def _deal(self, demands: Ints) -> Baskets | None:
        key, hands = demands.tobytes(), []
        if key not in self._dealt:
            for group, demand in zip(self.market.groups, demands, strict=True):
                goods, own = np.flatnonzero(demand), np.tile(demand > 0, (group.size, 1))
                if group.size > 1 and len(goods):
                    dealt = self._deal_to(_taker(group, 1).among(goods), group.size, demand[goods])
                    if dealt is None:
                        break
                    own[:, goods] = dealt
                hands.append(own)
            self._dealt[key] = np.vstack(hands) if len(hands) == len(demands) else None
        return self._dealt[key]

    def _deal_to(self, taker: packing.Taker, count: int, amounts: Ints) -> Mask | None:
        if (hands := packing.deal_by_swaps(taker, count, amounts)) is not None:
            return hands
        point = self._optimum(packing.deal(taker, count, amounts))
        return None if point is None else point.reshape(count, -1) > 0.5

    def _why_unserved(self) -> str:
        market = self.market
        for number, group in enumerate(market.groups):
            for size in dict.fromkeys((1, group.size)):
                alone = market.changed(groups=[BuyerGroup(group.A, group.b, size)])
                buyers = Buyers(alone, self.subsolver)
                if buyers.cheapest(buyers.cost) is None:
                    cause = "no basket of the goods in supply meets A y <= b"
                    if size > 1:
                        cause = f"the supply is too small for its {size} buyers"
                    return f"group {number} cannot be served: {cause}; relax its rows or add supply"
        return "the groups cannot all be served from this supply; add some, or relax their rows"


def _taker(group: BuyerGroup, count: int) -> packing.Taker:
    """Its rows are scaled to a largest entry of 1."""
    size = np.abs(group.A).max(axis=1, initial=0) + ~group.A.any(axis=1)
    return packing.Taker(group.A / size[:, None], count * group.b / size, count)
