"""The value-function cut of a reply.

Take any v that meets the follower's bounds, its integrality and its rows without leader
variables. Either the leader makes v infeasible, so that A_i x > r_i - B_i v for some row i, or
the follower can do at least as well as v: its value is at most (f + Q x) . v.

A_i x is scaled to take whole values, which turns ">" into ">= the next whole number". Where no
such scaling exists there are two choices. If v is known to be feasible at an integer x', the
escape is that some x_j has moved from x'_j the way that tightens the row. Otherwise ">" is
relaxed to ">=".
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_bilevel.problem.bounds import greatest_activity
from pyomo_bilevel.problem.follower import FollowerView
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.reductions.scaling import scale_rows
from pyomo_bilevel.problem.rounding import floor
from pyomo_bilevel.problem.sparse import Floats, Ints, Matrix
from pyomo_bilevel.reformulation.disjunction import Form, Literal
from pyomo_bilevel.settings import tolerances

FormMaker = Callable[[Ints, Floats], Form]


class Escapes:
    """The ways in which the leader can exclude a reply. `anchored` says that x' will be given."""

    def __init__(
        self,
        view: FollowerView,
        box: Program,
        form: FormMaker,
        anchored: bool,
        by_variable: bool = False,
    ) -> None:
        linked = np.flatnonzero(view.leader_part.lengths)
        self._own, self._rhs = view.own_part.take_rows(linked), view.rhs[linked]
        leader, self._factor, self._whole = scale_rows(
            view.leader_part.take_rows(linked), box.integer, box.reach
        )
        self._whole &= not by_variable
        self._greatest = greatest_activity(leader, box.lower, box.upper)

        def forms_of(row: int) -> list[Form]:
            columns, values = leader.row(row)
            if self._whole[row] or not anchored:
                return [form(columns, values)]
            return [form(columns[[k]], np.sign(values[[k]])) for k in range(len(columns))]

        places: dict[Form, int] = {}
        pairs = [
            (row, places.setdefault(found, len(places)))
            for row in range(len(linked))
            for found in forms_of(row)
        ]
        self._pair_row, self._pair_form = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        self.forms = list(places)
        self.matrix = Matrix.of_rows([(f.columns, f.values) for f in places], box.width)

    def thresholds(
        self, values: Floats, anchor: Floats | None = None, every: bool = False
    ) -> Floats:
        """For each form, the least value at which it may exclude the reply `values`."""
        room = (self._rhs - self._own @ values) * self._factor
        # A threshold that is too low is still valid, so only roundoff is allowed for.
        size = np.abs(self._rhs) + self._own.row_sums(
            np.abs(self._own.values * values[self._own.columns])
        )
        slack = tolerances.ROUNDOFF * size * self._factor
        limit = np.where(self._whole, floor(room, slack) + 1, room if anchor is None else -np.inf)
        if not every:
            limit[self._greatest <= np.where(self._whole, limit - 1, room + slack)] = np.inf
        result = np.full(len(self.forms), np.inf)
        np.minimum.at(result, self._pair_form, limit[self._pair_row])
        return result if anchor is None else np.maximum(result, self.matrix @ anchor + 1)

    def literals(self, thresholds: Floats) -> tuple[Literal, ...]:
        reachable = np.flatnonzero(np.isfinite(thresholds)).tolist()
        return tuple(Literal(self.forms[k], float(thresholds[k])) for k in reachable)


def no_worse_than(view: FollowerView, values: Floats, value: Floats) -> tuple[Ints, Floats, float]:
    """`value . z <= (f + Q x) . v` as the columns, coefficients and threshold of a literal."""
    dense = -value
    dense[: view.prices.width] += view.prices.transposed() @ values
    columns = np.flatnonzero(dense)
    return columns, dense[columns], -view.program.value(values)
