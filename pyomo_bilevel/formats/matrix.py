"""What an MPS or LP file holds, and the checks that the two formats share.

Neither format has a standard. A form that SCIP, Gurobi and CPLEX take for different problems is
refused, since its author may have meant any of them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pyomo_bilevel.errors import FormatError
from pyomo_bilevel.problem.problem import Units
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.sparse import Floats, Matrix, marked
from pyomo_bilevel.settings.tolerances import INFINITE

SMALLEST_ENTRY = 1e-12
"""Solvers drop a row's coefficient at different sizes around this one."""

USER_CUTS = (
    "user cuts bind in some solvers and are optional in others; "
    "delete them, or list them with the other rows"
)


@dataclass(frozen=True, eq=False)
class MatrixFile:
    program: Program
    units: Units
    column_names: list[str]
    row_names: list[str]
    first_doubtful_row: tuple[int, str] | None = None
    """The index from which programs number the rows differently, and why."""


def is_lp(path: Path) -> bool:
    return path.name.lower().removesuffix(".gz").endswith(".lp")


class MatrixReader:
    """Collects columns and rows in the file's order. A subclass parses one format."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.maximises, self.constant = False, 0.0
        self.columns: dict[str, int] = {}
        self.cost: dict[int, float] = {}
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.integer: set[int] = set()
        self.rows: dict[str, int] = {}
        self.row_lower: list[float] = []
        self.row_upper: list[float] = []
        self.entry_rows: list[int] = []
        self.entry_columns: list[int] = []
        self.entry_values: list[float] = []
        self.first_doubtful_row: tuple[int, str] | None = None

    def fault(self, cause: str, line: int) -> FormatError:
        return FormatError(self.path, cause, line)

    def doubt_later_rows(self, cause: str) -> None:
        self.first_doubtful_row = self.first_doubtful_row or (len(self.rows), cause)

    def unsupported(self, what: str, line: int) -> FormatError:
        cause = f"instance files cannot hold {what}; write a linear form, or a Pyomo model"
        return self.fault(cause, line)

    def bad_coefficient(self, column: str, value: float, line: int) -> FormatError:
        if abs(value) <= SMALLEST_ENTRY:
            cause = "which some solvers drop; make it 0, or rescale the row"
        else:
            cause = "which counts as infinite; rescale it"
        return self.fault(f"'{column}' has the coefficient {value:g}, {cause}", line)

    def check_limits(self, name: str, low: float, high: float, line: int) -> None:
        if low >= INFINITE or high <= -INFINITE:
            limit = f"at least {low:g}" if low >= INFINITE else f"at most {high:g}"
            cause = f"'{name}' must be {limit}, which counts as infinite; correct or rescale it"
            raise self.fault(cause, line)

    def finished(self) -> MatrixFile:
        width, height = len(self.columns), len(self.rows)

        def by_column(given: dict[int, float], default: float) -> Floats:
            values = np.full(width, default)
            values[list(given)] = list(given.values())
            return values

        sign = -1.0 if self.maximises else 1.0
        program = Program(
            sign * (by_column(self.cost, 0.0) + 0.0),
            _with_infinities(by_column(self.lower, 0.0)),
            _with_infinities(by_column(self.upper, math.inf)),
            marked(np.array(list(self.integer), dtype=np.intp), width),
            Matrix.of(self.entry_rows, self.entry_columns, self.entry_values, height, width),
            _with_infinities(np.array(self.row_lower, dtype=float)),
            _with_infinities(np.array(self.row_upper, dtype=float)),
        )
        names = list(self.columns), list(self.rows)
        return MatrixFile(program, Units(sign, self.constant), *names, self.first_doubtful_row)


def _with_infinities(limits: Floats) -> Floats:
    return np.where(np.abs(limits) < INFINITE, limits, np.copysign(np.inf, limits))
