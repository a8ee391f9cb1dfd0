"""A market as an ordinary `Follower` model.

The leader buys `bought[j]` units and adds `tax[j]` to their cost. The buyers act as one follower.
With a demand q they take max(0, q - supply + bought) units from the leader, and the formulations
differ in how they say that (Steinborn-Busse 2022, chapter 3).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyomo.core as pyo

from pyomo_bilevel.errors import ModelError, OptionError
from pyomo_bilevel.modeling.follower import Follower
from pyomo_bilevel.pricing.market import Market
from pyomo_bilevel.reformulation.binarization import SCHEMES
from pyomo_bilevel.settings.options import check_choice

LINEARIZATIONS = ("auto", "direct", "summation")
WITH_SUMS = ("unit", "dichotomic")


def market_model(
    market: Market,
    formulation: str = "auto",
    linearization: str | None = None,
    binarization: str = "log",
) -> Any:
    """The model has `bought`, `tax`, `sold` and `profit`; `buyers` has `takes` and `spending`.

    Goods and buyers are indexed by number. With a `linearization`, `bilevel.mccormick` is applied.
    """
    formulation = "marginal" if formulation == "auto" else formulation
    check(market, formulation, linearization or "auto", binarization)
    if linearization is None and binarization != "log":
        raise OptionError("binarization takes effect only with a linearization; give one")
    model = leader_model(market)
    model.buyers = Follower()
    _FORMULATIONS[formulation](model, model.buyers, market)
    if linearization is not None:
        linearize(model, linearization, binarization)
    return model


def usable(market: Market, names: Iterable[str]) -> list[str]:
    return [name for name in names if name != "unit" or market.supply.max() <= 1]


def check(
    market: Market,
    formulation: str,
    linearization: str,
    binarization: str,
    fitting: Iterable[str] | None = None,
) -> None:
    """`fitting` are the formulations that the method can solve; no other is suggested."""
    check_choice("formulation", formulation, FORMULATIONS)
    others = usable(market, fitting or FORMULATIONS)
    if formulation == "unit" and market.supply.max() > 1:
        raise ModelError(
            f"the supply of '{market.names[market.supply.argmax()]}' is {market.supply.max()}, but "
            f"formulation 'unit' takes at most 1; use {' or '.join(map(repr, others))}"
        )
    check_choice("linearization", linearization, LINEARIZATIONS)
    check_choice("binarization", binarization, SCHEMES)
    if linearization == "summation" and formulation not in WITH_SUMS:
        summed = "".join(f", or formulation '{name}'" for name in others if name in WITH_SUMS)
        raise OptionError(
            f"formulation '{formulation}' has no sum of products with one tax; use "
            f"linearization='direct'{summed}"
        )


def linearize(model: Any, linearization: str, binarization: str) -> None:
    mccormick = pyo.TransformationFactory("bilevel.mccormick")
    mccormick.apply_to(model, form=linearization, scheme=binarization)


def leader_model(market: Market) -> Any:
    most, cost = market.most_bought.tolist(), market.cost.tolist()
    cap = np.where(market.most_bought > 0, market.max_tax, 0).tolist()
    m = pyo.ConcreteModel(name="market")
    m.goods = pyo.RangeSet(0, len(cost) - 1)
    m.bought = pyo.Var(m.goods, within=pyo.Integers, bounds=lambda _, j: (0, most[j]), initialize=0)
    m.tax = pyo.Var(m.goods, bounds=lambda _, j: (0, cap[j]), initialize=0)
    taxable = np.flatnonzero(market.most_bought).tolist()
    m.needs_stock = pyo.Constraint(taxable, rule=lambda _, j: m.tax[j] <= cap[j] * m.bought[j])
    m.outlay = pyo.Expression(expr=sum(cost[j] * m.bought[j] for j in taxable))
    if math.isfinite(market.budget) and any(cost[j] for j in taxable):
        m.budget = pyo.Constraint(expr=m.outlay <= market.budget)
    return m


def add_unit_taxes(m: Any, market: Market) -> None:
    """`unit_tax[j, k]` is the tax on the k-th unit that buyers take, which is 0 unless `holds`."""
    supply, most, last = (a.tolist() for a in (market.supply, market.most_bought, market.most_sold))
    m.units = pyo.Set(initialize=taxable_units(market), dimen=2)
    m.holds = pyo.Var(m.units, within=pyo.Binary, initialize=0)
    m.unit_tax = pyo.Var(m.units, bounds=lambda _, j, k: m.tax[j].bounds, initialize=0)
    m.unit_rows = pyo.ConstraintList()
    for j, k in m.units:
        holds, tax, cap = m.holds[j, k], m.unit_tax[j, k], m.tax[j].ub
        if (j, k + 1) in m.units:
            m.unit_rows.add(holds <= m.holds[j, k + 1])
            m.unit_rows.add(tax <= m.unit_tax[j, k + 1])
            m.unit_rows.add(tax >= m.tax[j] - cap * (m.holds[j, last[j]] - holds))
        else:
            # Stock that leaves the open market enough for every buyer is wasted.
            held = [m.holds[j, other] for other in range(supply[j] - most[j] + 1, k + 1)]
            m.unit_rows.add(m.bought[j] == sum(held) + (supply[j] - k) * holds)
            m.unit_rows.add(tax == m.tax[j])
        m.unit_rows.add(tax <= cap * holds)


def add_unit_counts(block: Any, demand: Any, market: Market) -> None:
    """`reaches[j, k]` is 1 if the buyers take k or more units of good j."""
    count = market.most_sold.tolist()
    units = [(j, k) for j in range(len(count)) for k in range(1, count[j] + 1)]
    block.reaches = reaches = pyo.Var(units, within=pyo.Binary)
    block.counting = pyo.ConstraintList()
    for j in np.flatnonzero(market.most_sold).tolist():
        block.counting.add(sum(reaches[j, k + 1] for k in range(count[j])) == demand[j])
        for k in range(1, count[j]):
            block.counting.add(reaches[j, k + 1] <= reaches[j, k])


def taxable_units(market: Market) -> list[tuple[int, int]]:
    """The buyers' k-th unit of good j, counted from 1, if the leader can afford to hold it."""
    first, last = (market.supply - market.most_bought + 1).tolist(), market.most_sold.tolist()
    return [(j, k) for j in range(len(first)) for k in range(first[j], last[j] + 1)]


