"""The lines and the table that `bench` prints."""

from __future__ import annotations

import math
import statistics
from dataclasses import dataclass

from pyomo_bilevel.reporting.result import number

_SHIFT = 1.0
_NEAR = 0.01


@dataclass(frozen=True)
class Run:
    family: str
    instance: str
    status: str
    objective: float | None
    bound: float | None
    seconds: float
    megabytes: float
    fault: str
    optimum: float | None = None
    mibs_solved: bool | None = None
    mibs_seconds: float = math.nan

    @property
    def proved(self) -> bool:
        return self.status in ("optimal", "infeasible", "unbounded") and not self.fault

    @property
    def near(self) -> bool:
        if self.objective is None or self.optimum is None or self.fault:
            return False
        return abs(self.objective - self.optimum) <= _NEAR * abs(self.optimum) + 1e-6


def run_line(run: Run) -> str:
    note = f"WRONG: {run.fault}" if run.fault else "unchecked" if run.optimum is None else ""
    return (
        f"{run.family + '/' + run.instance:<62} {run.status:<10} {number(run.objective):>12} "
        f"{number(run.bound):>12} {run.seconds:7.2f} s  {note}"
    ).rstrip()


def shifted_mean(times: list[float]) -> float:
    return statistics.geometric_mean(time + _SHIFT for time in times) - _SHIFT


def score(results: list[tuple[bool, float]], limit: float) -> tuple[int, float]:
    """How many were proved in time, and the shifted mean with the others counting the limit."""
    times = [seconds for proved, seconds in results if proved and seconds <= limit]
    return len(times), shifted_mean(times + [limit] * (len(results) - len(times)))


def family_table(runs: list[Run], limit: float) -> str:
    """A Markdown table. The MibS columns appear when every instance has a MibS time."""
    with_peer = all(run.mibs_solved is not None for run in runs)
    header = ["family", "instances", "optimal", "within 1%", "wrong", "shifted mean (s)", "peak MB"]
    rows = [header + ["MibS optimal", "MibS mean (s)", "speed-up"] * with_peer]
    families = dict.fromkeys(run.family for run in runs)
    groups = [(name, [run for run in runs if run.family == name]) for name in families]
    for name, group in [*groups, ("all", runs)]:
        ours = [(run.proved, run.seconds) for run in group]
        solved, mean = score(ours, limit)
        near, wrong = sum(run.near for run in group), sum(bool(run.fault) for run in group)
        rows.append([name, *map(str, (len(group), solved, near, wrong)), f"{mean:.2f}"])
        rows[-1].append(f"{max(run.megabytes for run in group):.0f}")
        if with_peer:
            theirs = score([(bool(run.mibs_solved), run.mibs_seconds) for run in group], limit)
            rows[-1] += [str(theirs[0]), f"{theirs[1]:.2f}", f"{theirs[1] / max(mean, 1e-9):.2f}"]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    rows.insert(1, ["-" * first, *("-" * (width - 1) + ":" for width in widths)])
    return "\n".join(
        "| " + " | ".join([name.ljust(first), *map(str.rjust, cells, widths)]) + " |"
        for name, *cells in rows
    )
