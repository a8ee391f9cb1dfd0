"""Column generation over baskets, which also has no symmetry between buyers.

Charge each good any amount m. A reply then costs at least the cheapest basket at those charges for
each buyer, less what the units earn by being charged more than their price. The best charges give
the Dantzig-Wolfe bound, and the baskets met on the way usually make up a reply that reaches it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_bilevel.pricing.buyers import packing
from pyomo_bilevel.problem.program import Program, Row
from pyomo_bilevel.problem.sparse import Floats, Ints, Mask, Matrix
from pyomo_bilevel.settings import tolerances

_ROUNDS = 40
_REACH = 1.0
_FEW_BUYERS = 3
_NEIGHBOURS = 30
Solve = Callable[[Program, float], Floats | None]
"""An optimal point below a cutoff."""


class Charges(NamedTuple):
    """No reply costs less than `floor`, and no basket of group g less than `cheapest[g]`."""

    floor: float
    by_good: Floats
    cheapest: list[float]


def _with_neighbours(taker: packing.Taker, held: Ints, others: Ints, charge: Floats) -> Mask:
    """A basket, and the cheapest of those that differ from it in one good."""
    use = taker.rows.T
    room = taker.sides - use[held].sum(axis=0) + tolerances.NOISE
    out, into = np.nonzero((use[others][None] - use[held][:, None] <= room).all(axis=2))
    best = np.argsort(charge[others[into]] - charge[held[out]], kind="stable")[:_NEIGHBOURS]
    baskets = np.tile(np.isin(np.arange(len(charge)), held), (len(best) + 1, 1))
    baskets[np.arange(len(best)), held[out[best]]] = False
    baskets[np.arange(len(best)), others[into[best]]] = True
    return baskets


class Columns:
    """Arrays by unit cover only the units that may be taken; `lower` marks those that must be."""

    def __init__(self, takers: Sequence[packing.Taker], sizes: Sequence[int], solve: Solve) -> None:
        self._takers, self._sizes, self._solve = takers, sizes, solve
        self._known = [np.empty((0, taker.rows.shape[1]), dtype=bool) for taker in takers]

    def charges(
        self, good: Ints, prices: Floats, lower: Floats, start: Floats, below: float
    ) -> Charges:
        """It stops early once the floor reaches `below`."""
        best = self._priced(good, prices, lower, start)
        for _ in range(_ROUNDS if sum(self._sizes) > _FEW_BUYERS else 0):
            if best.floor >= below:
                break
            hope, aim = self._dual(
                good, prices, lower, best.by_good - _REACH, best.by_good + _REACH
            )
            if hope - best.floor <= 1e-3 * (1 + abs(hope)) ** 0.5:
                break
            found = self._priced(good, prices, lower, aim)
            best = max(best, found, key=lambda charges: charges.floor)
        return best

    def reply(self, good: Ints, prices: Floats, lower: Floats, below: float) -> Mask | None:
        """The cheapest that the known baskets make up."""
        goods, pools = np.unique(good), self._usable(good)
        counts = [
            packing.Taker(np.ones((1, len(p))), np.array([n]), n)
            for p, n in zip(pools, self._sizes, strict=True)
        ]
        program = packing.side_by_side(counts)
        program = program.with_rows(
            [Row(*program.matrix.row(g), n) for g, n in enumerate(self._sizes)]
        )
        baskets = np.vstack(pools)
        takes = [np.flatnonzero(baskets[:, j]) for j in goods]
        point = self._solve(packing.with_units(program, takes, good, prices, lower), below)
        return (
            None
            if point is None
            else np.repeat(baskets, point[: len(baskets)].astype(np.intp), axis=0)
        )

    def _usable(self, good: Ints) -> list[Mask]:
        return [
            pool[pool[:, np.unique(good)].sum(axis=1) == pool.sum(axis=1)] for pool in self._known
        ]

    def _priced(self, good: Ints, prices: Floats, lower: Floats, charge: Floats) -> Charges:
        goods, cheapest = np.unique(good), []
        for number, taker in enumerate(self._takers):
            point = self._solve(
                packing.side_by_side([taker.among(goods)]).with_cost(charge[goods]), math.inf
            )
            least = math.inf if point is None else float(charge[goods] @ point)
            cheapest.append(least - tolerances.NOISE)
            if point is not None:
                found = _with_neighbours(taker, goods[point > 0.5], goods[point < 0.5], charge)
                self._known[number] = np.unique(np.vstack([self._known[number], found]), axis=0)
        earned = charge[good] - prices
        floor = (
            np.dot(self._sizes, cheapest) - np.where(lower > 0, earned, np.maximum(earned, 0)).sum()
        )
        return Charges(float(floor), charge, cheapest)

    def _dual(
        self, good: Ints, prices: Floats, lower: Floats, least: Floats, most: Floats
    ) -> tuple[float, Floats]:
        """The best floor and charges if the known baskets were all there are."""
        count, units, groups = len(least), len(good), len(self._sizes)
        rows = [
            Row(np.array([j, count + k]), np.array([1, -1]), upper=prices[k])
            for k, j in enumerate(good)
        ]
        for number, pool in enumerate(self._usable(good)):
            for basket in map(np.flatnonzero, pool):
                columns = np.append(basket, count + units + number)
                rows.append(Row(columns, np.append(np.ones(len(basket)), -1), 0))
        width = count + units + groups
        program = Program(
            np.concatenate([np.zeros(count), np.ones(units), np.negative(self._sizes)]),
            np.concatenate([least, np.where(lower > 0, -np.inf, 0), np.full(groups, -np.inf)]),
            np.append(most, np.full(units + groups, np.inf)),
            np.zeros(width, dtype=bool),
            Matrix.of_rows([], width),
            np.empty(0),
            np.empty(0),
        ).with_rows(rows)
        point = self._solve(program, math.inf)
        return (-math.inf, least) if point is None else (-program.value(point), point[:count])
