"""Hand tasks to an executor, and keep each result as it arrives."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

from tqdm import tqdm

from pyomo_bilevel.batch import process
from pyomo_bilevel.batch.store import Record, Store
from pyomo_bilevel.errors import BilevelError, OptionError

# Files are read only as they are sent, and no more than this is under way beside the last.
_MOST_BYTES_SENT = 2**29
_SECONDS_TO_CONNECT = 10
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


@contextlib.contextmanager
def dask_cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise OptionError("--scheduler needs Dask: pip install 'pyomo-bilevel[dask]'") from None
    try:
        client = Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OptionError(f"no Dask scheduler answers at '{address}': {error}") from None
    with client:
        yield as_executor(client)


def as_executor(given: Any) -> Executor:
    if hasattr(given, "get_executor"):
        # Dask would otherwise run equal calls only once.
        return given.get_executor(pure=False)
    if not hasattr(given, "submit"):
        raise OptionError(f"executor must be a concurrent.futures executor, not {given!r}")
    return given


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
