"""A first point, before any bound is proved or condition built.

The cheapest ideas come first: the user's start, doing nothing, and the ends and middle of the
ranges. Then choices from the high-point relaxation, to which each follower at least has a reply.
With the followers' own costs as the objective, that reply is likely to meet the coupling rows.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_bilevel.backends.base import Effort, TimeUp
from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.heuristics.base import Heuristic, Trials, patience
from pyomo_bilevel.heuristics.rounding import rounded_choice
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.problem.structure.choices import Choices
from pyomo_bilevel.search.state import Boost, Search
from pyomo_bilevel.tasks import work

_MOST_DRAWS = 12
_FIRST_BOOST, _BOOST_WITHOUT_POINT = 30.0, 0.4
_WAIT_FOR_ENGINE, _WORK_PER_PLAIN_CHOICE = 0.15, 1.0


class SimpleChoices(Heuristic):
    name = "simple_choices"
    share = 0.5

    def head_start(self, search: Search) -> float:
        return _WAIT_FOR_ENGINE * _can_wait(search)

    def applies(self, search: Search) -> bool:
        return search.start is not None or super().applies(search)

    def run(self, search: Search) -> None:
        if search.start is not None and not search.problem.followers:
            start = search.problem.program.rounded(search.start)
            if search.problem.program.admits(start):
                search.accept(start)
            return
        if not _can_wait(search):
            search.boosts[self.name] = Boost(_FIRST_BOOST)
        trials = Trials.of(search)
        if search.start is not None:
            trials.run(trials.search.projected(search.start)[trials.choices.columns])
        if not super().applies(search) or search.incumbent is not None:
            return
        # Doing nothing may leave an integer follower a far harder problem than other choices do.
        allowed, put_off = _WORK_PER_PLAIN_CHOICE if _can_wait(search) else math.inf, []
        for choice in _plain_choices(trials.choices):
            if trials.is_new(choice):
                put_off.append(choice)
                with work.budget(allowed):
                    trials.run(choice, trials.search.value)
                    put_off.pop()
            search.boosts.pop(self.name, None)
            # Doing nothing is a poor start for a leader who sets prices.
            if search.incumbent is not None and trials.choices.integer.all():
                return
        relaxed = itertools.chain(filter(trials.is_new, _relaxed_choices(trials)), put_off)
        search.boosts[self.name] = Boost(_BOOST_WITHOUT_POINT)
        while search.incumbent is None and (found := next(relaxed, None)) is not None:
            trials.run(found)


def _can_wait(search: Search) -> bool:
    """An integer follower may be slow to answer, and the engines ask it early on anyway."""
    # A Pyomo solver cannot pause, so it would not hand the turn back.
    if search.start is not None or search.options.mip_solver is not None:
        return False
    problem = search.problem
    return any(problem.program.integer[level.columns].any() for level in problem.followers)


def _plain_choices(choices: Choices) -> Iterator[Floats]:
    base, far = choices.base, np.where(choices.way > 0, choices.upper, choices.lower)
    far = np.where(np.isfinite(far), far, base + choices.way)
    for wanted in (base, np.clip(0.0, choices.lower, choices.upper), far, (base + far) / 2):
        yield rounded_choice(choices, wanted)


def _relaxed_choices(trials: Trials) -> Iterator[Floats]:
    choices, problem, subsolver = trials.choices, trials.problem, trials.search.subsolver
    relaxation = replace(problem.program, products=())
    theirs = np.zeros(relaxation.width)
    for columns, values, _ in (level.terms for level in problem.followers):
        theirs[columns] += values
    drawn = (trials.random.normal(size=len(theirs)) for _ in range(_MOST_DRAWS))
    linking = np.isin(np.arange(len(theirs)), choices.columns)
    costs = (theirs + cost * linking * np.abs(theirs).max(initial=1) for cost in drawn)
    allowed = patience()
    for cost in itertools.chain([theirs, 0 * theirs, relaxation.cost], costs):
        point = some_point(relaxation.with_cost(cost), subsolver, max(allowed, patience()))
        if point is None:
            allowed *= 3
        else:
            yield point[choices.columns]


def some_point(program: Program, subsolver: Subsolver, allowed: float = 0.0) -> Floats | None:
    """The best that a solve finds with little work, unchecked."""
    held = None
    with work.budget(allowed or patience()):
        try:
            if subsolver.ray(program) is None:
                return subsolver.solve(program, effort=Effort.GUESS).point
        except TimeUp as late:
            held = late.outcome.point
            raise TimeUp from None
    return held
