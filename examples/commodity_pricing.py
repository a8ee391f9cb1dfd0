"""A trader buys up player cards, and resells them with a tax to two buyers who each need a pair."""

import pandas as pd

from pyomo_bilevel.pricing import BuyerGroup, Market, solve_market

cards = pd.DataFrame(
    {"cost": [2, 3, 5, 8, 9], "supply": [2, 1, 2, 1, 2], "rating": [70, 82, 75, 85, 80]},
    index=["keeper", "striker", "back", "captain", "winger"],
)
buyers = BuyerGroup.squad(2, cards.rating, min_rating=150, size=2)
plan = solve_market(Market.from_dataframe(cards, budget=7, max_tax=20, groups=[buyers]))
print(plan.table)
print(f"{plan.status}, profit = {plan.profit:g}")
