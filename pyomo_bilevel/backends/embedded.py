"""The solvers that come with the package, and which of them gets a program."""

from __future__ import annotations

import copy
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pyomo_bilevel.backends.base import Backend, Effort, Outcome, Stop
from pyomo_bilevel.backends.highs import Highs, release_pool
from pyomo_bilevel.backends.knapsack import solve_as_knapsack
from pyomo_bilevel.backends.second_opinions import second_opinions
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.settings import tolerances
from pyomo_bilevel.settings.options import Options

if TYPE_CHECKING:
    from pyomo_bilevel.backends.scip import Scip

# HiGHS spends these on cuts at the root; plain branching in SCIP is then often much faster.
_MANY_ITERATIONS = 100
# An LP relaxation that settles a MIP saves about this many that do not.
_WORTH_OF_A_HIT = 8
_MANY_ITEMS = 60


class Embedded(Backend):
    """SCIP is imported only by the solves that need it."""

    precision = Highs.precision
    is_embedded = takes_sos1 = takes_products = True

    def __init__(self, options: Options) -> None:
        self._seed, self._for_scip = options.seed, options.scip_options
        if self._for_scip:
            from pyomo_bilevel.backends.scip_tree import check_tree_options

            check_tree_options(self._for_scip)
        self._for_highs = {
            key: value for key, value in options.mip_options.items() if key not in self._for_scip
        }
        self._lightly: dict[tuple[int, int], bool] = {}
        """For small programs of one shape: whether SCIP is to try them first."""
        self._start_empty()
        if self._for_highs:
            self._highs(is_mip=False)  # Checks the options.
        release_pool()

    def _start_empty(self) -> None:
        self.name, self.watcher = Highs.name, None
        self._solvers: dict[bool, Highs] = {}
        self._latest: Highs | None = None
        self._credit = 3.0
        """How many more relaxations may fail to settle a small MIP."""

    def fork(self) -> Embedded:
        other = copy.copy(self)
        other._start_empty()
        return other

    def solve(self, program: Program, seconds: float, cutoff: float, effort: Effort) -> Outcome:
        deadline, self._latest = time.perf_counter() + seconds, None
        if program.is_spatial:
            from pyomo_bilevel.backends.spatial import solve_with_products

            self.name = "SCIP"
            return solve_with_products(self._scip(), program, seconds, cutoff, effort)
        is_mip = bool(program.integer.any())
        needs_scip = bool(program.sos1) or (is_mip and effort is Effort.PLAIN)
        is_small_mip = effort in (Effort.SMALL, Effort.CHECK) and is_mip and not needs_scip
        if is_small_mip and (found := solve_as_knapsack(program, cutoff)):
            return found
        if is_small_mip and effort is Effort.SMALL:
            if found := self._by_relaxation(program, seconds, cutoff):
                return found
            self._latest = None
        if is_small_mip and _is_many_knapsacks(program) and not self._for_highs:
            self.name = "SCIP"
            return self._scip().solve(program, _left(deadline), cutoff, Effort.PLAIN)
        shape = program.height, program.width
        if needs_scip:
            is_easy = effort is Effort.SMALL and not self._for_scip
        else:
            is_easy = bool(is_small_mip and self._lightly.get(shape))
        if is_easy:
            from pyomo_bilevel.backends.scip import solve_lightly

            self.name = "SCIP"
            if found := solve_lightly(program, _left(deadline), cutoff, self._seed):
                return found
        backend = self._scip() if needs_scip else self._highs(is_mip)
        self.name = backend.name
        found = backend.solve(program, _left(deadline), cutoff, effort)
        if is_small_mip:
            if is_easy:
                self._lightly[shape] = False
            elif self._solvers[True].iterations > _MANY_ITERATIONS:
                self._lightly.setdefault(shape, True)
        return found

    def _by_relaxation(self, program: Program, seconds: float, cutoff: float) -> Outcome | None:
        """From the last basis an LP costs little, and often has a whole optimum or none."""
        self._credit += 1 / _WORTH_OF_A_HIT**2
        size = np.abs(program.matrix.values).max(initial=0)
        if self._credit < 1 or size > tolerances.LARGE_COEFFICIENT:
            return None
        self.name = Highs.name
        found = self._highs(is_mip=False).solve(program.relaxed(), seconds, cutoff, Effort.SMALL)
        if found.stop is Stop.TIME_LIMIT:
            return Outcome(Stop.TIME_LIMIT)
        if found.point is not None:
            whole = found.point[program.integer]
            if np.abs(whole - np.round(whole)).max() > tolerances.NOISE:
                self._credit -= 1
                return None
        self._credit = min(self._credit + _WORTH_OF_A_HIT, _WORTH_OF_A_HIT**2)
        return found

    def has_one_optimum(self) -> bool:
        return self._latest is not None and self._latest.has_one_optimum()

    def row_duals(self) -> Floats | None:
        return None if self._latest is None else self._latest.row_duals()

    def guess_quadratic(self, program: Program, seconds: float) -> Floats | None:
        return Highs(self._seed, self._for_highs).guess_quadratic(program, seconds)

    def second_opinions(self, program: Program, effort: Effort) -> Sequence[Backend]:
        return second_opinions(program, effort, self._seed, self._for_scip)

    def close(self) -> None:
        self._start_empty()
        release_pool()

    def _highs(self, is_mip: bool) -> Highs:
        """A MIP would cost the LPs their basis, so each kind has its own."""
        if is_mip not in self._solvers:
            self._solvers[is_mip] = Highs(self._seed, self._for_highs)
        self._latest = self._solvers[is_mip]
        self._latest.watcher = self.watcher
        return self._latest

    def _scip(self) -> Scip:
        from pyomo_bilevel.backends.scip import Scip

        scip = Scip(self._seed, self._for_scip)
        scip.watcher = self.watcher
        return scip


def _is_many_knapsacks(program: Program) -> bool:
    """A few dense rows with many digits, where cuts gain nothing and only quick nodes help."""
    matrix = program.matrix
    rows = np.flatnonzero(matrix.lengths > 1)
    if program.width < _MANY_ITEMS or not 1 < len(rows) < program.width / 2:
        return False
    is_dense = (matrix.lengths[rows] > program.width / 2).all()
    return bool(is_dense and program.integer.all() and np.median(np.abs(matrix.values)) > 10)


def _left(deadline: float) -> float:
    return max(deadline - time.perf_counter(), 0.0)
