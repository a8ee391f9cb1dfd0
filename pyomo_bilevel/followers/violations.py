"""Find, with few solves, the coupling rows that some optimal reply may break.

Measure the variables from their lower bounds and divide each row by its room, so that it reads
a . y <= 1 with y >= 0. The largest entry in each column gives one row that is harder to meet than
any of a group, so one LP can clear the whole group.

FEAS (Mattia, section 4.1) lets a binary choose one row and maximises its violation, up to 1. Its
big-M is the row's room less its least activity.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_bilevel.backends.base import TimeUp
from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.problem.bounds import greatest_activity, least_activity, propagate
from pyomo_bilevel.problem.program import Program, Row
from pyomo_bilevel.problem.sparse import Floats, Ints, Matrix
from pyomo_bilevel.settings import tolerances


def suspects(held: Program, own_rows: int, subsolver: Subsolver, at_once: bool) -> Iterator[int]:
    """`held` has the rows that describe the ties, and then the coupling rows as "<="."""
    everyone = np.arange(held.height - own_rows)
    if held.products or not held.width:
        yield from everyone.tolist()
        return
    ties, sides = held.take_rows(np.arange(own_rows)), held.take_rows(everyone + own_rows)
    box, rows, room = propagate(ties) or ties, sides.matrix, sides.row_upper
    left = everyone[greatest_activity(rows, box.lower, box.upper) > room + tolerances.FEASIBILITY]
    uncleared = _uncleared(box, rows, room, left, subsolver)
    if not at_once:
        yield from uncleared
        return
    waiting = list(uncleared)
    while (row := _violable(box, rows, room, waiting, subsolver)) is not None:
        waiting.remove(row)
        yield row


def _uncleared(
    box: Program, rows: Matrix, room: Floats, left: Ints, subsolver: Subsolver
) -> Iterator[int]:
    """The tightest come first."""
    spare = room - rows @ box.lower
    groups = np.isfinite(spare) & (spare > tolerances.FEASIBILITY)
    yield from left[~groups[left]].tolist()
    shares = rows.with_values(rows.values / np.where(groups, spare, 1)[rows.rows])
    left = left[groups[left]]
    waiting = [left[np.argsort(-shares.row_sums(shares.values)[left], kind="stable")]]
    while waiting:
        group = waiting.pop()
        if len(group) == 1 and not box.integer.any():
            yield int(group[0])
        elif len(group):
            part, hardest = shares.take_rows(group), np.zeros(box.width)
            np.maximum.at(hardest, part.columns, part.values)
            used = np.flatnonzero(hardest)
            if -subsolver.least(box, used, -hardest[used]) - hardest[used] @ box.lower[used] <= 1:
                continue
            if len(group) == 1:
                yield int(group[0])
            else:
                waiting += np.array_split(group, 2)[::-1]


def _violable(
    box: Program, rows: Matrix, room: Floats, waiting: list[int], subsolver: Subsolver
) -> int | None:
    big_m = (room - least_activity(rows, box.lower, box.upper))[waiting]
    if len(waiting) < 2 or big_m.max() > tolerances.LARGEST_BIG_M or big_m.min() < 0:
        return waiting[0 if len(waiting) < 2 else int(np.abs(big_m).argmax())] if waiting else None
    count, violation = len(waiting), box.width + len(waiting)
    chosen = box.width + np.arange(count)
    program = box.with_columns(
        np.zeros(count + 1), np.ones(count + 1), np.arange(count + 1) < count
    )
    added = [Row(chosen, np.ones(count), 1, 1)]
    for row, binary, weight in zip(waiting, chosen.tolist(), (big_m + 1).tolist(), strict=True):
        columns, values = rows.row(row)
        columns, values = np.append(columns, [binary, violation]), np.append(values, [-weight, -1])
        added.append(Row(columns, values, lower=room[row] - weight))
    cost = np.where(np.arange(program.width) == violation, -1.0, 0.0)
    try:
        found = subsolver.solve(program.with_rows(added).with_cost(cost), -tolerances.FEASIBILITY)
    except TimeUp:
        raise TimeUp from None
    return None if found.point is None else waiting[int(found.point[chosen].argmax())]
