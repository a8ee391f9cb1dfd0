"""An executor on local processes that start light, and that can be killed in the middle of a call.

The standard one would fork under running solvers, or else run the user's main script again.
"""

from __future__ import annotations

import contextlib
import functools
import gc
import os
import pickle
import queue
import signal
import subprocess
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any

from pyomo_bilevel.tasks import children, work

_CODE = (
    "import os, gc; os.environ.setdefault('OPENBLAS_NUM_THREADS', '1'); gc.disable();"
    "import _pyomo_bilevel_command, pyomo_bilevel.tasks.processes as pool; pool.serve()"
)


class Processes(Executor):
    """A call whose process dies raises, and the next one gets a new process."""

    def __init__(self, count: int) -> None:
        self._max_workers, self._is_open, self._lock = count, True, threading.Lock()
        self._calls: queue.SimpleQueue[tuple[Future[Any], bytes] | None] = queue.SimpleQueue()
        self._children: list[subprocess.Popen[bytes]] = []
        self._threads = [threading.Thread(target=self._feed, daemon=True) for _ in range(count)]
        for thread in self._threads:
            thread.start()

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        self._calls.put((future, pickle.dumps(functools.partial(fn, *args, **kwargs))))
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Whatever is running is killed."""
        with self._lock:
            self._is_open = False
            for child in self._children:
                child.kill()
        for _ in self._threads:
            self._calls.put(None)
        for thread in self._threads if wait else ():
            thread.join()

    def _feed(self) -> None:
        own: list[subprocess.Popen[bytes]] = []
        while (call := self._calls.get()) is not None:
            work.resolve(call[0], functools.partial(self._run, own, call[1]))
        _end(own)

    def _run(self, own: list[subprocess.Popen[bytes]], call: bytes) -> Any:
        with self._lock:
            if self._is_open and not own:
                command = children.python(_CODE)
                own.append(children.start(command, subprocess.PIPE, subprocess.DEVNULL))
                self._children += own
        try:
            (child,) = own
            assert child.stdin is not None and child.stdout is not None
            child.stdin.write(call)
            child.stdin.flush()
            return pickle.load(child.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            _end(own)
            raise ChildProcessError("a worker process has died") from None


def _end(own: list[subprocess.Popen[bytes]]) -> None:
    while own:
        with contextlib.suppress(OSError), own.pop() as child:
            child.kill()


def serve() -> None:
    """In a child. It ends when its parent's pipe closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Whatever a solver prints must not get among the answers.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    calls = os.fdopen(children.take_parents_pipe(), "rb")
    try:
        while True:
            call = pickle.load(calls)
            if not gc.isenabled():
                gc.freeze()
                gc.set_threshold(20_000)
                gc.enable()
            pickle.dump(call(), answers)
            answers.flush()
    finally:
        os._exit(0)
