"""Seeded markets with the parameters of Steinborn-Busse's sets A, B and C.

The thesis gives no costs and no constraints for the buyers, so these are our own.
"""

from __future__ import annotations

import math
import numbers

import numpy as np

from pyomo_bilevel.pricing.market import BuyerGroup, Market
from pyomo_bilevel.settings.options import check_number

_CATEGORIES = 6
_MEAN_RATING = 75
_USUAL_COST = 20


def set_a(goods: int, max_supply: int = 1, seed: int = 0, *, squad: int = 5) -> Market:
    """Three buyers; a supply from 1 to `max_supply`. The thesis has 100 to 500 goods."""
    return _market(goods, (1, max_supply), 3, 25, 25, seed, squad)


def set_b(buyers: int, supply_factor: float = 1.0, seed: int = 0, *, squad: int = 5) -> Market:
    """200 goods, whose supply is a multiple of what the bits for the buyers' demand can hold."""
    check_number("buyers", buyers, numbers.Integral, 1, math.inf)
    check_number("supply_factor", supply_factor, numbers.Real, 0, math.inf)
    supply = max(math.floor((2 ** int(buyers).bit_length() - 1) * supply_factor), 1)
    return _market(200, (supply, supply), buyers, 25, 25, seed, squad)


def set_c(budget: float, max_tax: float, seed: int = 0, *, squad: int = 5) -> Market:
    """Set A with 200 goods and a supply of up to 8. The thesis has both limits from 10 to 75."""
    return _market(200, (1, 8), 3, budget, max_tax, seed, squad)


def _market(
    goods: int,
    supply: tuple[int, int],
    buyers: int,
    budget: float,
    max_tax: float,
    seed: int,
    squad: int,
) -> Market:
    for name, value in (("goods", goods), ("max_supply", supply[1]), ("squad", squad)):
        check_number(name, value, numbers.Integral, 1, math.inf)
    check_number("seed", seed, numbers.Integral, 0, math.inf)
    rng = np.random.default_rng(seed)
    rating, category = rng.integers(60, 91, goods), rng.integers(0, _CATEGORIES, goods)
    # The spread around the usual price makes bargains, and they are where the leader profits.
    cost = np.ceil(_USUAL_COST * 2 ** ((rating - _MEAN_RATING) / 15) * rng.lognormal(0, 0.4, goods))
    group = BuyerGroup.squad(
        squad, rating, _MEAN_RATING * squad, category.tolist(), math.ceil(squad / 3), buyers
    )
    return Market(cost, rng.integers(supply[0], supply[1] + 1, goods), budget, max_tax, [group])
