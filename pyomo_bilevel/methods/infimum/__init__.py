"""The search for an infimum that may not be attained."""

from __future__ import annotations

from pyomo_bilevel.methods.applicability import check_spread, replaced_when_open
from pyomo_bilevel.methods.base import Method
from pyomo_bilevel.methods.engines.run import is_settled_by_rays
from pyomo_bilevel.methods.infimum.engine import approach
from pyomo_bilevel.methods.survey import surveyed, why_unattained
from pyomo_bilevel.search.state import Choice, Search
from pyomo_bilevel.search.subsearch import Subsearch


class Infimum(Method):
    """It stands in for the engines and the conditions, and goes by their names."""

    name = "infimum"

    def choose(self, search: Search) -> Choice | None:
        cause, method = why_unattained(search), search.options.method
        if cause and method == "auto":
            has_rules = len(self._replaced(search)) < len(search.problem.followers)
            method = "value_function" if has_rules else "kkt"
        return Choice(method, cause) if cause else None

    def _replaced(self, search: Search) -> tuple[int, ...]:
        """The followers that get optimality conditions."""
        problem, cause = surveyed(search, with_paths=False).problem, why_unattained(search) or ""
        return search.once(self, lambda: replaced_when_open(problem, search.options.method, cause))

    def check(self, search: Search) -> None:
        problem, replaced = surveyed(search, with_paths=False).problem, self._replaced(search)
        levels = enumerate(problem.followers)
        check_spread(problem, (f for k, f in levels if f.adverse or k not in replaced))

    def run(self, search: Search) -> None:
        replaced = self._replaced(search)
        own = Subsearch(search, surveyed(search, with_paths=False), needs_check=bool(replaced))
        if not is_settled_by_rays(own, lambda aimless: approach(aimless, replaced)):
            # A margin is small beside the tolerances, which must not hide what it costs.
            search.fineness = own.fineness = 1e-3
            approach(own, replaced)
            own.conclude()
