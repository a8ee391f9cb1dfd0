"""Cuts that make the master face the replies that are worst for a pessimistic leader.

Let w be an optimal reply to the choice s. At any x it is optimal still, unless x makes it
infeasible or the follower can do better than f . w. Where it is optimal, it must meet every
coupling row, and the master's reply, which stands for the worst one, costs the leader no less.

"Better" means "by at least 1" if f . y takes whole values. Otherwise it is relaxed: some
linking row has more room than at s.
"""

from __future__ import annotations

import numpy as np

from pyomo_bilevel.followers.adversary import Adversary, WorstCase
from pyomo_bilevel.followers.oracle import rounding_error
from pyomo_bilevel.problem.program import is_integral
from pyomo_bilevel.problem.sparse import Floats, marked
from pyomo_bilevel.reformulation.disjunction import Cut, Literal
from pyomo_bilevel.reformulation.value_function import Escapes
from pyomo_bilevel.search.master import Master
from pyomo_bilevel.search.subsearch import Subsearch


class WorstCaseCuts:
    def __init__(self, master: Master, adversary: Adversary, search: Subsearch) -> None:
        self.master, self.adversary, self.search = master, adversary, search
        self.adverse = [k for k, level in enumerate(master.problem.followers) if level.adverse]
        self._escapes: dict[int, Escapes] = {}

    def initial(self) -> list[Cut]:
        """What costs a follower nothing and hurts the leader goes as far as no row resists."""
        cuts = []
        for k in self.adverse:
            view, level = self.master.views[k], self.search.problem.followers[k]
            own, way = view.own_part, np.sign(self.adversary.harm[view.columns])
            resisted = marked(own.columns[way[own.columns] * own.values > 0], own.width)
            end = np.where(way > 0, view.program.upper, view.program.lower)
            idle = (way != 0) & (level.cost[view.columns] == 0) & ~resisted & np.isfinite(end)
            cuts += [
                Cut((), Literal(self.master.variable(view.columns[j], way[j]), way[j] * end[j]))
                for j in np.flatnonzero(idle)
            ]
        return cuts

    def separate(self, point: Floats, worst_case: WorstCase) -> list[Cut]:
        """`point` has the linking values that the worst_case were found for."""
        cuts = self.on_objective(point, worst_case)
        for _, side, replies in worst_case.violations:
            columns, values, _, upper = self.adversary.faced(side, replies)
            involved = [
                k for k in self.adverse if np.isin(self.master.views[k].columns, side.columns).any()
            ]
            escapes = {e: None for k in involved for e in self.escapes(k, point, replies)}
            met = Literal(self.master.form(columns, -values), -upper) if len(columns) else None
            cuts.append(self.shaped(Cut(tuple(escapes), met)))
        return cuts

    def on_objective(self, point: Floats, worst_case: WorstCase) -> list[Cut]:
        cuts, program = [], self.search.problem.program
        for k in self.adverse:
            harm = self.adversary.harm * marked(self.master.views[k].columns, program.width)
            if harm.any():
                mine, precision = program.with_cost(harm), self.search.subsolver.backend.precision
                least = mine.value(worst_case.worst) - rounding_error(
                    mine, worst_case.worst, precision
                )
                costly = np.flatnonzero(harm)
                no_less = Literal(self.master.form(costly, harm[costly]), least)
                cut = Cut(self.escapes(k, point, worst_case.worst), no_less)
                cuts += self.against_kindness(cut, point)
        return cuts

    def against_kindness(self, cut: Cut, point: Floats) -> list[Cut]:
        return [self.shaped(cut)]

    def shaped(self, cut: Cut) -> Cut:
        return cut

    def escapes(self, k: int, point: Floats, replies: Floats) -> tuple[Literal, ...]:
        """The ways in which follower k's part of `replies` can cease to be optimal."""
        master, view = self.master, self.master.views[k]
        if k not in self._escapes:
            self._escapes[k] = Escapes(view, master.program, master.form, anchored=True)
        escapes, cost = self._escapes[k], self.search.problem.followers[k].cost
        found = escapes.literals(escapes.thresholds(replies[view.columns], point))
        costly = np.flatnonzero(cost)
        if not len(costly):
            return found
        if is_integral(cost, master.problem.program.integer):
            return (*found, Literal(master.form(costly, -cost[costly]), 1 - float(cost @ replies)))
        looser = (master.form(form.columns, -form.values) for form in escapes.forms)
        return (*found, *(Literal(form, form.at(point) + 1) for form in looser))
