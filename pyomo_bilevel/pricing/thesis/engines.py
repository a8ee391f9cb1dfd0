"""The methods that run on the general engines, with a formulation as their model."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo

from pyomo_bilevel.backends.base import TimeUp
from pyomo_bilevel.modeling.extraction import Extraction, extract
from pyomo_bilevel.pricing import formulations
from pyomo_bilevel.pricing.best_plan import BestPlan
from pyomo_bilevel.pricing.buyers.cheapest import Baskets
from pyomo_bilevel.pricing.thesis.unit_cuts import UnitColumns, UnitCuts
from pyomo_bilevel.problem.program import Row
from pyomo_bilevel.problem.sparse import Floats, Ints
from pyomo_bilevel.reporting.result import Result, Termination
from pyomo_bilevel.search.state import Undecided
from pyomo_bilevel.search.strategy import Strategy
from pyomo_bilevel.search.subsearch import Subsearch
from pyomo_bilevel.solving.pipeline import solve_problem
from pyomo_bilevel.tasks.caching import cached_property

# method: (the general engine, how it branches on a cut)
ENGINES = {
    "cutting_plane": ("branch_and_cut", "grouped"),
    "lined_cuts": ("branch_and_cut", "grouped"),
    "non_symmetry_free": ("value_function", "grouped"),
    "symmetry_free": ("value_function", "grouped"),
    "n_ary": ("branch_and_cut", "every"),
    "improved_n_ary": ("branch_and_cut", "reachable"),
}
_BY_UNITS = ("lined_cuts", "symmetry_free")


class Recipe(NamedTuple):
    method: str
    formulation: str
    linearization: str
    binarization: str


class Layout:
    """Where a model's variables are among the columns of its problem."""

    def __init__(self, model: Any) -> None:
        self.model, self.extraction = model, extract(model)
        self._place = {id(v): column for column, v in enumerate(self.extraction.variables)}

    def columns(self, variables: Any) -> Ints:
        """-1 for a variable that is in no row."""
        return np.array([self._place.get(id(v), -1) for v in variables.values()], np.intp)

    def values(self, variables: Any, point: Floats) -> Floats:
        return np.append(point, 0.0)[self.columns(variables)]

    def choice(self, point: Floats) -> tuple[Ints, Floats]:
        bought = self.values(self.model.bought, point).round().astype(np.intp)
        return bought, self.values(self.model.tax, point)

    @cached_property
    def takes(self) -> Ints:
        """By source, buyer and good."""
        f, shape = self.model.buyers, (len(self.model.buyers.people), len(self.model.goods))
        parts = (f.takes,) if f.takes.ctype is pyo.Var else (f.from_leader, f.from_market)
        return np.array([self.columns(part).reshape(shape) for part in parts])

    def baskets(self, point: Floats) -> Baskets:
        return np.append(point, 0.0)[self.takes].sum(axis=0) > 0.5

    def demand_rows(self, baskets: Baskets) -> list[Row]:
        """They hold the buyers' demand at that of these baskets."""
        demand = baskets.sum(axis=0)
        parts = [(self.takes[..., j], demand[j]) for j in np.flatnonzero(demand)]
        parts.append((self.takes[..., demand == 0], 0))
        return [Row(at.ravel(), np.ones(at.size), amount, amount) for at, amount in parts]


def run_model(
    best_plan: BestPlan,
    extraction: Extraction,
    method: str,
    prepare: Callable[[Subsearch], Strategy] | None = None,
) -> Result:
    """A solve within the search's limits. It ends as optimal or infeasible, or raises."""
    search, subsolver = best_plan.search, best_plan.search.subsolver
    options = replace(search.options, method=method, tee=False, time_limit=subsolver.seconds_left())
    # Amounts of money in the model are those of the search, not the user's.
    options = replace(options, abs_gap=options.abs_gap / abs(search.problem.units.scale))
    start = np.nan_to_num(extraction.current_point()) if prepare else None
    result = solve_problem(
        extraction.problem, options, subsolver.backend, time.perf_counter(), start, prepare=prepare
    )
    search.counts.update(result.counts)
    if result.termination is Termination.INTERRUPTED:
        raise KeyboardInterrupt
    if result.termination is Termination.TIME_LIMIT:
        raise TimeUp
    if result.termination not in (Termination.OPTIMAL, Termination.INFEASIBLE):
        raise Undecided(result.message)
    return result


def search_model(
    best_plan: BestPlan,
    recipe: Recipe,
    first: Sequence[Baskets] = (),
    restrict: Callable[[Any], None] | None = None,
) -> None:
    """The root branches on the replies `first`. `restrict` may rule out unwanted plans."""
    layout = Layout(_model(best_plan, recipe, restrict))
    model, (engine, branching) = layout.model, ENGINES[recipe.method]
    if best_plan.search.options.mip_solver is not None and branching == "grouped" and not first:
        engine = "value_function"

    def prepare(own: Subsearch) -> Strategy:
        search, reduction = own.root, own.reduced

        def pass_on() -> None:
            if (point := search.incumbent) is not None:
                best_plan.offer(*layout.choice(point), layout.baskets(point))
            best_plan.cap_profit(search.problem.units.report(search.bound))

        search.listeners.append(pass_on)
        pass_on()
        split = [[*map(reduction.row, layout.demand_rows(baskets))] for baskets in first]
        if recipe.method not in _BY_UNITS:
            bought = np.flatnonzero(np.isin(reduction.kept, layout.columns(model.bought)))
            return Strategy(
                branching, split, bought.tolist() if recipe.formulation == "unit" else ()
            )
        holds, taxes, (spent,) = map(layout.columns, (model.holds, model.unit_tax, model.spent))
        family = functools.partial(
            UnitCuts,
            reduction=reduction,
            columns=UnitColumns(holds, taxes, spent, layout.baskets),
            replies=best_plan.replies,
            lined=recipe.method == "lined_cuts",
        )
        return Strategy(branching, split, family=family)

    result = run_model(best_plan, layout.extraction, engine, prepare)
    if result.point is not None:
        best_plan.offer(*layout.choice(result.point), layout.baskets(result.point))
    best_plan.cap_profit(-math.inf if result.bound == result.objective else result.bound)


def _model(best_plan: BestPlan, recipe: Recipe, restrict: Callable[[Any], None] | None) -> Any:
    """It holds the best plan so far, as a start."""
    market, (bought, tax, _) = best_plan.market, best_plan.best
    model = formulations.market_model(market, recipe.formulation)
    if recipe.method in _BY_UNITS:
        if recipe.formulation != "marginal":
            formulations.add_unit_taxes(model, market)
        model.spent = pyo.Var()
        model.accounts = pyo.Constraint(expr=model.spent == model.buyers.spending.expr)
    for j in np.flatnonzero(bought).tolist():
        model.bought[j], model.tax[j] = int(bought[j]), float(tax[j])
    for j, k in getattr(model, "units", ()):
        model.unit_tax[j, k] = float(tax[j] * (k > market.supply[j] - bought[j]))
    if recipe.method != "lined_cuts":
        formulations.linearize(model, recipe.linearization, recipe.binarization)
    # Last, or it would narrow the envelopes, which the solver then cannot take for products.
    if restrict is not None:
        restrict(model)
    return model
