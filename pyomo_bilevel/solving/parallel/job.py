"""The caller's account of one divided search.

At every moment each wanted point lies in a part that is waiting, held or claimed, so the least of
their bounds is valid. A worker can only *claim* that a part holds nothing better than its own best
point. The part is closed once a point as good has passed the caller's check. If none does, or if
the worker fails, the caller searches the part itself.
"""

from __future__ import annotations

import contextlib
import heapq
import itertools
import math
import pickle
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from pyomo_bilevel.errors import GIVES_UP
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.search.share import Part, Share
from pyomo_bilevel.search.subsearch import Subsearch
from pyomo_bilevel.solving.parallel.messages import Assignment, Brief, JobOrders, Lesson, Status
from pyomo_bilevel.tasks import work

_HOME = ""
_MOST_LESSONS, _LESSONS_PER_CALL = 3000, 200
# One more holder is asked for each idle worker after this long, since some cannot give.
_SECONDS_TO_ASK_MORE = 0.2


@dataclass
class _Holding:
    number: int
    part: Part
    bound: float
    likely_bound: float
    gifts: int = 0
    has_arrived: bool = False
    is_asked: bool = False


class Job(Share):
    """It is the caller's own share too. Tasks and the crew's thread both use it."""

    is_divided = True

    def __init__(
        self, search: Subsearch, brief: Brief, take: Callable[[Floats], None] | None = None
    ) -> None:
        self.search, self.brief, self.task = search, brief, work.current()
        self.weight, self.finished, self.has_news = 1.0, 0, False
        self.label = f"{brief.method}, job {id(self)}"
        self.is_offered = self.has_failed = False
        self.workers: frozenset[str] | None = None
        self._take = take or (lambda point: search.offer(point, is_doubted=True))
        self._lock, self._numbers = threading.RLock(), itertools.count(1)
        self._waiting: list[tuple[float, int, Part]] = []
        self._held: dict[str, _Holding] = {}
        self._claims: list[_Holding] = []
        self._idle: set[str] = set()
        self._points: list[tuple[float, str, Floats]] = []
        self._values_seen: set[float] = set()
        self._lessons: list[Lesson] = []
        self._heard_by: dict[str, int] = {}
        self._heard, self._proved_by, self._fed_at = 0, brief.method, 0.0
        self._pickled: bytes | None = None
        self._add(Part())
        if brief.on_parts is not None:
            self._hand_to(_HOME)

    # The caller's own share.

    def parts(self) -> Iterator[Part]:
        search = self.search
        while True:
            with self._lock:
                if _HOME not in self._held and not self._hand_to(_HOME):
                    self._idle.add(_HOME)
                holding = self._held.get(_HOME)
            if holding is not None:
                yield holding.part
                with self._lock:
                    del self._held[_HOME]
                    self.finished += 1
                search.raise_all(self.overall(math.inf))
            if search.closed or not self.open_parts:
                return
            if holding is None:
                work.wait_until(lambda: bool(self._waiting) or not self.open_parts or search.closed)

    def overall(self, bound: float) -> float:
        with self._lock:
            if (own := self._held.get(_HOME)) is not None:
                own.bound = max(own.bound, bound)
            return self._floor(is_firm=True)

    def show(self, bound: float) -> None:
        if (own := self._held.get(_HOME)) is not None:
            own.likely_bound = max(own.likely_bound, bound)
        self._show_all()

    def withdraw(self) -> None:
        if (own := self._held.get(_HOME)) is not None:
            own.likely_bound = -math.inf
        self._show_all()

    def _show_all(self) -> None:
        with self._lock:
            bound = self._floor(is_firm=False)
        self.search.root.shown[self.label] = self.search.shown(bound)

    @property
    def is_wanted(self) -> bool:
        own = self._held.get(_HOME)
        return own is not None and own.is_asked

    def give(self, part: Part) -> None:
        with self._lock:
            self._receive(self._held[_HOME], part)

    def tell(self, lesson: object) -> None:
        self._note(_HOME, [lesson])

    def heard(self) -> Sequence[Any]:
        new = self._lessons[self._heard :]
        self._heard += len(new)
        return [lesson.content for lesson in new if lesson.source != _HOME]

    def take_news(self) -> None:
        """In a task: check the workers' points, settle their claims, and pass on the bound."""
        task, search = work.current(), self.search
        assert task is not None
        with self._lock:
            points, self._points, claims, self.has_news = self._points, [], [*self._claims], False
        for _, task.name, point in sorted(points, key=lambda found: found[0]):
            with contextlib.suppress(*GIVES_UP):
                self._take(point)
        task.name, cutoff = self._proved_by, search.cutoff
        with self._lock:
            del self._claims[: len(claims)]
            for claim in claims:
                if claim.bound >= cutoff:
                    self.finished += 1
                else:
                    self.has_failed = True
                    self._add(claim.part._replace(bound=claim.bound))
            bound = self._floor(is_firm=True)
        search.raise_all(bound)
        self._show_all()

    # The account.

    @property
    def open_parts(self) -> int:
        with self._lock:
            return len(self._waiting) + len(self._held) + len(self._claims)

    @property
    def is_abandoned(self) -> bool:
        """Whether it was lent to a worker that could not finish it."""
        return self.workers is not None and (self.has_failed or not self.workers)

    @property
    def holders(self) -> list[str]:
        with self._lock:
            return [worker for worker in self._held if worker != _HOME]

    def _floor(self, is_firm: bool) -> float:
        taken = (*self._held.values(), *self._claims)
        bounds = [each.bound if is_firm else max(each.bound, each.likely_bound) for each in taken]
        return min([*bounds, self._waiting[0][0] if self._waiting else math.inf])

    def _add(self, part: Part) -> None:
        heapq.heappush(self._waiting, (part.bound, next(self._numbers), part))

    def _receive(self, giver: _Holding, part: Part) -> None:
        self._add(part._replace(bound=max(part.bound, giver.bound)))
        giver.gifts, giver.is_asked = giver.gifts + 1, False

    def _hand_to(self, worker: str) -> bool:
        if not self._waiting:
            return False
        bound, number, part = heapq.heappop(self._waiting)
        self._held[worker] = _Holding(number, part, bound, bound)
        self._idle.discard(worker)
        return True

    def _note(self, source: str, lessons: Sequence[object]) -> None:
        room = max(_MOST_LESSONS - len(self._lessons), 0)
        self._lessons += [Lesson(source, content) for content in lessons[:room]]

    # The workers' side.

    def read(self, worker: str, status: Status | None) -> None:
        """Without a status, the worker has not had the brief yet."""
        with self._lock:
            self._heard_by[worker] = -1 if status is None else status.lessons_heard
            if status is None:
                return
            self._note(worker, status.lessons)
            if status.point is not None:
                value = self.brief.problem.program.value(status.point)
                if value not in self._values_seen:
                    self._values_seen.add(value)
                    self._points.append((value, status.found_by, status.point))
                    self.has_news = True
            holding = self._held.get(worker)
            if holding is not None and holding.number == status.number:
                self._follow(worker, holding, status)
            if status.has_failed:
                self.has_failed = True
                self.dismiss(worker)
            elif status.is_idle and worker not in self._held:
                self._idle.add(worker)

    def _follow(self, worker: str, holding: _Holding, status: Status) -> None:
        while holding.gifts in status.gifts:
            self._receive(holding, status.gifts[holding.gifts])
        before = holding.bound, holding.likely_bound
        holding.has_arrived, holding.bound = True, max(holding.bound, status.bound)
        holding.likely_bound = holding.bound if status.is_idle else status.likely_bound
        self._proved_by = status.proved_by
        self.has_news |= status.is_idle or before != (holding.bound, holding.likely_bound)
        if status.is_idle:
            self._claims.append(self._held.pop(worker))

    def dismiss(self, worker: str) -> None:
        """Its part is to be done again."""
        with self._lock:
            self._idle.discard(worker)
            self._heard_by.pop(worker, None)
            if (holding := self._held.pop(worker, None)) is not None:
                # Its bound leaves out its gifts, which have bounds of their own.
                self._add(holding.part._replace(bound=holding.bound))
                self.has_news = True

    def orders(self) -> JobOrders:
        """Hand out the waiting parts, best bound first, and ask for more if some stay idle."""
        levels, brief = self.search.levels, self.brief
        point = None if brief.on_whole is None else self.search.root.incumbent
        is_lacked = any(heard < 0 for heard in self._heard_by.values()) and not self.has_failed
        if is_lacked and self._pickled is None:
            # A task may fill one of the problem's caches meanwhile; there is another try.
            with contextlib.suppress(RuntimeError):
                self._pickled = pickle.dumps(brief)
        with self._lock:
            if self.has_failed:
                self._idle &= {_HOME}
            for worker in sorted(self._idle - {_HOME}):
                self._hand_to(worker)
            self._ask(len(self._idle) - len(self._waiting))
            assignments = {
                worker: Assignment(
                    each.number, None if each.has_arrived else each.part, each.gifts, each.is_asked
                )
                for worker, each in self._held.items()
                if worker != _HOME
            }
            first = min((heard for heard in self._heard_by.values() if heard >= 0), default=0)
            lessons = self._lessons[first : first + _LESSONS_PER_CALL]
        pickled = self._pickled if is_lacked else None
        return JobOrders(
            pickled, levels, point, self.weight, self.workers, assignments, first, lessons
        )

    def _ask(self, count: int) -> None:
        if count <= 0:
            self._fed_at = time.perf_counter()
        count *= 1 + int(min(time.perf_counter() - self._fed_at, 60) / _SECONDS_TO_ASK_MORE)
        # Among equal bounds, the oldest parts are the largest.
        holdings = sorted(
            self._held.values(), key=lambda h: (max(h.bound, h.likely_bound), h.number)
        )
        for rank, holding in enumerate(holdings):
            holding.is_asked = rank < count
