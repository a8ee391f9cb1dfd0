"""The leader's choices: the values of its linking variables that the rows may allow.

Each row is kept with all other variables where they leave the most room. A choice that breaks one
has no feasible point. One that meets them all may still have none.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_bilevel.problem.bounds import greatest_activity, least_activity, propagate
from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.problem.sparse import Floats, Ints, marked, sum_by
from pyomo_bilevel.settings import tolerances
from pyomo_bilevel.tasks import work
from pyomo_bilevel.tasks.caching import cached_property

_STEPS = 200
_MOST_ROWS_COUNTED = 50


class Choices:
    def __init__(self, problem: Problem) -> None:
        self.columns = columns = problem.linking
        box = propagate(problem.program) or problem.program
        self.lower, self.upper = box.lower[columns], box.upper[columns]
        self.integer, self.cost = box.integer[columns], box.cost[columns]
        rows, rhs, source = box.one_sided()
        others = rows.keeping(~marked(columns, box.width)[rows.columns])
        least = least_activity(others, box.lower, box.upper)
        rows, room = rows.take_columns(columns), rhs - least
        # As in `Program.broken_rows`, continuous terms widen the tolerance.
        inexact = others.keeping(~box.integer[others.columns])
        reach = box.reach
        size = inexact.row_sums(np.abs(inexact.values) * np.minimum(reach, 1e12)[inexact.columns])
        self.slack = tolerances.FEASIBILITY * np.maximum(1, size) + tolerances.NOISE * np.abs(rhs)
        can_bind = greatest_activity(rows, self.lower, self.upper) > room + self.slack
        kept = np.flatnonzero(can_bind & (rows.lengths > 0))
        self.rows, self.room, self.slack = rows.take_rows(kept), room[kept], self.slack[kept]

        strain = sum_by(rows.columns, np.sign(rows.values), len(columns))
        limits = self.rows.keeping(problem.leader_rows[source[kept]][self.rows.rows])
        spending = sum_by(limits.columns, np.sign(limits.values), len(columns))
        is_high = np.where(spending != 0, spending, strain) < 0
        end = np.where(is_high, self.upper, self.lower)
        self.base = np.where(np.isfinite(end), end, np.clip(0.0, self.lower, self.upper))
        """Doing nothing: it spends least of the leader's budgets, or strains the fewest rows."""
        self.way = np.where(is_high, -1.0, 1.0)
        """Away from `base`."""

    @property
    def is_finite(self) -> bool:
        is_few = (self.integer & np.isfinite(self.upper - self.lower)) | (self.lower == self.upper)
        return bool(is_few.all())

    def spare(self, choice: Floats) -> Floats:
        """What is left of each row; negative where it is broken."""
        return self.room + self.slack - self.rows @ choice

    def admits(self, choice: Floats) -> bool:
        return bool((self.spare(choice) >= 0).all())

    @cached_property
    def log_count(self) -> float:
        """Of about how many there are, from some rows that share no variable."""
        sizes = np.log1p(self.upper - self.lower)
        spare = self.room + self.slack - least_activity(self.rows, self.lower, self.upper)
        whole = greatest_activity(self.rows, self.lower, self.upper) - self.room + spare
        gain = self.rows.row_sums(sizes[self.rows.columns]) * (1 - spare / whole)
        is_open, total = np.ones(len(sizes), dtype=bool), 0.0
        for row in np.argsort(-gain, kind="stable")[:_MOST_ROWS_COUNTED]:
            columns, values = self.rows.row(row)
            if is_open[columns].all():
                is_open[columns] = False
                total += self._log_fitting(columns, np.abs(values), max(float(spare[row]), 0.0))
        return total + float(sizes[is_open].sum())

    def _log_fitting(self, columns: Ints, weights: Floats, room: float) -> float:
        """Count the ways to fill a knapsack, with the weights on a grid."""
        unit = max(room / _STEPS, 1.0 if (weights == weights.round()).all() else tolerances.NOISE)
        ways, total = np.eye(1, int(room / unit) + 1)[0], 0.0
        spans = (self.upper - self.lower)[columns]
        for weight, span in zip(weights.tolist(), spans.tolist(), strict=True):
            work.spend(1e-4)
            most = int(min(span, room // weight))
            used = np.round(np.linspace(0, most, min(most, _STEPS) + 1) * weight / unit)
            each = np.bincount(used.astype(np.intp)) * (most + 1) / len(used)
            ways = np.convolve(ways, each)[: len(ways)]
            total += math.log(ways.sum())
            ways /= ways.sum()
        return total
