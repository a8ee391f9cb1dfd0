"""Use more threads by racing engines, which share their best point and bound.

The rivals are processes: a Python callback in a thread would hold up the others, and a process
can be stopped at once. They start only when the problem has turned out not to be trivial. One that
fails is simply out of the race.
"""

from __future__ import annotations

import contextlib
import pickle
import subprocess
import threading
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, Any

from pyomo_bilevel.search.state import Search
from pyomo_bilevel.settings.options import Options
from pyomo_bilevel.tasks import children

_HEAD_START_SECONDS = 0.3
_COMMAND = (
    "import _pyomo_bilevel_command, pyomo_bilevel.methods.engines.rival as rival; rival.main()"
)


class Channel:
    """Carries the standing of a search to another process, and brings in the other's."""

    def __init__(
        self, search: Search, inbound: IO[bytes], outbound: IO[bytes], greeting: Any = None
    ) -> None:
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
                _send(self._outbound, self._search.standing())

    def _listen(self) -> None:
        with contextlib.suppress(EOFError, OSError, ValueError, pickle.UnpicklingError):
            while True:
                self._search.adopt(*pickle.load(self._inbound))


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
def racing(search: Search, method: str) -> Iterator[None]:
    """Inside, rivals work on the search. Once they close it, its subsolver runs out of time."""
    rivals: list[tuple[subprocess.Popen[bytes], Channel]] = []
    subsolver, deadline = search.subsolver, search.subsolver.deadline

    def start() -> None:
        for options in _rival_options(search.options, method):
            with contextlib.suppress(OSError):
                command = children.python(_COMMAND)
                process = children.start(command, subprocess.PIPE, subprocess.DEVNULL)
                assert process.stdin is not None and process.stdout is not None
                channel = Channel(search, process.stdout, process.stdin, (search.problem, options))
                rivals.append((process, channel))

    def stop_if_closed() -> None:
        if search.closed:
            subsolver.deadline = 0.0

    search.listeners.append(stop_if_closed)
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
        subsolver.deadline = deadline
