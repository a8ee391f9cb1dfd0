"""Any Pyomo MIP solver as a backend."""

from __future__ import annotations

import contextlib
import logging
import math
import subprocess
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.opt import TerminationCondition as Condition

from pyomo_bilevel.backends import highs
from pyomo_bilevel.backends.base import (
    INFEASIBLE,
    Backend,
    Effort,
    Outcome,
    SeemsUnbounded,
    Stop,
    TimeUp,
)
from pyomo_bilevel.backends.nonlinear_threads import on_nonlinear_thread
from pyomo_bilevel.backends.pyomo_model import model_of, point_of
from pyomo_bilevel.backends.pyomo_settings import Settings
from pyomo_bilevel.backends.second_opinions import second_opinions
from pyomo_bilevel.backends.solver_table import HIGHS, SCIP, traits_of
from pyomo_bilevel.backends.work_model import load_work
from pyomo_bilevel.errors import OptionError, SubsolverError
from pyomo_bilevel.problem.program import Product, Program
from pyomo_bilevel.problem.sparse import Floats, Matrix
from pyomo_bilevel.tasks import keyboard, work
from pyomo_bilevel.tasks.caching import cached_property

_UNBOUNDED = (Condition.unbounded, Condition.infeasibleOrUnbounded)
_STOPS = {
    Condition.optimal: Stop.OPTIMAL,
    Condition.globallyOptimal: Stop.OPTIMAL,
    Condition.infeasible: Stop.INFEASIBLE,
    Condition.maxTimeLimit: Stop.TIME_LIMIT,
    Condition.userInterrupt: Stop.INTERRUPTED,
    Condition.resourceInterrupt: Stop.INTERRUPTED,
}
# Some bounds are read from a log, which prints six digits.
_BOUND_PRECISION = 1e-5
_SECONDS_TO_PROBE = 10.0
_WORK_PER_CALL = 2e-3


