"""A worker's side. It searches in a thread of its own, and calls only fetch and bring its mail.

So a tree keeps its state from call to call, whichever process the executor picks for each.
"""

from __future__ import annotations

import functools
import itertools
import math
import pickle
import threading
import time
import uuid
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from pyomo_bilevel.backends.embedded import Embedded
from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.problem.reductions.reduced import Reduced
from pyomo_bilevel.search.share import Part, Share
from pyomo_bilevel.search.state import Choice, Search, Undecided
from pyomo_bilevel.search.subsearch import Subsearch
from pyomo_bilevel.solving.line_up import run_methods
from pyomo_bilevel.solving.nested import equipped
from pyomo_bilevel.solving.parallel.messages import Brief, JobOrders, Orders, Report, Status
from pyomo_bilevel.solving.schedule import Schedule
from pyomo_bilevel.tasks import work

_WORK_PER_TURN = 0.03
_HOLD_WHEN_IDLE = 0.15

_workers: list[_Worker] = []
_lock = threading.Lock()


def exchange(message: bytes) -> bytes:
    """Bring the orders to one worker of this process, and return its report."""
    import pyomo_bilevel.backends.scip_tree  # noqa: F401  # So that a worker that answers is ready.

    orders: Orders = pickle.loads(message)
    with _lock:
        own = [worker for worker in _workers if worker.solve == orders.solve]
        for worker in own:
            worker.is_over |= orders.jobs is None or worker.name in orders.dismissed
        free = [worker for worker in own if not (worker.is_over or worker.is_called)]
        chosen = min(free, key=lambda worker: worker.called_at, default=None)
        if orders.jobs is not None:
            chosen = chosen or _Worker(orders)
            chosen.is_called = True
    if chosen is None:
        time.sleep(orders.hold)  # So that the other calls go to other processes.
        return pickle.dumps(None)
    try:
        return pickle.dumps(chosen.answer(orders))
    finally:
        chosen.is_called, chosen.called_at = False, time.perf_counter()


class _Worker:
    def __init__(self, orders: Orders) -> None:
        self.solve, self.name, self._lease = orders.solve, uuid.uuid4().hex, orders.lease
        self.is_over, self.is_called, self.called_at = False, True, time.perf_counter()
        self._jobs: dict[int, _Job] = {}
        self._latest, self._serials = -1, itertools.count()
        self._news, self._counts = threading.Event(), Counter[str]()
        _workers.append(self)
        threading.Thread(target=self._run, daemon=True).start()

    def answer(self, orders: Orders) -> Report:
        if orders.serial > self._latest:
            self._latest, self._lease = orders.serial, orders.lease
            self._obey(orders)
        is_busy = any(not job.is_idle for job in self._jobs.values())
        self._news.wait(orders.hold * (1 if is_busy else _HOLD_WHEN_IDLE))
        self._news.clear()
        statuses = {number: job.status() for number, job in self._jobs.items()}
        return Report(self.name, next(self._serials), statuses, dict(self._counts))

    def _obey(self, orders: Orders) -> None:
        jobs = {}
        for number, own in (orders.jobs or {}).items():
            if number in self._jobs:
                jobs[number] = self._jobs[number]
            elif own.brief is not None and (own.workers is None or self.name in own.workers):
                jobs[number] = _Job(pickle.loads(own.brief), self.name, self._news, self._counts)
            if number in jobs:
                jobs[number].obey(own)
        self._jobs = jobs

    def _has_ended(self) -> bool:
        silence = 0.0 if self.is_called else time.perf_counter() - self.called_at
        self.is_over |= silence > self._lease
        return self.is_over

    def _ready(self) -> list[_Job]:
        return [job for job in self._jobs.values() if job.task.is_ready]

    def _run(self) -> None:
        """The jobs take turns, by their weights in the caller's schedule."""
        begun: set[_Job] = set()
        try:
            while not self._has_ended():
                dropped = begun - set(self._jobs.values())
                work.cancel([job.task for job in dropped])
                begun -= dropped
                if not (ready := self._ready()):
                    work.wait_until(lambda: self._has_ended() or bool(self._ready()))
                    continue
                job = min(ready, key=lambda job: job.clock)
                begun.add(job)
                before, now = job.task.work, job.clock
                job.task.take_turn(_WORK_PER_TURN, math.inf)
                for other in begun:
                    other.clock = max(other.clock, now)
                job.clock += (job.task.work - before) / max(job.weight, 1e-3)
        finally:
            self.is_over = True
            work.cancel([job.task for job in begun])
            with _lock:
                _workers.remove(self)


