"""The iterative engine: solve the relaxation, ask the followers, add cuts, and repeat."""

from __future__ import annotations

from pyomo_bilevel.backends.base import Effort, Outcome, TimeUp
from pyomo_bilevel.cuts.separation import Separator
from pyomo_bilevel.problem.program import Program

_OTHER_POINTS = 5
# One round can outlast the time limit. This share of it is kept for making use of what it found.
_RESERVE = 0.03
_LONGEST_RESERVE_SECONDS = 10.0


def iterate(separator: Separator, part: Program) -> list[Program]:
    """Search one part of the master. Returns the parts of it that cuts could not settle."""
    search, evaluator = separator.search, separator.evaluator
    while True:
        outcome = _solve_round(separator, part)
        if outcome.point is None:
            return []
        search.raise_bound(outcome.bound)
        point = outcome.point[: part.width]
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
        search.heartbeat()


def _solve_round(separator: Separator, part: Program) -> Outcome:
    search, heuristics, program = separator.search, separator.heuristics, separator.with_cuts(part)
    effort = Effort.ROUND if separator.families else Effort.FULL
    reserve = min(_RESERVE * search.options.time_limit, _LONGEST_RESERVE_SECONDS)
    try:
        with search.round(), search.subsolver.reserving(0.0 if heuristics is None else reserve):
            return search.subsolver.solve(program, search.cutoff, effort)
    except TimeUp as late:
        search.raise_bound(late.outcome.bound)
        if not separator.families:
            separator.evaluator.salvage(program, late, [])
            raise
        if late.outcome.point is not None:
            with search.subsolver.overtime():
                separator.evaluator.exhaust(separator.master.completed(late.outcome.point))
        if heuristics is not None:
            heuristics.last_effort(part)
        raise
