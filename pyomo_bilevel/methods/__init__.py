"""The exact methods, in the order in which they are asked whether they should lead."""

from __future__ import annotations

from collections.abc import Sequence

from pyomo_bilevel.methods.base import Method
from pyomo_bilevel.methods.classic import Classic, MooreBard, hocking, wen_yang
from pyomo_bilevel.methods.conditions import Kkt, StrongDuality
from pyomo_bilevel.methods.covering import Covering
from pyomo_bilevel.methods.decision_diagram import DecisionDiagram
from pyomo_bilevel.methods.dual import Dualize
from pyomo_bilevel.methods.engines import BranchAndCut, UnaryCuts, ValueFunction
from pyomo_bilevel.methods.enumeration import Enumeration
from pyomo_bilevel.methods.infimum import Infimum
from pyomo_bilevel.methods.knapsack import Knapsack
from pyomo_bilevel.methods.outer.nonlinear import Nonlinear, is_nonlinear
from pyomo_bilevel.methods.outer.three_levels import ColumnAndConstraint
from pyomo_bilevel.search.state import Search


def methods_for(search: Search) -> Sequence[Method]:
    """The others, and the heuristics, take two levels and no function or curved follower."""
    if search.problem.has_three_levels or search.options.method == _THREE_LEVELS.name:
        return (_THREE_LEVELS,)
    return (
        (Nonlinear(),)
        if search.once(is_nonlinear, lambda: is_nonlinear(search.problem))
        else METHODS
    )


def leading_method(search: Search, methods: Sequence[Method] = ()) -> Method:
    """Notes the choice in the search. Raises `ModelError` if the problem is out of reach."""
    for method in methods or methods_for(search):
        if (choice := method.choose(search)) is not None:
            method.check(search)
            search.choice, search.lead_time = choice, method.lead_time
            search.has_good_points = method.has_good_points
            return method
    raise AssertionError(f"no method answers to '{search.options.method}'")


_THREE_LEVELS = ColumnAndConstraint(leading_method)
METHODS = (
    MooreBard(),
    Classic("wen_yang", wen_yang.search),
    Classic("wen_yang_heuristic", wen_yang.guess),
    Classic("hocking", hocking.search),
    UnaryCuts("follower_optimality"),
    UnaryCuts("no_good"),
    Knapsack(),
    Dualize(),
    Enumeration(),
    Covering(),
    DecisionDiagram(),
    Infimum(),
    Kkt(),
    StrongDuality(),
    ValueFunction(),
    BranchAndCut(),
)
