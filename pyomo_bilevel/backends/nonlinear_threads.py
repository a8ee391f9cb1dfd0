"""A few lasting threads for SCIP's nonlinear code.

That code numbers each thread that enters it, never reuses a number, and crashes at the 65th. A web
server starts a thread for each request, so those hand their nonlinear solves to the ones here.
"""

from __future__ import annotations

import os
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")

_NAME = "pyomo-bilevel nonlinear"
_MOST_THREADS = 16


class _Pool:
    """Unlike a `ThreadPoolExecutor`, it still serves once the main thread has ended."""

    def __init__(self) -> None:
        self.empty()

    def empty(self) -> None:
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = queue.SimpleQueue()
        self._idle, self._unstarted = threading.Semaphore(0), threading.Semaphore(_MOST_THREADS)

    def run(self, work: Callable[[], T]) -> T:
        future: Future[T] = Future()
        self._jobs.put((work, future))
        if not self._idle.acquire(blocking=False) and self._unstarted.acquire(blocking=False):
            threading.Thread(target=self._serve, name=_NAME, daemon=True).start()
        return future.result()

    def _serve(self) -> None:
        while True:
            self._do(*self._jobs.get())
            self._idle.release()

    @staticmethod
    def _do(work: Callable[[], T], future: Future[T]) -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.empty)


def on_nonlinear_thread(work: Callable[[], T]) -> T:
    """`work` must also free its SCIP model, since that enters the same code."""
    current = threading.current_thread()
    return (
        work() if current is threading.main_thread() or current.name == _NAME else _pool.run(work)
    )
