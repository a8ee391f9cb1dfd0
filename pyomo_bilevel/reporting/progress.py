"""The table that `tee=True` prints."""

from __future__ import annotations

import os
import sys
import weakref

from pyomo_bilevel.reporting.result import Progress, Result, number

_LINE = "{:>8} {:>14} {:>14} {:>8} {:>9} {:>10} {:>8}{}  {}"
_PARTS = " {:>11} {:>9}"
_QUIET_SECONDS = 0.9


class ProgressTable:
    """Prints a line for each better point, and otherwise at most one a second."""

    def __init__(self, title: str) -> None:
        self._title, self._stream = title, sys.stdout
        real = sys.__stdout__
        if real is not None and self._stream is real:
            # Pyomo takes standard output away while one of its solvers runs.
            real.flush()
            self._stream = open(os.dup(1), "w", encoding=real.encoding, errors="replace")  # noqa: SIM115
            weakref.finalize(self, self._stream.close)
        self._shown: Progress | None = None
        self._held: Progress | None = None

    def __call__(self, entry: Progress) -> None:
        last, self._held = self._shown, entry
        if (
            last is None
            or number(entry.objective) != number(last.objective)
            or entry.seconds >= last.seconds + _QUIET_SECONDS
        ):
            self._show(entry)

    def close(self, result: Result) -> None:
        if self._held is not None:
            self._show(self._held)
        print(result, file=self._stream, flush=True)

    def _show(self, entry: Progress) -> None:
        if self._shown is None:
            print(self._title, file=self._stream)
            titles = "seconds", "objective", "bound", "gap", "nodes", "replies", "cuts"
            parts = _PARTS.format("open parts", "finished") if entry.parts else ""
            print(_LINE.format(*titles, parts, "by"), file=self._stream)
        self._shown, self._held = entry, None
        gap = abs(entry.objective - entry.bound) / max(abs(entry.objective), 1e-10)
        shown_gap = f"{gap:.2%}" if gap < 10 else "-"
        parts = _PARTS.format(*entry.parts) if entry.parts else ""
        done = entry.nodes, entry.follower_solves, entry.cuts, parts, entry.method
        values = (number(entry.objective), number(entry.bound), shown_gap, *done)
        print(_LINE.format(f"{entry.seconds:.2f}", *values).rstrip(), file=self._stream, flush=True)
