"""The states in which a leader's choices can leave the rest of a problem, by a decision diagram.

Write each row as a . x + b . y <= r, where x are the leader's bounded integers and y all else.
Only the room r - a . x matters to y, and of rows with one owner and the same b only the least room.
Choices that agree in these rooms have the same replies, so the cheapest stands for them all.

The diagram decides one variable in each layer. A node holds the rooms so far, cut down to what
can still matter, so that many nodes coincide (Lozano, Bergman and Cire 2026).
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pyomo_bilevel.problem.bounds import greatest_activity, least_activity
from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.problem.sparse import Floats, Ints, Matrix, marked
from pyomo_bilevel.settings.tolerances import FEASIBILITY
from pyomo_bilevel.tasks import work

_WIDEST_RANGE = 50
_MOST_ENTRIES, _MOST_NODES = 5_000_000, 10_000_000
# Past this many nodes in a layer, each must stand for several choices.
_FEW_NODES, _LEAST_MERGED = 20_000, 2.0
_LARGEST_COEFFICIENT, _FINEST = 1e9, 2.0**16


class TooWide(Exception):
    """The diagram would not fit its memory."""


class _Layer(NamedTuple):
    column: int
    parents: Ints
    values: Floats


def decided_columns(problem: Problem) -> Ints:
    """The x above. Rooms must be exact, so its coefficients are whole but for scaling."""
    program, matrix = problem.program, problem.program.matrix
    fits = problem.leader_columns & program.integer
    fits &= program.upper - program.lower <= _WIDEST_RANGE
    size = np.abs(matrix.values) * program.reach[matrix.columns]
    is_odd = (matrix.values * _FINEST % 1 != 0) | (size > _LARGEST_COEFFICIENT)
    fits[matrix.columns[is_odd]] = False
    return np.flatnonzero(fits)


class States:
    """State k has `rooms[k]` for the rows `rest`, and its choice costs `costs[k]`."""

    def __init__(self, problem: Problem) -> None:
        program, self.columns = problem.program, decided_columns(problem)
        self._program, self._layers = program, list[_Layer]()
        rows, sides, source = program.one_sided()
        is_decided = marked(self.columns, program.width)
        held = np.flatnonzero(rows.row_sums(is_decided[rows.columns]))
        rows, sides, owners = rows.take_rows(held), sides[held], np.full(program.height, -1)
        for k, level in enumerate(problem.followers):
            owners[level.rows] = k
        self._own, rest = (rows.keeping(m[rows.columns]) for m in (is_decided, ~is_decided))
        owners = owners[source[held]]
        self._group, firsts = _parallel(rest, owners)
        self.rest, self.owners = rest.take_rows(firsts), owners[firsts]
        try:
            # A model in stages is mostly written stage by stage.
            self.rooms, self.costs = self._compile(sides, self.columns.tolist())
        except TooWide:
            self._layers.clear()
            self.rooms, self.costs = self._compile(sides, _greedy_order(self._own, self.columns))

    def choice(self, state: int) -> Floats:
        """As a point, which is zero in the other columns."""
        point = np.zeros(self._program.width)
        for column, parents, values in reversed(self._layers):
            point[column], state = values[state], parents[state]
        return point

    def _compile(self, sides: Floats, order: Iterable[int]) -> tuple[Floats, Floats]:
        program, own, group = self._program, self._own, self._group
        box, by_column = (program.lower, program.upper), own.transposed()
        least, most = least_activity(own, *box), greatest_activity(own, *box)
        needed = least_activity(self.rest, *box) - FEASIBILITY
        # A node has an entry for each open row, and for each group that a row of has been opened.
        height, left = own.height, own.lengths.copy()
        start = np.append(sides, greatest_activity(self.rest, *box))
        has_rest = self.rest.lengths > 0
        keys, nodes, costs, total = np.empty(0, np.intp), np.zeros((1, 0)), np.zeros(1), 0
        merged = 1.0
        for column in order:
            rows, uses = by_column.row(column)
            wanted = np.append(rows, height + group[rows][has_rest[group[rows]]])
            fresh = np.array(sorted(set(wanted.tolist()).difference(keys.tolist())), np.intp)
            keys = np.append(keys, fresh)
            values = np.arange(program.lower[column], program.upper[column] + 1)
            is_large = len(nodes) * len(values) * len(keys) > _MOST_ENTRIES or total > _MOST_NODES
            if is_large or (len(nodes) > _FEW_NODES and merged < _LEAST_MERGED):
                raise TooWide
            work.spend(2e-4 + 1.5e-8 * len(nodes) * len(values) * (len(keys) + 20))
            nodes = np.hstack([nodes, np.broadcast_to(start[fresh], (len(nodes), len(fresh)))])
            place = dict(zip(keys.tolist(), range(len(keys)), strict=True))
            at = [place[i] for i in rows.tolist()]
            ends = np.outer(values[[0, -1]], uses)
            least[rows] -= ends.min(axis=0)
            most[rows] -= ends.max(axis=0)
            left[rows] -= 1

            rooms = nodes[:, None, at] - np.outer(values, uses)
            parents, picks = np.nonzero((rooms >= least[rows] + needed[group[rows]]).all(axis=2))
            nodes, costs = nodes[parents], costs[parents] + program.cost[column] * values[picks]
            nodes[:, at] = rooms[parents, picks]
            for i in rows[has_rest[group[rows]]].tolist():
                shared = nodes[:, place[height + group[i]]]
                np.minimum(shared, nodes[:, place[i]] - least[i], out=shared)
            for i in rows.tolist():
                enough = nodes[:, place[height + group[i]]] if has_rest[group[i]] else 0.0
                np.minimum(nodes[:, place[i]], enough + most[i], out=nodes[:, place[i]])
            is_open = np.append(left > 0, has_rest)[keys]
            keys, nodes = keys[is_open], nodes[:, is_open]
            kept = _cheapest_of_equals(nodes, costs)
            merged *= len(nodes) / max(len(kept), 1)
            nodes, costs, total = nodes[kept], costs[kept], total + len(kept)
            self._layers.append(_Layer(column, parents[kept], values[picks[kept]]))
        rooms = np.zeros((len(nodes), self.rest.height))
        rooms[:, keys - height] = nodes
        return rooms, costs


def _parallel(rest: Matrix, owners: Ints) -> tuple[Ints, Ints]:
    """A number for each row, equal where owner and entries are, and a row for each number."""
    numbers: dict[tuple[int, bytes, bytes], int] = {}
    group, firsts = np.zeros(rest.height, np.intp), list[int]()
    for i, owner in enumerate(owners.tolist()):
        columns, values = rest.row(i)
        group[i] = numbers.setdefault((owner, columns.tobytes(), values.tobytes()), len(numbers))
        firsts += [i] * (len(firsts) < len(numbers))
    return group, np.array(firsts, np.intp)


def _greedy_order(own: Matrix, columns: Ints) -> Iterator[int]:
    """Next comes the variable that does most to finish the rows that are open."""
    left, is_waiting = own.lengths.astype(float), marked(columns, own.width)
    for _ in columns:
        work.spend(3e-5 + 1e-8 * len(own.values))
        share = 1 / np.maximum(left, 1)
        worth = np.where(left < own.lengths, share**2, -1e-3 * share)
        scores = np.bincount(own.columns, worth[own.rows], own.width)
        yield (column := int(np.where(is_waiting, scores, -np.inf).argmax()))
        is_waiting[column] = False
        left[own.rows[own.columns == column]] -= 1


def _cheapest_of_equals(nodes: Floats, costs: Floats) -> Ints:
    """Sorting by a hash brings equal nodes together. A collision only keeps more of them."""
    weights = np.sqrt(np.arange(nodes.shape[1]) + np.pi)
    order = np.lexsort((costs, (np.clip(nodes, -1e12, 1e12) * weights).sum(axis=1)))
    is_new = np.ones(len(order), dtype=bool)
    is_new[1:] = (nodes[order[1:]] != nodes[order[:-1]]).any(axis=1)
    return order[is_new]
