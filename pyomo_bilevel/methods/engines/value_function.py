"""The iterative engine: solve the relaxation, ask the followers, add cuts, and repeat."""

from __future__ import annotations

import numpy as np

from pyomo_bilevel.backends.base import Effort, Outcome
from pyomo_bilevel.cuts.separation import Separator
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.sparse import Floats

_OTHER_POINTS = 5
# A half's rounds take about as long as the whole's, so only a long series is worth splitting.
_ROUNDS_TO_SPLIT = 10


def iterate(separator: Separator, part: Program) -> list[Program]:
    """Search one part of the master. Returns the parts of it that cuts could not settle."""
    search, evaluator = separator.search, separator.evaluator
    optima: list[Floats] = []
    while True:
        if search.share.is_wanted and (halves := _halves(separator, part, optima)):
            return halves
        separator.learn_cuts()
        outcome = _solve_round(separator, part)
        if outcome.point is None:
            return []
        search.raise_bound(outcome.bound)
        point = outcome.point[: part.width]
        optima = [*optima[-_ROUNDS_TO_SPLIT:], point]
        replies = evaluator.replies(point)
        if outcome.bound < search.cutoff:
            evaluator.exhaust(point)
        if outcome.bound >= search.cutoff:
            return []
        cuts = separator.separate(point, replies) if replies else []
        if not separator.keep(cuts):
            return separator.split(part, point, cuts)
        # The solver's earlier points would be the next rounds' optima.
        for other in map(separator.master.completed, outcome.others[-_OTHER_POINTS:]):
            if part.admits(other) and (replies := evaluator.exhaust(other)):
                separator.keep(separator.separate(other, replies))


def _halves(separator: Separator, part: Program, optima: list[Floats]) -> list[Program]:
    """By the linking variable that divides the last optima most evenly, as it may the next."""
    linking = separator.master.whole_linking
    if len(optima) < _ROUNDS_TO_SPLIT or not len(linking):
        return []
    values = np.array(optima)[:, linking]
    splits = np.floor(values.mean(axis=0))
    above = (values > splits).mean(axis=0)
    if not 0 < above[k := int((above * (1 - above)).argmax())] < 1:
        return []
    column, split = linking[[k]], splits[k]
    spans = (part.lower[column], split), (split + 1, part.upper[column])
    return [part.with_bounds(column, *span) for span in spans]


def _solve_round(separator: Separator, part: Program) -> Outcome:
    search, program = separator.search, separator.with_cuts(part)

    def take(raw: Floats) -> None:
        if (point := search.subsolver.cleaned(program, raw)) is not None:
            search.offer(point[: search.problem.program.width])

    def at_point(raw: Floats) -> None:
        if separator.families:
            search.suggest(raw)
        else:
            search.root.defer(lambda: take(raw))

    effort = Effort.ROUND if separator.families else search.effort
    handover = None if separator.families else search.handover
    with search.round(at_point, handover=handover) as watcher:
        return search.subsolver.solve(program, search.cutoff, effort, watcher)
