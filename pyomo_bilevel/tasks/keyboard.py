"""Ctrl-C during a solve.

An exception cannot cross a solver's callback, and would lose the point that the solver holds. So
the first Ctrl-C only makes time run out, for every clock of the solve. A second one raises.
"""

from __future__ import annotations

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar


class _Keyboard:
    is_deferred = True
    pressed_at = math.inf


_keyboard: ContextVar[_Keyboard | None] = ContextVar("keyboard", default=None)


def pressed_at() -> float:
    """The clock's reading at Ctrl-C, or infinity."""
    keyboard = _keyboard.get()
    return math.inf if keyboard is None else keyboard.pressed_at


def pressed_since(start: float) -> bool:
    return start <= pressed_at() < math.inf


def press(*_: object) -> None:
    keyboard = _keyboard.get()
    if keyboard is None or keyboard.pressed_at < math.inf:
        raise KeyboardInterrupt
    keyboard.pressed_at = time.perf_counter()
    if not keyboard.is_deferred:
        raise KeyboardInterrupt


@contextlib.contextmanager
def ctrl_c_ends_time() -> Iterator[None]:
    """It leaves alone a host program that has a handler of its own."""
    is_ours = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not (is_ours and threading.current_thread() is threading.main_thread()):
        yield
        return
    token = _keyboard.set(_Keyboard())
    signal.signal(signal.SIGINT, press)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _keyboard.reset(token)


def rearm() -> None:
    """For a solver that has taken our handler away."""
    if _keyboard.get() is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, press)


@contextlib.contextmanager
def raising() -> Iterator[None]:
    """Inside, the first Ctrl-C raises too. Nothing else stops a solver's executable."""
    keyboard = _keyboard.get() or _Keyboard()
    keyboard.is_deferred = False
    try:
        yield
    finally:
        keyboard.is_deferred = True
