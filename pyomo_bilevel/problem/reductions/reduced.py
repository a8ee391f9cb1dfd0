"""A problem that reductions have changed, and the way back."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.problem.program import Row
from pyomo_bilevel.problem.sparse import Floats, Ints, positions


@dataclass(frozen=True, eq=False)
class Reduced:
    """Its first columns are the `kept` ones of the original; any others were added."""

    problem: Problem
    kept: Ints
    fixed_values: Floats
    """Of the original's other columns."""
    steps: tuple[str, ...] = ()

    @staticmethod
    def extending(original: Problem, problem: Problem, *steps: str) -> Reduced:
        """For a problem that has all columns of the original, in their places."""
        width = original.program.width
        return Reduced(problem, np.arange(width), np.zeros(width), steps)

    def then(self, later: Reduced) -> Reduced:
        kept = self.kept[later.kept[later.kept < len(self.kept)]]
        steps = (*self.steps, *later.steps)
        return Reduced(later.problem, kept, self.invert(later.fixed_values), steps)

    def invert(self, point: Floats) -> Floats:
        whole = self.fixed_values.copy()
        whole[self.kept] = point[: len(self.kept)]
        return whole

    def project(self, point: Floats) -> Floats:
        """The added columns are zero."""
        return np.append(point[self.kept], np.zeros(self.problem.program.width - len(self.kept)))

    def row(self, row: Row) -> Row:
        """The same row, in the columns that are kept."""
        columns = positions(self.kept, len(self.fixed_values))[row.columns]
        shift = float(row.values[columns < 0] @ self.fixed_values[row.columns[columns < 0]])
        used = (columns >= 0) & (row.values != 0)
        return Row(columns[used], row.values[used], row.lower - shift, row.upper - shift)
