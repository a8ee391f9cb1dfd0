"""`solve_many`."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_bilevel.batch import dispatch
from pyomo_bilevel.batch.dispatch import Job, Task
from pyomo_bilevel.batch.parcel import Parcel
from pyomo_bilevel.batch.store import Record, Store, option_parts
from pyomo_bilevel.batch.worker import record_of, solve_apart
from pyomo_bilevel.errors import BilevelError, OptionError
from pyomo_bilevel.formats.instance import PathLike
from pyomo_bilevel.formats.table import write_table
from pyomo_bilevel.modeling.extraction import Purpose, extract
from pyomo_bilevel.modeling.plugin import decisions_of, load
from pyomo_bilevel.modeling.transformed import policy_for, qualified
from pyomo_bilevel.problem.digest import key_of, problem_parts
from pyomo_bilevel.settings.options import Options
from pyomo_bilevel.tasks import children
from pyomo_bilevel.tasks.executors import as_executor

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ("status", "objective", "bound", "seconds", "method", "message")


def solve_many(
    items: Iterable[Any] | Mapping[Any, Any],
    executor: Any = None,
    *,
    out: PathLike | None = None,
    progress: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Solve models or instance files, each in its own process, and give a row for each.

    `options` are those of `bilevel_bc`. Results are kept in the folder `out` as they arrive, and
    are not computed again. See docs/batches.md.
    """
    import pandas as pd  # Slow to import, and most solves never ask.

    chosen = _checked(options)
    if isinstance(items, str | os.PathLike) or hasattr(items, "ctype") or not np.iterable(items):
        raise OptionError("solve_many takes a list or dict of models or files, even for one")
    given = None if executor is None else as_executor(executor)
    labels: list[Any] = []
    entries: list[_File | _Model] = []
    for label, item in items.items() if isinstance(items, Mapping) else enumerate(items):
        is_file = isinstance(item, str | os.PathLike)
        labels.append(os.fspath(item) if is_file and not isinstance(items, Mapping) else label)
        entries.append(_File(Path(item), chosen) if is_file else _Model(item, chosen))
    tasks = [Task(str(k), e.job, e.finish) for k, e in zip(labels, entries, strict=True)]
    records: list[Record] = [{"status": "unknown", "message": "interrupted"}] * len(tasks)
    store = None if out is None else Store(Path(out))
    workers = max(children.usable_cores() // chosen.threads, 1)
    with dispatch.local_processes(workers) as local, contextlib.suppress(KeyboardInterrupt):
        dispatch.run_tasks(tasks, given or local, store, progress, records.__setitem__)

    # A model that was given several times now stands as it did the last time.
    last = {
        id(e.model): (e, r) for e, r in zip(entries, records, strict=True) if isinstance(e, _Model)
    }
    for entry, record in last.values():
        if chosen.load_solutions and record.get("variables"):
            entry.load(record["variables"])
    rows = [[record.get(column) for column in _COLUMNS] for record in records]
    if store is not None:
        named = ([task.label, *row] for task, row in zip(tasks, rows, strict=True))
        write_table(store.folder / "results.csv", [("label", *_COLUMNS), *named])
    table = pd.DataFrame(rows, index=pd.Index(labels), columns=list(_COLUMNS))
    table["variables"] = pd.Series([r.get("variables", {}) for r in records], dtype=object).values
    return table.astype(dict.fromkeys(("objective", "bound", "seconds"), float))


def _checked(options: Mapping[str, Any]) -> Options:
    chosen = Options().updated(options)
    chosen.check_together()
    if chosen.tee:
        raise OptionError("tee cannot show solves in other processes; solve one model to see it")
    if not isinstance(chosen.mip_solver, str | None):
        raise OptionError("mip_solver must be a name here, since each process makes its own")
    return replace(chosen, mip_options=dict(chosen.mip_options))


class _File:
    def __init__(self, path: Path, options: Options) -> None:
        self.path, self.options = path, options

    def job(self) -> Job:
        if self.options.warmstart:
            raise OptionError("warmstart needs a model with values; use read_instance")
        parcel = Parcel.of(self.path)
        key = key_of([*parcel.contents, *option_parts(self.options)])
        call = functools.partial(solve_apart, parcel, self.options, None)
        return Job(key, call, sum(map(len, parcel.contents)))

    def finish(self, record: Record) -> Record:
        return record_of(record["result"])


class _Model:
    """The model is read at once, since a sweep may change it for its next item."""

    def __init__(self, model: Any, options: Options) -> None:
        self.model, self.options = model, options
        self._job: Job | BilevelError
        try:
            self._job = self._read(model)
        except BilevelError as error:
            self._job = error

    def _read(self, model: Any) -> Job:
        self.extraction = extraction = extract(model)
        problem = extraction.problem
        problem = replace(
            problem, column_names=list(problem.column_names), row_names=list(problem.row_names)
        )
        options = replace(self.options, policy=policy_for(extraction, self.options.policy))
        start = np.nan_to_num(extraction.current_point()) if options.warmstart else None
        # Equal rows may be proved in one model, and rest on a user's big-M in another.
        records = [block.record for block in extraction.owners.generated]
        is_exact = bool(records) and all(record.exact for record in records)
        self.written = extract(model, Purpose.VERIFY) if is_exact else None
        claims = [(r.transformation, r.exact, bool(r.unproved), bool(r.vouched)) for r in records]
        parts = [*problem_parts(problem), *option_parts(self.options), repr(claims)]
        key = key_of([*parts, "" if start is None else start.tobytes()])
        return Job(key, functools.partial(solve_apart, problem, options, start))

    def job(self) -> Job:
        if isinstance(self._job, BilevelError):
            raise self._job
        return self._job

    def finish(self, record: Record) -> Record:
        result = qualified(record["result"], self.extraction, self.options, self.written)
        if result.point is not None:
            assignment = list(self.extraction.assignment(result.point))
            result = replace(result, decisions=decisions_of(self.extraction, assignment))
        return record_of(result)

    def load(self, values: dict[str, float]) -> None:
        point = np.array([values.get(name, 0.0) for name in self.extraction.problem.column_names])
        load([(v, value) for v, value in self.extraction.assignment(point) if not v.fixed])
