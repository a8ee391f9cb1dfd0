"""The embedded HiGHS."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Mapping
from typing import Any

import highspy
import numpy as np

from pyomo_bilevel.backends.base import INFEASIBLE, Backend, Effort, Outcome, Stop, Watcher
from pyomo_bilevel.backends.solver_table import HIGHS
from pyomo_bilevel.backends.work_model import (
    cut_round_work,
    iteration_work,
    load_work,
    tree_iteration_work,
)
from pyomo_bilevel.errors import OptionError, SubsolverError
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.sparse import Floats, Mask, Matrix
from pyomo_bilevel.settings import tolerances
from pyomo_bilevel.tasks import work
from pyomo_bilevel.tasks.keyboard import pressed_since

_Status = highspy.HighsModelStatus
_NO_POINT = (_Status.kInfeasible, _Status.kObjectiveBound)
_STOPPED = (_Status.kTimeLimit, _Status.kInterrupt)
_BASIC = highspy.HighsBasisStatus.kBasic
_ERROR = highspy.HighsStatus.kError
# Each option's value for small programs, for Effort.ROUND and for Effort.FULL.
_BY_EFFORT = {
    "mip_heuristic_run_feasibility_jump": (False, False, True),
    "mip_heuristic_run_rins": (False, True, True),
    "mip_heuristic_run_rens": (False, True, True),
    "mip_heuristic_run_root_reduced_cost": (False, True, True),
    "mip_allow_restart": (False, False, True),
    "mip_detect_symmetry": (False, True, True),
    "mip_pscost_minreliable": (0, 2, 8),
    "mip_allow_cut_separation_at_nodes": (False, True, True),
    "mip_improving_solution_save": (False, True, False),
}
_COLUMN = {Effort.ROUND: 1, Effort.FULL: 2, Effort.PLAIN: 2, Effort.GUESS: 2}
_PRICING = "simplex_dual_edge_weight_strategy"
_POOL, _FEW_CUTS = "mip_pool_soft_limit", 100
# A smaller LP ends too soon to be worth a callback.
_MANY_ENTRIES = 20_000
# A MIP's callbacks do not tell how many iterations it has done.
_ITERATIONS_PER_CALLBACK = 8
_ITERATIONS_PER_NODE = 12
_WORK_TO_START_MIP = 1e-3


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


class _Callbacks:
    """What the callbacks of one HiGHS object know of the running solve."""

    def begin(self, program: Program, watcher: Watcher | None) -> None:
        self.watcher, self.started, self.is_cut_off = watcher, time.perf_counter(), False
        is_mip = program.integer.any()
        self.each = tree_iteration_work(program) if is_mip else iteration_work(program)
        self.each_round, self.counted, self.nodes = cut_round_work(program), 0.0, 0

    def _must_stop(self, amount: float) -> bool:
        self.counted += amount
        return work.must_stop(amount) or pressed_since(self.started)

    def in_lp(self, event: Any) -> None:
        total = event.data_out.simplex_iteration_count * self.each
        event.interrupt(self._must_stop(max(total - self.counted, 0.0)))

    def in_mip(self, event: Any) -> None:
        data, before = event.data_out, self.nodes
        self.nodes, bound = data.mip_node_count, data.mip_dual_bound
        if self.watcher is not None:
            self.watcher.show_bound(bound)
            self.is_cut_off = bound >= self.watcher.cutoff < math.inf
        iterations = _ITERATIONS_PER_CALLBACK + _ITERATIONS_PER_NODE * max(self.nodes - before, 0)
        amount = iterations * self.each if self.nodes else self.each_round
        event.interrupt(self._must_stop(amount) or self.is_cut_off)

    def at_better_point(self, event: Any) -> None:
        if self.watcher is not None:
            self.watcher.show_point(np.array(event.data_out.mip_solution))


class Highs(Backend):
    """An LP with the same `Matrix` object as the one before starts from that one's basis."""

    name = "HiGHS"
    precision = HIGHS.precision

    def __init__(self, seed: int, options: Mapping[str, Any]) -> None:
        self._highs, self._callbacks = highspy.Highs(), _Callbacks()
        settings = {"output_flag": False, "threads": 1, "random_seed": int(seed), **HIGHS.exact}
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
        self._given, self._threads = set(options), options.get("threads", 1)
        self._loaded: Program | None = None
        self.iterations = 0
        self._highs.cbMipInterrupt.subscribe(self._callbacks.in_mip)

    def solve(self, program: Program, seconds: float, cutoff: float, effort: Effort) -> Outcome:
        highs, is_mip = self._highs, bool(program.integer.any())
        loaded, self._loaded = self._loaded, None
        is_warm = loaded is not None and loaded.matrix is program.matrix
        if loaded is not None and is_warm and not is_mip and effort is not Effort.CHECK:
            self._update(loaded, program)
        else:
            is_warm = False
            self._load(program, effort)
        highs.setOptionValue("objective_bound", cutoff if is_mip else math.inf)
        deadline = time.perf_counter() + seconds
        status = self._run(program, seconds, is_mip)
        may_retry = is_warm and effort is not Effort.GUESS
        if may_retry and status not in (_Status.kOptimal, *_NO_POINT, *_STOPPED):
            return self.solve(program, max(deadline - time.perf_counter(), 0.0), cutoff, effort)
        self._loaded = None if is_mip else program
        if status in _NO_POINT or self._callbacks.is_cut_off:
            return INFEASIBLE
        if status == _Status.kUnboundedOrInfeasible:
            self._loaded = None
            return self.infeasible_or_unbounded(program, seconds, effort)
        if status == _Status.kOptimal:
            return self._optimum(is_mip, cutoff, effort)
        if status not in _STOPPED:
            raise SubsolverError(f"HiGHS stopped with '{highs.modelStatusToString(status)}'")
        info = highs.getInfo()
        holds_point = info.primal_solution_status == highspy.kSolutionStatusFeasible
        point = np.array(highs.getSolution().col_value) if holds_point else None
        return Outcome(Stop.TIME_LIMIT, point, info.mip_dual_bound if is_mip else -math.inf)

    def _optimum(self, is_mip: bool, cutoff: float, effort: Effort) -> Outcome:
        highs = self._highs
        bound = highs.getObjectiveValue()
        if bound >= cutoff:
            return INFEASIBLE
        bound = highs.getInfo().mip_dual_bound if is_mip else bound
        saved = highs.getSavedMipSolutions()[:-1] if is_mip and effort is Effort.ROUND else ()
        others = tuple(np.array(solution.col_value) for solution in saved)
        return Outcome(Stop.OPTIMAL, np.array(highs.getSolution().col_value), bound, others)

    def has_one_optimum(self) -> bool:
        """If every row and column that the basis holds at a bound has a price or cannot move."""
        program = self._loaded
        if program is None or self._highs.getModelStatus() != _Status.kOptimal:
            return False
        solution = self._highs.getSolution()
        is_priced = np.abs(solution.col_dual + solution.row_dual) > 100 * tolerances.OPTIMALITY
        is_fixed = np.append(program.lower == program.upper, program.row_lower == program.row_upper)
        # The basis holds as many at a bound as there are columns, and all with a price are such.
        if is_priced.sum() == program.width or (is_priced | is_fixed).sum() < program.width:
            return bool(is_priced.sum() == program.width)
        basis = self._highs.getBasis()
        states = basis.col_status + basis.row_status if basis.valid else None
        movable = np.flatnonzero(~is_priced & ~is_fixed).tolist()
        return states is not None and all(states[k] == _BASIC for k in movable)

    def row_duals(self) -> Floats | None:
        is_solved = self._loaded is not None and self._highs.getModelStatus() == _Status.kOptimal
        return np.array(self._highs.getSolution().row_dual) if is_solved else None

    def guess_quadratic(self, program: Program, seconds: float) -> Floats | None:
        width = program.width - len(program.products)
        rows, columns = np.array([sorted(factors) for _, factors, _ in program.products]).T
        values = program.cost[width:] * np.where(rows == columns, 2, 1)
        hessian = Matrix.of(rows, columns, values, width, width)
        self._loaded = None
        self._load(program.take_columns(np.arange(width), np.zeros(program.width)), Effort.SMALL)
        arrays = hessian.starts.astype(np.int32), hessian.columns.astype(np.int32), hessian.values
        self._highs.passHessian(width, len(values), int(highspy.HessianFormat.kTriangular), *arrays)
        self._highs.setOptionValue("qp_regularization_value", tolerances.NOISE / 10)
        self._highs.setOptionValue("qp_iteration_limit", 20 * (width + program.height))
        if self._run(program, seconds, is_mip=False) != _Status.kOptimal:
            return None
        return program.rounded(np.resize(self._highs.getSolution().col_value, program.width))

    def _run(self, program: Program, seconds: float, is_mip: bool) -> Any:
        highs, callbacks = self._highs, self._callbacks
        # The limit of an LP counts from the first run of this object; that of a MIP does not.
        highs.setOptionValue("time_limit", seconds + (0 if is_mip else highs.getRunTime()))
        callbacks.begin(program, self.watcher)
        hook = None
        if is_mip and self.watcher is not None:
            hook = highs.cbMipImprovingSolution
            hook.subscribe(callbacks.at_better_point)
        elif not is_mip and len(program.matrix.values) > _MANY_ENTRIES:
            hook = highs.cbSimplexInterrupt
            hook.subscribe(callbacks.in_lp)
        use_pool(self._threads)
        try:
            highs.run()
        finally:
            callbacks.watcher = None
            if hook is not None:
                hook.clear()
            if self._threads != 1:
                release_pool()
        # After a failure the counts are not set.
        counts = (highs.getInfoValue(f"{kind}_iteration_count") for kind in ("simplex", "qp"))
        self.iterations = sum(
            max(n, 0) for status, n in counts if status == highspy.HighsStatus.kOk
        )
        work.count(max(self.iterations * callbacks.each - callbacks.counted, 0.0))
        return highs.getModelStatus()

    def _update(self, old: Program, new: Program) -> None:
        highs = self._highs
        if len(at := _where(old.cost != new.cost)):
            highs.changeColsCost(len(at), at, new.cost[at])
        if len(at := _where((old.lower != new.lower) | (old.upper != new.upper))):
            highs.changeColsBounds(len(at), at, new.lower[at], new.upper[at])
        moved = (old.row_lower != new.row_lower) | (old.row_upper != new.row_upper)
        if len(at := _where(moved)):
            highs.changeRowsBounds(len(at), at, new.row_lower[at], new.row_upper[at])

    def _load(self, program: Program, effort: Effort) -> None:
        highs, matrix, is_mip = self._highs, program.matrix, program.integer.any()
        work.count(load_work(program) + _WORK_TO_START_MIP * is_mip)
        pass_model(highs, program)
        if effort is not self._effort:
            self._effort = effort
            for name, ways in self._by_effort.items():
                highs.setOptionValue(name, ways[_COLUMN.get(effort, 0)])
        if _POOL not in self._given:
            # In a short search, a large pool of cuts costs more to scan than it saves.
            is_short = effort not in (Effort.FULL, Effort.GUESS)
            highs.setOptionValue(_POOL, max(_FEW_CUTS, 2 * program.width) if is_short else 10_000)
        if _PRICING not in self._given:
            # Steepest edge costs more than it saves on large networks.
            is_devex = not is_mip and len(matrix.values) > _MANY_ENTRIES
            highs.setOptionValue(_PRICING, 1 if is_devex else -1)
        if "presolve" not in self._given:
            # With large, nearly equal coefficients its presolve removes optimal points.
            is_large = np.abs(matrix.values).max(initial=0) > tolerances.LARGE_COEFFICIENT
            highs.setOptionValue("presolve", "off" if is_large and is_mip else "choose")


def pass_model(highs: highspy.Highs, program: Program) -> None:
    matrix = program.matrix
    status = highs.passModel(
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


def _where(mask: Mask) -> Any:
    return mask.nonzero()[0].astype(np.int32)
