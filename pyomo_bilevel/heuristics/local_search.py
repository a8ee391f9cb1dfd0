"""Iterated local search over the leader's choices.

A move changes one linking variable, or one and another that makes room for it. Integer ones move
by 1, and those that hit the followers' replies hardest go first. Continuous ones move by steps of
random size. At a local optimum, a few variables of the best point are set back or drawn anew.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from pyomo_bilevel.followers.blocking import Blocking
from pyomo_bilevel.heuristics.base import Heuristic, Trial, Trials
from pyomo_bilevel.heuristics.rounding import rounded_choice
from pyomo_bilevel.problem.sparse import Floats, Ints, marked
from pyomo_bilevel.search.state import Search
from pyomo_bilevel.tasks import work

_MOST_FAILED_MOVES = 150
_MOST_IDLE_KICKS = 100
_PARTNERS = 3


class LocalSearch(Heuristic):
    name = "local_search"
    share = 0.1

    def run(self, search: Search) -> None:
        if search.has_good_points:
            return
        trials = Trials.of(search)
        if len(trials.choices.columns):
            _Walk(trials).run()


class _Walk:
    def __init__(self, trials: Trials) -> None:
        self._trials, self._choices, self._random = trials, trials.choices, trials.random
        self._blocking, self._by_column = Blocking(trials.problem), trials.choices.rows.transposed()
        span = self._choices.upper - self._choices.lower
        self._span = np.where(np.isfinite(span), span, np.nan)

    def run(self) -> None:
        trials, climbed_from, idle = self._trials, math.inf, 0
        while idle < _MOST_IDLE_KICKS:
            best = trials.incumbent()
            if best is not None and best.value < climbed_from:
                start, idle = best, 0
            else:
                start, idle = trials.run(self._kicked(best)), idle + 1
            end = self._climb(start) if start.value < math.inf else start
            climbed_from = min(climbed_from, end.value)

    def _climb(self, centre: Trial) -> Trial:
        trials, program = self._trials, self._trials.problem.program
        while centre.answered is not None:
            slack = program.value_tolerance(centre.answered)
            fresh = (move for move in self._moves(centre) if trials.is_new(move[0]))
            for choice, may_tie in itertools.islice(fresh, _MOST_FAILED_MOVES):
                found = trials.run(choice, centre.value + (slack if may_tie else -slack))
                if found.value < math.inf:
                    centre = found
                    break
            else:
                break
        return centre

    def _moves(self, centre: Trial) -> Iterator[tuple[Floats, bool]]:
        """Each with whether it is worth taking even if it gains nothing yet."""
        choices, choice = self._choices, centre.choice
        columns, steps, hits = self._steps(centre)
        spare, blocked = choices.spare(choice), []
        for j, step, hit in zip(columns.tolist(), steps.tolist(), hits.tolist(), strict=True):
            work.spend(2e-5)
            rows, use = self._by_column.row(j)
            moved = choice.copy()
            moved[j] += step
            if (step * use <= spare[rows]).all():
                # Where several replies tie, each must be blocked before anything is gained.
                yield moved, hit and self._blocking.is_zero_sum and step * choices.way[j] > 0
            else:
                blocked.append((j, moved))
        for _ in range(_PARTNERS):
            for j, moved in blocked:
                if (paired := self._with_room(moved, j)) is not None:
                    yield paired, False

    def _steps(self, centre: Trial) -> tuple[Ints, Floats, np.ndarray]:
        """The steps of one variable that may gain, the likeliest first."""
        choices, choice, count = self._choices, centre.choice, len(centre.choice)
        assert centre.answered is not None
        size = np.where(np.isnan(self._span), 2 * np.maximum(1, np.abs(choice)), self._span)
        size = np.where(choices.integer, 1, size * np.exp2(self._random.uniform(-7, 0, count)))
        steps = [
            np.clip(choice + way * size, choices.lower, choices.upper) - choice for way in (1, -1)
        ]
        slack = self._trials.problem.program.value_tolerance(centre.answered)
        pressure = np.concatenate(
            [self._blocking.pressure(centre.answered, s, centre.value - slack, True) for s in steps]
        )
        moves, columns = np.concatenate(steps), np.tile(np.arange(count), 2)
        saving = -choices.cost[columns] * moves
        score = pressure / max(pressure.max(), 1e-300) + saving / max(np.abs(saving).max(), 1e-300)
        order = np.argsort(
            -(score + 1.001) * self._random.uniform(0.7, 1, 2 * count), kind="stable"
        )
        order = order[pressure[order] > 0]
        return columns[order], moves[order], pressure[order] > 0

    def _with_room(self, moved: Floats, kept: int) -> Floats | None:
        """Move other variables, picked at random, until the broken rows hold."""
        choices, moved = self._choices, moved.copy()
        for _ in range(_PARTNERS + 1):
            work.spend(5e-5 + 2e-8 * len(choices.rows.values))
            spare = choices.spare(moved)
            if spare.min(initial=0) >= 0:
                return moved
            row = int(spare.argmin())
            columns, use = choices.rows.row(row)
            room = (
                np.where(use > 0, choices.lower[columns], choices.upper[columns]) - moved[columns]
            )
            able = np.flatnonzero((room != 0) & (columns != kept))
            if not len(able):
                return None
            k = self._random.choice(able)
            need = (choices.slack[row] - spare[row]) / abs(use[k])
            need = math.ceil(need - 1e-9) if choices.integer[columns[k]] else need
            moved[columns[k]] += math.copysign(min(need, abs(room[k])), room[k])
        return None

    def _kicked(self, best: Trial | None) -> Floats:
        choices, random = self._choices, self._random
        centre, count = choices.base if best is None else best.choice, len(choices.base)
        reach = np.where(np.isnan(self._span), 2 * np.maximum(1, np.abs(centre)), self._span)
        drawn = choices.base + choices.way * reach * random.random(count)
        is_active = centre != choices.base
        undone = is_active & (random.random(count) < random.uniform(0.1, 0.6))
        redrawn = marked(
            random.integers(0, count, 1 + random.integers(3) * (1 + count // 50)), count
        )
        return rounded_choice(
            choices, np.where(redrawn, drawn, np.where(undone, choices.base, centre))
        )
