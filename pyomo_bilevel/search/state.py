"""The state that every method shares: the incumbent, the bound, known replies and their history."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.errors import Inconclusive, SubsolverError
from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.problem.reductions.reduced import Reduced
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.reformulation.limits import Limits
from pyomo_bilevel.reformulation.reductions import Chain, Goal
from pyomo_bilevel.reporting.result import Progress
from pyomo_bilevel.search.pool import ReplyPool
from pyomo_bilevel.search.strategy import Strategy
from pyomo_bilevel.settings.options import Options
from pyomo_bilevel.settings.tolerances import NOISE
from pyomo_bilevel.tasks import work

if TYPE_CHECKING:
    from pyomo_bilevel.reporting.search_tree import SearchTree
    from pyomo_bilevel.search.subsearch import Subsearch
    from pyomo_bilevel.solving.parallel.crew import Crew

T = TypeVar("T")
Observer = Callable[[Progress], None]

# Keeps an LP bound that is a hair above a whole number from being rounded up past it.
INTEGRAL_MARGIN = 0.01


class Undecided(Inconclusive):
    """The search cannot be shown to end. The message says why."""


class Unbounded(Exception):
    """A feasible point and a ray from it were found."""


class Restricted(Exception):
    """The problem is solved under the user's limits on multipliers."""


class Choice(NamedTuple):
    method: str
    reason: str


class Forecast(NamedTuple):
    """The work that a method expects to need yet, and how much it had done when it said so."""

    work_left: float
    made_at: float


class Boost(NamedTuple):
    """Extra weight that a heuristic asks for, while its best ideas last."""

    weight: float
    until_work: float = math.inf
    needs_point: bool = False


class Standing:
    """A best point and a bound. Values are those of `problem`, which is scaled and minimised."""

    def __init__(self, problem: Problem, options: Options, lock: threading.RLock) -> None:
        self.problem, self.options, self._lock = problem, options, lock
        self.incumbent: Floats | None = None
        self.value = self._own_value = math.inf
        self.cutoff = math.inf
        """Only points that cost less than this are still worth finding."""
        self.proved_at = math.inf
        """A bound that reaches this closes the gap asked for."""
        self.bound = -math.inf
        self.fineness = 1.0
        """The share of the usual tolerance within which a bound counts as reached."""
        self.listeners: list[Callable[[], None]] = []
        self._integral = problem.program.has_integral_value

    @property
    def closed(self) -> bool:
        return self.bound >= self.proved_at

    def _keep(self, point: Floats) -> bool:
        program, units = self.problem.program, self.problem.units
        value = program.value(point)
        if not value < self._own_value:
            return False
        # Beyond 1, a worse point would ask for a lower bound than a better one.
        gap = max(self.options.abs_gap, min(self.options.rel_gap, 1) * abs(units.report(value)))
        gap /= abs(units.scale)
        if self._integral:
            proved_at = value - float(np.floor(gap + NOISE))
            cutoff = proved_at - 1 + INTEGRAL_MARGIN
        else:
            proved_at = value - gap
            cutoff = value - max(gap, self.fineness * program.value_tolerance(point))
        self.incumbent, self._own_value = point[: program.width].copy(), value
        self._lower_to(value, proved_at, cutoff)
        return True

    @property
    def levels(self) -> tuple[float, float, float]:
        """`value`, `proved_at` and `cutoff`, all of one point."""
        with self._lock:
            return self.value, self.proved_at, self.cutoff

    def undercut(self, levels: tuple[float, float, float]) -> None:
        """Want only points that beat another search, whose values are in the same units."""
        with self._lock:
            self._lower_to(*levels)
            self._announce()

    def _lower_to(self, value: float, proved_at: float, cutoff: float) -> None:
        self.value = min(self.value, value)
        self.proved_at, self.cutoff = min(self.proved_at, proved_at), min(self.cutoff, cutoff)
        self.bound = min(self.bound, value)
        self._raise_to(self.bound)

    def _raise_to(self, bound: float) -> bool:
        if bound >= self.cutoff:
            bound = self.proved_at
        elif self._integral:
            bound = float(np.ceil(bound - INTEGRAL_MARGIN))
        before, self.bound = self.bound, max(self.bound, bound)
        return self.bound > before

    def _announce(self) -> None:
        for listener in list(self.listeners):
            listener()


