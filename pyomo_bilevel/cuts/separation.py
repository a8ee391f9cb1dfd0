"""Everything the engines share: the master, the followers' oracles and the cuts found so far."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from pyomo_bilevel.cuts import cuts_for
from pyomo_bilevel.cuts.blocked_replies import BlockedReplyCuts
from pyomo_bilevel.cuts.interdiction import InterdictionCuts
from pyomo_bilevel.followers.adversary import Adversary
from pyomo_bilevel.followers.evaluation import Evaluator
from pyomo_bilevel.followers.oracle import Reply
from pyomo_bilevel.followers.policy import sharpened
from pyomo_bilevel.problem.bounds import propagate
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.problem.structure.zero_sum import blocking_order, zero_sum_rate
from pyomo_bilevel.reformulation.disjunction import Cut, encode, largest_constant, simplify
from pyomo_bilevel.search.master import Master
from pyomo_bilevel.search.state import Undecided, method_at_work
from pyomo_bilevel.search.subsearch import Subsearch
from pyomo_bilevel.settings import tolerances
from pyomo_bilevel.settings.options import UNARY_METHODS
from pyomo_bilevel.settings.techniques import uses


class Separator:
    def __init__(self, search: Subsearch) -> None:
        self.search = search
        problem = search.problem
        if search.options.method not in UNARY_METHODS:
            problem = sharpened(problem)
        self.master = Master(problem, search.subsolver)
        is_adverse = any(level.adverse for level in problem.followers)
        self.evaluator = (Adversary if is_adverse else Evaluator)(self.master, search)
        self.families, self._worst_case_cuts = cuts_for(self.master, self.evaluator, search)
        self._learnt: Floats | None = None
        self._kept: dict[Cut, None] = {}

    def add_initial_cuts(self) -> None:
        self._project()
        cuts = [cut for own in self.families for family in own for cut in family.initial()]
        cuts += self._worst_case_cuts.initial() if self._worst_case_cuts else []
        # Plain rows go into the master first, since they shrink the big-Ms of the others.
        rows = [cut.otherwise.row() for cut in cuts if cut.otherwise and not cut.escapes]
        if rows:
            program = self.master.program.with_rows(rows)
            self.master.program = propagate(program) or program
        self.keep(cut for cut in cuts if cut.escapes or not cut.otherwise)

    def learn(self) -> None:
        """Let families that keep a pool see other workers' replies, and those to an incumbent."""
        search = self.search
        for point, replies in search.share.heard():
            for families, reply in zip(self.families, replies, strict=True):
                if families[0].is_fractional:
                    families[0].separate(point, reply)
        if search.root.incumbent is self._learnt or search.root.found_by == method_at_work():
            return
        self._learnt, best = search.root.incumbent, search.best_known
        pooling = [own[0] for own in self.families if own[0].is_fractional]
        if best is not None and pooling and len(search.reduced.kept) == len(best):
            point = self.master.completed(np.resize(best, self.master.program.width))
            for family in pooling:
                if (reply := family.oracle.reply(point)) is not None:
                    family.separate(point, reply)

    def learn_cuts(self) -> None:
        """Keep the cuts that other workers' replies give."""
        for point, replies in self.search.share.heard():
            self.keep(self._on_replies(point, replies, exact_only=False))

    def _project(self) -> None:
        master, family = self.master, self.families[0][0] if self.families else None
        if not isinstance(family, BlockedReplyCuts) or not uses("projection"):
            return
        rate = zero_sum_rate(master.problem)
        safe = None if rate is None else family.oracle.safe_reply(master.program)
        if rate is not None and safe is not None:
            order = []
            if isinstance(family, InterdictionCuts) and uses("dominance"):
                order = blocking_order(master.problem, family.view, family.shape)
            master.project(rate, safe.ceiling, order)

    def separate(self, point: Floats, replies: list[Reply], exact_only: bool = False) -> list[Cut]:
        """Cuts that exclude a rounded point. There are none if it is what the leader would get."""
        cuts = self._on_replies(point, replies, exact_only)
        if cuts and (not exact_only or self.families[0][0].is_fractional):
            self.search.share.tell((point, replies))
        if self._worst_case_cuts is None or (cuts and exact_only):
            return cuts
        if not cuts:
            self.evaluator.exhaust(self.master.completed(point))
        worst_case = self._worst_case_cuts.adversary.worst_case(point)
        found = self._worst_case_cuts.separate(point, worst_case) if worst_case else []
        return cuts + [cut for cut in found if cut.cuts_off(point)]

    def _on_replies(self, point: Floats, replies: list[Reply], exact_only: bool) -> list[Cut]:
        return [
            cut
            for families, reply in zip(self.families, replies, strict=True)
            if point[families[0].value_column] > reply.cost + reply.tolerance
            for family in (families[:1] if exact_only else families)
            for cut in family.separate(point, reply)
            if cut.cuts_off(point)
        ]

    def caps(self, point: Floats, replies: list[Reply]) -> list[Cut]:
        """For an exhausted point: cuts that limit, near it, what the followers' variables cost."""
        pairs = zip(self.families, replies, strict=True)
        cuts = [cut for families, reply in pairs for cut in families[0].separate(point, reply)[:1]]
        if self._worst_case_cuts and (
            worst_case := self._worst_case_cuts.adversary.worst_case(point)
        ):
            cuts += self._worst_case_cuts.on_objective(point, worst_case)
        return cuts

    def keep(self, cuts: Iterable[Cut]) -> int:
        """Remember the cuts that have a safe MIP form, and count the new ones."""
        before, master = len(self._kept), self.master
        for cut in cuts:
            short = simplify(cut, master.least, master.program)
            if short and largest_constant(short, master.least) <= tolerances.LARGEST_BIG_M:
                self._kept[short] = None
        self.search.counts["cuts"] += len(self._kept) - before
        return len(self._kept) - before

    def with_cuts(self, part: Program) -> Program:
        return encode(part, self._kept, self.master.least)

    def split(self, part: Program, point: Floats, cuts: list[Cut]) -> list[Program]:
        """Smaller parts that leave out an exhausted point and no other wanted one."""
        for cut in cuts:
            pieces = [part.with_rows(branch) for branch in cut.branches()]
            if not any(piece.admits(point[: part.width]) for piece in pieces):
                return pieces
        linking = self.master.whole_linking
        free = linking[part.lower[linking] < part.upper[linking]]
        if len(free):
            return part.around(int(free[0]), point[free[0]])
        if len(linking) < len(self.master.linking) and self.evaluator.replies(point) is not None:
            raise Undecided("the remaining gap is within the subsolver's tolerances")
        return []
