"""Any Pyomo MIP solver as a backend."""

from __future__ import annotations

import copy
import logging
import math
import subprocess
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError
from pyomo.common.log import LoggingIntercept
from pyomo.opt import TerminationCondition as Condition

from pyomo_bilevel.backends.base import (
    INFEASIBLE,
    Backend,
    Effort,
    Outcome,
    SeemsUnbounded,
    Stop,
    refuse_gaps,
)
from pyomo_bilevel.backends.pyomo_model import bounded, declare, linear
from pyomo_bilevel.errors import OptionError, SubsolverError
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.sparse import Floats


class _Dialect(NamedTuple):
    """What a solver calls the settings that we pass on, and how exact its output is."""

    gaps: tuple[str, ...] = ()
    threads: str | None = None
    seed: str | None = None
    precision: float = 1e-11
    fixed: tuple[tuple[str, Any], ...] = ()


_DIALECTS = {
    "highs": _Dialect(("mip_rel_gap", "mip_abs_gap"), "threads", "random_seed"),
    "scip": _Dialect(("limits/gap", "limits/absgap"), None, "randomization/randomseedshift"),
    # Cbc prints eight digits, and by default skips points that gain less than 1e-5.
    "cbc": _Dialect(
        ("ratioGap", "allowableGap"), "threads", "randomCbcSeed", 1e-7, (("increment", 1e-9),)
    ),
    "glpk": _Dialect(("mipgap",), None, "seed"),
    "gurobi": _Dialect(("MIPGap", "MIPGapAbs"), "Threads", "Seed"),
    "cplex": _Dialect(
        ("mip_tolerances_mipgap", "mip_tolerances_absmipgap"), "threads", "randomseed"
    ),
    "xpress": _Dialect(("miprelstop", "mipabsstop"), "threads", "randomseed"),
}
_OUT_OF_TIME = (Condition.maxTimeLimit, Condition.feasible, Condition.intermediateNonInteger)


class PyomoSolver(Backend):
    def __init__(self, solver: Any, threads: int, seed: int, options: Mapping[str, Any]) -> None:
        self._solver = _usable(solver)
        self.name = solver if isinstance(solver, str) else _name_of(self._solver)
        label = f"{self.name} {type(self._solver).__mro__}".lower()
        self._kind = next((kind for kind in _DIALECTS if kind in label), None)
        dialect = _DIALECTS.get(self._kind or "", _Dialect())
        self.precision = dialect.precision if self._kind else 1e-7

        # Cbc takes SOS1 sets too, but has given wrong answers with them.
        self.takes_sos1 = self._kind in ("scip", "gurobi", "cplex", "xpress")
        self.takes_products = self._kind in ("scip", "gurobi") or self.name in ("baron", "couenne")

        self._users_options = dict(getattr(self._solver, "options", {}))
        self._users_limit = getattr(getattr(self._solver, "config", None), "time_limit", None)
        refuse_gaps(options, dialect.gaps)
        self._options = {**dict(dialect.fixed), **options, **dict.fromkeys(dialect.gaps, 0.0)}
        asked = (("threads", dialect.threads, threads, 1), ("seed", dialect.seed, seed, 0))
        for ours, theirs, value, default in asked:
            if value != default:
                if theirs is None:
                    raise OptionError(f"{ours} cannot be passed to {self.name}; use mip_options")
                self._options[theirs] = value

    def close(self) -> None:
        """Some interfaces keep the options of a call; give the user's object its own back."""
        if hasattr(self._solver, "options"):
            for name in list(self._solver.options):
                del self._solver.options[name]
            for name, value in self._users_options.items():
                self._solver.options[name] = value
        if hasattr(getattr(self._solver, "config", None), "time_limit"):
            self._solver.config.time_limit = self._users_limit

    def solve(self, program: Program, seconds: float, cutoff: float, effort: Effort) -> Outcome:
        model = _model_of(program)
        if model is None:
            return INFEASIBLE
        try:
            results = self._run(model, seconds)
        except subprocess.TimeoutExpired:
            return Outcome(Stop.TIME_LIMIT)
        except ApplicationError as error:
            raise SubsolverError(f"{self.name} failed: {error}") from error
        condition = results.solver.termination_condition
        if program.open_products and condition in (
            Condition.unbounded,
            Condition.infeasibleOrUnbounded,
        ):
            raise SeemsUnbounded
        if condition == Condition.infeasibleOrUnbounded:
            return self.infeasible_or_unbounded(program, seconds, effort)
        if condition == Condition.infeasible or self._glpk_found_no_point(condition):
            return INFEASIBLE
        if condition == Condition.userInterrupt:
            raise KeyboardInterrupt
        if condition == Condition.optimal:
            point = _point(model, results, program)
            value = -math.inf if point is None else program.value(_with_products(program, point))
            return Outcome(Stop.OPTIMAL, point, self._proved_bound(results, value))
        if math.isfinite(seconds) and (condition in _OUT_OF_TIME or self._glpk_ran_out()):
            return Outcome(Stop.TIME_LIMIT)
        raise SubsolverError(f"{self.name} stopped with '{condition}'")

    def _run(self, model: Any, seconds: float) -> Any:
        keywords: dict[str, Any] = {"load_solutions": False, "options": copy.copy(self._options)}
        if math.isfinite(seconds):
            keywords["timelimit"] = math.ceil(seconds) if self._kind == "glpk" else seconds
        if hasattr(self._solver, "set_instance") and not hasattr(self._solver, "config"):
            self._solver.set_instance(model)
        return self._solver.solve(model, **keywords)

    def _proved_bound(self, results: Any, value: float) -> float:
        """A solver whose gap we could not set to zero may say "optimal" too early."""
        reported = results.problem.lower_bound
        if self._kind is None and isinstance(reported, int | float) and math.isfinite(reported):
            return min(float(reported), value)
        return value

    def _glpk_log(self) -> str:
        return str(getattr(self._solver, "_log", "")) if self._kind == "glpk" else ""

    def _glpk_found_no_point(self, condition: Any) -> bool:
        """Pyomo reports "other" when GLPK's presolver or root LP finds no point."""
        return bool(condition == Condition.other and "NO PRIMAL FEASIBLE" in self._glpk_log())

    def _glpk_ran_out(self) -> bool:
        return "TIME LIMIT EXCEEDED" in self._glpk_log()


