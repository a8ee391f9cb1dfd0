"""Use more threads by racing engines, which share their best point and bound.

The rivals are processes: a Python callback in a thread would hold up the others, and a process
can be stopped at once. They start only when the problem has turned out not to be trivial. One that
fails is simply out of the race.
"""

from __future__ import annotations

import contextlib
import functools
import pickle
import subprocess
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import IO, Any

from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.search.subsearch import Subsearch
from pyomo_bilevel.settings.options import Options
from pyomo_bilevel.tasks import children

_HEAD_START_SECONDS = 0.3
_COMMAND = (
    "import _pyomo_bilevel_command, pyomo_bilevel.methods.engines.rival as rival; rival.main()"
)


class Channel:
    """Carries the standing of a search to another process, and brings in the other's."""

    def __init__(
        self,
        search: Subsearch,
        inbound: IO[bytes],
        outbound: IO[bytes],
        deliver: Callable[[Callable[[], None]], None],
        greeting: Any = None,
    ) -> None:
        """`deliver` runs the job that takes in a message, now or later."""
        self._deliver = deliver
        self._search, self._inbound, self._outbound = search, inbound, outbound
        self._greeting, self._news = greeting, threading.Event()
        search.listeners.append(self._news.set)
        self._news.set()
        self._open = True
        self.threads = [
            threading.Thread(target=work, daemon=True) for work in (self._listen, self._talk)
        ]
        for thread in self.threads:
            thread.start()

    def close(self) -> None:
        """Sends the last standing."""
        self._open = False
        self._news.set()
        self.threads[1].join()

    def _talk(self) -> None:
        with contextlib.suppress(OSError, ValueError):
            if self._greeting is not None:
                _send(self._outbound, self._greeting)
            is_last = False
            while not is_last:
                self._news.wait()
                self._news.clear()
                is_last = not self._open
                _send(self._outbound, self._standing())

    def _standing(self) -> tuple[Floats | None, float]:
        # The bound is read first, so that the point it rests on goes with it.
        bound = self._search.bound
        return self._search.incumbent, bound

    def _adopt(self, point: Floats | None, bound: float) -> None:
        search = self._search
        if point is not None:
            search.offer(point)
            if search.problem.program.value(point) < search.cutoff:
                return  # It has failed its check.
        search.raise_all(bound)

    def _listen(self) -> None:
        with contextlib.suppress(EOFError, OSError, ValueError, pickle.UnpicklingError):
            while True:
                self._deliver(functools.partial(self._adopt, *pickle.load(self._inbound)))


def _send(stream: IO[bytes], message: Any) -> None:
    pickle.dump(message, stream)
    stream.flush()


def _rival_options(options: Options, method: str) -> list[Options]:
    """The other engine first, unless one was asked for; then other seeds."""
    engines = ["branch_and_cut", "value_function"]
    if method != engines[0]:
        engines.reverse()
    return [
        replace(
            options,
            method=engines[k % 2] if options.method == "auto" else method,
            seed=(options.seed + k) % 2**31,
            threads=1,
            tee=False,
        )
        for k in range(1, options.threads)
    ]


@contextlib.contextmanager
def racing(search: Subsearch, method: str) -> Iterator[None]:
    """Inside, rivals work on the search."""
    rivals: list[tuple[subprocess.Popen[bytes], Channel]] = []

    def start() -> None:
        for options in _rival_options(search.options, method):
            with contextlib.suppress(OSError):
                command = children.python(_COMMAND)
                process = children.start(command, subprocess.PIPE, subprocess.DEVNULL)
                assert process.stdin is not None and process.stdout is not None
                name = f"{options.method}, rival {len(rivals) + 1}"
                deliver, greeting = (
                    functools.partial(search.root.defer, method=name),
                    (search.problem, options),
                )
                channel = Channel(search, process.stdout, process.stdin, deliver, greeting)
                rivals.append((process, channel))

    timer = threading.Timer(_HEAD_START_SECONDS, start)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        for process, channel in rivals:
            process.kill()
            channel.close()
            channel.threads[0].join()
            with contextlib.suppress(OSError), process:
                pass
        search.listeners.clear()
