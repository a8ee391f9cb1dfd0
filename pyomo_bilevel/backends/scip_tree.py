"""One SCIP tree, steered from Python through a constraint handler.

SCIP never accepts a point itself. The `Rules` hold the incumbent and say what to do at each
node; SCIP is only told the cutoff. So when it ends with "infeasible", the search is complete.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pyscipopt
from pyscipopt import SCIP_LPSOLSTAT, SCIP_RESULT
from pyscipopt.scip import Term

from pyomo_bilevel.backends import scip, scip_model
from pyomo_bilevel.backends.base import Handover
from pyomo_bilevel.backends.scip_handover import HandoverHandler, add_handover
from pyomo_bilevel.errors import OptionError, SubsolverError
from pyomo_bilevel.problem.program import Program, Row
from pyomo_bilevel.problem.sparse import Floats, Ints
from pyomo_bilevel.tasks import work

_WORK_PER_CALLBACK = 4e-4

_SOUND = {
    **scip_model.WITHOUT_DUAL_REDUCTIONS,
    # These would move variables out of our reach.
    "presolving/donotaggr": True,
    "presolving/donotmultaggr": True,
    "presolving/maxrestarts": 0,
    "estimation/restarts/restartpolicy": "n",
    # SCIP 10's estimate of the tree's size crashes when the cutoff falls without a solution.
    "estimation/ssg/nmaxsubtrees": 1,
    "limits/gap": 0.0,
    "limits/absgap": 0.0,
}


@dataclass(frozen=True)
class AddRows:
    """Rows that hold everywhere and that the node's point breaks."""

    rows: Sequence[Row]
    keep: bool
    """Whether SCIP should pool them, because the rules cannot find them again cheaply."""


@dataclass(frozen=True)
class Branch:
    """Replace the node by these children. With none, the node is closed."""

    children: Sequence[Sequence[Row]]
    screened: bool = True
    """Whether rows in one variable become bounds, and a child whose bounds cross is left out."""


Verdict = AddRows | Branch | None
"""None leaves a fractional node to SCIP's own branching."""


class Node:
    """The node being solved. It is valid during one callback."""

    def __init__(self, model: pyscipopt.Model, variables: list[Any], has_lp: bool) -> None:
        self._model, self._variables = model, variables
        self.has_lp = has_lp
        self.fractional: bool = has_lp and model.getNLPBranchCands() > 0
        self.value: float = model.getSolObjVal(None) if has_lp else -math.inf
        self.depth: int = model.getDepth()
        self.number: int = model.getCurrentNode().getNumber()

    def point(self, columns: list[int]) -> list[float]:
        variables = self._variables
        return [variables[j].getLPSol() for j in columns]

    def lower(self, columns: Ints) -> Floats:
        return _infinite([self._variables[j].getLbLocal() for j in columns.tolist()])

    def upper(self, columns: Ints) -> Floats:
        return _infinite([self._variables[j].getUbLocal() for j in columns.tolist()])


def _infinite(values: list[float]) -> Floats:
    array = np.array(values)
    return np.where(np.abs(array) >= 1e20, np.copysign(np.inf, array), array)


class Rules(Protocol):
    @property
    def cutoff(self) -> float:
        """Nodes whose bound reaches this are closed."""

    def enforce(self, node: Node) -> Verdict:
        """Must not return None unless the node is fractional."""

    def settle(self, point: Floats) -> None:
        """Deal with the only point of the program."""

    def report(self, bound: float, nodes: int) -> None:
        """A bound on what is still open, and the nodes solved since the last report."""


def run_tree(
    program: Program,
    rules: Rules,
    seconds: float,
    seed: int,
    options: Mapping[str, Any],
    first: Sequence[int] = (),
    handover: Handover | None = None,
) -> bool:
    """Search until done (True) or out of time (False), branching on the columns `first` first.

    A callback's exception is raised here.
    """
    deadline, model = time.perf_counter() + seconds, _configured(seed, options)
    variables = scip_model.load(model, program)
    for column in first:
        model.chgVarBranchPriority(variables[column], 1)
    handler = _Handler(rules, variables, scip.Meter(program, has_cuts=False))
    model.includeConshdlr(
        handler, "bilevel", "follower optimality", enfopriority=1, chckpriority=-9_999_999
    )
    if handover is not None:
        handler.handover = add_handover(model, variables, handover)
        handler.handover.plants_at_once = False
    model.addPyCons(model.createCons(handler, "bilevel"))
    model.setParam("limits/time", min(max(deadline - time.perf_counter(), 0.0), 1e20))
    handler.pass_cutoff()
    try:
        scip.optimize(model)
        if handler.error is not None:
            raise handler.error
        status = model.getStatus()
        if status not in ("infeasible", "timelimit", "userinterrupt"):
            raise SubsolverError(f"SCIP stopped with '{status}'")
        handler.report(model.getDualbound() if status != "infeasible" else -math.inf)
        if status == "userinterrupt":
            raise KeyboardInterrupt
        return bool(status == "infeasible")
    finally:
        model.free()


def check_tree_options(options: Mapping[str, Any]) -> None:
    _configured(0, options).free()


def _configured(seed: int, options: Mapping[str, Any]) -> pyscipopt.Model:
    model = scip.new_model(seed)
    scip.lighten(model)
    scip_model.forbid_dual_reductions(model)
    model.setParams(_SOUND)
    for name, value in options.items():
        if {**_SOUND, **scip_model.WHERE_PRESENT}.get(name, value) != value:
            raise OptionError(f"mip_options: {name} cannot be changed; the search would be wrong")
    scip.set_options(model, options)
    return model


