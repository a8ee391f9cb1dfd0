"""Lower bounds on the leader's cost that are linear in its choice, from the high-point LP.

With the LP's row duals p, no point costs less than (c - A'p) . z plus a constant. The part in the
linking variables is kept, and the others are taken where the LP had them, which is where they cost
least. Wen and Yang's bound is one such cut.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_bilevel.backends.base import TimeUp
from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.settings import tolerances

_MOST_CUTS = 200
# Solves are paid for by the choices that they rule out.
_FIRST_CREDIT, _CREDIT_PER_QUESTION, _CREDIT_PER_HIT = 15.0, 0.01, 0.15


class BendersCuts:
    def __init__(self, problem: Problem, subsolver: Subsolver) -> None:
        self._relaxation, self._linking = problem.program.relaxed(), problem.linking
        self._subsolver = subsolver.fork()
        self._columns = self._relaxation.matrix.take_columns(self._linking).transposed()
        self._credit = _FIRST_CREDIT if subsolver.ray(self._relaxation) is None else -math.inf
        self._slopes, self._constants = np.empty((0, len(self._linking))), np.empty(0)

    def rules_out(self, choice: Floats, changes: Floats, cutoff: float) -> bool:
        """Whether no choice between `choice` and `choice + changes` can beat the cutoff."""
        self._credit += _CREDIT_PER_QUESTION
        bounds = self._constants + self._slopes @ choice
        if changes.any():
            bounds += np.minimum(self._slopes * changes, 0).sum(axis=1)
        is_out = bounds.max(initial=-math.inf) >= cutoff
        if not is_out and self._credit >= 1 and cutoff < math.inf:
            self._credit -= 1
            is_out = self._solve(choice, changes) >= cutoff
        self._credit += is_out * _CREDIT_PER_HIT
        return bool(is_out)

    def _solve(self, choice: Floats, changes: Floats) -> float:
        program = self._relaxation.with_bounds(
            self._linking, *np.sort([choice, choice + changes], 0)
        )
        try:
            found = self._subsolver.solve(program)
        except TimeUp:
            raise TimeUp from None
        if found.point is None:
            return math.inf
        if (duals := self._subsolver.row_duals(program)) is not None:
            slopes, at = (
                program.cost[self._linking] - self._columns @ duals,
                found.point[self._linking],
            )
            error = program.value_tolerance(found.point) + tolerances.NOISE * np.abs(slopes).sum()
            self._slopes = np.vstack([self._slopes[1 - _MOST_CUTS :], slopes])
            self._constants = np.append(
                self._constants[1 - _MOST_CUTS :], found.bound - slopes @ at - error
            )
        return found.bound
