"""Follower variables that every optimal reply leaves at their lower bound.

Suppose a bundle of other variables uses no more of any follower row than one unit of the integer
y_j, gains the follower strictly more, and has no upper bound that the rows do not imply. Then a
reply with y_j above its lower bound is improved by trading that unit for the bundle.
"""

from __future__ import annotations

import numpy as np

from pyomo_bilevel.problem.bounds import propagate
from pyomo_bilevel.problem.problem import Level
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.sparse import Floats, Ints, Mask
from pyomo_bilevel.settings import tolerances

_MOST_COMPARISONS = 20_000_000
_BEAM = 40
_LARGEST_BUNDLE = 8


def dominated_columns(program: Program, level: Level, eligible: Mask) -> Ints:
    """`eligible` marks the columns whose cost and rows are all that they take part in."""
    own, rows = level.columns, program.take_rows(level.rows)
    matrix = rows.one_sided()[0].take_columns(own)
    gain = -level.cost[own]
    packs = (
        eligible[own] & (gain > 0) & (matrix.keeping(matrix.values < 0).transposed().lengths == 0)
    )
    if not 1 < packs.sum() <= (_MOST_COMPARISONS / max(matrix.height, 1)) ** 0.5:
        return own[:0]
    free = propagate(rows.with_bounds(own, program.lower[own], np.inf))
    if free is None:
        return own[:0]
    takers = np.flatnonzero(packs & (free.upper <= program.upper)[own])
    use = matrix.dense().T
    found = [
        j
        for j in np.flatnonzero(packs & (program.integer & np.isfinite(program.lower))[own])
        if _is_beaten(use[j], gain[j], use[takers], gain[takers])
    ]
    return own[found]


def _is_beaten(room: Floats, target: float, use: Floats, gain: Floats) -> bool:
    """A beam search for a bundle that fits in `room` and gains more than `target`."""
    fits = (use <= room).all(axis=1)
    use, gain = use[fits][:, room > 0], gain[fits]
    rooms, gains = room[None, room > 0], np.zeros(1)
    for _ in range(_LARGEST_BUNDLE):
        state, item = np.nonzero((use[None] <= rooms[:, None]).all(axis=2))
        if not len(state):
            break
        best = np.argsort(-(gains[state] + gain[item]), kind="stable")[:_BEAM]
        rooms, gains = rooms[state[best]] - use[item[best]], gains[state[best]] + gain[item[best]]
        if gains[0] > target * (1 + tolerances.NOISE) + tolerances.OPTIMALITY:
            return True
    return False