class _Handler(pyscipopt.Conshdlr):
    def __init__(self, rules: Rules, variables: list[Any], meter: scip.Meter) -> None:
        self.rules, self.originals, self.meter = rules, variables, meter
        self.variables: list[Any] = []
        self.terms: list[Any] = []
        self.error: BaseException | None = None
        self.limit = math.inf
        self.nodes_reported = 0
        self.handover: HandoverHandler | None = None

    def guarded(self, action: Callable[[], Any], on_error: Any) -> dict[str, Any]:
        """PySCIPOpt would print an exception and go on; keep it, and stop the search."""
        if self.error is None:
            try:
                return {"result": action()}
            except BaseException as error:
                self.error = error
        self.model.interruptSolve()
        return {"result": on_error}

    def pass_cutoff(self) -> None:
        if self.rules.cutoff < self.limit:
            self.limit = self.rules.cutoff
            self.model.setObjlimit(self.limit)

    def report(self, bound: float) -> None:
        nodes = self.model.getNNodes()
        self.rules.report(-math.inf if bound <= -1e20 else bound, nodes - self.nodes_reported)
        self.nodes_reported = nodes

    def conslock(self, constraint: Any, locktype: Any, nlockspos: int, nlocksneg: int) -> None:
        both = nlockspos + nlocksneg
        for variable in self.originals:
            if not constraint.isOriginal():
                variable = self.model.getTransformedVar(variable)
            self.model.addVarLocksType(variable, locktype, both, both)

    def conscheck(self, constraints: Any, solution: Any, *flags: Any) -> dict[str, Any]:
        model = self.model

        def offer() -> Any:
            # With every variable fixed, SCIP checks the one point left and solves no node.
            if all(v.getLbGlobal() >= v.getUbGlobal() for v in model.getVars(transformed=True)):
                self.rules.settle(np.array([solution[variable] for variable in self.originals]))
            return SCIP_RESULT.INFEASIBLE

        return self.guarded(offer, SCIP_RESULT.INFEASIBLE)

    def consenfolp(self, *arguments: Any) -> dict[str, Any]:
        solved = self.model.getLPSolstat() == SCIP_LPSOLSTAT.OPTIMAL
        return self.guarded(lambda: self.enforce(solved), SCIP_RESULT.CUTOFF)

    def consenfops(self, *arguments: Any) -> dict[str, Any]:
        return self.guarded(lambda: self.enforce(False), SCIP_RESULT.CUTOFF)

    def enforce(self, has_lp: bool) -> Any:
        model = self.model
        if not self.variables:
            self.variables = [model.getTransformedVar(variable) for variable in self.originals]
            self.terms = [Term(variable) for variable in self.variables]
        if model.getNNodes() >= self.nodes_reported + 1 + self.nodes_reported // 50:
            self.report(model.getDualbound())
        work.spend(self.meter.since_last(model) + _WORK_PER_CALLBACK + 4e-7 * len(self.variables))
        verdict = self.rules.enforce(Node(model, self.variables, has_lp))
        self.pass_cutoff()
        would_branch = verdict is None or (isinstance(verdict, Branch) and verdict.children)
        handover = self.handover
        if handover and handover.start and would_branch and has_lp and not model.getDepth():
            return handover.plant(handover.start)
        if verdict is None:
            return SCIP_RESULT.INFEASIBLE
        if isinstance(verdict, AddRows):
            return self.add_rows(verdict.rows, verdict.keep)
        return self.branch(verdict.children, verdict.screened)

    def add_rows(self, rows: Sequence[Row], keep: bool) -> Any:
        model, closed = self.model, False
        for row in rows:
            cut = model.createEmptyRowUnspec(
                lhs=scip_model.finite(row.lower), rhs=scip_model.finite(row.upper), local=False
            )
            model.cacheRowExtensions(cut)
            for j, value in zip(row.columns.tolist(), row.values.tolist(), strict=True):
                model.addVarToRow(cut, self.variables[j], value)
            model.flushRowExtensions(cut)
            closed |= model.addCut(cut, forcecut=True)
            if keep:
                model.addPoolCut(cut)
            model.releaseRow(cut)
        return SCIP_RESULT.CUTOFF if closed else SCIP_RESULT.SEPARATED

    def branch(self, children: Sequence[Sequence[Row]], screened: bool) -> Any:
        model, result = self.model, SCIP_RESULT.CUTOFF
        estimate = model.getLocalEstimate()
        for rank, rows in enumerate(children):
            spans = self.spans(rows) if screened else {}
            if any(low > high + model.feastol() for low, high in spans.values()):
                continue
            child, result = model.createChild(rank, estimate), SCIP_RESULT.BRANCHED
            for j, (low, high) in spans.items():
                scip_model.narrow(model, child, self.variables[j], low, high)
            added = [row for row in rows if len(row.columns) != 1 or not screened]
            for row in added:
                model.addConsNode(child, scip_model.constraint(self.terms, row), removable=False)
            if added and self.handover is not None:
                self.handover.rows_at[child.getNumber()] = added
        return result

    def spans(self, rows: Sequence[Row]) -> dict[int, tuple[float, float]]:
        """The bounds that a child's one-variable rows leave."""
        spans: dict[int, tuple[float, float]] = {}
        for row in rows:
            if len(row.columns) == 1:
                j, value = int(row.columns[0]), float(row.values[0])
                variable = self.variables[j]
                low, high = spans.get(j) or (variable.getLbLocal(), variable.getUbLocal())
                ends = sorted((row.lower / value, row.upper / value))
                spans[j] = max(low, ends[0]), min(high, ends[1])
        return spans
