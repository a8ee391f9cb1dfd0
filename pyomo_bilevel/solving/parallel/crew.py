"""The caller's side: one thread keeps a short call running on each worker, and reads the answers.

The same thread serves local processes, any executor, and a Dask cluster. A worker that stays silent
is dismissed, and its parts are handed out again. The caller searches too, so a solve ends even if
every worker fails.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import logging
import math
import pickle
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from dataclasses import dataclass, field, replace
from typing import Any

from pyomo_bilevel.problem.reductions.reduced import Reduced
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.search.state import Search, method_at_work
from pyomo_bilevel.search.subsearch import Subsearch
from pyomo_bilevel.solving.parallel.job import Job
from pyomo_bilevel.solving.parallel.messages import Brief, Orders, Report
from pyomo_bilevel.solving.parallel.worker import exchange
from pyomo_bilevel.tasks import work
from pyomo_bilevel.tasks.executors import as_executor, size_of
from pyomo_bilevel.tasks.processes import Processes

logger = logging.getLogger("pyomo.bilevel")

_HEAD_START_SECONDS = 0.2
_LEASE_SECONDS = 5.0
_SECONDS_TO_STARVE, _SECONDS_TO_STOP, _SECONDS_TO_RECOUNT = 0.1, 0.3, 2.0
_MOST_SECONDS_TO_DIVIDE = 3.0
_HOLD_SECONDS, _CALLS_PER_SECOND = 0.05, 150
_MOST_FAILURES_EACH = 3
# A method's job is offered to the workers once it has this much of the leading method's weight.
_WEIGHT_TO_OFFER, _WEIGHT_OF_SPARE_WORK = 0.7, 0.1


@dataclass
class _Worker:
    seen_at: float
    busy_at: float
    serial: int = -1
    counts: Counter[str] = field(default_factory=Counter)


def _brief(search: Subsearch, shift_of_seed: int = 0) -> Brief:
    seed = (search.options.seed + shift_of_seed) % 2**31
    options = replace(search.options, threads=1, tee=False, seed=seed)
    return Brief(search.problem, options, method_at_work())


class Crew:
    """The workers help inside its `with` block."""

    def __init__(self, search: Search, executor: Any) -> None:
        self._search, self._given = search, executor
        self._executor = None if executor is None else as_executor(executor)
        self.spare_work: Callable[[Search], None] | None = None
        """What a worker does with the whole problem if it gets no part."""
        self._jobs: dict[int, Job] = {}
        self._spares: dict[str, Job] = {}
        self._workers: dict[str, _Worker] = {}
        self._dismissed: set[str] = set()
        self._name, self._numbers, self._finished = uuid.uuid4().hex, itertools.count(1), 0
        self._began, self._patience = time.perf_counter(), _SECONDS_TO_STARVE
        self._is_over = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self) -> None:
        if isinstance(self._executor, ProcessPoolExecutor):
            # It may fork at its first call, which is not safe once solvers are running.
            with contextlib.suppress(RuntimeError):
                self._executor.submit(int)
        self._thread.start()

    def __exit__(self, *error: object) -> None:
        self._is_over.set()
        self._thread.join(2 * _SECONDS_TO_STOP)

    # For the caller's tasks.

    @contextlib.contextmanager
    def dividing(
        self,
        search: Subsearch,
        body: Callable[[Subsearch], None],
        take: Callable[[Floats], None] | None,
    ) -> Iterator[None]:
        job = search.share = Job(search, _brief(search)._replace(on_parts=body), take)
        job.weight = float(method_at_work() == self._search.choice.method and not self._jobs)
        if job.weight:
            # A problem that was slow to prepare is slow to give its first part too.
            expected = 2 * (time.perf_counter() - self._began)
            self._patience = _SECONDS_TO_STARVE + min(expected, _MOST_SECONDS_TO_DIVIDE)
        self._jobs[next(self._numbers)] = job
        try:
            yield
        except work.Stopped:
            raise  # Its last points and bounds are still wanted.
        except BaseException:
            self.drop(job)
            raise
        self.drop(job)

    def lend(self, search: Search, body: Callable[[Search], None], seed: int = 0) -> Job:
        """Have an idle worker run `body` on a copy of the search."""
        own = Subsearch(search, Reduced.extending(search.problem, search.problem))
        job = Job(own, _brief(own, seed)._replace(on_whole=body))
        job.task, job.workers = None, frozenset(self.idle_workers[:1])
        self._jobs[next(self._numbers)] = job
        if not job.workers.isdisjoint(self._dismissed):
            job.has_failed = True
        return job

    def drop(self, job: Job) -> None:
        for number in [number for number, each in self._jobs.copy().items() if each is job]:
            self._finished += self._jobs.pop(number).finished
        job.search.root.shown.pop(job.label, None)

    def serve(self) -> None:
        """The task that takes in what the workers find."""
        while True:
            work.wait_until(lambda: self.has_news() or self._has_starving_worker())
            self.take_news()
            if self._has_starving_worker() and self.spare_work is not None:
                task = work.current()
                assert task is not None
                task.name = "workers"
                job = self.lend(self._search, self.spare_work, len(self._spares) + 1)
                job.weight = _WEIGHT_OF_SPARE_WORK
                self._spares |= dict.fromkeys(job.workers or (), job)

    def has_news(self) -> bool:
        return any(job.has_news for job in self._each_job())

    def take_news(self) -> None:
        for job in self._each_job():
            if job.has_news:
                job.take_news()

    def helpers(self, task: work.Task, weight: float) -> int:
        """Note a task's weight, and say how many workers are busy with its job."""
        jobs = [job for job in self._each_job() if job.task is task]
        for job in jobs:
            job.weight = weight
        return sum(len(job.holders) for job in jobs if not job.is_wanted)

    @property
    def runs_rivals(self) -> bool:
        """Whether some worker has nothing else to do."""
        others = (job for job in self._each_job() if job.workers is None)
        occupied = {worker for job in others for worker in job.holders}
        return any(job.holders and name not in occupied for name, job in self._spares.items())

    @property
    def idle_workers(self) -> list[str]:
        jobs = [job for job in self._each_job() if job.open_parts and not job.has_failed]
        occupied = {worker for job in jobs for worker in (*job.holders, *(job.workers or ()))}
        return [name for name in self._workers.copy() if name not in occupied]

    @property
    def tally(self) -> tuple[int, int]:
        jobs = [job for job in self._each_job() if job.is_offered and not job.is_abandoned]
        return sum(job.open_parts for job in jobs), self._finished + sum(j.finished for j in jobs)

    def _each_job(self) -> list[Job]:
        return list(self._jobs.copy().values())

    def _has_starving_worker(self) -> bool:
        since, workers = time.perf_counter() - self._patience, self._workers.copy()
        names = self.idle_workers[:1] if self.spare_work else []
        return any(
            name in workers and workers[name].busy_at < since and name not in self._spares
            for name in names
        )

    # The thread.

    def _run(self) -> None:
        if self._is_over.wait(_HEAD_START_SECONDS):
            return
        try:
            if self._executor is not None:
                self._keep_calling(self._executor, functools.partial(size_of, self._given))
            else:
                count = self._search.options.threads - 1
                with Processes(count) as pool:
                    self._keep_calling(pool, lambda: count)
        except Exception as error:  # Executors fail in ways of their own.
            logger.warning(f"the workers have failed, so the solve goes on without them: {error!r}")
        finally:
            for name in list(self._workers):
                self._dismiss(name)

    def _keep_calling(self, executor: Executor, count: Callable[[], int]) -> None:
        calls: set[Future[bytes]] = set()
        size, counted_at, failures = 0, -math.inf, 0
        try:
            while not self._is_over.is_set():
                if time.perf_counter() > counted_at + _SECONDS_TO_RECOUNT:
                    size, counted_at = count(), time.perf_counter()
                orders = self._orders(max(_HOLD_SECONDS, size / _CALLS_PER_SECOND))
                if len(calls) < size:
                    message = pickle.dumps(orders)
                    calls |= {executor.submit(exchange, message) for _ in range(size - len(calls))}
                self._is_over.wait(0 if calls else _HOLD_SECONDS)
                done, calls = wait(calls, _HOLD_SECONDS / 2, FIRST_COMPLETED)
                for call in done:
                    try:
                        report, failures = pickle.loads(call.result()), 0
                    except Exception:
                        if (failures := failures + 1) >= _MOST_FAILURES_EACH * size:
                            raise
                    else:
                        self._read(report)
        finally:
            if self._given is not None:
                self._send_home(executor, calls, size)

    def _send_home(self, executor: Executor, calls: set[Future[bytes]], size: int) -> None:
        """A worker that these calls miss stops when its lease is up."""
        last = Orders(self._name, next(self._numbers), None, frozenset(), _HOLD_SECONDS, 0.0)
        with contextlib.suppress(Exception):
            calls |= {executor.submit(exchange, pickle.dumps(last)) for _ in range(size)}
            for call in wait(calls, _SECONDS_TO_STOP).not_done:
                call.cancel()

    def _orders(self, hold: float) -> Orders:
        now, lease = time.perf_counter(), _LEASE_SECONDS * hold / _HOLD_SECONDS
        for name, worker in list(self._workers.items()):
            if now > worker.seen_at + lease:
                self._dismiss(name)
        jobs, busy = {}, set[str]()
        for number, job in self._jobs.copy().items():
            job.is_offered |= job.weight >= _WEIGHT_TO_OFFER or job.workers is not None
            if job.is_offered and not job.is_abandoned:
                jobs[number] = job.orders()
                busy.update(job.holders)
        for name in busy:
            self._workers[name].busy_at = now
        return Orders(
            self._name, next(self._numbers), jobs, frozenset(self._dismissed), hold, lease
        )

    def _read(self, report: Report | None) -> None:
        if report is None or report.worker in self._dismissed:
            return
        now = time.perf_counter()
        worker = self._workers.setdefault(report.worker, _Worker(now, now))
        if report.serial <= worker.serial:
            return
        worker.seen_at, worker.serial, counts = now, report.serial, Counter(report.counts)
        self._search.counts.update(counts - worker.counts)
        worker.counts = counts
        for number, job in self._jobs.copy().items():
            if job.is_offered and (job.workers is None or report.worker in job.workers):
                job.read(report.worker, report.statuses.get(number))

    def _dismiss(self, name: str) -> None:
        self._dismissed.add(name)
        del self._workers[name]
        for job in self._each_job():
            job.dismiss(name)
            if name in (job.workers or ()):
                job.has_failed = True
