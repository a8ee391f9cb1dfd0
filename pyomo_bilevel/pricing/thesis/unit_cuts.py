"""The symmetry-free cuts: the buyers spend at most what a known demand costs at today's prices.

That cost is linear in the taxes on single units, whoever gets them and wherever they come from. So
the variables that Steinborn-Busse (section 4.2.2) adds with each cut are added once, for all cuts.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_bilevel.cuts.family import Family
from pyomo_bilevel.followers.oracle import Oracle, Reply
from pyomo_bilevel.pricing.buyers.cheapest import Baskets
from pyomo_bilevel.pricing.buyers.replies import SAME, Replies
from pyomo_bilevel.pricing.buyers.substitutes import Ceiling
from pyomo_bilevel.problem.program import Row
from pyomo_bilevel.problem.reductions.reduced import Reduced
from pyomo_bilevel.problem.sparse import Floats, Ints
from pyomo_bilevel.reformulation.disjunction import Cut, Form, Literal
from pyomo_bilevel.search.master import Master


class UnitColumns(NamedTuple):
    """In the problem before presolve. The first two are by taxable unit."""

    holds: Ints
    taxes: Ints
    spent: int
    baskets: Callable[[Floats], Baskets]


class UnitCuts(Family):
    """With `lined`, the cuts of `pricing.buyers.substitutes` are tried at fractional points too."""

    def __init__(
        self,
        master: Master,
        oracle: Oracle,
        reduction: Reduced,
        columns: UnitColumns,
        replies: Replies,
        lined: bool,
    ) -> None:
        super().__init__(master, oracle)
        self._reduction, self._columns, self._replies = reduction, columns, replies
        self._units, self._lined = np.flatnonzero(replies.caps), lined

    @property
    def is_fractional(self) -> bool:
        return self._lined

    def separate(self, point: Floats, reply: Reply) -> list[Cut]:
        answered = point[: self._reduction.problem.program.width].copy()
        answered[self.view.columns] = reply.values
        number = self._replies.learn(self._columns.baskets(self._reduction.invert(answered)))
        return [self._cut(self._replies.ceiling(number))]

    def fractional(self, point: Floats) -> list[Cut]:
        whole, columns = (
            self._reduction.invert(point[: self._reduction.problem.program.width]),
            self._columns,
        )
        holds, taxes = np.zeros((2, len(self._replies.caps)))
        holds[self._units], taxes[self._units] = whole[columns.holds], whole[columns.taxes]
        return [*map(self._cut, self._replies.ceilings(holds, taxes, whole[columns.spent] - SAME))]

    def _cut(self, ceiling: Ceiling) -> Cut:
        holds, taxes, spent, _ = self._columns
        values = np.concatenate(
            [ceiling.on_holds[self._units], ceiling.on_taxes[self._units], [-1]]
        )
        row = self._reduction.row(
            Row(np.concatenate([holds, taxes, [spent]]), values, -ceiling.constant)
        )
        return Cut((), Literal(Form(row.columns, row.values), row.lower))