class _Job(Share):
    """Its task and the calls both use it."""

    is_divided = True

    def __init__(
        self, brief: Brief, worker: str, news: threading.Event, counts: Counter[str]
    ) -> None:
        self._brief, self._worker, self._news = brief, worker, news
        self.task, self.weight, self.clock = work.Task(self._run), 1.0, 0.0
        self._counts, self._lock, self._number = counts, threading.Lock(), 0
        self._search: Subsearch | None = None
        self._callers_value = math.inf
        self.is_idle = self._has_failed = self._is_asked = False
        self._part: Part | None = None
        self._bound = self._likely_bound = -math.inf
        self._gifts: dict[int, Part] = {}
        """Those that are not known to have arrived."""
        self._given = self._lessons_heard = 0
        self._told: list[object] = []
        self._heard: list[object] = []

    def _run(self) -> None:
        try:
            self._solve()
        finally:
            self._has_failed = True
            self._news.set()

    def _solve(self) -> None:
        """It ends only by failing or being dropped."""
        brief, problem = self._brief, self._brief.problem
        subsolver = Subsolver(Embedded(brief.options))
        subsolver.counts = self._counts
        root = equipped(Search(problem, brief.options, subsolver, time.perf_counter()), run_methods)
        root.choice = Choice(brief.method, "")
        self._search = search = Subsearch(root, Reduced.extending(problem, problem))
        if brief.on_parts is not None:
            search.share, schedule = self, Schedule(root)
            body = functools.partial(brief.on_parts, search)
            entry = schedule.add(brief.method, body, share=1.0, proves=True)
            schedule.run()
            raise entry.task.error or Undecided
        assert brief.on_whole is not None
        for _ in self.parts():
            brief.on_whole(root)
            if not root.closed:
                raise Undecided

    def parts(self) -> Iterator[Part]:
        while True:
            with self._lock:
                self._part, self.is_idle, self._bound = None, True, math.inf
            self._news.set()
            work.wait_until(lambda: self._part is not None)
            assert self._part is not None
            yield self._part

    def overall(self, bound: float) -> float:
        self._bound = max(self._bound, bound)
        return -math.inf

    def show(self, bound: float) -> None:
        self._likely_bound = max(self._likely_bound, bound)

    def withdraw(self) -> None:
        self._likely_bound = -math.inf

    @property
    def is_wanted(self) -> bool:
        return self._is_asked and not self._gifts

    def give(self, part: Part) -> None:
        with self._lock:
            self._gifts[self._given] = part
            self._given += 1
        self._news.set()

    def tell(self, lesson: object) -> None:
        with self._lock:
            self._told.append(lesson)

    def heard(self) -> Sequence[Any]:
        with self._lock:
            new, self._heard = self._heard, []
        return new

    def obey(self, orders: JobOrders) -> None:
        self.weight, self._callers_value = orders.weight, orders.levels[0]
        if self._search is not None:
            if orders.point is not None:
                self._search.root.accept(orders.point)
            self._search.root.undercut(orders.levels)
        with self._lock:
            new = orders.lessons[max(self._lessons_heard - orders.first_lesson, 0) :]
            self._heard += [lesson.content for lesson in new if lesson.source != self._worker]
            self._lessons_heard = max(
                self._lessons_heard, orders.first_lesson + len(orders.lessons)
            )
            if (own := orders.assignments.get(self._worker)) is None:
                return
            if own.number != self._number and own.part is not None:
                self._number, self._part, self.is_idle = own.number, own.part, False
                self._bound = self._likely_bound = -math.inf
                self._given = 0
            self._gifts = {
                k: gift for k, gift in self._gifts.items() if own.gifts <= k < self._given
            }
            self._is_asked = own.is_wanted

    def status(self) -> Status:
        search, method = self._search, self._brief.method
        with self._lock:
            number, is_idle, gifts = self._number, self.is_idle, dict(self._gifts)
            bound, likely, told, self._told = self._bound, self._likely_bound, self._told, []
        point, names = None, (method, method)
        if search is not None:
            root = search.root
            # Its own points have cut off what lies above them. They are read last, to go along.
            bound = min(max(bound, root.bound), search.proved_at)
            likely = min(max(likely, root.likely_bound), search.proved_at)
            point = root.incumbent if root.levels[0] < self._callers_value else None
            if self._brief.on_whole is not None:
                names = root.found_by or method, root.proved_by or method
        has_failed, heard = self._has_failed, self._lessons_heard
        return Status(number, is_idle, has_failed, bound, likely, gifts, point, *names, told, heard)
