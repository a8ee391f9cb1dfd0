"""Solve one problem in a fresh process, so that a crash takes nothing else with it."""

from __future__ import annotations

import math
import pickle
import signal
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from pyomo_bilevel import solving
from pyomo_bilevel.batch.parcel import Parcel
from pyomo_bilevel.batch.process import measure
from pyomo_bilevel.batch.store import Record
from pyomo_bilevel.errors import BilevelError, FormatError
from pyomo_bilevel.formats.instance import read_problem
from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.reporting.result import Decisions, Result, Termination
from pyomo_bilevel.settings.options import Options
from pyomo_bilevel.tasks import children

_CODE = "import _pyomo_bilevel_command, pyomo_bilevel.batch.worker as worker; worker.main()"


def solve_apart(given: Problem | Parcel, options: Options, start: Floats | None) -> Record:
    """The record holds a `result`, or else the `message` of an error."""
    with tempfile.TemporaryDirectory() as folder:
        question, answer = Path(folder, "question"), Path(folder, "answer")
        question.write_bytes(pickle.dumps((given, options, start)))
        run = measure(children.python(_CODE, str(question), str(answer)), math.inf)
        found = pickle.loads(answer.read_bytes()) if answer.exists() else run.last_words
    if isinstance(found, str):
        return {"status": "error", "message": found}
    return {"status": found.status, "result": found}


def record_of(result: Result) -> Record:
    """For JSON, which has no infinity."""
    names, _, values = result.decisions
    return {
        "status": result.status,
        "objective": result.objective,
        "bound": result.bound if math.isfinite(result.bound) else None,
        "seconds": result.seconds,
        "method": result.method,
        "message": result.message,
        "variables": dict(zip(names, values, strict=True)),
    }


def main() -> None:
    # A solve that Ctrl-C cut short must not be stored as if it had finished.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    children.die_with_parent()
    question, answer = map(Path, sys.argv[1:])
    found: Result | str
    try:
        found = _solve(*pickle.loads(question.read_bytes()))
    except FormatError as error:
        found = str(FormatError(Path(error.path).name, error.cause, error.line))
    except BilevelError as error:
        found = str(error)
    if isinstance(found, Result) and found.termination is Termination.INTERRUPTED:
        found = found.message
    question.write_bytes(pickle.dumps(found))
    question.replace(answer)


def _solve(given: Problem | Parcel, options: Options, start: Floats | None) -> Result:
    started = time.perf_counter()
    if isinstance(given, Problem):
        return solving.solve(given, options, started, start)
    with given.opened() as paths:
        problem = read_problem(*paths)
    result = solving.solve(problem, options, started)
    if result.point is None:
        return result
    levels = np.where(problem.leader_columns, "leader", "follower").tolist()
    return replace(result, decisions=Decisions(problem.column_names, levels, result.point.tolist()))
