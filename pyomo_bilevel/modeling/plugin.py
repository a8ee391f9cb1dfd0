"""`SolverFactory("bilevel_bc")`."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from importlib import metadata
from typing import Any

import numpy as np
from pyomo.common.collections import Bunch
from pyomo.core import maximize, minimize
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import (
    Solution,
    SolutionStatus,
    SolverFactory,
    SolverResults,
    SolverStatus,
    TerminationCondition,
)

from pyomo_bilevel import solving
from pyomo_bilevel.errors import OptionError
from pyomo_bilevel.modeling.extraction import Extraction, extract
from pyomo_bilevel.modeling.transformed import policy_for, qualified
from pyomo_bilevel.options import Options
from pyomo_bilevel.result import Result, Termination

_NAME = "bilevel_bc"
_CONDITIONS = {
    Termination.OPTIMAL: (TerminationCondition.optimal, SolverStatus.ok),
    Termination.INFEASIBLE: (TerminationCondition.infeasible, SolverStatus.warning),
    Termination.UNBOUNDED: (TerminationCondition.unbounded, SolverStatus.warning),
    Termination.TIME_LIMIT: (TerminationCondition.maxTimeLimit, SolverStatus.aborted),
    Termination.INTERRUPTED: (TerminationCondition.userInterrupt, SolverStatus.aborted),
    Termination.UNPROVED: (TerminationCondition.feasible, SolverStatus.ok),
}


@SolverFactory.register(_NAME, doc="Exact solver for bilevel models with Follower blocks")
class BilevelSolver:
    """Keywords of `solve` override `.options`, which start as the keywords of the factory."""

    name = _NAME

    def __init__(self, options: Mapping[str, Any] | None = None, **keywords: Any) -> None:
        # Checked in solve(): the factory would turn an error here into "solver unavailable".
        self.options = Bunch()
        self.set_options({**(options or {}), **keywords})

    def set_options(self, options: Mapping[str, Any]) -> None:
        for name, value in options.items():
            self.options[name] = value

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in metadata.version("pyomo-bilevel").split(".")[:3])

    def __enter__(self) -> BilevelSolver:
        return self

    def __exit__(self, *error: object) -> None:
        pass

    def solve(
        self, model: Any, options: Mapping[str, Any] | None = None, **keywords: Any
    ) -> SolverResults:
        started = time.perf_counter()
        if not isinstance(options, Mapping | None):
            raise OptionError(f"options must be a dict, not {options!r}")
        # Pyomo's own callers pass None for "not given".
        given = {name: value for name, value in keywords.items() if value is not None}
        Options().updated(keywords)
        chosen = Options().updated(self.options).updated(options or {}).updated(given)
        extraction = extract(model)
        start = np.nan_to_num(extraction.current_point()) if chosen.warmstart else None
        policy = policy_for(extraction, chosen.policy)
        result = solving.solve(extraction.problem, replace(chosen, policy=policy), started, start)
        result = replace(result, policy=chosen.policy)
        result = qualified(result, extraction, chosen)
        results = _pyomo_results(extraction, result)
        if result.point is not None:
            assignment = list(extraction.assignment(result.point))
            if chosen.load_solutions:
                _load(assignment)
            else:
                _attach(results, assignment, result)
        return results


def _pyomo_results(extraction: Extraction, result: Result) -> SolverResults:
    results, problem = SolverResults(), extraction.problem
    condition, status = _CONDITIONS[result.termination]
    if result.termination is Termination.UNPROVED and result.point is None:
        condition, status = TerminationCondition.unknown, SolverStatus.warning
    results.solver.name = _NAME
    results.solver.termination_condition, results.solver.status = condition, status
    results.solver.termination_message = result.message
    results.solver.wallclock_time = result.seconds

    maximises = problem.units.scale < 0
    reached = problem.units.report(math.inf) if result.objective is None else result.objective
    if result.termination is Termination.UNBOUNDED:
        reached = result.bound
    results.problem.name = problem.name
    results.problem.sense = maximize if maximises else minimize
    results.problem.lower_bound = reached if maximises else result.bound
    results.problem.upper_bound = result.bound if maximises else reached
    results.problem.number_of_variables = problem.program.width
    results.problem.number_of_constraints = problem.program.height
    results.problem.number_of_nonzeros = len(problem.program.matrix.values)
    # A plain attribute: results.write() cannot serialise it as a section.
    results.__dict__["bilevel"] = result
    return results


def _load(assignment: list[tuple[Any, float]]) -> None:
    StaleFlagManager.mark_all_as_stale()
    for variable, value in assignment:
        variable.set_value(value, skip_validation=True)
    StaleFlagManager.mark_all_as_stale(delayed=True)


def _attach(results: SolverResults, assignment: list[tuple[Any, float]], result: Result) -> None:
    """Make `model.solutions.load_from(results)` work."""
    solution, symbols = Solution(), SymbolMap()
    optimal = result.termination is Termination.OPTIMAL
    solution.status = SolutionStatus.optimal if optimal else SolutionStatus.feasible
    for variable, value in assignment:
        symbols.addSymbol(variable, variable.name)
        solution.variable[variable.name] = {"Value": value}
    results.solution.insert(solution)
    results._smap, results._smap_id = symbols, None
