"""Programs with products of continuous variables, in units that SCIP can branch on.

Its tolerances are absolute, so with factors near 1e5 it asks for more digits of their squares than
there are. Bounds may be loose, so each unit comes from a point that a short search finds.
"""

from __future__ import annotations

import contextlib
import math
import time

import numpy as np

from pyomo_bilevel.backends.base import Effort, Outcome, Stop, Watcher
from pyomo_bilevel.backends.nonlinear_threads import on_nonlinear_thread
from pyomo_bilevel.backends.scip import Scip
from pyomo_bilevel.errors import SubsolverError
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.reductions.factoring import factored
from pyomo_bilevel.problem.sparse import Floats, marked
from pyomo_bilevel.settings.tolerances import OPTIMALITY
from pyomo_bilevel.tasks.keyboard import pressed_at

_USUAL_SIZE = 16
_LARGE_SIZE = 1000
_USUAL_VALUE = 100
_LEAST_COST = 0.1


def solve_with_products(
    scip: Scip, program: Program, seconds: float, cutoff: float, effort: Effort
) -> Outcome:
    deadline = time.perf_counter() + seconds
    width, watcher = program.width, scip.watcher
    if (wider := factored(program)) is not program:
        # Its presolve would multiply the sums out again.
        scip = scip.with_option("presolving/donotmultaggr", True)
        scip.watcher = watcher and _Narrowed(watcher, width)
    found = on_nonlinear_thread(lambda: _solve(scip, wider, deadline, cutoff, effort))
    return Outcome(found.stop, None if found.point is None else found.point[:width], found.bound)


class _Narrowed(Watcher):
    """Shows a watcher only the columns that it knows."""

    def __init__(self, watcher: Watcher, width: int) -> None:
        self._watcher, self._width = watcher, width

    @property
    def cutoff(self) -> float:
        return self._watcher.cutoff

    def show_bound(self, bound: float) -> None:
        self._watcher.show_bound(bound)

    def show_point(self, point: Floats) -> None:
        self._watcher.show_point(point[: self._width])

    def show_relaxed(self, point: Floats) -> None:
        self._watcher.show_relaxed(point[: self._width])


def _solve(scip: Scip, program: Program, deadline: float, cutoff: float, effort: Effort) -> Outcome:
    def left() -> float:
        return max(min(deadline, pressed_at()) - time.perf_counter(), 0.0)

    factors = np.array([j for product in program.open_products for j in product.factors], np.intp)
    size = program.reach
    size[program.integer | ~marked(factors, program.width)] = 0
    if size.max() < _LARGE_SIZE or program.functions:
        return scip.solve(program, left(), cutoff, effort)

    def probe(unit: Floats) -> Outcome:
        try:
            return _restored(scip.probe(program.in_units(unit), left(), cutoff), unit, 1.0)
        except SubsolverError:
            return Outcome(Stop.TIME_LIMIT)

    first = probe(np.ones(program.width))
    if first.stop is not Stop.TIME_LIMIT or not left():
        return first
    sample = first.point
    if sample is None:
        sample = probe(_units(program, np.where(np.isfinite(size), size, 0))).point
    found = None
    if sample is not None and (seen := np.minimum(size, np.abs(sample))).max() >= _LARGE_SIZE:
        unit = _units(program, seen)
        scaled = program.in_units(unit)
        money = _money_unit(scaled, sample / unit)
        scaled, finer = (
            scaled.with_cost(scaled.cost / money),
            scip.with_option("limits/absgap", OPTIMALITY / money),
        )
        with contextlib.suppress(SubsolverError):
            found = _restored(finer.solve(scaled, left(), cutoff / money, effort), unit, money)
    if found is None or not _is_credible(program, found, first.point):
        try:
            found = scip.solve(program, left(), cutoff, effort)
        except SubsolverError:
            # Under a cutoff it has no point of its own, and can branch outwards until LPs fail.
            scip.watcher = None
            found = scip.solve(program, left(), math.inf, effort)
    return first if found.stop is Stop.TIME_LIMIT and found.point is None else found


def _is_credible(program: Program, found: Outcome, known: Floats | None) -> bool:
    """Units that are too large hide small values, so the answer must agree with a known point."""
    if found.stop not in (Stop.OPTIMAL, Stop.TIME_LIMIT):
        return False
    return known is None or found.bound <= program.value(known) + program.value_tolerance(known)


def _units(program: Program, size: Floats) -> Floats:
    unit = np.exp2(np.round(np.log2(np.maximum(size / _USUAL_SIZE, 1))))
    return program.with_products_units(unit)


def _money_unit(program: Program, point: Floats) -> float:
    """The value at the point becomes moderate, unless a cost would sink towards the tolerances."""
    terms = np.abs(program.cost * program.rounded(point)).sum()
    least = np.abs(program.cost[program.cost != 0]).min(initial=math.inf)
    return 2.0 ** round(math.log2(max(min(terms / _USUAL_VALUE, least / _LEAST_COST), 1)))


def _restored(found: Outcome, unit: Floats, money: float) -> Outcome:
    point = None if found.point is None else found.point * unit
    return Outcome(found.stop, point, found.bound * money)
