"""Value-function cuts for the engines; the mathematics is in `reformulation.value_function`.

If every escape is a switch with two values and the follower's value has a ceiling, a cut is one
row. Past replies are then pooled, and their rows tried against fractional points as well.
"""

from __future__ import annotations

import numpy as np

from pyomo_bilevel.cuts.family import Family
from pyomo_bilevel.followers.oracle import Oracle, Reply
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.reformulation.disjunction import Cut, Literal, as_one_row
from pyomo_bilevel.reformulation.value_function import Escapes, no_worse_than
from pyomo_bilevel.search.master import Master
from pyomo_bilevel.settings import tolerances
from pyomo_bilevel.settings.techniques import uses

_PER_POINT = 2


class ValueFunctionCuts(Family):
    def __init__(self, master: Master, oracle: Oracle, every_escape: bool = False) -> None:
        """With `every_escape`, a cut lists those that no leader choice reaches as well."""
        super().__init__(master, oracle)
        box, self._every_escape = master.program, every_escape
        self.escapes = Escapes(self.view, box, master.form, anchored=True)
        self._value = np.where(np.arange(box.width) == self.value_column, 1.0, 0.0)
        self._least = np.array([form.least_in(box.lower, box.upper) for form in self.escapes.forms])
        most = np.array([form.greatest_in(box.lower, box.upper) for form in self.escapes.forms])
        self._has_switches = bool((most - self._least <= 1).all()) and not self.view.is_priced
        self._has_switches &= uses("reply_pool")
        self._rows: list[Cut] = []
        self._needs, self._costs = np.empty((0, len(most))), np.empty(0)

    @property
    def is_fractional(self) -> bool:
        return self._has_switches and self._ceiling < np.inf

    @property
    def _ceiling(self) -> float:
        return float(self.master.program.upper[self.value_column])

    def initial(self) -> list[Cut]:
        """The follower can always fall back on a reply that no leader choice makes infeasible."""
        reply = self.oracle.safe_reply(self.master.program)
        return [] if reply is None else [Cut((), self._no_worse_than(reply))]

    def separate(self, point: Floats, reply: Reply) -> list[Cut]:
        thresholds = self.escapes.thresholds(reply.values, point, self._every_escape)
        weight = self._ceiling - reply.ceiling
        if not (self._has_switches and 0 <= weight <= tolerances.LARGEST_BIG_M):
            return [Cut(self.escapes.literals(thresholds), self._no_worse_than(reply))]
        needs = thresholds == self._least + 1
        escapes = self.escapes.literals(np.where(needs, thresholds, np.inf))
        self._rows.append(as_one_row(Cut(escapes, self._no_worse_than(reply)), weight))
        self._needs = np.vstack([self._needs, weight * needs])
        self._costs = np.append(self._costs, reply.ceiling)
        return self._rows[-1:]

    def fractional(self, point: Floats) -> list[Cut]:
        allowed = self._costs + self._needs @ (self.escapes.matrix @ point - self._least)
        best = np.argsort(allowed, kind="stable")[:_PER_POINT].tolist()
        return [self._rows[k] for k in best if allowed[k] < point[self.value_column]]

    def _no_worse_than(self, reply: Reply) -> Literal:
        columns, values, threshold = no_worse_than(self.view, reply.values, self._value)
        return Literal(self.master.form(columns, values), threshold - reply.error)
