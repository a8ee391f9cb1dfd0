"""The solvers that come with the package, and which of them gets a program."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from pyomo_bilevel.backends.base import Backend, Effort, Outcome
from pyomo_bilevel.backends.highs import Highs
from pyomo_bilevel.backends.second_opinions import second_opinions
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.settings.options import Options

if TYPE_CHECKING:
    from pyomo_bilevel.backends.scip import Scip

# HiGHS spends these on cuts at the root; plain branching in SCIP is then often much faster.
_MANY_ITERATIONS = 100


class Embedded(Backend):
    """SCIP is imported only by the solves that need it."""

    precision = Highs.precision
    takes_sos1 = takes_products = True

    def __init__(self, options: Options) -> None:
        self.name = Highs.name
        self._seed, self._for_scip = options.seed, options.scip_options
        if self._for_scip:
            from pyomo_bilevel.backends.scip_tree import check_tree_options

            check_tree_options(self._for_scip)
        rest = {
            key: value for key, value in options.mip_options.items() if key not in self._for_scip
        }
        self._highs = Highs(options.seed, rest)
        self._lightly: dict[tuple[int, int], bool] = {}
        """For small programs of one shape: whether SCIP is to try them first."""

    def solve(self, program: Program, seconds: float, cutoff: float, effort: Effort) -> Outcome:
        if program.open_products:
            from pyomo_bilevel.backends.spatial import solve_with_products

            self.name = "SCIP"
            return solve_with_products(self._scip(), program, seconds, cutoff, effort)
        needs_scip = bool(program.sos1)
        is_small_mip = effort in (Effort.SMALL, Effort.CHECK) and program.integer.any()
        shape = program.height, program.width
        if needs_scip:
            is_easy = effort is Effort.SMALL and not self._for_scip
        else:
            is_easy = bool(is_small_mip and self._lightly.get(shape))
        if is_easy:
            from pyomo_bilevel.backends.scip import solve_lightly

            self.name, started = "SCIP", time.perf_counter()
            if found := solve_lightly(program, seconds, cutoff, self._seed):
                return found
            seconds = max(seconds - (time.perf_counter() - started), 0.0)
        backend = self._scip() if needs_scip else self._highs
        self.name = backend.name
        found = backend.solve(program, seconds, cutoff, effort)
        if is_small_mip and not needs_scip:
            if is_easy:
                self._lightly[shape] = False
            elif self._highs.iterations > _MANY_ITERATIONS:
                self._lightly.setdefault(shape, True)
        return found

    def second_opinions(self, program: Program, effort: Effort) -> Sequence[Backend]:
        return second_opinions(program, effort, self._seed, self._for_scip)

    def watch(self, watcher: Callable[[float, float], bool]) -> None:
        self._highs.watch(watcher)

    def close(self) -> None:
        self._highs.close()

    def _scip(self) -> Scip:
        from pyomo_bilevel.backends.scip import Scip

        return Scip(self._seed, self._for_scip)
