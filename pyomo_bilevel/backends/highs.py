"""The embedded HiGHS."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Mapping
from typing import Any

import highspy
import numpy as np

from pyomo_bilevel.backends.base import INFEASIBLE, Backend, Effort, Outcome, Stop
from pyomo_bilevel.backends.interrupts import ends_in_time, may_be_deaf, pressed_at
from pyomo_bilevel.backends.solver_table import HIGHS
from pyomo_bilevel.errors import OptionError, SubsolverError
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.settings import tolerances

_Status = highspy.HighsModelStatus
_NO_POINT = (_Status.kInfeasible, _Status.kObjectiveBound)
_ERROR = highspy.HighsStatus.kError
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


class _Pool(threading.local):
    size: object = None


_pool = _Pool()


def use_pool(size: object) -> None:
    """HiGHS keeps a pool for each calling thread, and refuses to run with one of another size."""
    if size != _pool.size:
        release_pool()
        _pool.size = size


def release_pool() -> None:
    """Before and after our solves, since the host program may use HiGHS too."""
    highspy.Highs.resetGlobalScheduler(True)
    _pool.size = None


class _Lookout:
    """What the callbacks of one HiGHS object have seen, and are to do."""

    def __init__(self) -> None:
        self.watcher: Callable[[float, float], bool] | None = None
        self.is_stopped = False
        self.point: Floats | None = None
        self.bound = -math.inf

    def stop(self) -> None:
        self.is_stopped = True

    def in_lp(self, event: Any) -> None:
        event.interrupt(self.is_stopped)

    def in_mip(self, event: Any) -> None:
        value, self.bound = event.data_out.mip_primal_bound, event.data_out.mip_dual_bound
        is_over = self.is_stopped or pressed_at() < math.inf
        event.interrupt(is_over or bool(self.watcher and self.watcher(value, self.bound)))

    def at_better_point(self, event: Any) -> None:
        self.point = np.array(event.data_out.mip_solution)


class Highs(Backend):
    name = "HiGHS"
    precision = HIGHS.precision

    def __init__(self, seed: int, options: Mapping[str, Any]) -> None:
        self._seed, self._options = seed, options
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._highs, self._lookout, options = highspy.Highs(), _Lookout(), self._options
        settings = {
            "output_flag": False,
            "threads": 1,
            "random_seed": int(self._seed),
            **HIGHS.exact,
        }
        for name, value in settings.items():
            self._highs.setOptionValue(name, value)
        HIGHS.refuse_gaps(options)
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
        self._highs.cbMipInterrupt.subscribe(self._lookout.in_mip)
        release_pool()

    def watch(self, watcher: Callable[[float, float], bool]) -> None:
        self._lookout.watcher = watcher

    def close(self) -> None:
        self._lookout.watcher = None
        release_pool()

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
        if not may_be_deaf(program):
            use_pool(self._options.get("threads", 1))
            highs.run()
        elif (left := self._run_apart(is_mip)) is not None:
            return left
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

    def _run_apart(self, is_mip: bool) -> Outcome | None:
        """What it last showed, if it had to be left running."""
        highs, lookout = self._highs, self._lookout
        lookout.point, lookout.bound = None, -math.inf
        hook = highs.cbMipImprovingSolution if is_mip else highs.cbSimplexInterrupt

        def run() -> None:
            hook.subscribe(lookout.at_better_point if is_mip else lookout.in_lp)
            highs.run()
            hook.clear()
            release_pool()

        if ends_in_time(run, lookout.stop):
            lookout.is_stopped = False
            return None
        self._start_afresh()
        return Outcome(Stop.TIME_LIMIT, lookout.point, lookout.bound)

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
