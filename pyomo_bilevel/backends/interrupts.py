"""Ctrl-C during a solve.

An exception cannot cross a solver's callback, and would lose the point that the solver holds. So
the first Ctrl-C only makes time run out, for every clock of the thread. A second one raises.
"""

from __future__ import annotations

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator

from pyomo_bilevel.backends.base import TimeUp


class _Keyboard(threading.local):
    is_deferred = False
    pressed_at = math.inf


_keyboard = _Keyboard()


def pressed_at() -> float:
    """The clock's reading at Ctrl-C, or infinity."""
    return _keyboard.pressed_at


def press(*_: object) -> None:
    if not _keyboard.is_deferred or _keyboard.pressed_at < math.inf:
        raise KeyboardInterrupt
    _keyboard.pressed_at = time.perf_counter()


@contextlib.contextmanager
def ctrl_c_ends_time(enabled: bool) -> Iterator[None]:
    """Raises `KeyboardInterrupt` in place of the `TimeUp` that Ctrl-C causes."""
    is_ours = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not (enabled and is_ours and threading.current_thread() is threading.main_thread()):
        yield
        return
    _keyboard.is_deferred = True
    signal.signal(signal.SIGINT, press)
    try:
        yield
    except TimeUp:
        if pressed_at() < math.inf:
            raise KeyboardInterrupt from None
        raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _keyboard.is_deferred, _keyboard.pressed_at = False, math.inf
