"""Keep SCIP's own lines off standard error, and let everything else through.

Its error messages and its LP solver's warnings bypass `hideOutput`. Neither matters to the user:
a failure also raises, and every point is checked.
"""

from __future__ import annotations

import contextlib
import os
import re
import threading
from collections.abc import Iterator

_SCIPS = re.compile(
    rb"Cannot set \w+ tolerance to small value|\[\w+\.c(pp)?:\d+\] ERROR: |[EW][A-Z]{5}\d\d "
)
_SECONDS_TO_DRAIN = 0.1
_STDERR = 2


class _Filter:
    """One for the process, in place while any thread needs it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._undo = contextlib.ExitStack()

    def enter(self) -> None:
        with self._lock:
            self._users += 1
            if self._users == 1:
                with contextlib.suppress(OSError):  # A windowed program has no standard error.
                    self._install()

    def leave(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()

    def _install(self) -> None:
        original, (source, sink) = os.dup(_STDERR), os.pipe()
        pump = threading.Thread(target=_pass_on, args=(source, os.dup(original)), daemon=True)
        pump.start()
        os.dup2(sink, _STDERR)
        # In reverse. A process started meanwhile holds the pipe open, and the pump serves it on.
        self._undo.callback(pump.join, _SECONDS_TO_DRAIN)
        self._undo.callback(os.close, sink)
        self._undo.callback(os.close, original)
        self._undo.callback(_restore, original, sink)


def _restore(original: int, sink: int) -> None:
    # The host may have redirected it again.
    if os.path.sameopenfile(sink, _STDERR):
        os.dup2(original, _STDERR)


def _pass_on(source: int, target: int) -> None:
    with contextlib.suppress(OSError), open(source, "rb") as lines, open(target, "wb") as output:
        for line in lines:
            if not _SCIPS.match(line):
                output.write(line)
                output.flush()


_filter = _Filter()


@contextlib.contextmanager
def without_chatter() -> Iterator[None]:
    _filter.enter()
    try:
        yield
    finally:
        _filter.leave()
