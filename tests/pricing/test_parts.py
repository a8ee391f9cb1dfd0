"""The oracle, the ceilings and the dropping of goods, each against brute force."""

import itertools

import numpy as np
import pytest

from pyomo_bilevel.backends.highs import Highs
from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.pricing import set_a, solve_market
from pyomo_bilevel.pricing.buyers.cheapest import Buyers
from pyomo_bilevel.pricing.buyers.replies import Replies
from pyomo_bilevel.pricing.reductions.dominance import needed_goods
from pyomo_bilevel.pricing.stock_search.ceiling import most_spending
from tests.pricing import judge
from tests.pricing.test_methods import assert_agrees, market_of
from tests.support import seeds


def squads(seed, goods=8):
    """Exact counts and tight ratings, so that a group's total cannot always be dealt out."""
    rng = np.random.default_rng(seed)
    while True:
        rating, ones = rng.integers(1, 9, goods), np.ones(goods)
        groups = [(np.array([ones, -ones, -rating]), [2, -2, -9], 2 + seed % 2)]
        data = rating + rng.integers(0, 4, goods), rng.integers(1, 4, goods), 12, 6, groups
        if len(options := judge.demands(data[1], groups)):
            return data, options


def choices(data, rng):
    cost, supply, budget, max_tax, _ = data
    for _ in range(25):
        bought = rng.integers(0, supply + 1) * (rng.random(len(cost)) < 0.3)
        if bought @ cost <= budget:
            yield bought, np.minimum(rng.uniform(0, 2 * max_tax, len(cost)), max_tax)


def test_the_oracle_and_the_ceilings(monkeypatch):
    monkeypatch.setattr("pyomo_bilevel.pricing.buyers.cheapest._FIRST_SPARES", 1)
    undealt = lined = 0
    for seed in seeds(5):
        monkeypatch.setattr("pyomo_bilevel.pricing.buyers.column_generation._FEW_BUYERS", seed % 4)
        (data, options), rng = squads(seed), np.random.default_rng(seed)
        market, subsolver = market_of(data), Subsolver(Highs(0, {}))
        buyers = Buyers(market, subsolver)
        replies, seen, ceilings = Replies(buyers, buyers.first_reply()), [], []
        for bought, tax in choices(data, rng):
            least = (options @ data[0] + np.maximum(options - data[1] + bought, 0) @ tax).min()
            prices = buyers.prices(bought, tax)
            reply = buyers.cheapest(prices)
            assert not market.why_infeasible(reply)
            assert prices @ buyers.units(reply) == pytest.approx(least)
            assert buyers.cheapest(prices, least) is None
            assert not replies.by_exchanges(prices - buyers.cost, least - 1e-3)
            holds = rng.random(len(prices)) * (rng.random(len(prices)) < 0.5) * (replies.caps > 0)
            ceilings += replies.ceilings(holds, holds * replies.caps, np.inf, lined=2)
            seen.append((1.0 * (prices > buyers.cost), prices - buyers.cost, least))
        for ceiling, (holds, taxes, least) in itertools.product(ceilings, seen):
            assert ceiling.at(holds, taxes) >= least - 1e-7
        assert not any(map(market.why_infeasible, replies.baskets))
        assert most_spending(replies, subsolver) >= max(least for *_, least in seen)
        undealt += sum(hands is None for hands in buyers._dealt.values())
        lined += sum(ceiling.on_holds.any() for ceiling in ceilings)
    assert undealt and lined


def test_dropped_goods_do_not_change_the_profit():
    dropped = 0
    for seed in seeds(8):
        rng, ones = np.random.default_rng(seed), np.ones(8)
        groups = [(np.array([ones, -ones, -rng.integers(1, 4, 8)]), [1, -1, -2], 1 + seed % 2)]
        data = rng.integers(2, 9, 8), rng.integers(1, 2 + seed % 3 // 2, 8), 6, 9, groups
        assert_agrees(data, judge.best_profit(*data))
        dropped += 8 - len(needed_goods(market_of(data), np.zeros(8, bool)))
    assert dropped >= 8


def test_a_time_limit_leaves_a_checked_plan_and_a_bound():
    plan = solve_market(set_a(60, seed=1), time_limit=0)
    assert (plan.status, plan.profit) == ("feasible", 0)
    assert plan.bound >= solve_market(set_a(60, seed=1)).profit > 0
