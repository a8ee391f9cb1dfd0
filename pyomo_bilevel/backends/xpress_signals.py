"""Keep Ctrl-C from killing the process under Xpress.

While it solves, Xpress takes away Python's handler. In a process with other threads, as NumPy's
are, the signal is then fatal. So a callback puts the handler back, and stops the solve at a press.
"""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator
from typing import Any

from pyomo_bilevel.tasks import keyboard


def _listen(problem: Any, started: float) -> None:
    keyboard.rearm()
    if keyboard.pressed_since(started):
        problem.interrupt()


@contextlib.contextmanager
def listening(solver: Any) -> Iterator[None]:
    """Pyomo makes Xpress's problem inside `solve`, so the step before the search is wrapped."""
    name = "_apply_solver_controls" if hasattr(solver, "config") else "_apply_solver"
    step = getattr(solver, name, None)

    def with_callback(*arguments: Any) -> Any:
        problem = arguments[0] if arguments else solver._solver_model
        if hasattr(problem, "addCheckTimeCallback"):
            problem.addCheckTimeCallback(_listen, time.perf_counter())
        assert step is not None
        return step(*arguments)

    setattr(solver, name, with_callback)
    try:
        yield
    finally:
        delattr(solver, name)
