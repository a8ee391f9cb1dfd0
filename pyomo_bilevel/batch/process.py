"""Run a command, and measure it."""

from __future__ import annotations

import contextlib
import math
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from typing import NamedTuple

from pyomo_bilevel.tasks import children


class Measured(NamedTuple):
    output: str
    seconds: float
    megabytes: float
    """Peak resident memory; NaN where the system does not tell."""
    code: int

    @property
    def last_words(self) -> str:
        """For a process that gave no answer."""
        if self.code < 0:
            return f"the process died of signal {-self.code}"
        return self.output.strip().rpartition("\n")[2] or f"the process ended with {self.code}"


_running: set[subprocess.Popen[bytes]] = set()


def kill_all() -> None:
    for process in list(_running):
        process.kill()


def measure(command: Sequence[str], patience: float) -> Measured:
    """The process is killed after `patience` seconds."""
    with tempfile.TemporaryFile("w+", errors="replace") as output:
        started, megabytes = time.perf_counter(), math.nan
        process = children.start(command, output, output)
        _running.add(process)
        killer = threading.Timer(min(patience, threading.TIMEOUT_MAX), process.kill)
        killer.daemon = True
        killer.start()
        try:
            if hasattr(os, "wait4"):
                with contextlib.suppress(ChildProcessError):  # `kill` may have reaped it.
                    _, status, usage = os.wait4(process.pid, 0)
                    process.returncode = os.waitstatus_to_exitcode(status)
                    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
            process.wait()
        finally:
            killer.cancel()
            with process:
                process.kill()
            _running.discard(process)
        seconds = time.perf_counter() - started
        output.seek(0)
        return Measured(output.read(), seconds, megabytes, process.returncode)
