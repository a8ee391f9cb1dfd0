"""Commodity pricing: a leader buys goods and resells them with a tax to groups of buyers."""

from pyomo_bilevel.pricing.formulations import market_model
from pyomo_bilevel.pricing.generators import set_a, set_b, set_c
from pyomo_bilevel.pricing.market import BuyerGroup, Market
from pyomo_bilevel.pricing.plan import Plan
from pyomo_bilevel.pricing.solve import solve_market

__all__ = [
    "BuyerGroup",
    "Market",
    "Plan",
    "market_model",
    "set_a",
    "set_b",
    "set_c",
    "solve_market",
]
