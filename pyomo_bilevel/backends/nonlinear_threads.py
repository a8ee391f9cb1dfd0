"""A few lasting threads for SCIP's nonlinear code.

That code numbers each thread that enters it, never reuses a number, and crashes at the 65th. Every
task has a new thread, as has each request to a web server, so they hand their nonlinear solves on.
"""

from __future__ import annotations

import itertools
import os
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextvars import Context, copy_context
from typing import TypeVar

from pyomo_bilevel.tasks import work

T = TypeVar("T")

_NAME = "pyomo-bilevel nonlinear"
_MOST_THREADS = 24


class _Pool:
    """Unlike a `ThreadPoolExecutor`, it still serves once the main thread has ended."""

    def __init__(self) -> None:
        self.empty()

    def empty(self) -> None:
        self._jobs: queue.SimpleQueue[tuple[Context, Callable[[], None]]] = queue.SimpleQueue()
        self._idle, self._numbers = threading.Semaphore(0), itertools.count()

    def run(self, call: Callable[[], T]) -> T:
        future: Future[T] = Future()
        self._jobs.put((copy_context(), lambda: work.resolve(future, call)))
        if not self._idle.acquire(blocking=False) and (k := next(self._numbers)) < _MOST_THREADS:
            threading.Thread(target=self._serve, args=[k], name=_NAME, daemon=True).start()
        return future.result()

    def _serve(self, number: int) -> None:
        while True:
            context, job = self._jobs.get()
            # If all were held by tasks that wait for their turn, the next job would never start.
            if number >= _MOST_THREADS // 2:
                context.run(work.never_wait)
            context.run(job)
            del context, job
            self._idle.release()


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.empty)


def on_nonlinear_thread(call: Callable[[], T]) -> T:
    """`call` must also free its SCIP model, since that enters the same code."""
    current = threading.current_thread()
    is_lasting = current is threading.main_thread() or current.name == _NAME
    return call() if is_lasting else _pool.run(call)
