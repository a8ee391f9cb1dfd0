"""Find the goods that can never matter.

A substitute for a good costs no more, and uses no more of any buyer's constraint. A buyer can
always trade the good for an untaxed substitute, unless the substitutes are all in its own basket,
taken by the other buyers, or held by the leader. If there are too many for that, no buyer needs the
good, and a tax on it earns nothing.
"""

from __future__ import annotations

import numpy as np

from pyomo_bilevel.pricing.market import BuyerGroup, Market
from pyomo_bilevel.problem.sparse import Ints, Mask
from pyomo_bilevel.settings import tolerances

_MOST_COMPARISONS = 200_000_000


def needed_goods(market: Market, keep: Mask) -> Ints:
    """Those marked in `keep` are among them."""
    rows = np.vstack([group.A for group in market.groups])
    kept = keep | (market.supply > 0)
    if len(kept) ** 2 * len(rows) <= _MOST_COMPARISONS:
        earlier = np.zeros(len(kept), dtype=bool)
        for good in np.lexsort((rows.sum(axis=0), market.cost)).tolist():
            substitutes = np.flatnonzero(earlier & (rows <= rows[:, [good]]).all(axis=0))
            if kept[good] and not keep[good] and len(substitutes):
                kept[good] = not _always_has_substitute(market, good, substitutes)
            earlier[good] = kept[good]
    return np.flatnonzero(kept) if kept.any() else np.zeros(1, np.intp)


def _always_has_substitute(market: Market, good: int, substitutes: Ints) -> bool:
    held = market.affordable(substitutes)
    taken = [_most_of(group, substitutes) for group in market.groups]
    by_all = sum(group.size * count for group, count in zip(market.groups, taken, strict=True))
    supplies = np.sort(market.supply[substitutes])[::-1]
    for group, count in zip(market.groups, taken, strict=True):
        beside = min(count, max(_most_of(group, np.append(substitutes, good)) - 1, 0))
        if supplies[beside:].sum() <= held + by_all - count:
            return False
    return True


def _most_of(group: BuyerGroup, goods: Ints) -> int:
    """The most of these that one basket can hold, by the rows with no negative entry."""
    packing = (group.A >= 0).all(axis=1)
    loads = np.cumsum(np.sort(group.A[packing][:, goods], axis=1), axis=1)
    room = group.b[packing, None] + tolerances.FEASIBILITY * np.maximum(loads, 1)
    return int((loads <= room).all(axis=0).sum())
