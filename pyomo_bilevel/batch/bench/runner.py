"""Time each instance as a whole process, and judge its result."""

from __future__ import annotations

import dataclasses
import functools
import json
import math
import os
import shutil
import sys
from pathlib import Path

from pyomo_bilevel.batch import dispatch
from pyomo_bilevel.batch.bench.cases import Case
from pyomo_bilevel.batch.bench.mibs import run_mibs
from pyomo_bilevel.batch.bench.tables import Run, run_line
from pyomo_bilevel.batch.dispatch import Job, Task
from pyomo_bilevel.batch.parcel import Parcel
from pyomo_bilevel.batch.process import measure
from pyomo_bilevel.batch.store import Record, Store
from pyomo_bilevel.errors import OptionError
from pyomo_bilevel.formats.table import write_table
from pyomo_bilevel.problem.digest import key_of
from pyomo_bilevel.tasks import children
from pyomo_bilevel.tasks.executors import as_executor, dask_cluster

_COMMAND = (
    "import _pyomo_bilevel_command as command, pyomo_bilevel.tasks.children as children; "
    "children.die_with_parent(); command.main()"
)
_GRACE_SECONDS = 15


def run_all(
    cases: list[Case],
    flags: list[str],
    limit: float,
    csv: Path | None = None,
    mibs: str | None = None,
    out: Path | None = None,
    scheduler: str | None = None,
    command: str = _COMMAND,
) -> list[Run]:
    """Prints a line for each instance as it ends. `command` is the Python code to time."""
    if not math.isfinite(limit):
        raise OptionError("bench needs a finite --time-limit")
    if mibs is not None and scheduler is None and shutil.which(mibs) is None:
        raise OptionError(f"--mibs: '{mibs}' is not a program that can be run")
    runs: dict[int, Run] = {}

    def prepare(case: Case) -> Job:
        parcel = Parcel.of(case.path)
        key = key_of(["bench", case.family, case.name, *parcel.contents, *flags, mibs or ""])
        call = functools.partial(_time, parcel, command, flags, limit, mibs)
        return Job(key, call, sum(map(len, parcel.contents)))

    def arrived(place: int, record: Record) -> None:
        runs[place] = _judged(cases[place], record)
        print(run_line(runs[place]), flush=True)
        if csv is not None:
            header = [field.name for field in dataclasses.fields(Run)]
            write_table(csv, [header, *(dataclasses.astuple(runs[k]) for k in sorted(runs))])

    tasks = [Task(f"{case.family}/{case.name}", functools.partial(prepare, case)) for case in cases]
    store = None if out is None else Store(out)
    # One at a time, so that the times mean something.
    with dispatch.local_processes(1) if scheduler is None else dask_cluster(scheduler) as pool:
        dispatch.run_tasks(tasks, as_executor(pool), store, sys.stderr.isatty(), arrived)
    return [runs[place] for place in sorted(runs)]


def _time(parcel: Parcel, command: str, flags: list[str], limit: float, mibs: str | None) -> Record:
    with parcel.opened() as (matrix, aux):
        answer, patience = matrix.with_name("solution.json"), limit + _GRACE_SECONDS
        files = [str(matrix), f"--aux={aux}", f"--json={answer}"]
        run = measure(children.python(command, "solve", *flags, *files, "--quiet"), patience)
        if answer.exists() and "(interrupted)" not in run.output:
            found = json.loads(answer.read_text(encoding="utf-8"))
            record = {"status": found["status"], "bound": found["bound"]}
            record["objective"] = found["objective_value"]
            if mibs is not None:
                record["mibs_optimum"], record["mibs_seconds"] = run_mibs(mibs, matrix, aux, limit)
        elif run.seconds >= patience:
            record = dispatch.failure("did not stop at the time limit")
        else:
            record = dispatch.failure(run.last_words.replace(f"{matrix.parent}{os.sep}", ""))
    peak = None if math.isnan(run.megabytes) else round(run.megabytes, 1)
    return record | {"seconds": round(run.seconds, 3), "megabytes": peak}


def _judged(case: Case, record: Record) -> Run:
    status, objective, bound = record["status"], record.get("objective"), record.get("bound")
    known, fault = case.reference, record.get("message", "")
    if known is not None and status != "error":
        fault = known.fault(status, objective, bound)
    measures = record.get("seconds", 0.0), record.get("megabytes") or math.nan
    run = Run(case.family, case.name, status, objective, bound, *measures, fault)
    if known is not None:
        run = dataclasses.replace(
            run, mibs_solved=known.peer_solved, mibs_seconds=known.peer_seconds
        )
        run = dataclasses.replace(run, optimum=known.optimum)
    if "mibs_seconds" not in record:
        return run
    value = record["mibs_optimum"]
    optimum = known.optimum if known else objective if status == "optimal" else None
    # MibS prints six digits.
    solved = value is not None and (
        optimum is None or math.isclose(value, optimum, rel_tol=1e-5, abs_tol=1e-5)
    )
    return dataclasses.replace(run, mibs_solved=solved, mibs_seconds=record["mibs_seconds"])
