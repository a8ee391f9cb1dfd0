"""The optimistic relaxation, with cuts whose escapes are strict inequalities.

An escape g > 0 is written g >= t, with one column t for the margin. At t = 0 the feasible
set is closed, but may gain pieces in which g > 0 is nowhere true. So the bound comes from two
copies of the continuous variables that share all discrete choices: a witness at t = MARGIN shows
that the piece is not empty, and the other, at t = 0, finds its infimum.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.problem.builder import LEADER, Builder, Label, Source
from pyomo_bilevel.problem.polynomial import Monomial, Polynomial, monomial_range
from pyomo_bilevel.problem.problem import Problem, Units
from pyomo_bilevel.problem.program import Product, Program, Row
from pyomo_bilevel.problem.reductions.scaling import scale_problem, scale_rows
from pyomo_bilevel.problem.rounding import floor
from pyomo_bilevel.problem.sparse import Floats, Matrix
from pyomo_bilevel.reformulation.convexity import FollowerTerms
from pyomo_bilevel.reformulation.disjunction import Cut, Form, Forms, Literal, encode, simplify
from pyomo_bilevel.reformulation.preparation import check_products, linearize, replace_followers
from pyomo_bilevel.reformulation.ranges import Prover
from pyomo_bilevel.settings import tolerances

WIDEST_MARGIN = 1.0


class Relaxation:
    """Its first columns are the problem's.

    Each of the followers' `values` gets a column, and so does each of `harms`, which are parts of
    the leader's objective. Products in them can then vanish by the optimality conditions.
    """

    def __init__(
        self,
        problem: Problem,
        values: Sequence[Polynomial],
        harms: Sequence[Polynomial],
        replaced: Sequence[int],
        method: str,
        subsolver: Subsolver,
    ) -> None:
        self._subsolver, builder = subsolver, Builder(replace(problem, units=Units()))
        source = Source("objective", LEADER)
        self.values = [
            _name(builder, Label("value", source, (k,)), g) for k, g in enumerate(values)
        ]
        self.harms = [_name(builder, Label("harm", source, (k,)), g) for k, g in enumerate(harms)]
        taken = {key for harm in harms for key in harm}
        rest = {key: a for key, a in builder.polynomial(source).items() if key not in taken}
        builder.rewrite(source, rest | {(column,): 1.0 for column in self.harms})

        builder = Builder(builder.problem())
        if replaced:
            followers = [FollowerTerms(builder, k) for k in replaced]
            replace_followers(builder, followers, method, subsolver)
        single = scale_problem(linearize(replace(builder.problem(), followers=()), subsolver))
        check_products(single, subsolver)
        self.units, self.margin = single.units, single.program.width
        self.program = (
            Prover(subsolver).box(single.program).with_columns([0], [WIDEST_MARGIN], False)
        )
        self._names = problem.column_names
        self._products = {factors: column for column, factors, _ in self.program.products}
        self._forms: dict[bytes, Form] = {}
        self._least: dict[Form, float] = {}
        self._cuts: list[Cut] = []

    def strictly(self, body: Polynomial, anchor: Floats) -> Literal:
        """g > 0, for a g that is not positive at `anchor`."""
        form, room = self._form(body), -body.get((), 0.0)
        row = Matrix.of_rows([(form.columns, form.values)], self.program.width)
        row, factor, whole = scale_rows(row, self.program.integer, self.program.reach)
        if whole[0]:
            form = self._shared(row.columns, row.values)
            reached = round(form.at(self.completed(anchor)))
            return Literal(form, max(float(floor(room * factor[0], 0.0)), reached) + 1)
        return Literal(self._form(body | {(self.margin,): -1.0}), room)

    def weakly(self, body: Polynomial) -> Literal | None:
        """g >= 0, or None if g is a constant, which is then taken to be negative."""
        return Literal(self._form(body), -body.get((), 0.0)) if any(body) else None

    def completed(self, point: Floats) -> Floats:
        """A point that may lack the latest products, with them."""
        point = np.append(point, np.zeros(max(self.program.width - len(point), 0)))
        return self.program.rounded(point[: self.program.width])

    def keep(self, cuts: Sequence[Cut]) -> None:
        self._cuts += filter(None, (simplify(cut, self._least_of, self.program) for cut in cuts))

    def with_cuts(self) -> Program:
        """Where a literal has no safe big-M, its slack and a binary form an SOS1 set."""
        program, switches = self.program, dict[Literal, Literal]()
        for literal in (item for cut in self._cuts if cut.escapes for item in cut.literals):
            form, threshold = literal
            is_safe = threshold - self._least_of(form) <= tolerances.LARGEST_BIG_M
            if not is_safe and literal not in switches:
                binary, slack = program.width, program.width + 1
                row = Row(np.append(form.columns, slack), np.append(form.values, 1), threshold)
                program = program.with_columns([0, 0], [1, np.inf], [True, False]).with_rows([row])
                program = replace(program, sos1=(*program.sos1, (binary, slack)))
                switches[literal] = Literal(Form(np.array([binary]), np.ones(1), True), 1.0)
        ours = {switch.form for switch in switches.values()}
        cuts = [
            Cut(
                tuple(switches.get(escape, escape) for escape in cut.escapes),
                cut.otherwise and switches.get(cut.otherwise, cut.otherwise),
            )
            for cut in self._cuts
        ]
        return encode(program, cuts, lambda form: 0.0 if form in ours else self._least_of(form))

    def _form(self, body: Polynomial) -> Form:
        terms = sorted((self._column(key), value) for key, value in body.items() if key)
        return self._shared(np.array([j for j, _ in terms]), np.array([a for _, a in terms]))

    def _shared(self, columns: np.ndarray, values: Floats) -> Form:
        key = columns.tobytes() + values.tobytes()
        if key not in self._forms:
            self._forms[key] = Forms(self.program.integer).get(columns, values)
        return self._forms[key]

    def _column(self, key: Monomial) -> int:
        program = self.program
        if len(key) > 1 and key not in self._products:
            low, high = monomial_range(key, program.lower, program.upper)
            self._products[key] = program.width
            self.program = replace(
                program.with_columns([low], [high], program.integer[list(key)].all()),
                products=(*program.products, Product(program.width, key)),
            )
            names = ["*".join(self._names[j] for j in key)] * self.program.width
            check_products(Problem("", self.program, (), names, ()), self._subsolver)
        return key[0] if len(key) == 1 else self._products[key]

    def _least_of(self, form: Form) -> float:
        if form not in self._least:
            least = form.least_in(self.program.lower, self.program.upper)
            if least < -tolerances.LARGE_COEFFICIENT:
                least = max(least, self._subsolver.least(self.program, form.columns, form.values))
            self._least[form] = float(np.floor(least)) if form.integral else least
        return self._least[form]


def _name(builder: Builder, label: Label, body: Polynomial) -> int:
    whole = all(a == round(a) and all(builder.integer[j] for j in key) for key, a in body.items())
    small = max(map(abs, body.values()), default=0) <= tolerances.LARGE_COEFFICIENT
    column = builder.column(label, integer=whole and small)
    builder.row(label, body | {(column,): -1.0}, 0.0, 0.0)
    return column


def with_witness(program: Program, margin: int, width: float) -> Program:
    """The program at a margin of 0, for those discrete choices that allow one of `width`."""
    real, matrix = np.flatnonzero(~program.integer), program.matrix
    twin = np.arange(program.width)
    twin[real] = program.width + np.arange(len(real))
    rows = np.flatnonzero(matrix.row_sums(~program.integer[matrix.columns]))
    copied = program.take_rows(rows)
    both = program.with_columns(program.lower[real], program.upper[real], False)
    moved = replace(copied.matrix, columns=twin[copied.matrix.columns], width=both.width)
    twins = twin.tolist()
    pairs = {
        pair: None
        for members in program.sos1
        for a, b in itertools.combinations(members, 2)
        for pair in itertools.product({a, twins[a]}, {b, twins[b]})
    }
    products = [
        Product(twins[column], tuple(twins[j] for j in factors), enforced)
        for column, factors, enforced in program.products
        if twins[column] != column
    ]
    both = replace(
        both,
        matrix=Matrix.stack([both.matrix, moved]),
        row_lower=np.append(both.row_lower, copied.row_lower),
        row_upper=np.append(both.row_upper, copied.row_upper),
        products=(*program.products, *products),
        sos1=tuple(pairs),
    )
    return both.fixing(np.array([margin, twins[margin]]), np.array([0.0, width]))
