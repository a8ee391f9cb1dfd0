"""The embedded SCIP."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyscipopt

from pyomo_bilevel.backends.base import (
    INFEASIBLE,
    Backend,
    Effort,
    Outcome,
    SeemsUnbounded,
    Stop,
    Watcher,
)
from pyomo_bilevel.backends.chatter import without_chatter
from pyomo_bilevel.backends.pair_branching import add_pair_branching
from pyomo_bilevel.backends.scip_handover import add_handover
from pyomo_bilevel.backends.scip_model import load
from pyomo_bilevel.backends.solver_table import SCIP
from pyomo_bilevel.backends.work_model import iteration_work, tree_iteration_work
from pyomo_bilevel.errors import OptionError, SubsolverError
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.settings import tolerances
from pyomo_bilevel.settings.techniques import uses
from pyomo_bilevel.tasks import work
from pyomo_bilevel.tasks.keyboard import pressed_since

_FEW_NODES = 500
_NONLINEAR_FACTOR, _PLAIN_FACTOR = 6, 0.5
_ITERATIONS_PER_NODE = 6
_ITERATIONS_PER_PRESOLVE_ROUND = 100
_NODES_TO_PROBE = 30
_NODES_BETWEEN_POINTS = 5
_NODE_LIMITS = ("nodelimit", "totalnodelimit")


class Scip(Backend):
    name = "SCIP"
    precision = SCIP.precision
    takes_sos1 = takes_products = True

    def __init__(self, seed: int, options: Mapping[str, Any]) -> None:
        self._seed, self._options = seed, options

    def solve(self, program: Program, seconds: float, cutoff: float, effort: Effort) -> Outcome:
        with without_chatter():
            is_plain = effort is Effort.PLAIN and not program.is_spatial
            model = self._model(program, is_plain)
            found, has_ended = _run(model, program, seconds, cutoff, self.watcher, is_plain)
        if not has_ended:
            raise SubsolverError("SCIP stopped at the node limit in mip_options")
        return found

    def with_option(self, name: str, value: object) -> Scip:
        return Scip(self._seed, {**self._options, name: value})

    def probe(self, program: Program, seconds: float, cutoff: float) -> Outcome:
        """A short search. Its end counts as a time limit."""
        model = self._model(program)
        model.setParam("limits/totalnodes", _NODES_TO_PROBE)
        with without_chatter():
            return _run(model, program, seconds, cutoff)[0]

    def _model(self, program: Program, is_plain: bool = False) -> pyscipopt.Model:
        model = new_model(self._seed)
        if program.is_spatial:
            model.setParams(SCIP.products)
        elif is_plain:
            lighten(model)
            model.setPresolve(pyscipopt.SCIP_PARAMSETTING.DEFAULT)
            model.setParam("presolving/maxrestarts", 0)
        set_options(model, self._options)
        return model


def solve_lightly(program: Program, seconds: float, cutoff: float, seed: int) -> Outcome | None:
    """Plain branch-and-bound, or None if a few hundred nodes do not finish it."""
    model = new_model(seed)
    lighten(model)
    model.setParam("limits/nodes", _FEW_NODES)
    found, has_ended = _run(model, program, seconds, cutoff)
    return found if has_ended else None


def _run(
    model: pyscipopt.Model,
    program: Program,
    seconds: float,
    cutoff: float,
    watcher: Watcher | None = None,
    is_plain: bool = False,
) -> tuple[Outcome, bool]:
    """Frees the model. The flag is false at a node limit."""
    try:
        deadline = time.perf_counter() + seconds
        variables = load(model, program)
        pair_costs = None
        if watcher is not None and not program.is_spatial and uses("pair_branching"):
            pair_costs = add_pair_branching(model, program, variables)
        if is_plain and watcher is not None and watcher.handover is not None:
            add_handover(model, variables, watcher.handover, pair_costs)
        model.setParam("limits/time", min(max(deadline - time.perf_counter(), 0.0), 1e20))
        if math.isfinite(cutoff):
            model.setObjlimit(cutoff)
        events = _Events(Meter(program, is_plain), variables, watcher, cutoff)
        events.next_relaxed = 1 if is_plain else math.inf
        model.includeEventhdlr(events, "progress", "takes turns, and shows points and bounds")
        optimize(model)
        if events.error is not None:
            raise events.error
        found = _outcome(model, variables)
        if found.stop is Stop.OPTIMAL and model.getSolObjVal(model.getBestSol()) > events.cutoff:
            found = INFEASIBLE
        return found, model.getStatus() not in _NODE_LIMITS
    finally:
        model.free()


class Meter:
    """Turns SCIP's counts into work."""

    def __init__(self, program: Program, is_plain: bool = False, has_cuts: bool = True) -> None:
        self._each, self._counted = tree_iteration_work(program), 0
        self._each *= _NONLINEAR_FACTOR if program.is_spatial else 1
        self._each *= _PLAIN_FACTOR if is_plain and not program.sos1 else 1
        self._at_root = iteration_work(program) if is_plain or not has_cuts else self._each

    def since_last(self, model: pyscipopt.Model) -> float:
        before, self._counted = self._counted, self._counted + _ITERATIONS_PER_PRESOLVE_ROUND
        if model.getStage() == pyscipopt.SCIP_STAGE.SOLVING:
            now = model.getNLPIterations() + _ITERATIONS_PER_NODE * model.getNTotalNodes()
            self._counted = max(before, now)
            if model.getNTotalNodes() <= 1:
                return (self._counted - before + 1) * self._at_root
        return (self._counted - before + 1) * self._each


