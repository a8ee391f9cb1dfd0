"""Time a MibS binary on an instance, with its default settings."""

from __future__ import annotations

import re
import tempfile
from dataclasses import replace
from pathlib import Path

from pyomo_bilevel.batch.process import Measured, measure
from pyomo_bilevel.formats.instance import read_problem
from pyomo_bilevel.formats.writing import write_problem
from pyomo_bilevel.problem.problem import Units

_GRACE_SECONDS = 1


def run_mibs(binary: str, matrix: Path, aux: Path, limit: float) -> tuple[float | None, float]:
    """The optimum if it proved one, and its seconds.

    It gets the original files if it can. It ignores OBJSENSE and refuses some spellings, so for
    those it gets a plain copy; making that is not timed.
    """

    def run(mps: Path, aux: Path) -> Measured:
        flags = ["-Alps_instance", str(mps), "-MibS_auxiliaryInfoFile", str(aux)]
        return measure([binary, *flags, "-Alps_timeLimit", str(limit)], limit + _GRACE_SECONDS)

    problem = read_problem(matrix, aux)
    found = run(matrix, aux) if problem.units == Units() else None
    if found is None or ("Starting search" not in found.output and found.seconds < limit):
        with tempfile.TemporaryDirectory() as folder:
            plain = Path(folder, "plain.mps")
            write_problem(replace(problem, units=Units()), plain)
            found = run(plain, plain.with_suffix(".aux"))
    # It exits with 0 after errors too, so only its log tells.
    quality = re.search(r"Best solution found had quality (\S+)", found.output)
    is_proved = quality is not None and "Search completed" in found.output
    value = problem.units.report(float(quality[1])) if quality and is_proved else None
    return value, round(found.seconds, 3)
