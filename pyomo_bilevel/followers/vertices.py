"""Answer a tiny follower from a table, which takes a fraction of the time of starting a solver.

Once its integer variables are set, a follower has an optimal reply at a vertex, where as many
independent rows and bounds are tight as it has continuous variables. The leader moves only the
right-hand sides, so each integer point and each basis gives one affine candidate. The optimal
replies form faces, so the leader's best and worst of them are among the candidates too.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from pyomo_bilevel.problem.follower import FollowerView
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.settings import tolerances

_MOST_ENTRIES = 100_000
# A basis whose condition lies between these is neither safe to solve nor safe to leave out.
_WELL_POSED, _SINGULAR = 1e5, 1e14


class VertexTable:
    @staticmethod
    def of(view: FollowerView, box: Program) -> VertexTable | None:
        """`box` holds bounds that the follower cannot leave. None for a large or unsafe table."""
        own = view.program
        whole, real = np.flatnonzero(own.integer), np.flatnonzero(~own.integer)
        lower, upper = box.lower[view.columns[whole]], box.upper[view.columns[whole]]
        ends = np.append(own.upper[real], -own.lower[real])
        height, points = len(view.rhs) + np.isfinite(ends).sum(), np.prod(upper - lower + 1)
        if len(real) > min(height, 8) or own.width > 20:
            return None
        if not points * math.comb(height, len(real)) * (height + own.width) <= _MOST_ENTRIES:
            return None
        unit = np.eye(own.width)[real]
        rows = np.vstack([view.own_part.dense(), np.vstack([unit, -unit])[np.isfinite(ends)]])
        bases = np.array(list(itertools.combinations(range(height), len(real))), np.intp)
        if len(real):
            condition = np.linalg.cond(rows[:, real][bases])
            if ((condition > _WELL_POSED) & (condition < _SINGULAR)).any():
                return None
            bases = bases[condition <= _WELL_POSED]
        grid = np.zeros((int(points), own.width))
        sizes = (upper - lower + 1).astype(np.intp).tolist()
        grid[:, whole] = lower + np.indices(sizes).reshape(len(whole), len(grid)).T
        return VertexTable(view, rows, ends[np.isfinite(ends)], grid, bases) if len(bases) else None

    def __init__(
        self, view: FollowerView, rows: Floats, ends: Floats, grid: Floats, bases: np.ndarray
    ) -> None:
        self._view, self._ends, self._grid, self._bases = view, ends, grid, bases
        self._real = np.flatnonzero(~view.program.integer)
        self._used, self._rows = grid @ rows.T, rows[:, self._real]
        self._inverses = np.linalg.inv(self._rows[bases])

    def replies(self, point: Floats) -> Floats:
        """The candidates that are feasible at the leader's part of `point`, one in each row."""
        view = self._view
        room = np.append(view.rhs - view.leader_part @ point, self._ends) - self._used
        if not len(self._real):
            return self._grid[(room >= -tolerances.FEASIBILITY).all(axis=1)]
        real = np.einsum("bij,gbj->gbi", self._inverses, room[:, self._bases])
        allowed = 100 * tolerances.NOISE + tolerances.NOISE * np.abs(real) @ np.abs(self._rows.T)
        grid, basis = np.nonzero((real @ self._rows.T <= room[:, None] + allowed).all(axis=2))
        found = self._grid[grid]
        found[:, self._real] = real[grid, basis]
        return np.clip(found, view.program.lower, view.program.upper)