class _Events(pyscipopt.Eventhdlr):
    def __init__(
        self, meter: Meter, variables: list[Any], watcher: Watcher | None, cutoff: float
    ) -> None:
        self.meter, self.variables, self.watcher, self.cutoff = meter, variables, watcher, cutoff
        self.started, self.next_relaxed = time.perf_counter(), math.inf
        self.error: BaseException | None = None

    def eventinit(self) -> None:
        kinds = pyscipopt.SCIP_EVENTTYPE
        for kind in (kinds.NODEFOCUSED, kinds.LPSOLVED, kinds.BESTSOLFOUND, kinds.PRESOLVEROUND):
            self.model.catchEvent(kind, self)

    def eventexec(self, event: Any) -> None:
        model = self.model
        try:
            if self.watcher is not None:
                self.show(event.getType(), self.watcher)
            must_stop = work.must_stop(self.meter.since_last(model))
        except BaseException as error:  # PySCIPOpt would print it and go on.
            self.error, must_stop = error, True
        if must_stop or pressed_since(self.started):
            # SCIP refuses between presolving and solving; it is asked again.
            with contextlib.suppress(Exception):
                model.interruptSolve()

    def show(self, kind: Any, watcher: Watcher) -> None:
        model = self.model
        if kind == pyscipopt.SCIP_EVENTTYPE.BESTSOLFOUND:
            best = model.getBestSol()
            watcher.show_point(np.array([best[variable] for variable in self.variables]))
        elif kind == pyscipopt.SCIP_EVENTTYPE.LPSOLVED:
            nodes = model.getNNodes()
            if (
                nodes >= self.next_relaxed
                and model.getLPSolstat() == pyscipopt.SCIP_LPSOLSTAT.OPTIMAL
            ):
                self.next_relaxed = nodes + _NODES_BETWEEN_POINTS + nodes // 20
                watcher.show_relaxed(np.array([model.getSolVal(None, v) for v in self.variables]))
        elif kind == pyscipopt.SCIP_EVENTTYPE.NODEFOCUSED:
            bound = model.getDualbound()
            watcher.show_bound(-math.inf if model.isInfinity(-bound) else bound)
            if watcher.cutoff < min(self.cutoff, model.getPrimalbound() - tolerances.EPSILON):
                self.cutoff = watcher.cutoff
                model.setObjlimit(self.cutoff)


def optimize(model: pyscipopt.Model) -> None:
    try:
        model.optimizeNogil()
    except Exception as error:  # PySCIPOpt raises nothing more specific.
        raise SubsolverError(f"SCIP failed: {error}") from error


def lighten(model: pyscipopt.Model) -> None:
    """On the programs met here, these cost more time than they save nodes."""
    model.setHeuristics(pyscipopt.SCIP_PARAMSETTING.OFF)
    model.setSeparating(pyscipopt.SCIP_PARAMSETTING.OFF)
    model.setPresolve(pyscipopt.SCIP_PARAMSETTING.OFF)
    model.setParams(
        {"conflict/enable": False, "misc/usesymmetry": 0, "branching/pscost/priority": 100_000}
    )


def _outcome(model: pyscipopt.Model, variables: list[Any]) -> Outcome:
    status = model.getStatus()
    if status == "infeasible":
        return INFEASIBLE
    if status in ("unbounded", "inforunbd"):
        raise SeemsUnbounded
    if status not in ("optimal", "gaplimit", "timelimit", "userinterrupt", *_NODE_LIMITS):
        raise SubsolverError(f"SCIP stopped with '{status}'")
    point, bound = None, model.getDualbound()
    if model.getNSols():
        best = model.getBestSol()
        point = np.array([best[variable] for variable in variables])
    stop = Stop.OPTIMAL if status in ("optimal", "gaplimit") else Stop.TIME_LIMIT
    return Outcome(stop, point, -math.inf if model.isInfinity(-bound) else bound)


def new_model(seed: int) -> pyscipopt.Model:
    model = pyscipopt.Model()
    model.hideOutput()
    # Python's handler gets Ctrl-C, and the next callback sees that.
    model.setParam("misc/catchctrlc", False)
    model.setParam("timing/statistictiming", False)
    model.setParam("randomization/randomseedshift", int(seed))
    return model


def set_options(model: pyscipopt.Model, options: Mapping[str, Any]) -> None:
    for name, value in options.items():
        try:
            model.setParam(name, value)
        except (LookupError, TypeError, ValueError):
            raise OptionError(f"mip_options: SCIP does not accept {name}={value!r}") from None
