"""Share the work out among the methods and heuristics of one solve.

Turns go round in proportion to weights, and grow with the work done. A weight has a fixed part from
the problem's structure, and a part for how fast the task has lately closed the gap. A method that
can tell that it will soon finish gets more. All of this counts work, so one thread is repeatable.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable

from pyomo_bilevel.errors import GIVES_UP
from pyomo_bilevel.search.state import Search
from pyomo_bilevel.settings import tolerances
from pyomo_bilevel.tasks import work
from pyomo_bilevel.tasks.keyboard import pressed_at

_SHORTEST_TURN, _LONGEST_TURN, _TURN_SHARE = 0.01, 0.25, 0.02
# A task's record counts half once the solve has done this many times the work.
_MEMORY = 1.5
# For a first point or bound, and for any better one while the other is missing.
_FIRST_GAIN = 0.05
# A rate that would close this much of the gap in the work done so far earns the whole reward.
_GOOD_PACE = 0.3
_LEADERS_REWARD = 2.5
# Early gains are easy ones, so they earn the leader's rivals half their reward only by this work.
_WORK_TO_TRUST = 8.0
_ERRAND_SHARE, _ERRAND_HEAD_START, _ERRAND_SHARE_WITHOUT_POINT = 0.06, 0.1, 0.5
_SECONDS_FOR_LAST_ERRANDS = 0.5
_SHORT_SOLVE, _WHEN_NEARLY_DONE, _HORIZON = 0.8, 6.0, 4.0
# Within this relative gap there is ever less for a heuristic to gain.
_NARROW_GAP = 0.3
# A share below the leader's is halved by this much work, and falls no further than to this part.
_TRIAL_WORK, _LEAST_OF_SHARE = 0.4, 0.25
# Once there is a gap to close, the leader's rivals get half their shares only by this work.
_WORK_TO_DOUBT = 2.0
# A forecast that is not renewed was made from cheaper steps than the present one.
_DOUBT_PER_SILENCE, _USUAL_SILENCE = 40.0, 0.01
_ENDLESS = 1000.0
_SHARE_FOR_NEWS, _LONGEST_TURN_WITH_WORKERS = 10.0, 0.03
# Of a task's weight, while workers do its job.
_LEAST_AT_HOME = 0.1


class Entry:
    def __init__(self, task: work.Task, share: float, head_start: float, proves: bool) -> None:
        self.task, self.share, self.head_start, self.proves = task, share, head_start, proves
        self.earns_reward = True
        self.is_resting, self.clock = True, 0.0
        """Its work over its weight. The task with the least goes next; resting earns nothing."""
        self.gain = self.effort = 0.0

    @property
    def is_rival(self) -> bool:
        """Whether it runs beside the leading method."""
        return self.share < 1

    @property
    def rate(self) -> float:
        return self.gain / self.effort if self.effort else 0.0


class Schedule:
    def __init__(self, search: Search) -> None:
        self._search, self._entries, self._done = search, list[Entry](), 0.0
        self._home = work.current()
        self._errands = self.add("", self._run_errands, _ERRAND_SHARE, _ERRAND_HEAD_START)
        self._is_on_errand = False
        if search.crew is not None:
            self.add("", search.crew.serve, _SHARE_FOR_NEWS).earns_reward = False

    def add(
        self,
        name: str,
        body: Callable[[], object],
        share: float,
        head_start: float = 0.0,
        proves: bool = False,
    ) -> Entry:
        self._entries.append(Entry(work.Task(body, name, self._home), share, head_start, proves))
        return self._entries[-1]

    def run(self) -> bool:
        """True once the search is closed or a method has finished; False if all have given up.

        Raises `Stopped` when time is up.
        """
        try:
            return self._take_turns()
        except work.Stopped:
            self._salvage()
            raise
        finally:
            work.cancel([entry.task for entry in self._entries])

    def _take_turns(self) -> bool:
        search = self._search
        while not search.closed or search.options.is_heuristic:
            if self._is_late():
                raise work.Stopped
            if (due := self._due()) is None:
                return False
            if (entry := self._next(due)) is None:
                self._wait(due)
                continue
            self._take_turn(entry)
            task, error = entry.task, entry.task.error
            if isinstance(error, GIVES_UP):
                search.shown.pop(task.name, None)
            elif error is not None and not (search.closed and isinstance(error, work.Stopped)):
                raise error
            elif task.is_done and entry.proves:
                return True
        return True

    def _is_late(self) -> bool:
        return time.perf_counter() >= min(self._search.deadline, pressed_at()) + self._grace()

    def _wait(self, due: list[Entry]) -> None:
        """All are waiting for other processes."""
        work.wait_until(lambda: self._is_late() or any(entry.task.is_ready for entry in due))

    def _grace(self) -> float:
        return self._search.grace if self._search.incumbent is None else 0.0

    def _due(self) -> list[Entry] | None:
        """Those that have joined in. None if no proof can be expected any more."""
        live = [entry for entry in self._entries if not entry.task.is_done]
        provers = [entry for entry in live if entry.proves]
        # One that expects no end is no reason to keep the user waiting once the leader gives up.
        forecasts = self._search.forecasts
        endless = {name for name, forecast in forecasts.items() if forecast.work_left > _ENDLESS}
        if all(entry.is_rival and entry.task.name in endless for entry in provers):
            return None
        first = min(provers, key=lambda entry: entry.head_start)
        due = [entry for entry in live if entry.head_start <= self._done or entry is first]
        if not (self._search.errands or self._is_on_errand) and self._errands in due:
            due.remove(self._errands)
            self._errands.is_resting = True
        return due

    def _next(self, due: list[Entry]) -> Entry | None:
        ready = []
        for entry in due:
            if entry.task.is_ready:
                ready.append(entry)
            else:
                entry.is_resting = True
        now = min((entry.clock for entry in ready if not entry.is_resting), default=0.0)
        for entry in ready:
            entry.clock, entry.is_resting = max(entry.clock, now), False
        return min(ready, key=lambda entry: entry.clock, default=None)

    def _forecast(self, entry: Entry) -> float:
        forecast = self._search.forecasts.get(entry.task.name)
        if forecast is None or not entry.proves:
            return math.inf
        silence = max(entry.task.work - forecast.made_at - _USUAL_SILENCE, 0.0)
        return forecast.work_left + _DOUBT_PER_SILENCE * silence

    def _weight(self, entry: Entry) -> float:
        search = self._search
        rivals = [e for e in self._entries if not (e.is_resting or e.task.is_done)]
        pace, best = entry.rate * self._done, max((e.rate for e in rivals), default=0) * self._done
        worn = max(_TRIAL_WORK / (_TRIAL_WORK + entry.task.work), _LEAST_OF_SHARE)
        weight, reward = entry.share, pace / max(pace, best, _GOOD_PACE)
        reward *= entry.earns_reward
        if not entry.proves and (gap := search.value - search.likely_bound) < math.inf:
            reward *= gap / max(gap, _NARROW_GAP * abs(search.value), tolerances.NOISE)
        if entry.is_rival:
            if search.value - search.likely_bound < math.inf:
                worn *= self._done / (self._done + _WORK_TO_DOUBT)
            weight = weight * worn + reward * self._done / (self._done + _WORK_TO_TRUST)
        else:
            weight += _LEADERS_REWARD * reward
        forecast = self._forecast(entry)
        # It is sure to finish then, which no other can say.
        if forecast < _SHORT_SOLVE + self._done / 4:
            weight += _WHEN_NEARLY_DONE
        elif forecast < _HORIZON * (self._done + _SHORT_SOLVE):
            weight += 1.0
        if entry is self._errands and search.value == math.inf:
            weight += _ERRAND_SHARE_WITHOUT_POINT
        boost = search.boosts.get(entry.task.name)
        if boost and entry.task.work < boost.until_work:
            weight += boost.weight * (search.incumbent is not None or not boost.needs_point)
        return weight

    def _weight_at_home(self, entry: Entry) -> float:
        """With workers, a task that they help gives way here, so that all gain by one factor."""
        crew, weight = self._search.crew, self._weight(entry)
        if crew is None:
            return weight
        if helpers := crew.helpers(entry.task, weight):
            others = (e for e in self._entries if e.is_rival and not e.is_resting)
            rest = sum(self._weight(e) for e in others if e is not entry and not e.task.is_done)
            return max((weight - helpers * rest) / (1 + helpers), _LEAST_AT_HOME * weight)
        is_other = entry.task.name != self._search.choice.method and entry is not self._errands
        return weight * (_LEAST_AT_HOME if entry.is_rival and is_other and crew.runs_rivals else 1)

    def _take_turn(self, entry: Entry) -> None:
        search, task = self._search, entry.task
        value, bound, before = search.value, search.likely_bound, task.work
        length = min(max(_SHORTEST_TURN, _TURN_SHARE * self._done), _LONGEST_TURN)
        if search.crew is not None:
            length = min(length, _LONGEST_TURN_WITH_WORKERS)
        task.take_turn(length, search.deadline, self._grace())
        used = task.work - before
        fading = ((self._done + 1e-3) / (self._done + used + 1e-3)) ** math.log(2, _MEMORY)
        self._done += used
        for other in self._entries:
            other.gain, other.effort = fading * other.gain, fading * other.effort
        gap, left = value - bound, search.value - search.likely_bound
        if 0 < gap < math.inf:
            entry.gain += max(1 - left / gap, 0.0)
        elif search.value < value or search.likely_bound > bound:
            entry.gain += _FIRST_GAIN
        entry.effort += used
        # The first turn goes into looking at the problem.
        lent = sum(self._weight(e) for e in self._entries if e.task.behind is task)
        entry.clock += used / max(self._weight_at_home(entry) + lent, float(not before))

    def _run_errands(self) -> None:
        while True:
            self._is_on_errand = True
            self._do_errands()
            self._is_on_errand = False
            work.end_turn()

    def _do_errands(self) -> None:
        errands, task = self._search.errands, work.current()
        assert task is not None
        while errands:
            task.name = next(iter(errands))
            try:
                errands.pop(task.name)()
            except GIVES_UP:
                continue

    def _salvage(self) -> None:
        """Take in the points and bounds of the solves that time has cut short."""
        search = self._search

        def last_errands() -> None:
            with search.subsolver.overtime():
                self._do_errands()

        for label, bound in list(search.shown.items()):
            search.raise_bound(bound, label.partition(",")[0])
        if search.crew is not None and search.crew.has_news():
            search.errands = {"": search.crew.take_news, **search.errands}
        if search.errands and not search.closed:
            work.run_alone(last_errands, search.deadline, _SECONDS_FOR_LAST_ERRANDS)
