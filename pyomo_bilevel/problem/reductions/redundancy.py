"""Dense packing rows that tighter rows imply.

Measure each variable from its lower bound, and divide each row with no negative entry by its
room, so that it reads a . z <= 1 with z >= 0. It is implied by other such rows if some average of
them is at least a in every column. The averages are found by multiplicative updates, for all rows
at once. A follower's row may rest only on that follower's rows, since it sees no others.
"""

from __future__ import annotations

import numpy as np

from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.problem.sparse import Floats, Mask, marked
from pyomo_bilevel.settings import tolerances

_FEWEST_ROWS = 30
_LEAST_DENSITY = 0.3
_MOST_ENTRIES = 2_000_000
_BASIS = 40
_ROUNDS = 12


def implied_sides(problem: Problem) -> tuple[Mask, Mask]:
    """The rows whose lower side, and whose upper side, may be dropped."""
    program = problem.program
    matrix, rhs, source = program.one_sided()
    room = rhs - matrix @ program.lower
    packing = (matrix.row_sums(matrix.values < 0) == 0) & np.isfinite(room) & (room > 0)
    chosen = np.flatnonzero(packing & (matrix.lengths >= _LEAST_DENSITY * program.width))
    implied = np.zeros(len(rhs), dtype=bool)
    if len(chosen) >= _FEWEST_ROWS and len(chosen) * program.width <= _MOST_ENTRIES:
        rows = matrix.take_rows(chosen).dense() / room[chosen, None]
        order = np.argsort(-rows.sum(axis=1), kind="stable")
        rows, chosen = rows[order], chosen[order]
        for level in problem.followers:
            own = marked(level.rows, program.height)[source[chosen]]
            implied[chosen[own]] = _implied(rows[own])
        left = np.flatnonzero(~implied[chosen])
        implied[chosen[left]] = _implied(rows[left]) & problem.leader_rows[source[chosen[left]]]
    is_upper = np.arange(len(rhs)) < np.isfinite(program.row_upper).sum()
    below, above = source[implied & ~is_upper], source[implied & is_upper]
    return marked(below, program.height), marked(above, program.height)


def _implied(rows: Floats) -> Mask:
    """Each row may rest only on rows before it, so that none props up another in a circle."""
    basis, result = rows[:_BASIS], np.zeros(len(rows), dtype=bool)
    weights = np.tri(len(rows), len(basis), -1) * basis.sum(axis=1) ** 2
    left = np.arange(1, len(rows))
    for _ in range(_ROUNDS):
        shares = weights[left] / weights[left].sum(axis=1, keepdims=True)
        cover = np.maximum(shares @ basis, 1e-100)
        need = rows[left] / cover
        worst = need.max(axis=1, initial=0)
        done = worst <= 1 - tolerances.NOISE
        result[left[done]] = True
        left, need, cover = left[~done], need[~done] / worst[~done, None], cover[~done]
        for _ in range(4):
            need *= need
        pull = (need / cover) @ basis.T / need.sum(axis=1, keepdims=True)
        weights[left] = shares[~done] * np.clip(pull, 0.25, 4) ** 0.7
    return result
