"""Hand an engine parts of the master whose relaxation is bounded, best bound first.

Usually there is one part. More arise where a disjunction has no safe big-M, or where the
relaxation is unbounded until SOS1 sets are decided or the followers' values are capped.
"""

from __future__ import annotations

import functools
import heapq
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_bilevel.backends.base import Forest, SeemsUnbounded, TimeUp
from pyomo_bilevel.backends.subsolver import Subsolver, is_undecided
from pyomo_bilevel.cuts.separation import Separator
from pyomo_bilevel.methods.engines.value_function import iterate
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.search.share import Part
from pyomo_bilevel.search.state import Unbounded
from pyomo_bilevel.settings import tolerances

Engine = Callable[[Separator, Program], list[Program]]


class _Subproblem(NamedTuple):
    bound: float
    program: Program | None
    """None is the master, which every worker has."""
    engine: Engine
    forest: Forest | None = None


def search_subproblems(separator: Separator, engine: Engine) -> None:
    """Returns once no wanted point is left."""
    search = separator.search
    for part in search.share.parts():
        _search(separator, part.nodes or [_Subproblem(-math.inf, None, engine)])
    search.raise_bound(math.inf)


def _search(separator: Separator, given: Sequence[_Subproblem]) -> None:
    search, order = separator.search, itertools.count()
    waiting = sorted((each.bound, -next(order), each) for each in given)
    while waiting and not search.closed:
        if len(waiting) > 1 and search.share.is_wanted:
            waiting.sort()
            search.share.give(Part(waiting[1][0], [each for _, _, each in waiting[1::2]]))
            del waiting[1::2]
        bound, _, taken = heapq.heappop(waiting)
        part, engine = taken.program or separator.master.program, taken.engine
        search.elsewhere = waiting[0][0] if waiting else math.inf
        search.raise_bound(bound)
        # With open products a ray of the linear part proves nothing; that is left to the solver.
        ray = None if part.open_products else search.subsolver.ray(part)
        if ray is None:
            as_node = functools.partial(_Subproblem, bound, taken.program, engine)
            search.handover = search.share.handover(taken.forest, as_node)
            pieces = engine(separator, part)
            if pieces:
                bound = search.subsolver.least(part, np.arange(part.width), part.cost)
            # What the tree hands back is too fine for its tolerances.
            engine = iterate
        else:
            closed = _close_sets(separator, part, ray)
            pieces = _cap_followers(separator, part) if closed is None else closed
        for piece in pieces:
            heapq.heappush(waiting, (bound, -next(order), _Subproblem(bound, piece, engine)))
    search.elsewhere = math.inf


def split_along(subsolver: Subsolver, part: Program, ray: Floats) -> list[Program] | None:
    """Split on an SOS1 set that the ray breaks. None if there is a point, and no such set."""
    try:
        point = subsolver.feasible_point(part)
    except TimeUp:
        raise TimeUp from None
    if point is None:
        return []
    far = np.abs(point) + np.abs(ray)
    broken = [s for s in part.broken_sets(far, tolerances.NOISE) if is_undecided(part, s)]
    return part.apart(broken[0], far) if broken else None


def _close_sets(separator: Separator, part: Program, ray: Floats) -> list[Program] | None:
    """None if the ray breaks no SOS1 set, and followers remain."""
    pieces = split_along(separator.search.subsolver, part, ray)
    if pieces is not None:
        return pieces
    if not separator.families:
        raise Unbounded
    if part.sos1 or part.products:
        raise SeemsUnbounded
    return None


def _cap_followers(separator: Separator, part: Program) -> list[Program]:
    """Split on the replies to one leader choice. Where they stay feasible, values are capped."""
    point = separator.search.subsolver.feasible_point(part)
    if point is None:
        return []
    replies = separator.evaluator.exhaust(point)
    if replies is None:
        return separator.split(part, point, [])
    pieces = []
    for cut in separator.caps(point, replies):
        *escaped, capped = cut.branches()
        pieces += [part.with_rows(branch) for branch in escaped]
        part = part.with_rows(capped)
    if separator.search.subsolver.ray(part) is None:
        return [*pieces, part]
    return [*pieces, *separator.split(part, point, [])]
