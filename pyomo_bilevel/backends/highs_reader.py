"""Read the matrix of an MPS or LP file with HiGHS."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import highspy
import numpy as np

from pyomo_bilevel.problem.problem import Units
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.sparse import Matrix

# HiGHS reads only coefficients strictly between these sizes.
SMALLEST_ENTRY, LARGEST_ENTRY = 1e-12, 1e15


@dataclass(frozen=True, eq=False)
class MatrixFile:
    program: Program
    units: Units
    column_names: list[str]
    row_names: list[str]


class UnreadableMatrix(Exception):
    """HiGHS refused the file, or could read it only by leaving something out."""


def read_matrix(path: Path) -> MatrixFile:
    """Read an uncompressed file whose name ends in .mps or .lp."""
    highs = highspy.Highs()
    highs.setOptionValue("log_to_console", False)
    highs.setOptionValue("small_matrix_value", SMALLEST_ENTRY)
    log: list[str] = []
    highs.cbLogging.subscribe(lambda event: log.append(event.message))
    status = highs.readModel(str(path))
    complaints = [
        " ".join(line.split()[1:]).replace(str(path), "the file")
        for line in log
        if line.startswith("ERROR") or (line.startswith("WARNING") and "ignored" in line)
    ]
    if status == highspy.HighsStatus.kError or complaints:
        raise UnreadableMatrix(complaints[0] if complaints else "it is not a valid matrix file")
    if highs.getHessianNumNz():
        raise UnreadableMatrix("quadratic objectives are not supported in instance files")
    lp = highs.getLp()
    names = list(lp.col_names_)
    kinds = np.array([int(kind) for kind in lp.integrality_] or [0] * lp.num_col_, dtype=int)
    if (kinds > 1).any():
        raise UnreadableMatrix(f"semi-continuous '{names[int(kinds.argmax())]}' is not supported")
    stored = lp.a_matrix_
    columns = np.repeat(np.arange(lp.num_col_), np.diff(stored.start_))
    sign = -1.0 if lp.sense_ == highspy.ObjSense.kMaximize else 1.0
    program = Program(
        sign * np.array(lp.col_cost_, dtype=float),
        np.array(lp.col_lower_, dtype=float),
        np.array(lp.col_upper_, dtype=float),
        kinds == 1,
        Matrix.of(stored.index_, columns, stored.value_, lp.num_row_, lp.num_col_),
        np.array(lp.row_lower_, dtype=float),
        np.array(lp.row_upper_, dtype=float),
    )
    return MatrixFile(program, Units(sign, lp.offset_), names, list(lp.row_names_))
