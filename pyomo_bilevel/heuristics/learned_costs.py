"""Choices from the high-point relaxation, with surcharges on what the followers will not do.

The relaxation lets the leader set the followers' variables. Where the real replies drop some of
them, those are charged with part of the leader's loss, so the next choice relies on them less.
Other rounds distrust all of the followers' variables alike, or keep most of the best choice.

Each relaxation is solved only over a *core*: the columns with the least reduced costs in its LP.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_bilevel.heuristics.base import Heuristic, Trial, Trials, patience
from pyomo_bilevel.heuristics.simple_choices import some_point
from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.sparse import Floats, marked
from pyomo_bilevel.search.state import Boost, Search
from pyomo_bilevel.settings import tolerances
from pyomo_bilevel.tasks import work

_HEAD_START, _WORK_PER_CORE = 2.0, 0.8
# While the gap is wide and its ideas pay.
_BOOST, _BOOSTED_WORK, _BOOSTED_IDLE_ROUNDS, _WIDE_GAP = 2.0, 10.0, 2, 0.1
_FIRST_CORE = 300
_STEP, _LEAST_STEP = 0.5, 0.025
_MOST_IDLE_ROUNDS = 50


class _Idea(NamedTuple):
    distrust: float = 0.0
    """The share of its size by which each cost of a follower's variable is raised."""
    has_surcharges: bool = True
    kept: float = 0.0
    """The share of the best choice's nonzeros that is held."""


class LearnedCosts(Heuristic):
    name = "learned_costs"
    share = 0.05

    def head_start(self, search: Search) -> float:
        return _HEAD_START

    def applies(self, search: Search) -> bool:
        problem, program = search.problem, search.problem.program
        if not super().applies(search) or search.options.mip_solver is not None:
            return False
        # Without costs of its own, the leader would be indifferent among most of its choices.
        if not program.cost[problem.leader_columns].any() or program.nonlinear.any():
            return False
        return bool(program.integer[problem.linking].all()) and _has_linking_equations(problem)

    def run(self, search: Search) -> None:
        learner = _Learner(Trials.of(search))
        if not learner.their_costs.any():
            return
        idle, ideas = 0, learner.ideas()
        is_narrow = search.value - search.likely_bound < _WIDE_GAP * abs(search.value)
        while idle < _MOST_IDLE_ROUNDS:
            if is_narrow or learner.is_hard or idle >= _BOOSTED_IDLE_ROUNDS:
                search.boosts.pop(self.name, None)
            elif not idle:
                search.boosts[self.name] = Boost(_BOOST, work.done_so_far() + _BOOSTED_WORK)
            idle = 0 if learner.improves(next(ideas)) else idle + 1


def _has_linking_equations(problem: Problem) -> bool:
    """They defeat local search. Elsewhere that does as well, for less work."""
    program, matrix = problem.program, problem.program.matrix
    is_linked = matrix.row_sums(marked(problem.linking, program.width)[matrix.columns]) > 0
    return bool((is_linked & ~problem.leader_rows & (program.row_lower == program.row_upper)).any())


class _Learner:
    def __init__(self, trials: Trials) -> None:
        self._trials, self._program = trials, trials.problem.program
        self._subsolver, self._core = trials.search.subsolver.fork(), _FIRST_CORE
        self._is_theirs = ~trials.problem.leader_columns
        self.their_costs = np.abs(self._program.cost) * self._is_theirs
        self._surcharges = np.zeros(self._program.width)
        self.is_hard = False
        """Whether the last core that failed ran out of work."""

    def ideas(self) -> Iterator[_Idea]:
        yield _Idea()
        if self._surcharges.any():
            yield from (_Idea(), _Idea(distrust=1.0, has_surcharges=False))
        pick = self._trials.random.choice
        while True:
            yield _Idea(pick([0, 0, 0.5, 1]), pick([True, True, False]), pick([0.5, 0.7, 0.85]))

    def improves(self, idea: _Idea) -> bool:
        trials, program, best = self._trials, self._program, self._trials.incumbent()
        added = idea.distrust * self.their_costs + idea.has_surcharges * self._surcharges
        program = program.with_cost(program.cost + added)
        if best is not None:
            is_kept = (best.choice != 0) & (trials.random.random(len(best.choice)) < idea.kept)
            program = program.fixing(trials.choices.columns[is_kept], best.choice[is_kept])
        if (point := self._solve_core(program, best if idea.kept else None)) is None:
            return False
        trial = trials.run(point[trials.choices.columns], trials.search.value, point)
        if trial.answered is not None:
            self._learn(point, trial.answered)
        return trial.value < math.inf

    def _solve_core(self, program: Program, best: Trial | None) -> Floats | None:
        """The core grows until it holds a point, and takes in the best one."""
        lp, matrix = program.relaxed(), program.matrix
        work.spend(1e-4 + 2e-8 * len(matrix.values))
        vertex = self._subsolver.guess_linear(lp)
        if vertex is None or (duals := self._subsolver.row_duals(lp)) is None:
            return None
        sizes, vertex = np.abs(program.cost - matrix.transposed() @ duals), program.rounded(vertex)
        may_go = program.integer & (sizes > tolerances.FEASIBILITY)
        if best is not None:
            may_go &= vertex == best.answered
        order = np.flatnonzero(may_go)[np.argsort(sizes[may_go], kind="stable")]
        while True:
            is_held = marked(order[self._core :], program.width) | (program.lower == program.upper)
            core = program.take_columns(free := np.flatnonzero(~is_held), vertex * is_held)
            allowed = max(_WORK_PER_CORE, patience())
            deadline = work.done_so_far() + allowed
            if (found := some_point(core, self._subsolver, allowed)) is not None:
                vertex[free] = found
                return vertex
            self.is_hard = work.done_so_far() >= deadline
            is_whole, self._core = self._core >= len(order), min(2 * self._core, program.width)
            if is_whole or self.is_hard:
                return None

    def _learn(self, promised: Floats, real: Floats) -> None:
        is_dropped = self._is_theirs & (np.abs(promised) > np.abs(real) + tolerances.FEASIBILITY)
        # Continuous variables mostly move along with integer ones.
        if (is_dropped & self._program.integer).any():
            is_dropped &= self._program.integer
        loss = self._program.cost @ (real - promised)
        if is_dropped.any() and loss > 0:
            charge = max(_STEP * (loss - self._surcharges @ promised), _LEAST_STEP * loss)
            self._surcharges[is_dropped] += charge / is_dropped.sum() / promised[is_dropped]
