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
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import (
    OptSolver,
    Solution,
    SolutionStatus,
    SolverFactory,
    SolverResults,
    SolverStatus,
    TerminationCondition,
)

from pyomo_bilevel import solving
from pyomo_bilevel.errors import ModelError, OptionError
from pyomo_bilevel.modeling.big_m import limits_for_solve
from pyomo_bilevel.modeling.extraction import Extraction, extract
from pyomo_bilevel.modeling.follower import FollowerData
from pyomo_bilevel.modeling.transformed import policy_for, qualified
from pyomo_bilevel.problem.names import Names
from pyomo_bilevel.reporting.result import Decisions, Result, Termination
from pyomo_bilevel.settings.options import Options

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

    def set_options(self, options: Mapping[str, Any] | str) -> None:
        """`pyomo solve` gives them as "name=value name=value"."""
        given = OptSolver._options_string_to_dict(options) if isinstance(options, str) else options
        for name, value in _without_idle(given).items():
            self.options[name] = value

    def config_block(self, init: bool = False) -> Any:
        """The flags of `pyomo solve`."""
        return OptSolver.config_block(self, init)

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
        layers = [dict(self.options), dict(options or {}), _without_idle(keywords)]
        # These are live objects, so they are no options of the matrix form.
        big_m, executor = _taken_out(layers, "big_m"), _taken_out(layers, "executor")
        keywords = layers[-1]
        # Pyomo's own callers pass None for "not given".
        given = {name: value for name, value in keywords.items() if value is not None}
        Options().updated(keywords)
        chosen = Options().updated(layers[0]).updated(layers[1]).updated(given)
        if isinstance(model, FollowerData):
            raise ModelError(
                f"'{model.name}' is a follower; solve the model that holds it, or see its best "
                "value at the current point with verify(model)"
            )
        extraction = extract(model)
        start = np.nan_to_num(extraction.current_point()) if chosen.warmstart else None
        policy = policy_for(extraction, chosen.policy)
        used = replace(chosen, policy=policy)
        limits = limits_for_solve(extraction, big_m, used) or None
        result = solving.solve(extraction.problem, used, started, start, limits, executor)
        result = qualified(result, extraction, chosen)
        if result.point is None:
            return _pyomo_results(extraction, result)
        assignment = list(extraction.assignment(result.point))
        result = replace(result, decisions=decisions_of(extraction, assignment))
        results = _pyomo_results(extraction, result)
        if chosen.load_solutions:
            load(assignment)
            _remember(model, result)
        else:
            _attach(results, assignment, result)
        return results


def _taken_out(layers: list[dict[str, Any]], name: str) -> Any:
    values = [layer.pop(name, None) for layer in layers]
    return next((value for value in reversed(values) if value is not None), None)


def _without_idle(options: Mapping[str, Any]) -> dict[str, Any]:
    """`pyomo solve` and many scripts pass these even when they were not asked for."""
    idle = ("solver_io", "report_timing", "keepfiles", "symbolic_solver_labels")
    return {k: v for k, v in options.items() if v or k not in idle}


def decisions_of(extraction: Extraction, assignment: list[tuple[Any, float]]) -> Decisions:
    owners, count = extraction.owners, len(assignment)
    return Decisions(
        Names(count, lambda k: assignment[k][0].name),
        Names(count, lambda k: getattr(owners.of(assignment[k][0]), "name", "leader")),
        [value for _, value in assignment],
    )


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


def load(assignment: list[tuple[Any, float]]) -> None:
    StaleFlagManager.mark_all_as_stale()
    for variable, value in assignment:
        variable.set_value(value, skip_validation=True)
    StaleFlagManager.mark_all_as_stale(delayed=True)


def _solution(result: Result) -> Solution:
    solution, optimal = Solution(), result.termination is Termination.OPTIMAL
    solution.status = SolutionStatus.optimal if optimal else SolutionStatus.feasible
    return solution


def _remember(model: Any, result: Result) -> None:
    """Make `model.solutions.store_to(results)` work. It takes the values from the model."""
    if isinstance(solutions := getattr(model, "solutions", None), ModelSolutions):
        symbols = SymbolMap()
        solutions.clear(clear_symbol_maps=False)
        solutions.add_symbol_map(symbols)
        solutions.add_solution(_solution(result), id(symbols))


def _attach(results: SolverResults, assignment: list[tuple[Any, float]], result: Result) -> None:
    """Make `model.solutions.load_from(results)` work."""
    solution, symbols = _solution(result), SymbolMap()
    for variable, value in assignment:
        symbols.addSymbol(variable, variable.name)
        solution.variable[variable.name] = {"Value": value}
    results.solution.insert(solution)
    results._smap, results._smap_id = symbols, None
