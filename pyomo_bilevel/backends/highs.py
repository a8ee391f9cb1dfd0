"""The embedded HiGHS."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import highspy
import numpy as np

from pyomo_bilevel import tolerances
from pyomo_bilevel.backends.base import INFEASIBLE, Backend, Effort, Outcome, Stop, refuse_gaps
from pyomo_bilevel.backends.interrupts import pressed_at
from pyomo_bilevel.errors import OptionError, SubsolverError
from pyomo_bilevel.problem.program import Program

_Status = highspy.HighsModelStatus
_NO_POINT = (_Status.kInfeasible, _Status.kObjectiveBound)
_ERROR = highspy.HighsStatus.kError
# Below this, an LP ends soon enough without a callback at each iteration.
_MANY_ENTRIES = 20_000
# Each option's value for small programs, for Effort.ROUND and for Effort.FULL.
_BY_EFFORT = {
    "mip_heuristic_run_feasibility_jump": (False, False, True),
    "mip_heuristic_run_rins": (False, False, True),
    "mip_heuristic_run_rens": (False, False, True),
    "mip_heuristic_run_root_reduced_cost": (False, False, True),
    "mip_allow_restart": (False, False, True),
    "mip_detect_symmetry": (False, True, True),
    "mip_pscost_minreliable": (0, 8, 8),
    "mip_allow_cut_separation_at_nodes": (False, True, True),
    "mip_improving_solution_save": (False, True, False),
}


def _look_at_lp(event: Any) -> None:
    event.interrupt(pressed_at() < math.inf)


def _look_at_mip(event: Any) -> None:
    bounds = event.data_out.mip_primal_bound, event.data_out.mip_dual_bound
    event.interrupt(pressed_at() < math.inf or any(look(*bounds) for look in event.user_data))


class Highs(Backend):
    name = "HiGHS"
    precision = 1e-11

    def __init__(self, seed: int, options: Mapping[str, Any]) -> None:
        self._highs = highspy.Highs()
        settings = {
            "output_flag": False,
            "threads": 1,
            "random_seed": int(seed),
            "mip_rel_gap": 0.0,
            "mip_abs_gap": 0.0,
        }
        for name, value in settings.items():
            self._highs.setOptionValue(name, value)
        refuse_gaps(options, ("mip_rel_gap", "mip_abs_gap"))
        for name, value in options.items():
            try:
                refused = self._highs.setOptionValue(name, value) == _ERROR
            except TypeError:
                refused = True
            if refused:
                raise OptionError(f"mip_options: HiGHS does not accept {name}={value!r}")
        self._by_effort = {name: ways for name, ways in _BY_EFFORT.items() if name not in options}
        self._effort: Effort | None = None
        self._chooses_presolve = "presolve" not in options
        self.iterations = 0
        self._watchers: list[Callable[[float, float], bool]] = []
        self._highs.cbMipInterrupt.subscribe(_look_at_mip, self._watchers)
        # HiGHS refuses to run if its pool was started with another number of threads.
        highspy.Highs.resetGlobalScheduler(True)

    def watch(self, watcher: Callable[[float, float], bool]) -> None:
        self._watchers[:] = [watcher]

    def close(self) -> None:
        self._watchers.clear()
        highspy.Highs.resetGlobalScheduler(True)

    def solve(self, program: Program, seconds: float, cutoff: float, effort: Effort) -> Outcome:
        highs, is_mip = self._highs, bool(program.integer.any())
        self._load(program)
        if effort is not self._effort:
            self._effort = effort
            for name, ways in self._by_effort.items():
                highs.setOptionValue(name, ways[{Effort.ROUND: 1, Effort.FULL: 2}.get(effort, 0)])
        if self._chooses_presolve:
            # With large, nearly equal coefficients its presolve removes optimal points.
            is_large = np.abs(program.matrix.values).max(initial=0) > tolerances.LARGE_COEFFICIENT
            highs.setOptionValue("presolve", "off" if is_large and is_mip else "choose")
        # The limit of an LP counts from the first run of this object; that of a MIP does not.
        highs.setOptionValue("time_limit", seconds + (0 if is_mip else highs.getRunTime()))
        highs.setOptionValue("objective_bound", cutoff if is_mip else math.inf)
        is_long = not is_mip and len(program.matrix.values) > _MANY_ENTRIES
        if is_long:
            highs.cbSimplexInterrupt.subscribe(_look_at_lp)
        try:
            highs.run()
        finally:
            if is_long:
                highs.cbSimplexInterrupt.clear()
        status, info = highs.getModelStatus(), highs.getInfo()
        self.iterations = info.simplex_iteration_count
        if status in _NO_POINT:
            return INFEASIBLE
        if status == _Status.kUnboundedOrInfeasible:
            return self.infeasible_or_unbounded(program, seconds, effort)
        if status not in (_Status.kOptimal, _Status.kTimeLimit, _Status.kInterrupt):
            raise SubsolverError(f"HiGHS stopped with '{highs.modelStatusToString(status)}'")
        holds_point = info.primal_solution_status == highspy.kSolutionStatusFeasible
        if status == _Status.kOptimal:
            if info.objective_function_value >= cutoff:
                return INFEASIBLE
            bound = info.mip_dual_bound if is_mip else info.objective_function_value
            saved = highs.getSavedMipSolutions()[:-1] if is_mip and effort is Effort.ROUND else ()
            others = tuple(np.array(solution.col_value) for solution in saved)
            return Outcome(Stop.OPTIMAL, np.array(highs.getSolution().col_value), bound, others)
        point = np.array(highs.getSolution().col_value) if holds_point else None
        return Outcome(Stop.TIME_LIMIT, point, info.mip_dual_bound if is_mip else -math.inf)

    def _load(self, program: Program) -> None:
        matrix = program.matrix
        status = self._highs.passModel(
            program.width,
            program.height,
            len(matrix.values),
            int(highspy.MatrixFormat.kRowwise),
            int(highspy.ObjSense.kMinimize),
            0.0,
            program.cost,
            program.lower,
            program.upper,
            program.row_lower,
            program.row_upper,
            matrix.starts.astype(np.int32),
            matrix.columns.astype(np.int32),
            matrix.values,
            program.integer.astype(np.int32),
        )
        if status == _ERROR:
            raise SubsolverError("HiGHS refused a subproblem; look for huge coefficients")