class PyomoSolver(Backend):
    def __init__(self, solver: Any, threads: int, seed: int, options: Mapping[str, Any]) -> None:
        self._solver, self._seed = _usable(solver), seed
        self.name = solver if isinstance(solver, str) else _name_of(self._solver)
        self._traits = traits_of(self._solver, self.name)
        self.precision = self._traits.precision
        self._settings = Settings(self._solver, self.name, self._traits, threads, seed, options)
        highs.release_pool()

    @cached_property
    def takes_sos1(self) -> bool:  # type: ignore[override]
        return self._traits.sos1 and self._reaches(-3.0, [-2, -3, 0], sos1=((0, 1),))

    @cached_property
    def takes_products(self) -> bool:  # type: ignore[override]
        is_global = self._traits.products is not None
        return is_global and self._reaches(-1.0, [1, 1, -3], products=(Product(2, (0, 1)),))

    def _reaches(self, optimum: float, cost: list[float], **parts: Any) -> bool:
        """Whether the interface solves a tiny program. Some refuse a part, and some drop it."""
        none, rows = np.empty(0), Matrix.of([], [], [], 0, 3)
        box = np.zeros(3), np.ones(3), np.zeros(3, dtype=bool)
        program = Program(np.array(cost, float), *box, rows, none, none, **parts)

        def probe() -> Outcome:
            with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
                return self._try(program, time.perf_counter() + _SECONDS_TO_PROBE, Effort.SMALL)

        try:
            found = work.on_callers_thread(probe)
        except (SubsolverError, SeemsUnbounded):
            return False
        if found.stop is Stop.TIME_LIMIT:
            raise TimeUp
        return found.stop is Stop.OPTIMAL and math.isclose(found.bound, optimum, rel_tol=1e-4)

    def second_opinions(self, program: Program, effort: Effort) -> Sequence[Backend]:
        return second_opinions(program, effort, self._seed, {}, self._traits.is_doubted)

    def close(self) -> None:
        highs.release_pool()

    def solve(self, program: Program, seconds: float, cutoff: float, effort: Effort) -> Outcome:
        # Pyomo neither counts iterations nor lets a solve wait, so here a budget is in seconds.
        allowed = work.budget_left()
        deadline = time.perf_counter() + min(seconds, allowed)
        found = work.on_callers_thread(lambda: self._try(program, deadline, effort))
        spent = allowed if found.stop is Stop.TIME_LIMIT and allowed < seconds else 0.0
        work.count(spent + _WORK_PER_CALL + 20 * load_work(program))
        return found

    def _try(self, program: Program, deadline: float, effort: Effort) -> Outcome:
        if self._traits is SCIP and program.open_products:
            return on_nonlinear_thread(lambda: self._solve_and_free(program, deadline, effort))
        extra = self._settings.for_products if program.open_products else {}
        if self._traits.after_failure is None:
            return self._solve(program, deadline, effort, extra)
        with contextlib.suppress(SubsolverError), LoggingIntercept(module="pyomo.opt"):
            return self._solve(program, deadline, effort, extra)
        return self._solve(program, deadline, effort, self._traits.after_failure)

    def _solve_and_free(self, program: Program, deadline: float, effort: Effort) -> Outcome:
        try:
            return self._solve(program, deadline, effort, self._settings.for_products)
        finally:
            if (native := getattr(self._solver, "_solver_model", None)) is not None:
                native.freeTransform()

    def _solve(
        self, program: Program, deadline: float, effort: Effort, extra: Mapping[str, Any]
    ) -> Outcome:
        model = model_of(program)
        if model is None:
            return INFEASIBLE
        started = time.perf_counter()
        limit = self._settings.limit(deadline - started)
        results = self._run(model, limit, extra)
        if results is None:
            return Outcome(Stop.TIME_LIMIT)
        condition = results.solver.termination_condition
        stop = self._stop(results, is_late=time.perf_counter() - started >= limit)
        if keyboard.pressed_since(started):
            stop = Stop.INTERRUPTED
        if stop is Stop.INTERRUPTED and keyboard.pressed_at() == math.inf:
            keyboard.press()  # The solver caught the signal in Python's place.
        if stop in (Stop.INTERRUPTED, Stop.TIME_LIMIT):
            return self._held(model, results, program)
        if stop is Stop.INFEASIBLE:
            return INFEASIBLE
        if stop is Stop.OPTIMAL:
            point = point_of(model, results, program)
            value = -math.inf if point is None else _value(program, point)
            # A solver whose gap we could not set to zero may say "optimal" too early.
            reported = None if self._traits.kind else _reported_bound(results)
            return Outcome(stop, point, value if reported is None else min(reported, value))
        if condition in _UNBOUNDED:
            # Pyomo also says "unbounded" where GLPK or the CPLEX executable finds no point.
            if program.open_products and program.cost.any():
                raise SeemsUnbounded
            return self.infeasible_or_unbounded(program, deadline - time.perf_counter(), effort)
        raise SubsolverError(
            f"{self.name} stopped with '{condition}'; check its options, or leave mip_solver unset"
        )

    def _run(self, model: Any, seconds: float, extra: Mapping[str, Any]) -> Any:
        """None if it was cut short and left no results."""
        solver = self._solver
        try:
            with self._settings.applied(seconds, extra) as keywords:
                if self._traits is HIGHS:
                    highs.use_pool(keywords["options"].get("threads"))
                if hasattr(solver, "set_instance") and not hasattr(solver, "config"):
                    solver.set_instance(model)
                with self._traits.interruptible(solver):
                    return solver.solve(model, load_solutions=False, **keywords)
        except subprocess.TimeoutExpired:
            return None
        except (Exception, KeyboardInterrupt) as error:  # Each solver has errors of its own.
            if keyboard.pressed_at() < math.inf:
                return None
            if isinstance(error, KeyboardInterrupt):
                raise
            raise SubsolverError(f"{self.name} failed: {error}") from error

    def _stop(self, results: Any, is_late: bool) -> Stop | None:
        stop = _STOPS.get(results.solver.termination_condition)
        if stop is not Stop.OPTIMAL:
            stop = self._traits.stop(self._solver) or stop
        # Out of time, Cbc and GLPK may call a program infeasible or solved that is neither.
        if is_late and (stop is None or self._traits.is_doubted):
            return Stop.TIME_LIMIT
        if stop is None and "terminated by the user" in str(results.solver.termination_message):
            return Stop.INTERRUPTED
        return stop

    def _held(self, model: Any, results: Any, program: Program) -> Outcome:
        """What a solver had when it was stopped."""
        point = None
        if results.solver.termination_condition != Condition.intermediateNonInteger:
            with contextlib.suppress(ValueError):
                point = point_of(model, results, program)
        bound = self._traits.bound(self._solver)
        bound = _reported_bound(results) if bound is None else bound
        # Without integers, Pyomo reports the value of the last iterate as the bound.
        is_mip = program.integer[program.matrix.columns].any()
        if bound is None or not is_mip or (point is not None and bound >= _value(program, point)):
            return Outcome(Stop.TIME_LIMIT, point)
        return Outcome(Stop.TIME_LIMIT, point, bound - _BOUND_PRECISION * max(1, abs(bound)))


def _reported_bound(results: Any) -> float | None:
    bound = results.problem.lower_bound
    return float(bound) if isinstance(bound, int | float) and abs(bound) < 1e20 else None


def _value(program: Program, point: Floats) -> float:
    """At the point as the solver saw it: not rounded, but with the products that it was given."""
    seen = replace(program.relaxed(), products=tuple(program.open_products))
    return program.value(seen.rounded(point))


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
