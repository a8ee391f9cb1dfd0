"""The programs in which takers share the units of goods.

A taker is one buyer, or a whole group with its constraints added up.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_bilevel.problem.program import Program, Row
from pyomo_bilevel.problem.sparse import Floats, Ints, Mask, Matrix
from pyomo_bilevel.settings import tolerances

_SWAPS = 60


class Taker(NamedTuple):
    rows: Floats
    sides: Floats
    most: float
    """Of any one good."""

    def among(self, goods: Ints) -> Taker:
        return self._replace(rows=self.rows[:, goods])


def side_by_side(takers: Sequence[Taker]) -> Program:
    """Whole amounts for each taker and good, with nothing shared yet."""
    widths = [taker.rows.shape[1] for taker in takers]
    width, blocks = sum(widths), []
    for start, (rows, _, _) in zip(np.cumsum(widths) - widths, takers, strict=True):
        row, column = np.nonzero(rows)
        blocks.append(Matrix(row, start + column, rows[row, column], len(rows), width))
    sides = np.concatenate([taker.sides for taker in takers])
    upper = np.repeat([float(taker.most) for taker in takers], widths)
    none, whole = np.zeros(width), np.ones(width, dtype=bool)
    return Program(none, none, upper, whole, Matrix.stack(blocks), sides - np.inf, sides)


def purchase(takers: Sequence[Taker], good: Ints, prices: Floats, lower: Floats) -> Program:
    """The last columns are binaries for the units, whose goods are `good`.

    With several takers, the amounts that each takes of these goods come first.
    """
    if len(takers) == 1:
        return _priced(side_by_side([takers[0].among(good)]), good, prices, lower)
    goods = np.unique(good)
    program, starts = (
        side_by_side([t.among(goods) for t in takers]),
        len(goods) * np.arange(len(takers)),
    )
    return with_units(program, [starts + k for k in range(len(goods))], good, prices, lower)


def with_units(
    program: Program, takes: list[Ints], good: Ints, prices: Floats, lower: Floats
) -> Program:
    """`takes` lists, for each good that has units, the columns that add up to its demand."""
    rows = []
    for columns, j in zip(takes, np.unique(good), strict=True):
        own = program.width + np.flatnonzero(good == j)
        rows.append(
            Row(np.append(columns, own), np.repeat([1, -1], [len(columns), len(own)]), 0, 0)
        )
    return _priced(program.with_columns(lower, lower, True).with_rows(rows), good, prices, lower)


def _priced(program: Program, good: Ints, prices: Floats, lower: Floats) -> Program:
    units = program.width - len(good) + np.arange(len(good))
    order = [
        Row(units[k : k + 2], np.array([1, -1]), 0) for k in np.flatnonzero(np.diff(good) == 0)
    ]
    cost = np.append(np.zeros(program.width - len(good)), prices)
    return program.with_bounds(units, lower, 1).with_rows(order).with_cost(cost)


def deal(taker: Taker, count: int, amounts: Ints) -> Program:
    """Hand out these amounts to `count` such takers."""
    starts, ones = len(amounts) * np.arange(count), np.ones(count)
    rows = [Row(starts + k, ones, amount, amount) for k, amount in enumerate(amounts.tolist())]
    # Which of them take the first good makes no difference.
    first = 1.0 * (np.arange(count) < amounts[0])
    return side_by_side([taker] * count).with_rows(rows).fixing(starts, first)


def deal_by_swaps(taker: Taker, count: int, amounts: Ints) -> Mask | None:
    """Hand them out in turn, and swap goods between takers while that lessens the excess."""
    goods = np.repeat(np.arange(len(amounts)), amounts)
    owner, use = np.arange(len(goods)) % count, taker.rows.T[goods]
    for step in range(_SWAPS):
        hands = np.zeros((count, len(amounts)), dtype=bool)
        hands[owner, goods] = True
        over = hands @ taker.rows.T - taker.sides - tolerances.NOISE
        excess = np.maximum(over, 0).sum(axis=1)
        if not excess.any():
            return hands
        mine, worst = np.flatnonzero(owner == excess.argmax()), int(excess.argmax())
        change = use[None] - use[mine, None]
        after = np.maximum(over[worst] + change, 0) + np.maximum(over[owner] - change, 0)
        gain = excess[worst] + excess[owner] - after.sum(axis=2)
        gain[:, hands[worst, goods]] = gain[hands[owner][:, goods[mine]].T] = -np.inf
        if not np.isfinite(gain).any():
            break
        # Where no swap helps, take one of the least harmful, and another the next time.
        rank = 0 if gain.max() > tolerances.NOISE else step % min(np.isfinite(gain).sum(), 12)
        first, second = np.unravel_index(np.argsort(-gain, axis=None)[rank], gain.shape)
        owner[mine[first]], owner[second] = owner[second], worst
    return None
