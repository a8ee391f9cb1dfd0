"""Run an engine on a search, to the end."""

from __future__ import annotations

from collections.abc import Callable

from pyomo_bilevel.cuts.separation import Separator
from pyomo_bilevel.methods.engines.subproblems import search_subproblems
from pyomo_bilevel.methods.engines.value_function import iterate
from pyomo_bilevel.search.state import Search
from pyomo_bilevel.settings.options import UNARY_METHODS


def explore(search: Search, method: str, first: Callable[[Separator], None] | None = None) -> None:
    """`first` may look for a starting point."""
    separator = Separator(search)
    if first is not None:
        first(separator)
    separator.add_initial_cuts()
    program = search.problem.program
    takes_tree = search.options.mip_solver is None and not (program.sos1 or program.open_products)
    if method == "branch_and_cut" or (method in UNARY_METHODS and takes_tree):
        from pyomo_bilevel.methods.engines.branch_and_cut import branch_and_cut  # Loads SCIP.

        search_subproblems(separator, branch_and_cut)
    else:
        search_subproblems(separator, iterate)
