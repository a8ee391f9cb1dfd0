"""Tasks that take turns, measured in work.

Work is an estimate of seconds that is made from counts alone: iterations, nodes, matrix entries. So
turns end at the same places in every run. Each task has a thread, which lets it wait for its next
turn anywhere, even inside a solver's callback. Only one runs at a time.

Outside a task, the functions here count nothing and stop nothing.
"""

from __future__ import annotations

import concurrent.futures
import contextlib
import contextvars
import math
import queue
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from pyomo_bilevel.tasks.keyboard import pressed_at

T = TypeVar("T")

TASK_THREAD = "pyomo-bilevel task"
_POLL_SECONDS, _NAP_SECONDS = 0.02, 0.002
# Past the deadline. A solver first gets a moment to return what it holds.
_SECONDS_TO_CANCEL = 0.25
_SECONDS_TO_ABANDON = 0.45
_SECONDS_TO_UNWIND = 0.15
_WORK_OF_WAITING = 0.02


class Stopped(Exception):
    """The task was cancelled, or has used up a `budget`."""


class Task:
    def __init__(
        self, body: Callable[[], object], name: str = "", parent: Task | None = None
    ) -> None:
        self.name, self.work, self.is_done = name, 0.0, False
        self.error: BaseException | None = None
        self.belongings: dict[object, Any] = {}
        """What others keep for each task, such as its own solver."""
        self.behind: Task | None = None
        """The one that it is waiting for, and lends its weight to."""
        self._body, self.parent = body, parent
        self._turn_ends, self._budget_ends, self._is_cancelled = 0.0, math.inf, False
        self._go = threading.Semaphore(0)
        self._mailbox: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._thread: threading.Thread | None = None
        self._waits_for: Callable[[], bool] | None = None

    @property
    def is_ready(self) -> bool:
        """Whether a turn would be of use to it."""
        return not self.is_done and (self._waits_for is None or self._waits_for())

    def take_turn(self, work: float, deadline: float, overtime: float = 0.0) -> None:
        """Let it do this much work. One that is deaf to the deadline is left to end alone."""
        self._turn_ends, before = self.work + work, self.work
        if self._thread is None:
            # Not a daemon: Python must not shut down under a running solver.
            context = contextvars.copy_context()
            self._thread = threading.Thread(target=context.run, args=[self._run], name=TASK_THREAD)
            self._thread.start()
        else:
            self._go.release()
        while True:
            try:
                request = self._mailbox.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                late = time.perf_counter() - min(deadline, pressed_at()) - overtime
                self._is_cancelled |= late > _SECONDS_TO_CANCEL
                if late > _SECONDS_TO_ABANDON:
                    return
                continue
            if request is None:
                return spend(self.work - before)
            request()

    def _run(self) -> None:
        _current.set(self)
        try:
            self._body()
        except BaseException as error:
            self.error = error
        self.is_done = True
        self.belongings.clear()
        self._mailbox.put(None)


def cancel(tasks: list[Task]) -> None:
    """End them, and wait a moment for them to release what they hold."""
    for task in tasks:
        task._is_cancelled = True
    deadline = time.perf_counter() + _SECONDS_TO_UNWIND
    for task in tasks:
        if task._thread is not None:
            task._go.release()
            task._thread.join(max(deadline - time.perf_counter(), 0.0))


def run_alone(body: Callable[[], T], deadline: float, overtime: float = 0.0) -> T:
    """Raises `Stopped` soon after the deadline, whatever `body` is doing."""
    results: list[T] = []
    task = Task(lambda: results.append(body()), parent=current())
    try:
        task.take_turn(math.inf, deadline, overtime)
        if not task.is_done:
            raise Stopped
    finally:
        cancel([task])
    if task.error is not None:
        raise task.error
    return results[0]


_current: contextvars.ContextVar[Task | None] = contextvars.ContextVar("task", default=None)
_may_wait = contextvars.ContextVar("may_wait", default=True)


def current() -> Task | None:
    return _current.get()


def done_so_far() -> float:
    task = _current.get()
    return 0.0 if task is None else task.work


def budget_left() -> float:
    task = _current.get()
    return math.inf if task is None else max(task._budget_ends - task.work, 0.0)


def count(work: float) -> None:
    """Without ending the turn, so that what the work has brought is put to use first."""
    if (task := _current.get()) is not None:
        task.work += work


def must_stop(work: float) -> bool:
    """As `spend`, for a solver's callback, where nothing may be raised."""
    task = _current.get()
    if task is None:
        return False
    task.work += work
    if task.work >= task._turn_ends and not task._is_cancelled and _may_wait.get():
        task._mailbox.put(None)
        task._go.acquire()
    return task._is_cancelled or task.work >= task._budget_ends


def must_stop_behind(other: Task | None) -> bool:
    """As `must_stop`, for a task that only waits for another one."""
    if (task := _current.get()) is None:
        return False
    task.behind = other
    try:
        return must_stop(_WORK_OF_WAITING)
    finally:
        task.behind = None


def spend(work: float) -> None:
    """Count work, and let the others have their turns. Every long loop must come through here."""
    if must_stop(work):
        raise Stopped


def end_turn() -> None:
    if (task := _current.get()) is not None:
        task._turn_ends = 0.0
        spend(0.0)


def wait_until(condition: Callable[[], bool]) -> None:
    """Give up turns until another thread makes it true. It must be quick, and only look."""
    task = _current.get()
    while not condition():
        if task is None:
            time.sleep(_NAP_SECONDS)
            continue
        task._waits_for = condition
        try:
            end_turn()
        finally:
            task._waits_for = None


@contextlib.contextmanager
def budget(work: float) -> Iterator[None]:
    """The block is left, without an exception, once it has done this much work."""
    task = _current.get()
    if task is None:
        yield
        return
    outer, end = task._budget_ends, task.work + work
    task._budget_ends = min(outer, end)
    try:
        yield
    except Stopped:
        if task._is_cancelled or not end <= task.work < outer:
            raise
    finally:
        task._budget_ends = outer


def never_wait() -> None:
    """In this context, the task keeps its turn."""
    _may_wait.set(False)


def on_callers_thread(call: Callable[[], T]) -> T:
    """Run it on the thread that started the solve, which is where Ctrl-C arrives."""
    task = _current.get()
    if task is None:
        return call()
    future: concurrent.futures.Future[T] = concurrent.futures.Future()
    task._mailbox.put(lambda: resolve(future, lambda: on_callers_thread(call)))
    while not concurrent.futures.wait([future], _POLL_SECONDS).done:
        if task._is_cancelled:
            raise Stopped
    return future.result()


def resolve(future: concurrent.futures.Future[T], call: Callable[[], T]) -> None:
    try:
        future.set_result(call())
    except BaseException as error:
        future.set_exception(error)
