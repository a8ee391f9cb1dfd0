"""Decide which methods and heuristics take part in a search, and run them."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

from pyomo_bilevel.heuristics import HEURISTICS
from pyomo_bilevel.heuristics.base import Heuristic
from pyomo_bilevel.methods import METHODS, leading_method, methods_for
from pyomo_bilevel.methods.base import Method
from pyomo_bilevel.methods.survey import why_unattained
from pyomo_bilevel.problem.sparse import Ints
from pyomo_bilevel.search.state import Choice, Search, Undecided
from pyomo_bilevel.solving.parts import parts_to_solve, solve_apart
from pyomo_bilevel.solving.schedule import Schedule


def run_methods(search: Search, methods: Sequence[Method] = ()) -> None:
    methods = methods or methods_for(search)
    schedule = Schedule(search)
    parts = parts_to_solve(search) if methods is METHODS and not search.is_nested else []

    def add_rival(body: Callable[[], None], share: float) -> None:
        rival = schedule.add(entry.task.name, body, share, search.lead_time / 2, proves=True)
        # Its early gains would only be those that the leader is about to make.
        rival.earns_reward = False

    def lead() -> None:
        method = leading_method(search, methods)
        entry.task.name = search.choice.method
        if parts and _is_solved_apart(search, parts):
            return
        _add_heuristics(schedule, search, methods, [h for h in HEURISTICS if h not in early])
        for other in _rivals(search, methods, method):
            run = functools.partial(_beside, search, other)
            schedule.add(other.name, run, other.share, other.head_start(search), proves=True)
        search.add_rival = add_rival
        # A worker's points and bounds are exact, so it can take no epsilon, nor a user's big-M.
        is_plain = methods is METHODS and search.limits is None
        if search.crew is not None and is_plain and not why_unattained(search):
            search.crew.spare_work = run_rivals
        method.run(search)

    # The parts have heuristics of their own, but the whole needs a first point.
    early = HEURISTICS[:1] if parts else [h for h in HEURISTICS if not h.waits_for_choice]
    _add_heuristics(schedule, search, methods, early)
    entry = schedule.add("", lead, 1.0, proves=True)
    if not schedule.run():
        assert entry.task.error is not None
        raise entry.task.error


def run_rivals(search: Search) -> None:
    """For a worker that gets no part: all but the leading method, and then that one too."""
    methods = methods_for(search)
    schedule, rivals = Schedule(search), _rivals(search, methods, leading_method(search, methods))
    for other in rivals:
        schedule.add(
            other.name, functools.partial(_beside, search, other), other.share, proves=True
        )
    _add_heuristics(schedule, search, methods, HEURISTICS)
    if not (rivals and schedule.run()):
        run_methods(search)


def _rivals(search: Search, methods: Sequence[Method], leader: Method) -> list[Method]:
    if search.options.method != "auto" or not search.problem.followers:
        return []
    can_pause = search.options.mip_solver is None
    others = (other for other in methods if other is not leader and other.share)
    return [other for other in others if can_pause or not other.has_long_solves]


def _beside(search: Search, method: Method) -> None:
    method.check(search)
    method.run(search)


def _add_heuristics(
    schedule: Schedule, search: Search, methods: Sequence[Method], heuristics: Sequence[Heuristic]
) -> None:
    asked = search.options.method
    wants_points = all(method.wants_heuristics for method in methods if method.name == asked)
    for heuristic in heuristics if wants_points and methods is METHODS else ():
        if heuristic.applies(search):
            run = functools.partial(heuristic.run, search)
            schedule.add(heuristic.name, run, heuristic.share, heuristic.head_start(search))


def _is_solved_apart(search: Search, parts: list[Ints]) -> bool:
    whole = search.choice
    # The parts' epsilons would add up.
    if why_unattained(search):
        return False
    search.choice = Choice(whole.method, f"{whole.reason}; {len(parts)} parts are solved apart")
    try:
        solve_apart(search, parts, run_methods)
    except Undecided:
        search.choice = whole
        return False
    return True
