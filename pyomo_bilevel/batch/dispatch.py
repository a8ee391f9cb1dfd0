"""Hand tasks to an executor, and keep each result as it arrives."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from typing import NamedTuple

from tqdm import tqdm

from pyomo_bilevel.batch import process
from pyomo_bilevel.batch.store import Record, Store
from pyomo_bilevel.errors import BilevelError

# Files are read only as they are sent, and no more than this is under way beside the last.
_MOST_BYTES_SENT = 2**29
_ROUNDS_OF_KILLING = 10


class Job(NamedTuple):
    key: str
    call: Callable[[], Record]
    """It goes to the worker, so it must pickle."""
    size: int = 0


class Task(NamedTuple):
    label: str
    prepare: Callable[[], Job]
    finish: Callable[[Record], Record] = dict
    """Applied here, before the worker's record is stored."""


def failure(cause: object) -> Record:
    is_foreign = isinstance(cause, BaseException) and not isinstance(cause, BilevelError)
    return {"status": "error", "message": repr(cause) if is_foreign else str(cause)}


@contextlib.contextmanager
def local_processes(count: int) -> Iterator[Executor]:
    """Each job starts its own process, so threads are enough to wait for them."""
    pool = ThreadPoolExecutor(count)
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def run_tasks(
    tasks: Sequence[Task],
    executor: Executor,
    store: Store | None,
    progress: bool,
    arrived: Callable[[int, Record], None],
) -> None:
    """A task that fails gives a record of status "error", which a later run does not reuse."""
    sent: dict[Future[Record], tuple[int, str, int]] = {}
    bar = tqdm(total=len(tasks), disable=not progress, unit="solve")

    def report(place: int, record: Record) -> None:
        with tqdm.external_write_mode(sys.stdout):
            arrived(place, record)
        bar.update()

    def collect(timeout: float | None) -> None:
        for future in wait(sent, timeout, FIRST_COMPLETED).done:
            place, key, _ = sent.pop(future)
            try:
                record = future.result()
                record = record if record["status"] == "error" else tasks[place].finish(record)
            except Exception as error:  # Executors fail in ways of their own.
                record = failure(error)
            if store is not None:
                store.write(key, tasks[place].label, record)
            report(place, record)

    def send(place: int, job: Job) -> None:
        known = None if store is None else store.read(job.key)
        if known is not None and known.get("status", "error") != "error":
            report(place, known)
            return
        try:
            sent[executor.submit(job.call)] = place, job.key, job.size
        except RuntimeError as error:
            report(place, failure(error))

    try:
        for place, task in enumerate(tasks):
            try:
                job = task.prepare()
            except BilevelError as error:
                report(place, failure(error))
                continue
            send(place, job)
            collect(0)
            while sum(size for _, _, size in sent.values()) > _MOST_BYTES_SENT:
                collect(None)
        while sent:
            collect(None)
    finally:
        bar.close()
        for future in sent:
            future.cancel()
        # A job that was just taken up may not have started its process yet.
        for _ in range(_ROUNDS_OF_KILLING):
            if running := [future for future in sent if not future.done()]:
                process.kill_all()
                wait(running, 0.1)
