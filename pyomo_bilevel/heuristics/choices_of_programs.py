"""Solve a single-level program whose points are good for the leader's choice in them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from contextlib import nullcontext

from pyomo_bilevel.backends.base import Effort
from pyomo_bilevel.heuristics.base import Trials
from pyomo_bilevel.problem.reductions.reduced import Reduced
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.search.state import Search
from pyomo_bilevel.search.subsearch import Subsearch


def search_for_choices(search: Search, reduced: Reduced, effort: Effort, is_exact: bool) -> None:
    """Its bound counts only if it `is_exact`: no point of the problem costs less than its own."""
    own, program = Subsearch(search, reduced, needs_check=True), reduced.problem.program
    if not is_exact:
        own.elsewhere = -math.inf

    # A continuous choice sits where a tie begins, so the program's own reply is worth a check.
    has_edges = not search.problem.program.integer[search.problem.linking].all()

    def take(raw: Floats) -> None:
        point = program.rounded(program.clipped(raw))
        if not is_exact and has_edges:
            search.accept(own.restored(point), needs_check=True)
        if program.value(point) < own.cutoff:
            trials = Trials.of(search, insists=True)
            point = trials.search.projected(own.restored(point))
            trials.run(point[trials.choices.columns], trials.search.value, point)

    with own.divided(functools.partial(_solve, effort=effort), take) if is_exact else nullcontext():
        _solve(own, effort, take)


def _solve(own: Subsearch, effort: Effort, take: Callable[[Floats], None] | None = None) -> None:
    """A worker has no followers, so it only keeps its points."""
    program = own.problem.program

    def keep(raw: Floats) -> None:
        if take is not None:
            take(raw)
        elif (point := own.subsolver.cleaned(program, raw)) is not None:
            own.offer(point)

    def at_point(raw: Floats) -> None:
        own.root.defer(functools.partial(keep, raw))

    for part in own.share.parts():
        handover = own.share.handover(part.nodes[0] if part.nodes else None)
        with own.round(at_point, handover=handover) as watcher:
            outcome = own.subsolver.solve(program, own.cutoff, effort, watcher)
            # It may have ended at a cutoff that has fallen meanwhile.
            bound = min(outcome.bound, own.cutoff) if outcome.point is None else outcome.bound
        if outcome.point is not None:
            keep(outcome.point)
        own.raise_bound(bound)
        # A point whose true value falls short of its promise leaves its part open.
        if bound < own.cutoff:
            return
    own.raise_bound(math.inf)
