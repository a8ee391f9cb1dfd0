"""Find good bilevel-feasible points early, so that a solve that runs out of time holds one.

Rounding turns an LP point into a leader's choice. Local search moves one linking variable of the
incumbent by a step, or trades a step between two. Both skip choices that break the leader's rows.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_bilevel.followers.evaluation import Evaluator
from pyomo_bilevel.followers.oracle import Reply
from pyomo_bilevel.problem.bounds import least_activity
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.sparse import Floats, marked
from pyomo_bilevel.search.master import Master
from pyomo_bilevel.search.state import Search
from pyomo_bilevel.settings import tolerances

_ROUND_UP_FROM = 0.3
_MOST_DENSE_ENTRIES = 4_000_000


class Heuristics:
    def __init__(self, master: Master, evaluator: Evaluator, search: Search) -> None:
        self._master, self._evaluator, self._search = master, evaluator, search
        self._linking = linking = master.whole_linking
        program = master.program
        self._lower, self._upper = program.lower[linking], program.upper[linking]

        # What the rows leave for the linking variables, if all others make the most room.
        rows, rhs, _ = program.one_sided()
        is_linking = marked(linking, program.width)[rows.columns]
        room = rhs - least_activity(rows.keeping(~is_linking), program.lower, program.upper)
        kept = np.flatnonzero(np.isfinite(room) & (rows.row_sums(is_linking) > 1))
        kept = kept[: _MOST_DENSE_ENTRIES // max(len(linking), 1)]
        self._use, self._room = rows.take_rows(kept).take_columns(linking).dense().T, room[kept]
        self._tried: set[bytes] = set()

    def guess(self, point: Floats) -> tuple[Floats, list[Reply]] | None:
        """Try a choice near an LP point. Returns it, with the replies to it."""
        choice = self._rounded(point)
        replies = None if choice is None else self._evaluator.sample(choice)
        return None if choice is None or replies is None else (choice, replies)

    def last_effort(self, part: Program) -> None:
        """Use the time that is left."""
        search = self._search
        if search.incumbent is None:
            relaxed = search.subsolver.solve(part.relaxed()).point
            if relaxed is not None:
                self.guess(relaxed)
        centre: Floats | None = None
        while search.incumbent is not None and search.incumbent is not centre:
            centre = search.incumbent
            for choice in self._neighbours_of(centre[self._linking]):
                if (point := self._as_point(choice, centre)) is not None:
                    self._evaluator.sample(point)
                if search.incumbent is not centre:
                    break

    def _rounded(self, point: Floats) -> Floats | None:
        wanted = point[self._linking]
        load = self._use.sum(axis=1)
        way = np.where(load < 0, -1.0, 1.0)
        choice = np.clip(
            way * np.floor(way * wanted + tolerances.FEASIBILITY), self._lower, self._upper
        )
        room = self._room - choice @ self._use
        eagerness = way * (wanted - choice)
        for j in np.argsort(-eagerness, kind="stable").tolist():
            # In a zero-sum interdiction, blocking more never hurts.
            if not self._master.is_projected and eagerness[j] < _ROUND_UP_FROM:
                break
            use = way[j] * self._use[j]
            if (
                self._lower[j] <= choice[j] + way[j] <= self._upper[j]
                and (use <= np.maximum(room, 0)).all()
            ):
                choice[j] += way[j]
                room -= use
        return self._as_point(choice, point) if (room >= 0).all() else None

    def _neighbours_of(self, centre: Floats) -> Iterator[Floats]:
        count, cost = len(centre), self._master.program.cost[self._linking]
        column, way = np.tile(np.arange(count), 2), np.repeat([1.0, -1.0], count)
        moved = centre[column] + way
        steps = np.flatnonzero((self._lower[column] <= moved) & (moved <= self._upper[column]))
        steps = steps[np.argsort(cost[column[steps]] * way[steps], kind="stable")]
        column, way = column[steps], way[steps]
        use, room = self._use[column] * way[:, None], self._room - centre @ self._use
        unit = np.eye(1, count)[0]
        for first in np.flatnonzero((use <= room).all(axis=1)):
            yield centre + way[first] * np.roll(unit, column[first])
        for first in np.flatnonzero(way < 0)[::-1]:
            for second in np.flatnonzero((way > 0) & (use <= room - use[first]).all(axis=1)):
                yield centre - np.roll(unit, column[first]) + np.roll(unit, column[second])

    def _as_point(self, choice: Floats, template: Floats) -> Floats | None:
        """None if this choice was tried before."""
        key = (choice + 0.0).tobytes()
        if key in self._tried:
            return None
        self._tried.add(key)
        point = np.resize(template, self._master.program.width)
        point[self._linking] = choice
        return self._master.completed(point)
