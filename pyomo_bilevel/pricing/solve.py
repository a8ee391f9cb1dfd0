"""`solve_market`: choose a method, narrow the market, search, and check the plan."""

from __future__ import annotations

import contextlib
import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_bilevel.backends.base import TimeUp
from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.errors import ModelError, OptionError, SubsolverError
from pyomo_bilevel.pricing import formulations
from pyomo_bilevel.pricing.best_plan import profit_problem
from pyomo_bilevel.pricing.buyers.cheapest import Buyers
from pyomo_bilevel.pricing.buyers.replies import SAME
from pyomo_bilevel.pricing.market import Market
from pyomo_bilevel.pricing.methods import MARKET_METHODS, WITH_KNOWN, Request, fits_big_m
from pyomo_bilevel.pricing.plan import Plan
from pyomo_bilevel.pricing.reductions.dominance import needed_goods
from pyomo_bilevel.pricing.reductions.scaling import scaled
from pyomo_bilevel.pricing.thesis.engines import Recipe
from pyomo_bilevel.pricing.thesis.known_solutions import (
    checked_known,
)
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.reporting.progress import ProgressTable
from pyomo_bilevel.reporting.result import Termination
from pyomo_bilevel.search.state import Search
from pyomo_bilevel.settings.options import Options, check_choice
from pyomo_bilevel.settings.tolerances import LARGEST_BIG_M
from pyomo_bilevel.solving import open_backend
from pyomo_bilevel.solving.pipeline import solve_by

_FIXED_ROWS, _MOVING_ROWS = ("unit", "marginal"), ("max_value", "dichotomic")
_FITTING = {
    "auto": (*_FIXED_ROWS, *_MOVING_ROWS),
    "cutting_plane": _FIXED_ROWS,
    **dict.fromkeys(
        ("non_symmetry_free", "symmetry_free", "n_ary", "improved_n_ary"), _MOVING_ROWS
    ),
    **dict.fromkeys(WITH_KNOWN, ("unit", *_MOVING_ROWS, "marginal")),
}
METHODS = tuple(_FITTING)
_OPTIONS = (
    "time_limit",
    "timelimit",
    "rel_gap",
    "abs_gap",
    "seed",
    "tee",
    "mip_solver",
    "mip_options",
)
_SECONDS_OF_GRACE = 1.0


