"""Reliability branching on complementarity pairs, inside SCIP.

SCIP would split the pair that is broken most. Here each way out of a broken pair, or of a
fractional integer, has a pseudocost: by how much the bound has risen for each unit that its
variable had to move. Until both ways have a record, they are solved on trial (Achterberg, Koch and
Martin 2005). The SOS1 sets stay in SCIP, which propagates and checks them.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt import SCIP_LPSOLSTAT, SCIP_RESULT

from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.sparse import Floats, Ints
from pyomo_bilevel.settings import tolerances
from pyomo_bilevel.tasks import work

_RELIABLE = 2
_MOST_TRIALS, _LOOKAHEAD, _ITERATIONS_PER_TRIAL = 30, 8, 100
# Of the gap. It is added to both gains, since one way out of a pair often gains nothing at first.
_LEAST_GAIN = 0.1
_BEFORE_SOS1 = 200
_WORK_PER_STEP = 1.5e-4


def add_pair_branching(
    model: pyscipopt.Model, program: Program, variables: list[Any]
) -> Floats | None:
    """Returns the record that it keeps its pseudocosts in, if there are pairs."""
    pairs = np.array([s for s in program.sos1 if len(s) == 2], np.intp).reshape(-1, 2)
    pairs = pairs[(program.lower[pairs] == 0).all(axis=1)]
    if not len(pairs):
        return None
    columns = np.append(pairs, np.repeat(np.flatnonzero(program.integer), 2))
    # Such a variable has no bounds of its own to branch on.
    model.setParam("presolving/donotmultaggr", True)
    handler = _Handler([variables[j] for j in columns.tolist()], pairs.size)
    model.includeConshdlr(
        handler, "pairs", "picks what to branch on", enfopriority=_BEFORE_SOS1, needscons=False
    )
    return handler.record


class _Handler(pyscipopt.Conshdlr):
    """Ways 2k and 2k + 1 belong together. The first set a variable to zero; the others round it."""

    def __init__(self, variables: list[Any], zeroing: int) -> None:
        self._originals, self._variables, self._zeroing = variables, list[Any](), zeroing
        ways = np.arange(len(variables))
        self._is_up = (ways >= zeroing) & (ways % 2 == 1)
        self.record = np.zeros((2, len(ways)))
        self._gains, self._counts = self.record
        self._targets, self._moves = np.zeros((2, len(ways)))
        self._open: dict[int, tuple[int, float, float]] = {}
        """For each child: its way, how far that moves the variable, and the parent's bound."""

    def conslock(self, *arguments: Any) -> None:
        """The sets hold the locks."""

    def conscheck(self, *arguments: Any) -> dict[str, Any]:
        return {"result": SCIP_RESULT.FEASIBLE}

    consenfops = conscheck

    def consenfolp(self, *arguments: Any) -> dict[str, Any]:
        model = self.model
        if model.getLPSolstat() != SCIP_LPSOLSTAT.OPTIMAL:
            return {"result": SCIP_RESULT.FEASIBLE}
        self._variables = self._variables or [model.getTransformedVar(v) for v in self._originals]
        work.count(_WORK_PER_STEP + 2e-7 * len(self._variables))
        bound, values = model.getLPObjVal(), np.array([v.getLPSol() for v in self._variables])
        if parent := self._open.pop(model.getCurrentNode().getNumber(), None):
            self._learn(parent[0], parent[1], bound - parent[2])
        self._targets = np.floor(values) + self._is_up
        self._targets[: self._zeroing] = 0
        self._moves = np.where(self._is_up, self._targets - values, values - self._targets)
        broken = np.flatnonzero(self._moves.reshape(-1, 2).min(axis=1) > tolerances.INTEGRALITY)
        if not len(broken):
            return {"result": SCIP_RESULT.FEASIBLE}
        return {"result": self._decide(2 * broken[:, None] + np.arange(2), bound)}

    def _learn(self, way: int, move: float, gain: float) -> None:
        self._gains[way] += max(gain, 0.0) / move
        self._counts[way] += 1

    def _expected_gains(self) -> Floats:
        rates, known = self._gains / np.maximum(self._counts, 1), self._counts > 0
        # Multipliers, slacks and integers each have a scale of their own.
        for kind in (np.s_[0 : self._zeroing : 2], np.s_[1 : self._zeroing : 2]):
            rates[kind][~known[kind]] = rates[kind][known[kind]].mean() if known[kind].any() else 1
        rates[self._zeroing :][~known[self._zeroing :]] = math.inf
        return rates * np.maximum(self._moves, tolerances.NOISE)

    def _decide(self, ways: Ints, bound: float) -> Any:
        gains = self._expected_gains()[ways]
        gap = min(self.model.getCutoffbound() - bound, 1 + abs(bound))

        def score(both: Floats) -> Any:
            return (np.clip(both, 0, gap) + _LEAST_GAIN * gap).prod(axis=-1)

        scores, is_new = score(gains), self._counts[ways].min(axis=1) < _RELIABLE
        order = np.argsort(-scores, kind="stable")
        scores[is_new] = -1
        best, idle, forced = scores.max(), 0, []
        if trials := order[is_new[order]][:_MOST_TRIALS].tolist():
            self.model.startProbing()
            for k in trials:
                gains[k] = [self._trial(way, bound, gap) for way in ways[k].tolist()]
                scores[k], is_dead = score(gains[k]), gains[k] == math.inf
                forced += ways[k][::-1][is_dead].tolist()
                best, idle = max(best, scores[k]), 0 if scores[k] > best else idle + 1
                if idle >= _LOOKAHEAD or is_dead.all():
                    break
            self.model.endProbing()
        if forced:
            return self._force(forced)
        k = int(scores.argmax())
        return self._branch(ways[k], gains[k], bound)

    def _is_possible(self, way: int) -> bool:
        variable, target = self._variables[way], self._targets[way]
        if self._is_up[way]:
            return bool(self.model.isFeasLE(target, variable.getUbLocal()))
        return bool(self.model.isFeasLE(variable.getLbLocal(), target))

    def _trial(self, way: int, bound: float, gap: float) -> float:
        """What the bound gains. Infinite only if no wanted point lies that way."""
        model = self.model
        if not self._is_possible(way):
            return math.inf
        work.count(_WORK_PER_STEP)
        model.newProbingNode()
        change = model.chgVarLbProbing if self._is_up[way] else model.chgVarUbProbing
        change(self._variables[way], self._targets[way])
        failed, is_cut_off = model.solveProbingLP(_ITERATIONS_PER_TRIAL)
        gain = 0.0 if failed else math.inf if is_cut_off else min(model.getLPObjVal() - bound, gap)
        model.backtrackProbing(0)
        self._learn(way, self._moves[way], min(gain, gap))
        return float(gain)

    def _force(self, ways: list[int]) -> Any:
        model = self.model
        for way in ways:
            tighten = model.tightenVarLb if self._is_up[way] else model.tightenVarUb
            if tighten(self._variables[way], self._targets[way], True)[0]:
                return SCIP_RESULT.CUTOFF
        return SCIP_RESULT.REDUCEDDOM

    def _branch(self, ways: Ints, gains: Floats, bound: float) -> Any:
        model, result = self.model, SCIP_RESULT.CUTOFF
        for way, gain in zip(ways.tolist(), gains.tolist(), strict=True):
            if self._is_possible(way):
                child = model.createChild(-gain, model.getLocalEstimate() + gain)
                change = model.chgVarLbNode if self._is_up[way] else model.chgVarUbNode
                change(child, self._variables[way], self._targets[way])
                self._open[child.getNumber()] = way, self._moves[way], bound
                result = SCIP_RESULT.BRANCHED
        return result
