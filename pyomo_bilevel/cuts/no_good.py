"""Mattia's binarized no-good cuts, for integer followers.

Optimistic (2): if the reply v is not optimal at s, then a linking variable moves from s, or a
follower variable moves from v the way that lowers the follower's cost (theorem 12).
Pessimistic (9): if v is not the worst, one moves, or a follower variable moves the way that raises
the leader's cost (theorem 14).
"""

from __future__ import annotations

import numpy as np

from pyomo_bilevel.cuts.follower_optimality import PessimisticOptimalityCuts
from pyomo_bilevel.cuts.unary import Unary, UnaryFamily
from pyomo_bilevel.followers.oracle import Reply
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.reformulation.disjunction import Cut, Literal
from pyomo_bilevel.settings import tolerances


def _no_good(cut: Cut, point: Floats, unary: Unary) -> list[Cut]:
    """Weaken `otherwise` to "one of its variables moves the way that helps to meet it"."""
    assert cut.otherwise is not None
    form, whole = cut.otherwise.form, np.round(point)
    if np.abs(point - whole)[form.columns].max(initial=0) > tolerances.INTEGRALITY:
        return []
    if cut.otherwise.shortfall(whole) <= tolerances.OPTIMALITY:
        return []
    return [unary.as_row(Cut(cut.escapes + unary.moves(whole, form.columns, np.sign(form.values))))]


class NoGoodCuts(UnaryFamily):
    def separate(self, point: Floats, reply: Reply) -> list[Cut]:
        costly = self.view.costly
        optimal = Literal(self.master.form(costly, -self.view.cost[costly]), -reply.ceiling)
        return _no_good(Cut(self.tightenings(point, reply), optimal), point, self.unary)


class PessimisticNoGoodCuts(PessimisticOptimalityCuts):
    def against_kindness(self, cut: Cut, point: Floats) -> list[Cut]:
        return _no_good(cut, point, self.unary)