def solve_market(
    market: Market,
    method: str = "auto",
    formulation: str = "auto",
    linearization: str = "auto",
    *,
    binarization: str = "log",
    known: Any = None,
    presolve: bool = True,
    **options: Any,
) -> Plan:
    """The leader's best plan. See docs/pricing.md; `options` are some of those of `bilevel_bc`."""
    started = time.perf_counter()
    if not isinstance(market, Market):
        raise ModelError(f"solve_market needs a Market, not a {type(market).__name__}")
    for name in options:
        check_choice("option", name, _OPTIONS)
    if presolve not in (True, False):
        raise OptionError(f"presolve must be True or False, not {presolve!r}")
    chosen = Options().updated(options)
    recipe = _recipe(market, method, formulation, linearization, binarization)
    if known is not None and method not in WITH_KNOWN:
        raise OptionError(
            f"method '{method}' makes no use of known=; choose from {', '.join(WITH_KNOWN)}"
        )
    known = checked_known(market, WITH_KNOWN.get(method, 1) if known is None else known)

    (whole, unit), goods = scaled(market), np.arange(len(market.cost))
    if presolve:
        given = np.any(known, axis=(0, 1)) if isinstance(known, list) and known else goods < 0
        goods = needed_goods(whole, given)
        known = [baskets[:, goods] for baskets in known] if isinstance(known, list) else known
    narrow, problem = whole.among(goods), profit_problem(unit)
    if recipe is not None and not fits_big_m(narrow):
        raise ModelError(
            f"a max_tax above {LARGEST_BIG_M * unit:g} is too large a big-M for these costs; "
            "lower it, or give no method, formulation, linearization or binarization"
        )
    table = (
        ProgressTable(f"market: {len(goods)} of {len(market.cost)} goods can matter")
        if chosen.tee
        else None
    )
    with open_backend(chosen) as backend:
        request, subsolver = (
            Request(narrow, method, recipe, known),
            Subsolver(backend, started + chosen.time_limit),
        )
        search = Search(problem, chosen, subsolver, started, table)
        search.grace = _SECONDS_OF_GRACE  # Without the reply to doing nothing there is no plan.
        result = solve_by([kind(request) for kind in MARKET_METHODS], search)
        bought, tax = np.zeros(len(market.cost), np.intp), np.zeros(len(market.cost))
        if request.best_plan is None:
            return Plan(market, bought, tax, np.zeros((0, len(tax)), dtype=bool), result)
        baskets = np.zeros((len(market.buyers), len(market.cost)), dtype=bool)
        bought[goods], tax[goods], baskets[:, goods] = request.best_plan.best
        tax = _tidied(tax * unit, unit, market.max_tax)
        limit = 0 if result.termination is Termination.INTERRUPTED else chosen.time_limit
        deadline = max(started + limit, time.perf_counter() + _SECONDS_OF_GRACE)
        # The search solved the buyers' problem for this plan before accepting it.
        with contextlib.suppress(TimeUp):
            _check(Plan(whole, bought, tax / unit, baskets, result), Subsolver(backend, deadline))
    demand = baskets.sum(axis=0)
    profit = market.profit(bought, tax, demand)
    result = replace(
        result,
        objective=profit,
        bound=profit if result.bound == result.objective else max(result.bound, profit),
        seconds=time.perf_counter() - started,
        follower_values={"buyers": float(market.cost @ demand + tax @ market.sold(bought, demand))},
    )
    if table is not None:
        table.close(result)
    return Plan(market, bought, tax, baskets, result)


def _recipe(
    market: Market, method: str, formulation: str, linearization: str, binarization: str
) -> Recipe | None:
    """None if the choice is left wholly to us."""
    check_choice("method", method, METHODS)
    if (method, formulation, linearization, binarization) == ("auto", "auto", "auto", "log"):
        return None
    fitting = _FITTING[method]
    usable = formulations.usable(market, fitting)
    if formulation == "auto":
        summed = [name for name in usable if name in formulations.WITH_SUMS]
        formulation = (summed if linearization == "summation" and summed else usable)[0]
    formulations.check(market, formulation, linearization, binarization, fitting)
    if formulation not in fitting:
        caveat = " (unit only where no supply exceeds 1)" * (len(usable) < len(fitting))
        raise OptionError(
            f"method '{method}' cannot solve '{formulation}'; use {' or '.join(fitting)}{caveat}"
        )
    if method == "auto" or method in WITH_KNOWN:
        method = "cutting_plane" if formulation in _FIXED_ROWS else "improved_n_ary"
    return Recipe(method, formulation, linearization, binarization)


def _tidied(tax: Floats, unit: float, most: Floats) -> Floats:
    """A tax that misses a round figure only by the solver's rounding is that figure."""
    near = np.minimum(tax.round(4 - round(math.log10(unit))), most)
    return np.where(np.abs(tax - near) <= SAME / 10 * unit, near, tax)


def _check(plan: Plan, subsolver: Subsolver) -> None:
    """By the definition, with a fresh solve on the whole market."""
    market, buyers = plan.market, Buyers(plan.market, subsolver)
    prices = buyers.prices(plan.bought, plan.tax)
    spending = float(prices @ buyers.units(plan.baskets))
    fault = market.why_infeasible(plan.baskets)
    if market.cost @ plan.bought > market.budget + SAME or (plan.bought > market.supply).any():
        fault = "it exceeds the budget or the supply"
    if not fault and buyers.cheapest(prices, spending - 3 * SAME - 1e-7 * spending) is not None:
        fault = "the buyers have a cheaper reply"
    if fault:
        raise SubsolverError(
            f"the best plan failed its final check: {fault}. Try another mip_solver"
        )
