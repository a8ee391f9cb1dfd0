"""One method's view of the shared search, for the problem as its reductions leave it.

Points and bounds go up to the shared `Search`, and cutoffs come down from it.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator

from pyomo_bilevel.backends.base import Effort, Handover
from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.problem.problem import Units
from pyomo_bilevel.problem.reductions.reduced import Reduced
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.search.share import Share
from pyomo_bilevel.search.state import (
    INTEGRAL_MARGIN,
    Search,
    Standing,
    failed_check,
    method_at_work,
)
from pyomo_bilevel.search.strategy import Strategy
from pyomo_bilevel.settings.techniques import uses
from pyomo_bilevel.tasks import work

_SAME_UNITS = Units()


class Subsearch(Standing):
    """`incumbent` is its own best point; `value` and `cutoff` count those of the others too."""

    def __init__(self, root: Search, reduced: Reduced, needs_check: bool = False) -> None:
        super().__init__(reduced.problem, root.options, root._lock)
        self.root, self.reduced, self.counts = root, reduced, root.counts
        self.elsewhere = math.inf
        """A bound on the subproblems that the running engine does not cover."""
        self.share = Share()
        self.handover: Handover | None = None
        """For the tree of the running engine."""
        self.strategy = Strategy()
        self.effort = Effort.FULL
        """For a program with no follower left."""
        # A follower that is gone has not been asked, and small costs may not have been felt.
        self._needs_check = (
            needs_check
            or len(self.problem.followers) < len(root.problem.followers)
            or any(map(root.problem.is_ill_scaled, root.problem.followers))
        )
        self._fault: str | None = None
        """What is wrong with the point that `value` is of."""
        self._up = self.problem.units.within(root.problem.units)
        root.listeners.append(self._inherit)
        self._inherit()

    @property
    def subsolver(self) -> Subsolver:
        return self.root.subsolver

    @property
    def best_known(self) -> Floats | None:
        """The shared incumbent, as far as it has this problem's columns."""
        point = self.root.incumbent
        return None if point is None else self.projected(point)

    def projected(self, point: Floats) -> Floats:
        return self.problem.program.rounded(self.reduced.project(point))

    def restored(self, point: Floats) -> Floats:
        return self.root.problem.program.rounded(self.reduced.invert(point))

    def _inherit(self) -> None:
        root, up = self.root, self._up
        if root.value == math.inf:
            return
        value, proved_at, cutoff = (
            (theirs - up.offset) / up.scale for theirs in (root.value, root.proved_at, root.cutoff)
        )
        if cutoff <= self.value:
            self._fault = None
        if self._integral:
            cutoff = min(cutoff, math.floor(cutoff) + INTEGRAL_MARGIN)
        was_closed = self.closed
        self._lower_to(value, proved_at, cutoff)
        if self.closed and not was_closed:
            self._pass_on_bound()

    def offer(self, point: Floats, insists: bool = False, is_doubted: bool = False) -> None:
        """Keep a point if it is the best so far, and passes the check that it may need."""
        if self.problem.program.value(point) < self.value:
            fault = self.root.accept(self.restored(point), self._needs_check or is_doubted)
            with self._lock:
                if (insists or not fault) and self._keep(point):
                    self._fault = fault if self._own_value <= self.value else self._fault
                    self._pass_on_bound()
                    self._announce()

    def accept(self, point: Floats) -> None:
        """As `offer`, but the search goes on from it regardless. See `conclude`."""
        self.offer(point, insists=True)

    def suggest(self, point: Floats) -> None:
        """Have the leader's part of any point tried, when there is time."""
        self.root.defer(lambda: self.root.follow_up(self.restored(point)))

    def raise_bound(self, bound: float) -> None:
        """Note that the running engine's subproblem holds no wanted point that costs less."""
        self.raise_all(self.share.overall(min(bound, self.elsewhere)))

    def raise_all(self, bound: float) -> None:
        with self._lock:
            if self._raise_to(bound):
                self._pass_on_bound()
                self._announce()

    def shown(self, bound: float) -> float:
        """A bound of ours, as the shared search keeps it until it has had a second opinion."""
        return self._up.report(min(bound, self.value))

    def _pass_on_bound(self) -> None:
        is_proved = self.closed and self._fault is None
        self.root.raise_bound(math.inf if is_proved else self._up.report(self.bound))

    def conclude(self) -> None:
        """For a method that has finished."""
        if self._fault is not None and not self.root.closed:
            raise failed_check(self._fault)

    def divided(
        self, body: Callable[[Subsearch], None], take: Callable[[Floats], None] | None = None
    ) -> contextlib.AbstractContextManager[object]:
        """Inside, each worker runs `body`, which must pickle, on the parts that it is given.

        Their points go to `take`, or else are checked and offered.
        """
        crew = self.root.crew
        return contextlib.nullcontext() if crew is None else crew.dividing(self, body, take)

    @contextlib.contextmanager
    def round(
        self,
        at_point: Callable[[Floats], None],
        units: Units = _SAME_UNITS,
        handover: Handover | None = None,
    ) -> Iterator[Round]:
        """A solve of a relaxation, whose values are ours in these `units`."""
        self.counts["rounds"] += 1
        try:
            yield Round(self, at_point, units, handover)
        except work.Stopped:
            raise  # Its bound is now as good as that of any solve that hits a limit.
        except BaseException:
            self.withdraw()
            raise
        self.withdraw()

    def withdraw(self) -> None:
        """Forget the bounds that the running method has only shown."""
        self.share.withdraw()
        self.root.shown.pop(method_at_work(), None)


class Round:
    """The `Watcher` of a relaxation."""

    def __init__(
        self,
        search: Subsearch,
        at_point: Callable[[Floats], None],
        units: Units,
        handover: Handover | None,
    ) -> None:
        self.handover = handover
        self._search, self._at_point, self._units = search, at_point, units
        self._method = method_at_work()

    @property
    def cutoff(self) -> float:
        return (self._search.cutoff - self._units.offset) / self._units.scale

    def show_bound(self, bound: float) -> None:
        search = self._search
        bound, shown = min(self._units.report(bound), search.elsewhere), search.root.shown
        if search.share.is_divided:
            search.share.show(bound)
        else:
            shown[self._method] = max(search.shown(bound), shown.get(self._method, -math.inf))

    def withdraw(self) -> None:
        self._search.withdraw()

    def show_point(self, point: Floats) -> None:
        self._at_point(point)

    def show_relaxed(self, point: Floats) -> None:
        if uses("heuristics") and uses("rounding"):
            self._search.suggest(point)
