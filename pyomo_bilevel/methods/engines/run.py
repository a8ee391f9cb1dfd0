"""Run an engine on a reduced problem, to the end."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace

from pyomo_bilevel.backends.base import Effort
from pyomo_bilevel.cuts.separation import Separator
from pyomo_bilevel.methods.engines.subproblems import search_subproblems
from pyomo_bilevel.methods.engines.value_function import iterate
from pyomo_bilevel.problem.reductions.reduced import Reduced
from pyomo_bilevel.reformulation.preparation import check_products
from pyomo_bilevel.search import diagnosis
from pyomo_bilevel.search.state import Search, Unbounded
from pyomo_bilevel.search.subsearch import Subsearch
from pyomo_bilevel.settings.options import UNARY_METHODS


def solve_reduced(
    root: Search, reduced: Reduced | None, method: str, effort: Effort = Effort.FULL
) -> None:
    """Any `method` but those of the tree gets the iterative engine."""
    if reduced is None:
        root.raise_bound(math.inf)
        return
    problem = reduced.problem
    check_products(problem, root.subsolver)
    diagnosis.check_priced_columns(problem, root.subsolver)
    search = Subsearch(root, reduced)
    if is_settled_by_rays(search, lambda aimless: explore(aimless, method)):
        return
    if root.prepare is not None:
        search.strategy = root.prepare(search)
    with search.divided(functools.partial(explore, method=method, effort=effort)):
        explore(search, method, effort)
    search.conclude()


def is_settled_by_rays(search: Subsearch, explore: Callable[[Subsearch], None]) -> bool:
    """Whether a ray at either level decides the problem. `explore` is to find any point."""
    root, problem = search.root, search.problem
    if cause := diagnosis.hopeless_follower(problem, search.subsolver):
        root.why_infeasible = cause
    elif diagnosis.has_improving_ray(problem, search.subsolver):
        aimless = problem.with_program(problem.program.with_cost(0 * problem.program.cost))
        apart = Search(
            aimless, replace(search.options, follower_gap=0.0), search.subsolver, root.started
        )
        explore(Subsearch(apart, Reduced.extending(aimless, aimless)))
        if apart.incumbent is not None:
            raise Unbounded
    else:
        return False
    search.raise_bound(math.inf)
    return True


def explore(search: Subsearch, method: str, effort: Effort = Effort.FULL) -> None:
    search.effort = effort
    separator = Separator(search)
    separator.add_initial_cuts()
    program = search.problem.program
    takes_tree = search.options.mip_solver is None and not (program.sos1 or program.open_products)
    if search.strategy.engine is not None:
        search_subproblems(separator, search.strategy.engine)
    elif method == "branch_and_cut" or (method in UNARY_METHODS and takes_tree):
        from pyomo_bilevel.methods.engines.branch_and_cut import branch_and_cut  # Loads SCIP.

        search_subproblems(separator, branch_and_cut)
    else:
        search_subproblems(separator, iterate)