class Search(Standing):
    def __init__(
        self,
        problem: Problem,
        options: Options,
        subsolver: Subsolver,
        started: float,
        observer: Observer | None = None,
    ) -> None:
        super().__init__(problem, options, threading.RLock())
        self._subsolver, self.counts, self.deadline = (
            subsolver,
            subsolver.counts,
            subsolver.deadline,
        )
        self.started, self._observer = started, observer
        self.grace = 0.0
        """Seconds past the deadline that may go into a first point."""
        self.given = problem
        """The problem before scaling."""
        self.start: Floats | None = None
        """The user's leader choice, to be tried first."""
        self.limits: Limits | None = None
        """The user's, for the problem as it was given."""
        self.add_rival: Callable[[Callable[[], None], float], None] = lambda *_: None
        """Lets the leading method run a second body of its own, with this share of its work."""
        self.prepare: Callable[[Subsearch], Strategy] | None = None
        self.check: Callable[[Floats], str | None] = lambda _: None
        """Why a point is not bilevel feasible, from fresh solves."""
        self.checks_all = self.is_checked = False
        self.follow_up: Callable[[Floats], None] = lambda _: None
        """What becomes of a suggested point."""
        self.nested: Callable[..., Search]
        """Makes the search of a solve within this one, from its problem and any other options."""
        self.solve: Callable[[], None]
        """Runs such a search."""
        self.is_nested = False
        self.crew: Crew | None = None
        """The other processes, if there are any."""
        self.choice = Choice(options.method, "time ran out before a method was chosen")
        self.lead_time, self.has_good_points = 0.0, False
        """Those of the leading method."""
        self.found_by: str | None = None
        self.proved_by: str | None = None
        self.epsilon: float | None = None
        """In the user's units. Set by a search that has ended this close to its bound."""
        self.why_infeasible: str | None = None
        self.tree: Callable[[], SearchTree] | None = None
        self.progress: list[Progress] = []
        self.replies = ReplyPool()
        self.errands: dict[str, Callable[[], object]] = {}
        """The latest job that each method has put off."""
        self.shown: dict[str, float] = {}
        """Bounds that have had no second opinion yet. A key is a method, or "method, job"."""
        self.forecasts: dict[str, Forecast] = {}
        self.boosts: dict[str, Boost] = {}
        self._home = work.current()
        self._chain, self._memo, self._is_over = Chain(problem), dict[object, Any](), False

    @property
    def subsolver(self) -> Subsolver:
        return self.own(Subsolver, self._subsolver.fork) if work.current() else self._subsolver

    def own(self, key: object, make: Callable[[], T]) -> T:
        """One for each task."""
        task = work.current()
        store = self._memo if task is None else task.belongings
        return store[self, key] if (self, key) in store else store.setdefault((self, key), make())

    def once(self, key: object, make: Callable[[], T]) -> T:
        """One for all tasks."""
        return self._memo[key] if key in self._memo else self._memo.setdefault(key, make())

    def reduced(self, goal: Goal) -> Reduced | None:
        """None if the reductions leave no point."""
        return self._chain.reduce(goal, self.subsolver)

    def accept(self, point: Floats, needs_check: bool = False) -> str | None:
        """Keep a point if it is the best so far. Returns why not, if it fails its check."""
        if not self.problem.program.value(point) < self.value:
            return None
        needs_check |= self.checks_all
        if needs_check:
            with self.subsolver.overtime():
                if fault := self.check(point):
                    return fault
        with self._lock:
            if not self._is_over and self._keep(point):
                self.found_by, self.is_checked = self._contributor(), needs_check
                self.record(self.found_by)
        return None

    def raise_bound(self, bound: float, method: str | None = None) -> None:
        """Note that no wanted point costs less."""
        with self._lock:
            if not self._is_over and self._raise_to(bound):
                self.proved_by = method or self._contributor()
                self.record(self.proved_by)

    def _contributor(self) -> str:
        """The method at work. It may be running a whole solve of its own."""
        task = work.current()
        while task is not None and task.parent is not self._home:
            task = task.parent
        return "" if task is None else task.name

    def foresee(self, work_left: float) -> None:
        self.forecasts[method_at_work()] = Forecast(work_left, work.done_so_far())

    def defer(self, job: Callable[[], object], method: str | None = None) -> None:
        """For a solver's callback, which must not start another solver."""
        self.errands[method or method_at_work()] = job

    @property
    def likely_bound(self) -> float:
        return min(max([self.bound, *self.shown.copy().values()]), self.value)

    def record(self, method: str = "") -> None:
        with self._lock:
            self.progress.append(self._entry(self.bound, method))
            self._announce()
            if self._observer is not None:
                self._observer(self._entry(self.likely_bound, method))

    def heartbeat(self) -> None:
        if self._observer is not None:
            with self._lock:
                self._observer(self._entry(self.likely_bound, ""))

    def end(self) -> None:
        """A task that was left running can change nothing after this."""
        with self._lock:
            self._is_over = True
            self.listeners.clear()
            self.errands.clear()
            self.shown.clear()

    def _entry(self, bound: float, method: str) -> Progress:
        report, counts = self.problem.units.report, self.counts
        objective = report(self.value) if self.value < math.inf else math.nan
        done = counts["nodes"], counts["follower_solves"], counts["cuts"]
        seconds, parts = time.perf_counter() - self.started, self.crew.tally if self.crew else None
        return Progress(seconds, objective, report(bound), *done, method, parts)


def method_at_work() -> str:
    task = work.current()
    return "" if task is None else task.name


def failed_check(fault: str) -> SubsolverError:
    return SubsolverError(
        f"the best point failed its final check: {fault}. "
        "Rescale the model, or try another mip_solver"
    )
