"""The geometry of a linear problem with one variable at each level, for drawing.

At each leader value the follower's rows leave an interval. It plays the end that its cost prefers,
or all of it if it has no cost. What the leader's rows leave of that is the inducible region.
"""

from __future__ import annotations

import itertools

import numpy as np

from pyomo_bilevel.errors import ModelError, listing
from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.problem.rounding import ceil, floor
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.settings import tolerances

_SAMPLES = 600
_MOST_VALUES = 1000


class Plane:
    """The leader's variable is x, and the follower's is y. A half-plane is a x + b y <= c."""

    def __init__(self, problem: Problem) -> None:
        program, levels = problem.program, problem.followers
        sizes = [len(level.columns) for level in levels]
        if program.nonlinear.any() or any(level.duals or level.inner for level in levels):
            raise ModelError(
                "regions are drawn for linear models; draw one without products, SOS1 sets, "
                "complementarity conditions or dual()"
            )
        if (program.width, sizes) != (2, [1]):
            has_enough = len(sizes) == 1 and 0 < sizes[0] < program.width
            way_out = "fix the others" if has_enough else "draw a model with one of each"
            raise ModelError(
                "regions are drawn for linear models with one leader and one follower variable, "
                f"but this has {listing(problem.column_names)}; {way_out}"
            )
        self.columns = np.array([1 - levels[0].columns[0], levels[0].columns[0]])
        self.is_whole, self._cost = program.integer[self.columns], levels[0].cost[self.columns[1]]
        forms = np.vstack([program.matrix.dense(), np.eye(2)])[:, self.columns]
        upper = np.append(program.row_upper, program.upper)
        lower = np.append(program.row_lower, program.lower)
        halves = np.vstack([np.column_stack([forms, upper]), -np.column_stack([forms, lower])])
        size = np.hypot(halves[:, 0], halves[:, 1])
        halves /= np.where(size > 0, size, 1)[:, None]
        theirs = np.tile(~np.append(problem.leader_rows, problem.leader_columns), 2)
        finite = np.isfinite(halves[:, 2])
        self._all, self._theirs = halves[finite], halves[finite & theirs]
        self.corners = self._corners()
        if (np.ptp(self.corners, axis=0)[self.is_whole] > _MOST_VALUES).any():
            raise ModelError(f"over {_MOST_VALUES} whole values cannot be drawn; tighten bounds")

    def _corners(self) -> Floats:
        normals, sides = self._all[:, :2], self._all[:, 2]
        along = np.vstack([normals[:, ::-1] * (1, -1), normals[:, ::-1] * (-1, 1)])
        rays = (along @ normals.T <= tolerances.ROUNDOFF).all(axis=1) & along.any(axis=1)
        if rays.any() or not along.any():
            raise ModelError("the region has no end, so it cannot be drawn; bound both variables")
        pairs = map(list, itertools.combinations(range(len(sides)), 2))
        crossing = (p for p in pairs if abs(np.linalg.det(normals[p])) > tolerances.ROUNDOFF)
        points = np.array([np.linalg.solve(normals[p], sides[p]) for p in crossing])
        slack = tolerances.NOISE * np.maximum(1, np.abs(sides))
        points = points[(points @ normals.T <= sides + slack).all(axis=1)]
        if not len(points):
            raise ModelError("no point meets all constraints, so there is no region to draw")
        offsets = points - points.mean(axis=0)
        return points[np.argsort(np.arctan2(offsets[:, 1], offsets[:, 0]))]

    def slices(self, optimal: bool) -> tuple[Floats, Floats, Floats]:
        """Values of x, each with the least and greatest y that is feasible, or an optimal reply."""
        first, last = self.corners[:, 0].min(), self.corners[:, 0].max()
        if self.is_whole[0]:
            x = np.arange(float(ceil(first)), float(floor(last)) + 1)
        else:
            x = np.union1d(np.linspace(first, last, _SAMPLES), self.corners[:, 0])
        low, high = self._interval(self._all, x)
        if optimal and self._cost:
            reply = self._interval(self._theirs, x)[int(self._cost < 0)]
            low, high = np.maximum(low, reply), np.minimum(high, reply)
        kept = low <= high + tolerances.FEASIBILITY
        return x[kept], low[kept], high[kept]

    def _interval(self, halves: Floats, x: Floats) -> tuple[Floats, Floats]:
        a, b, c = halves[halves[:, 1] != 0].T
        ends = (c - np.outer(x, a)) / b
        low = ends[:, b < 0].max(axis=1, initial=-np.inf)
        high = ends[:, b > 0].min(axis=1, initial=np.inf)
        return (ceil(low), floor(high)) if self.is_whole[1] else (low, high)
