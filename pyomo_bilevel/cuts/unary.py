"""The unary binarization on which Mattia's cuts are single rows.

With x = l + b_1 + b_2 + ... and b_1 >= b_2 >= ..., "x rises above s" is one binary at 1, and
"x falls below s" is one binary at 0. So "some variable moves, or this row holds" is that row
relaxed by a big-M for each move.

A reply to s stays feasible unless a linking variable moves the way that tightens a row which the
reply could then break. Leaving out all other moves gives the strengthenings of theorem 10
(coherent variables) and theorem 11 (singular variables) at once.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.cuts.family import Family
from pyomo_bilevel.followers.oracle import Oracle, Reply
from pyomo_bilevel.problem.bounds import propagate
from pyomo_bilevel.problem.builder import LEADER, Builder
from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.problem.rounding import ceil, floor
from pyomo_bilevel.problem.sparse import Floats, Ints
from pyomo_bilevel.reformulation.binarization import binarize, check_total
from pyomo_bilevel.reformulation.disjunction import NEVER, Cut, Form, Literal, as_one_row
from pyomo_bilevel.reformulation.value_function import Escapes
from pyomo_bilevel.search.master import Master
from pyomo_bilevel.settings import tolerances

# A variable with more values than this is worth two LPs that may narrow it.
_WIDE = 16


class Unary:
    """Adds the binaries for `columns` to the master."""

    def __init__(self, master: Master, columns: Ints, subsolver: Subsolver) -> None:
        self._master, program, one = master, master.program, np.ones(1)
        for column in columns[program.upper[columns] - program.lower[columns] > _WIDE]:
            at = np.array([column])
            low, high = (
                ceil(subsolver.least(program, at, one)),
                floor(-subsolver.least(program, at, -one)),
            )
            # If the relaxation is empty, any value will do.
            program = program.with_bounds(at, *((low, high) if low <= high else (0, 0)))
            program = program if low <= high else program.with_rows([NEVER.row()])
        names = [*master.problem.column_names, *["value"] * len(master.views)]
        builder = Builder(Problem("", program, (), names, [""] * program.height))
        self._low, self._high = program.lower, program.upper
        self._bits: dict[tuple[int, float], int] = {}
        wide = columns[program.upper[columns] - program.lower[columns] > 1].tolist()
        spans = {j: (program.lower[j], program.upper[j]) for j in wide}
        check_total(builder, "unary", spans)
        for j, span in spans.items():
            bits = binarize(builder, j, *span, "unary", LEADER)
            self._bits |= {(j, program.lower[j] + 1 + k): bit for k, bit in enumerate(bits)}
        master.extend(builder.problem().program, list(self._bits))

    def moves(self, point: Floats, columns: Ints, ways: Floats) -> tuple[Literal, ...]:
        """For each column that has room, "it moves this way from `point`"."""
        ends = np.where(ways > 0, self._high[columns], self._low[columns])
        return tuple(
            Literal(self._master.variable(j, way), way * round(point[j]) + 1)
            for j, way, end in zip(columns.tolist(), ways.tolist(), ends.tolist(), strict=True)
            if way * (end - point[j]) > 0.5
        )

    def as_row(self, cut: Cut, big_m: Floats | None = None) -> Cut:
        """A cut whose escapes are moves, as one row if its big-Ms are safe."""
        if cut.otherwise is None:
            cut, big_m = Cut(cut.escapes, NEVER), np.ones(len(cut.escapes))
        elif big_m is None:
            span = cut.otherwise.threshold - self._master.least(cut.otherwise.form)
            big_m = np.full(len(cut.escapes), max(span, 0.0))
        if big_m.max(initial=0) > tolerances.LARGEST_BIG_M:
            return cut
        return as_one_row(Cut(tuple(map(self._in_bits, cut.escapes)), cut.otherwise), big_m)

    def _in_bits(self, move: Literal) -> Literal:
        column, way = int(move.form.columns[0]), float(move.form.values[0])
        bit = self._bits.get((column, move.threshold if way > 0 else 1 - move.threshold))
        return move if bit is None else Literal(self._master.variable(bit, way), float(way > 0))


class UnaryFamily(Family):
    """What the follower optimality cuts and the no-good cuts share."""

    def __init__(self, master: Master, oracle: Oracle, unary: Unary) -> None:
        super().__init__(master, oracle)
        self.unary = unary
        self._escapes = Escapes(self.view, master.program, master.form, True, by_variable=True)
        moves = self._escapes.matrix
        self.linking, self.tightening = moves.columns, moves.values
        """Each linking variable with the way that tightens a row; twice, unless it is coherent."""
        self.is_coherent = len(set(self.linking.tolist())) == len(self.linking)

    def tightenings(self, point: Floats, reply: Reply) -> tuple[Literal, ...]:
        matter = np.isfinite(self._escapes.thresholds(reply.values, point))
        return self.unary.moves(point, self.linking[matter], self.tightening[matter])

    def tightest(self) -> Floats:
        """A point with coherent linking variables where they leave the follower least room."""
        box, point = self.master.program, np.zeros(self.master.program.width)
        point[self.linking] = np.where(
            self.tightening > 0, box.upper[self.linking], box.lower[self.linking]
        )
        return point

    def initial(self) -> list[Cut]:
        """A ceiling on the follower's value (section 5.4)."""
        reply = self.oracle.safe_reply(self.master.program)
        if reply is None:
            return []
        ceiling = min(reply.ceiling, self._ceiling_next_to_tightest())
        return [Cut((), Literal(self.value_form, -ceiling))]

    @property
    def value_form(self) -> Form:
        return self.master.variable(self.value_column, -1)

    def _ceiling_next_to_tightest(self) -> float:
        """If the tightest choice is not allowed, every choice is looser than one next to it."""
        box, tightest = self.master.program, self.tightest()
        if not self.is_coherent or propagate(box.fixing(self.linking, tightest[self.linking])):
            return math.inf
        ceilings = []
        for j, way in zip(self.linking.tolist(), self.tightening.tolist(), strict=True):
            near = tightest.copy()
            near[j] -= way
            reply = self.oracle.reply(near)
            ceilings.append(math.inf if reply is None else reply.ceiling)
        return max(ceilings, default=math.inf)
