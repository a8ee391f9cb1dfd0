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
from collections.abc import Callable, Iterator

from pyomo_bilevel.backends.base import TimeUp
from pyomo_bilevel.errors import SubsolverError
from pyomo_bilevel.problem.program import Program

SOLVER_THREAD = "pyomo-bilevel solver"
_MANY_ENTRIES = 5000
_SECONDS_TO_STOP = 0.5


class _Keyboard(threading.local):
    is_watched = is_deferred = False
    pressed_at = math.inf


_keyboard = _Keyboard()


def pressed_at() -> float:
    """The clock's reading at Ctrl-C, or infinity."""
    return _keyboard.pressed_at


def press(*_: object) -> None:
    is_first = _keyboard.pressed_at == math.inf
    if is_first and _keyboard.is_watched:
        _keyboard.pressed_at = time.perf_counter()
    if not (is_first and _keyboard.is_deferred):
        raise KeyboardInterrupt


@contextlib.contextmanager
def ctrl_c_ends_time() -> Iterator[None]:
    """Raises `KeyboardInterrupt` in place of what Ctrl-C causes."""
    is_ours = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not (is_ours and threading.current_thread() is threading.main_thread()):
        yield
        return
    _keyboard.is_watched = _keyboard.is_deferred = True
    signal.signal(signal.SIGINT, press)
    try:
        yield
    except (TimeUp, SubsolverError):
        if pressed_at() < math.inf:
            raise KeyboardInterrupt from None
        raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _keyboard.is_watched = _keyboard.is_deferred = False
        _keyboard.pressed_at = math.inf


def rearm() -> None:
    """For a solver that has taken our handler away."""
    if _keyboard.is_watched:
        signal.signal(signal.SIGINT, press)


@contextlib.contextmanager
def raising() -> Iterator[None]:
    """Inside, the first Ctrl-C raises too. Nothing else stops a solver's executable."""
    was_deferred, _keyboard.is_deferred = _keyboard.is_deferred, False
    try:
        yield
    finally:
        _keyboard.is_deferred = was_deferred


def may_be_deaf(program: Program) -> bool:
    """Whether to use `ends_in_time`. On large programs, solvers go seconds without a callback."""
    is_armed = _keyboard.is_deferred and pressed_at() == math.inf
    return is_armed and len(program.matrix.values) > _MANY_ENTRIES


def ends_in_time(run: Callable[[], object], stop: Callable[[], object]) -> bool:
    """Run a solver in a thread. False if it outlasts Ctrl-C; it must then be left alone."""
    ended, errors = threading.Event(), []

    def work() -> None:
        try:
            run()
        except BaseException as error:
            errors.append(error)
        ended.set()

    # Not a daemon: Python must not shut down under a running solver.
    threading.Thread(target=work, name=SOLVER_THREAD).start()
    with contextlib.suppress(KeyboardInterrupt):
        while not ended.wait(0.05) and time.perf_counter() < pressed_at() + _SECONDS_TO_STOP:
            if pressed_at() < math.inf:
                stop()
    if errors:
        raise errors[0]
    if ended.is_set():
        return True
    stop()
    return False
