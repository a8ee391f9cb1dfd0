"""Pass open nodes from one SCIP tree to another, as the children of its root.

The giver's presolve may have dropped some optima, but it keeps one, and that lies in one open node.
So the taker must keep them all: it would otherwise be free to keep one outside its own nodes.
A node that cannot be put in the program's own terms stays where it is.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt import SCIP_BRANCHDIR, SCIP_RESULT
from pyscipopt.scip import Term

from pyomo_bilevel.backends import scip_model
from pyomo_bilevel.backends.base import Forest, Handover, Subtree
from pyomo_bilevel.problem.program import Row
from pyomo_bilevel.problem.sparse import Floats

_FEWEST_OPEN, _MOST_GIVEN = 3, 1000
# A taker must load and solve the root too, so a tree first runs for this share of that time.
_PATIENCE = 0.5
_SECONDS_TO_TRY_AGAIN = 1.0
_BEFORE_ALL_OTHERS = 1_000_000
_UPPER = 1


def add_handover(
    model: pyscipopt.Model,
    variables: list[Any],
    handover: Handover,
    pair_costs: Floats | None = None,
) -> HandoverHandler:
    """`pair_costs` is the live record of `pair_branching`."""
    # Bounds of nodes then differ from the program's values by a constant alone.
    model.setParam("misc/scaleobj", False)
    if handover.start:
        scip_model.forbid_dual_reductions(model)
        model.setParam("presolving/donotmultaggr", True)
    handler = HandoverHandler(variables, handover, pair_costs)
    model.includeConshdlr(
        handler,
        "handover",
        "passes on nodes",
        enfopriority=_BEFORE_ALL_OTHERS,
        propfreq=1,
        needscons=False,
    )
    return handler


class HandoverHandler(pyscipopt.Conshdlr):
    def __init__(self, variables: list[Any], handover: Handover, pair_costs: Floats | None) -> None:
        self._originals, self._handover, self._pair_costs = variables, handover, pair_costs
        self.start = handover.start
        self.rows_at: dict[int, Sequence[Row]] = {}
        """By a node's number: the rows that were added to it, which their maker must note."""
        self.plants_at_once = True
        """Otherwise another handler calls `plant`, once it has no more cuts for the root."""
        self._known: dict[int, Subtree] = {}
        self._given: set[int] = set()
        self._began, self._gives_from = time.perf_counter(), 0.0

    def conslock(self, *arguments: Any) -> None:
        """It has no constraints."""

    def conscheck(self, *arguments: Any) -> dict[str, Any]:
        return {"result": SCIP_RESULT.FEASIBLE}

    consenfops = conscheck

    def consinitsol(self, *arguments: Any) -> None:
        """After a restart, nodes are numbered anew."""
        self._known.clear()
        self._given.clear()
        self.rows_at.clear()

    def consprop(self, *arguments: Any) -> dict[str, Any]:
        """A given node is closed at its turn. SCIP loses track of a tree whose leaves are cut."""
        is_given = self._given and self.model.getCurrentNode().getNumber() in self._given
        return {"result": SCIP_RESULT.CUTOFF if is_given else SCIP_RESULT.DIDNOTFIND}

    def consenfolp(self, *arguments: Any) -> dict[str, Any]:
        now = time.perf_counter()
        if not self.model.getDepth():
            self._gives_from = now + _PATIENCE * (now - self._began)
            if self.start and self.plants_at_once:
                return {"result": self.plant(self.start)}
        elif now >= self._gives_from and self._handover.is_wanted():
            self._give()
        return {"result": SCIP_RESULT.FEASIBLE}

    def _offset(self) -> float:
        return self.model.getSolObjVal(None) - self.model.getSolObjVal(None, original=False)

    def plant(self, forest: Forest) -> Any:
        model, result, offset = self.model, SCIP_RESULT.CUTOFF, self._offset()
        variables = [model.getTransformedVar(variable) for variable in self._originals]
        lower, upper = [v.getLbLocal() for v in variables], [v.getUbLocal() for v in variables]
        terms, slack = [Term(variable) for variable in variables], model.feastol()
        self._recall(forest, variables)
        for subtree in forest.subtrees:
            spans: dict[int, list[float]] = {}
            for j, value, is_upper in subtree.limits:
                span = spans.setdefault(j, [lower[j], upper[j]])
                span[is_upper] = (min if is_upper else max)(span[is_upper], value)
            if any(low > high + slack * max(1, abs(high)) for low, high in spans.values()):
                continue
            bound = max(subtree.bound - offset, model.getLPObjVal())
            estimate = max(subtree.estimate - offset, bound)
            child, result = model.createChild(-estimate, estimate), SCIP_RESULT.BRANCHED
            for j, (low, high) in spans.items():
                scip_model.narrow(model, child, variables[j], low, high)
            for row in subtree.rows:
                model.addConsNode(child, scip_model.constraint(terms, row), removable=False)
            self._known[child.getNumber()] = subtree
            model.updateNodeLowerbound(child, bound)
        return result

    def _recall(self, forest: Forest, variables: list[Any]) -> None:
        pairs = forest.pseudocosts.get("pairs")
        if self._pair_costs is not None and pairs is not None and not self._pair_costs.any():
            self._pair_costs += pairs
        for j, *costs in forest.pseudocosts["integers"].tolist():
            for way, cost in zip((-1.0, 1.0), costs, strict=True):
                if variables[int(j)].isActive():
                    self.model.updateVarPseudocost(variables[int(j)], way, cost, 1.0)

    def _pseudocosts(self, variables: list[Any]) -> dict[str, Floats]:
        ways = SCIP_BRANCHDIR.DOWNWARDS, SCIP_BRANCHDIR.UPWARDS
        integers = [
            (j, *(self.model.getVarPseudocost(variable, way) for way in ways))
            for j, variable in enumerate(variables)
            if variable.isActive() and any(map(variable.getNBranchings, ways))
        ]
        pairs = {} if self._pair_costs is None else {"pairs": self._pair_costs.copy()}
        return pairs | {"integers": np.array(integers)}

    def _give(self) -> None:
        """Every other one of the best nodes, which is about half of the work that is left."""
        model = self.model
        leaves, _, siblings = model.getOpenNodes()
        limit = model.getCutoffbound()
        nodes = [node for node in (*leaves, *siblings) if node.getLowerbound() < limit]
        nodes = [node for node in nodes if node.getNumber() not in self._given]
        if len(nodes) < _FEWEST_OPEN:
            return
        given = sorted(nodes, key=lambda node: node.getLowerbound())[: 2 * _MOST_GIVEN : 2]
        variables = [model.getTransformedVar(variable) for variable in self._originals]
        columns = {variable.ptr(): j for j, variable in enumerate(variables)}
        offset, known, subtrees = self._offset(), dict[int, Subtree | None](self._known), []
        for node in given:
            if (path := self._path_to(node, columns, known)) is not None:
                bound, estimate = node.getLowerbound() + offset, node.getEstimate() + offset
                subtrees.append(path._replace(bound=bound, estimate=estimate))
                self._given.add(node.getNumber())
        if subtrees:
            self._handover.give(Forest(subtrees, self._pseudocosts(variables)))
        else:
            self._gives_from = time.perf_counter() + _SECONDS_TO_TRY_AGAIN

    def _path_to(
        self, node: Any, columns: dict[int, int], known: dict[int, Subtree | None]
    ) -> Subtree | None:
        path = []
        while node.getDepth() and node.getNumber() not in known:
            path.append(node)
            node = node.getParent()
        subtree = known[node.getNumber()] if node.getDepth() else Subtree(0.0)
        for node in reversed(path):
            branchings = list(zip(*node.getParentBranchings() or (), strict=True))
            limits = tuple(
                (columns[variable.ptr()], value, kind == _UPPER)
                for variable, value, kind in branchings
                if variable.ptr() in columns
            )
            rows = tuple(self.rows_at.get(node.getNumber(), ()))
            # Without some of its decisions a node could come back as large as it left.
            is_whole = len(limits) == len(branchings) and len(rows) >= node.getNAddedConss()
            if subtree is not None and is_whole:
                subtree = Subtree(0.0, subtree.limits + limits, subtree.rows + rows)
            else:
                subtree = None
            known[node.getNumber()] = subtree
        return subtree
