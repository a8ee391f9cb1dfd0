"""Bring a market to the scale that the tolerances are made for."""

from __future__ import annotations

import math

import numpy as np

from pyomo_bilevel.errors import ModelError
from pyomo_bilevel.pricing.market import BuyerGroup, Market
from pyomo_bilevel.settings import tolerances

_USUAL_AMOUNT = 16
_LEAST_AMOUNT = 0.01
_DEAREST_AMOUNT = 1e5
_WIDEST_SPREAD = 1e9


def scaled(market: Market) -> tuple[Market, float]:
    """The market in a new unit of money, and that unit. All factors are powers of two."""
    if (most := market.most_bought).max() > tolerances.LARGEST_BIG_M:
        raise ModelError(
            f"the leader could buy {most.max():,} of '{market.names[most.argmax()]}', but the "
            f"limit is {tolerances.LARGEST_BIG_M:,.0f}; lower its supply, or set its max_tax to 0"
        )
    unit = _money_unit(market)
    in_units = market.changed(
        cost=market.cost * (market.supply > 0) / unit,
        budget=market.budget / unit,
        max_tax=market.max_tax / unit,
        groups=[_with_sizeable_rows(group) for group in market.groups],
    )
    return in_units, unit


def _money_unit(market: Market) -> float:
    """Set by the small amounts, since dear goods may be many and yet never be taken."""
    for_sale, for_leader = market.supply > 0, market.most_bought > 0
    kinds = (market.cost[for_sale], market.cost[for_leader], market.max_tax[for_leader])
    amounts = [kind[kind > 0] for kind in kinds if kind.any()]
    if not amounts:
        return 1.0
    least, dearest = min(kind.min() for kind in amounts), (market.cost * for_sale).argmax()
    if market.cost[dearest] > _WIDEST_SPREAD * least:
        raise ModelError(
            f"'{market.names[dearest]}' costs over {_WIDEST_SPREAD:g} times the least cost or "
            f"max_tax, {least:g}; leave out such goods, or round tiny amounts to 0"
        )
    usual = min(float(np.median(kind)) for kind in amounts)
    # The least amount falls below 1 only to keep the dearest in range.
    largest = min(max(least, market.cost[dearest] / _DEAREST_AMOUNT), least / _LEAST_AMOUNT)
    return 2.0 ** round(math.log2(min(usual / _USUAL_AMOUNT, largest)))


def _with_sizeable_rows(group: BuyerGroup) -> BuyerGroup:
    size = np.abs(group.A)
    least = size.min(axis=1, where=size > 0, initial=1)
    unit = np.maximum(least, size.max(axis=1, initial=0) / tolerances.LARGEST_LATTICE)
    factor = np.exp2(-np.floor(np.log2(np.minimum(unit, 1))))
    return BuyerGroup(group.A * factor[:, None], group.b * factor, group.size)