def _usable(solver: Any) -> Any:
    if isinstance(solver, str):
        if solver == "bilevel_bc":
            raise OptionError("mip_solver must be a single-level solver, such as 'highs'")
        with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
            found = pyo.SolverFactory(solver)
            if not found.available(exception_flag=False):
                raise OptionError(
                    f"mip_solver '{solver}' is not available; install it or leave it unset"
                )
        return found
    if not hasattr(solver, "solve"):
        raise OptionError(f"mip_solver must be a Pyomo solver or the name of one, not {solver!r}")
    if hasattr(solver, "config") and not hasattr(solver, "options"):
        raise OptionError("make the mip_solver object with pyomo.environ.SolverFactory")
    return solver


def _name_of(solver: Any) -> str:
    return str(getattr(solver, "name", type(solver).__name__))


def _model_of(program: Program) -> Any:
    """None if a row without variables is broken: not every writer takes such a row."""
    empty = program.matrix.lengths == 0
    if empty[program.broken_rows(np.zeros(program.width))].any():
        return None
    model = pyo.ConcreteModel()
    model.z = pyo.Var(range(program.width))
    variables = list(model.z.values())
    declare(variables, program)
    for column, factors, _ in program.open_products:
        variables[column] = math.prod(variables[factor] for factor in factors)
    # Some solvers refuse a model without a row or without a variable in its objective.
    model.spare = pyo.Var(bounds=(0, 1))
    model.rows = pyo.ConstraintList()
    model.rows.add(model.spare <= 0)
    costly = np.flatnonzero(program.cost)
    model.cost = pyo.Objective(expr=linear(variables, costly, program.cost[costly]) + model.spare)
    for row in (*program.each_row(), *program.product_bounds()):
        if len(row.columns):
            model.rows.add(
                bounded(row.lower, linear(variables, row.columns, row.values), row.upper)
            )
    if program.sos1:
        model.sets = pyo.SOSConstraint(
            range(len(program.sos1)),
            rule=lambda _, k: [variables[j] for j in program.sos1[k]],
            sos=1,
        )
    return model


def _with_products(program: Program, point: Floats) -> Floats:
    """The point as the solver saw it: not rounded, but with the products that it was given."""
    return replace(program.relaxed(), products=tuple(program.open_products)).rounded(point)


def _point(model: Any, results: Any, program: Program) -> Floats | None:
    if len(results.solution):
        model.solutions.load_from(results)
    if model.spare.value is None:
        return None
    # A variable that is in no row is never sent to the solver.
    idle = np.clip(0.0, program.lower, program.upper)
    return np.array([idle[j] if z.value is None else z.value for j, z in model.z.items()], float)
