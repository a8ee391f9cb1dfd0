"""A backend that sees each program with its continuous columns scaled to their bounds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_bilevel.backends.base import Backend, Effort, Outcome
from pyomo_bilevel.problem.program import Program

_LARGEST_ENTRY = 16


class Rescaled(Backend):
    """The solver's absolute tolerances then bite in other places, so it errs on other programs."""

    def __init__(self, inner: Backend) -> None:
        self._inner, self.name, self.precision = inner, inner.name, inner.precision

    def solve(self, program: Program, seconds: float, cutoff: float, effort: Effort) -> Outcome:
        size = program.reach
        size = np.where(~program.integer & (size > 0) & np.isfinite(size), size, 1.0)
        unit = np.exp2(np.round(np.log2(size)))
        program = program.in_units(unit)
        matrix, largest = program.matrix, np.zeros(program.height)
        np.maximum.at(largest, matrix.rows, np.abs(matrix.values))
        factor = _LARGEST_ENTRY / np.exp2(np.round(np.log2(np.where(largest > 0, largest, 1))))
        scaled = replace(
            program,
            matrix=matrix.with_values(matrix.values * factor[matrix.rows]),
            row_lower=program.row_lower * factor,
            row_upper=program.row_upper * factor,
            products=(),
        )
        found = self._inner.solve(scaled, seconds, cutoff, effort)
        return Outcome(found.stop, None if found.point is None else found.point * unit, found.bound)
