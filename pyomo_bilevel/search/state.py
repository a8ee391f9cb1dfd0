"""The state that every method shares: the incumbent, the bound and their history."""

from __future__ import annotations

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator

import numpy as np

from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.reporting.result import Progress
from pyomo_bilevel.search.strategy import Strategy
from pyomo_bilevel.settings import tolerances
from pyomo_bilevel.settings.options import Options

Observer = Callable[[Progress], None]

# Keeps an LP bound that is a hair above a whole number from being rounded up past it.
_INTEGRAL_MARGIN = 0.01
_HEARTBEAT_SECONDS = 1.0


class Undecided(Exception):
    """The search cannot be shown to end. The message says why."""


class Search:
    """Values are those of the scaled, minimised problem."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        subsolver: Subsolver,
        started: float,
        observer: Observer | None = None,
    ) -> None:
        self.problem, self.options, self.subsolver = problem, options, subsolver
        self.counts = subsolver.counts
        self.incumbent: Floats | None = None
        self.value = math.inf
        self.cutoff = math.inf
        """Only points that cost less than this are still worth finding."""
        self.bound = -math.inf
        self.elsewhere = math.inf
        """A bound on the parts of the problem that the running engine does not cover."""
        self.epsilon: float | None = None
        """In the user's units. Set by a search that has ended this close to its bound."""
        self.progress: list[Progress] = []
        self._started, self._observer = started, observer
        self._integral = problem.program.has_integral_value
        self.proved_at = math.inf
        """A bound that reaches this closes the gap asked for."""
        self._last_news = 0.0
        self._in_round = False
        self.strategy = Strategy()
        self.fineness = 1.0
        """The share of the usual tolerance within which a bound counts as reached."""
        self.listeners: list[Callable[[], None]] = []
        self._lock = threading.RLock()

    @property
    def closed(self) -> bool:
        return self.bound >= self.proved_at

    def accept(self, point: Floats) -> None:
        """Keep a point that is known to be bilevel feasible, if it is the best so far."""
        program, units = self.problem.program, self.problem.units
        value = program.value(point)
        gap = max(self.options.abs_gap, self.options.rel_gap * abs(units.report(value)))
        gap /= abs(units.scale)
        if self._integral:
            proved_at = value - float(np.floor(gap + tolerances.NOISE))
            cutoff = proved_at - 1 + _INTEGRAL_MARGIN
        else:
            proved_at, cutoff = (
                value - gap,
                value - max(gap, self.fineness * program.value_tolerance(point)),
            )
        with self._lock:
            if value < self.value:
                self.incumbent, self.value = point[: program.width].copy(), value
                self.proved_at = min(self.proved_at, proved_at)
                self.cutoff = min(self.cutoff, cutoff)
                self.bound = min(self.bound, value)
                self._raise_to(self.bound)
                self.record()

    def raise_bound(self, bound: float) -> None:
        """Note that the running engine's part holds no wanted point that costs less."""
        with self._lock:
            if self._raise_to(min(bound, self.elsewhere)):
                self.record()

    def standing(self) -> tuple[Floats | None, float]:
        with self._lock:
            return self.incumbent, self.bound

    def adopt(self, point: Floats | None, bound: float) -> None:
        """Take in the standing of another search of the same problem."""
        with self._lock:
            if point is not None:
                self.accept(point)
            if self._raise_to(bound):
                self.record()

    def _raise_to(self, bound: float) -> bool:
        if bound >= self.cutoff:
            bound = self.proved_at
        elif self._integral:
            bound = float(np.ceil(bound - _INTEGRAL_MARGIN))
        before, self.bound = self.bound, max(self.bound, bound)
        return self.bound > before

    def heartbeat(self) -> None:
        if time.perf_counter() - self._started > self._last_news + _HEARTBEAT_SECONDS:
            self.record()

    @contextlib.contextmanager
    def round(self) -> Iterator[None]:
        """Inside, the solver is at work on the master, so its figures are worth a `glimpse`."""
        self.counts["rounds"] += 1
        self._in_round = True
        try:
            yield
        finally:
            self._in_round = False

    def glimpse(self, value: float, bound: float) -> bool:
        """Show how a long round is doing, without trusting it yet. True if it may as well stop."""
        is_due = time.perf_counter() - self._started > self._last_news + _HEARTBEAT_SECONDS
        if self._in_round and is_due and self._observer is not None:
            value = self.value if self.problem.followers else min(value, self.value)
            self._observer(self._entry(value, min(max(self.bound, bound), self.elsewhere, value)))
        return self.subsolver.deadline == 0

    def record(self) -> None:
        self.progress.append(self._entry(self.value, self.bound))
        for listener in self.listeners:
            listener()
        if self._observer is not None:
            self._observer(self.progress[-1])

    def _entry(self, value: float, bound: float) -> Progress:
        report, counts = self.problem.units.report, self.counts
        self._last_news = time.perf_counter() - self._started
        objective = report(value) if value < math.inf else math.nan
        work = counts["nodes"], counts["follower_solves"], counts["cuts"]
        return Progress(self._last_news, objective, report(bound), *work)