def _baskets(
    m: Any, f: Any, market: Market, takes: Callable[[int, int], Any] | None = None
) -> None:
    f.people = pyo.RangeSet(0, len(market.buyers) - 1)
    if takes is None:
        f.takes = pyo.Var(f.people, m.goods, within=pyo.Binary)
    else:
        f.takes = pyo.Expression(f.people, m.goods, rule=lambda _, i, j: takes(i, j))
    f.demand = pyo.Expression(m.goods, rule=lambda _, j: sum(f.takes[i, j] for i in f.people))
    f.in_supply = pyo.Constraint(m.goods, rule=lambda _, j: f.demand[j] <= int(market.supply[j]))
    f.needs = pyo.ConstraintList()
    for i, group in enumerate(market.buyers):
        for row, side in zip(group.A.tolist(), group.b.tolist(), strict=True):
            if any(row) or side < 0:
                f.needs.add(sum(a * f.takes[i, j] for j, a in enumerate(row) if a or not j) <= side)


def _objectives(
    m: Any, market: Market, sold: Callable[[int], Any], paid: Callable[[int], Any]
) -> None:
    """`paid` is the tax that the buyers pay on a good."""
    f, cost = m.buyers, market.cost.tolist()
    m.sold = pyo.Expression(m.goods, rule=lambda _, j: sold(j))
    taxable = np.flatnonzero(market.most_bought).tolist()
    taxes = sum(paid(j) for j in taxable)
    f.spending = pyo.Objective(expr=sum(cost[j] * f.demand[j] for j in m.goods) + taxes)
    income = taxes + sum(cost[j] * m.sold[j] for j in taxable)
    m.profit = pyo.Objective(expr=income - m.outlay, sense=pyo.maximize)


def _unit(m: Any, f: Any, market: Market) -> None:
    """(3.3): whoever takes a good that the leader holds takes it from the leader."""
    _baskets(m, f, market)
    _objectives(m, market, lambda j: m.bought[j] * f.demand[j], lambda j: m.tax[j] * f.demand[j])


def _dichotomic(m: Any, f: Any, market: Market) -> None:
    """(3.5): each buyer says where each good comes from."""
    people, supply = range(len(market.buyers)), market.supply.tolist()
    f.from_leader = pyo.Var(people, m.goods, within=pyo.Binary)
    f.from_market = pyo.Var(people, m.goods, within=pyo.Binary)
    _baskets(m, f, market, lambda i, j: f.from_leader[i, j] + f.from_market[i, j])
    f.once = pyo.Constraint(people, m.goods, rule=lambda _, i, j: f.takes[i, j] <= 1)
    _objectives(m, market, lambda j: sum(f.from_leader[:, j]), lambda j: m.tax[j] * m.sold[j])
    f.leader_has = pyo.Constraint(m.goods, rule=lambda _, j: m.sold[j] <= m.bought[j])
    f.market_has = pyo.Constraint(
        m.goods, rule=lambda _, j: sum(f.from_market[:, j]) <= supply[j] - m.bought[j]
    )


def _max_value(m: Any, f: Any, market: Market) -> None:
    """(3.9): a binary says which side of the maximum counts."""
    _baskets(m, f, market)
    most = np.minimum(market.most_sold, market.most_bought).tolist()
    f.shortfall = pyo.Var(m.goods, within=pyo.Integers, bounds=lambda _, j: (0, most[j]))
    f.is_short = pyo.Var(m.goods, within=pyo.Binary)
    f.maximum = pyo.ConstraintList()
    for j, supply in enumerate(market.supply.tolist()):
        lack, short = f.demand[j] - supply + m.bought[j], f.is_short[j]
        # These three imply the rows (3.7).
        f.maximum.add(f.shortfall[j] >= lack)
        f.maximum.add(f.shortfall[j] <= supply * short)
        f.maximum.add(f.shortfall[j] <= lack + supply * (1 - short))
    _objectives(m, market, lambda j: f.shortfall[j], lambda j: m.tax[j] * f.shortfall[j])


def _marginal(m: Any, f: Any, market: Market) -> None:
    """Each unit has its own price, so the leader no longer changes what the buyers may take."""
    add_unit_taxes(m, market)
    _baskets(m, f, market)
    add_unit_counts(f, f.demand, market)
    count = market.most_sold.tolist()

    def total(by_unit: Any) -> Callable[[int], Any]:
        return lambda j: sum(
            by_unit[j, k] * f.reaches[j, k] for k in range(1, count[j] + 1) if (j, k) in m.units
        )

    _objectives(m, market, total(m.holds), total(m.unit_tax))


_FORMULATIONS = {
    "unit": _unit,
    "dichotomic": _dichotomic,
    "max_value": _max_value,
    "marginal": _marginal,
}
FORMULATIONS = ("auto", *_FORMULATIONS)
