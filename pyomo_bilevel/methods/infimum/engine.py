"""Close in on an infimum: bound it on the edge of a piece, and look for a point just inside.

If the point on the edge is bilevel feasible, the infimum is attained. If only the one inside is,
it is returned with the bound. Otherwise they yield cuts, and the round is repeated.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pyomo_bilevel.backends.base import Effort, Outcome, SeemsUnbounded, Stop, TimeUp, Watcher
from pyomo_bilevel.methods.engines.subproblems import split_along
from pyomo_bilevel.methods.infimum.judge import Judge
from pyomo_bilevel.methods.infimum.relaxation import WIDEST_MARGIN, with_witness
from pyomo_bilevel.problem.program import Program, Row
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.reformulation.ranges import Prover
from pyomo_bilevel.search.diagnosis import check_for_end
from pyomo_bilevel.search.state import Undecided
from pyomo_bilevel.search.subsearch import Subsearch
from pyomo_bilevel.settings import tolerances

_PATIENCE = 100
_MOST_DOUBLINGS = 12
_WIDER = 100


class _Endless(Exception):
    """The relaxation has a point, and a ray from it that breaks no SOS1 set."""


def approach(search: Subsearch, replaced: Sequence[int]) -> None:
    """Returns with the search closed, or with its `epsilon` set."""
    search.subsolver.is_exacting = True  # Or a tolerance could fake a margin.
    run = _Approach(search, Judge(search, replaced))
    while not search.closed and run.round():
        pass
    if search.closed or search.bound == math.inf:
        return
    gap = (search.value - search.bound) * abs(search.problem.units.scale)
    if (best := search.best_known) is None:
        search.conclude()
        raise Undecided("the choices that are left lie closer together than the tolerances")
    epsilon = run.epsilon(best) * abs(search.problem.units.scale)
    if gap > epsilon:
        raise Undecided(
            f"the bound may not be attained, and the tolerances allow no point closer to it than "
            f"{gap:.3g}; raise epsilon from {epsilon:.3g} to accept that"
        )
    search.conclude()
    search.root.epsilon = epsilon


class _Approach:
    def __init__(self, search: Subsearch, judge: Judge) -> None:
        self.search, self.judge, self.relaxation = search, judge, judge.relaxation
        self.margin = np.array([self.relaxation.margin])
        self.seen: dict[bytes, bool] = {}
        self.doublings = 0
        self.width = tolerances.MARGIN
        """The witness's margin."""
        self.is_content = False
        """Whether the point judged last is what the leader gets for its choice."""
        box = Prover(search.subsolver).box(search.problem.program)
        self.ranges = box.upper - box.lower

    def epsilon(self, point: Floats) -> float:
        """In the search's units."""
        problem, given = self.search.problem, self.search.options.epsilon
        if given is not None:
            return given / abs(problem.units.scale)
        program = problem.program
        terms = np.abs(program.cost * point[: program.width])[~program.integer].sum()
        costly = program.cost != 0
        span = np.abs(program.cost[costly]) @ self.ranges[costly]
        return tolerances.EPSILON * max(
            min(1.0, float(span)), abs(program.value(point)), float(terms)
        )

    def round(self) -> bool:
        """False once no cut is found."""
        search, units = self.search, self.relaxation.units
        if (search.counts["rounds"] + 1) % _PATIENCE == 0:
            problem = search.problem
            check_for_end(search, problem.program, problem.linking)
        program = self.relaxation.with_cuts()
        is_strict = bool((program.matrix.columns == self.relaxation.margin).any())
        whole = (
            with_witness(program, self.relaxation.margin, self.width)
            if is_strict
            else self.at(program, 0)
        )
        try:
            with search.round(search.suggest, units) as watcher:
                outcome = self.lowest(whole, watcher.cutoff, watcher)
        except _Endless:
            return self.probe(program)
        if outcome.point is None:
            search.raise_bound(math.inf)
            return False
        search.raise_bound(units.report(outcome.bound))
        edge = outcome.point[: program.width]
        if self.cuts_off(edge, 0.0 if is_strict else tolerances.MARGIN):
            return True
        if self.is_content and outcome.bound >= self.reached(program, edge):
            search.raise_bound(math.inf)
        if not is_strict or search.closed:
            return False
        if self.look_inside(program, edge):
            return True
        if self.is_content or self.width * _WIDER > WIDEST_MARGIN:
            return False
        # This piece is too thin to use, and not provably empty. Wider ones may hold better points.
        search.elsewhere, self.width = search.bound, self.width * _WIDER
        return True

    def reached(self, program: Program, edge: Floats) -> float:
        """A bound that the best point meets, within the usual tolerance."""
        units = self.relaxation.units
        return (self.search.value - units.offset) / units.scale - 10 * program.value_tolerance(edge)

    def at(self, program: Program, margin: float) -> Program:
        return program.fixing(self.margin, np.array([float(margin)]))

    def cuts_off(self, point: Floats, margin: float) -> bool:
        """Judge a point, and keep the cuts that exclude it at this margin."""
        point = point[: self.relaxation.program.width].copy()
        point[self.margin] = margin
        key = (point.round(9) + 0.0).tobytes()
        if key in self.seen:
            self.is_content = self.seen[key]
            return False
        cuts, point = self.judge.cuts(point), self.relaxation.completed(point)
        self.is_content, point[self.margin] = not cuts, min(margin, self.width)
        self.seen[key] = self.is_content
        cuts = [cut for cut in cuts if cut.cuts_off(point)]
        self.relaxation.keep(cuts)
        self.search.counts["cuts"] += len(cuts)
        return bool(cuts)

    def look_inside(self, program: Program, edge: Floats) -> bool:
        """Move off the edge until the followers feel it. True if that yields a cut."""
        whole = np.flatnonzero(program.integer)
        piece, margin, self.is_content = program.fixing(whole, edge[whole]), self.width, False
        while margin <= WIDEST_MARGIN and (point := self.inside(piece, edge, margin)) is not None:
            margin = max(margin, float(point[self.relaxation.margin]))
            if self.cuts_off(point, margin):
                return True
            margin = math.inf if self.is_content else 4 * margin
        return False

    def inside(self, piece: Program, edge: Floats, margin: float) -> Floats | None:
        """The point with this margin, or with a wider one if a share of epsilon pays for it."""
        try:
            nearest = self.lowest(self.at(piece, margin), math.inf).point
            if nearest is None:
                return None
            least, most = piece.value(edge), piece.value(nearest)
            if most > least + self.search.fineness * piece.value_tolerance(edge):
                allowed = (
                    tolerances.SHARE_OF_EPSILON * self.epsilon(edge) / self.relaxation.units.scale
                )
                most = max(most, least + allowed)
            piece = piece.with_rows([Row(np.arange(piece.width), piece.cost, upper=most)])
            widen = np.where(
                np.arange(piece.width) == self.margin, -1 / tolerances.MARGIN**0.5, 0.0
            )
            piece = piece.with_bounds(self.margin, margin, WIDEST_MARGIN)
            widest = self.lowest(piece.with_cost(widen), math.inf).point
        except TimeUp:
            raise TimeUp from None
        return nearest if widest is None else widest

    def probe(self, program: Program) -> bool:
        """Look for cuts down an unbounded relaxation. A point without one doubles the depth."""
        search, units, program = (
            self.search,
            self.relaxation.units,
            self.at(program, tolerances.MARGIN),
        )
        if search.value < math.inf:
            depth = (search.value - 1 - abs(search.value) - units.offset) / units.scale
            program = program.with_rows([Row(np.arange(program.width), program.cost, upper=depth)])
        try:
            point = search.subsolver.feasible_point(program)
        except TimeUp:
            raise TimeUp from None
        self.doublings += point is None or not self.cuts_off(point, tolerances.MARGIN)
        if self.doublings > _MOST_DOUBLINGS or search.counts["rounds"] > _PATIENCE:
            raise SeemsUnbounded
        return True

    def lowest(self, program: Program, cutoff: float, watcher: Watcher | None = None) -> Outcome:
        subsolver, best, waiting = (
            self.search.subsolver,
            Outcome(Stop.INFEASIBLE, bound=cutoff),
            [program],
        )
        while waiting:
            part = waiting.pop()
            ray = None if part.open_products else subsolver.ray(part)
            if ray is not None:
                pieces = split_along(subsolver, part, ray)
                if pieces is None:
                    raise _Endless
                waiting += pieces
                continue
            found = subsolver.solve(
                part, best.bound, Effort.ROUND, watcher if part is program else None
            )
            best = best if found.point is None else found
        return best
