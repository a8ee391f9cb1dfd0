"""Add the value-function cuts of given replies to a problem, in their MIP form."""

from __future__ import annotations

import functools
import math

import numpy as np

from pyomo_bilevel.errors import ModelError, listing
from pyomo_bilevel.problem.builder import Builder, Label, Source
from pyomo_bilevel.problem.follower import FollowerView
from pyomo_bilevel.problem.polynomial import Polynomial
from pyomo_bilevel.problem.problem import Level, Problem
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.reductions.scaling import scale_problem
from pyomo_bilevel.problem.rounding import ceil
from pyomo_bilevel.problem.sparse import Floats, marked
from pyomo_bilevel.reformulation.disjunction import Cut, Form, Forms, Literal, encode, simplify
from pyomo_bilevel.reformulation.ranges import Prover
from pyomo_bilevel.reformulation.value_function import Escapes, no_worse_than
from pyomo_bilevel.settings import tolerances


def add_response_cuts(
    builder: Builder, chosen: list[int], points: list[Floats], prover: Prover
) -> None:
    """Release the chosen followers. A point is NaN outside the followers that it answers for."""
    problem = scale_problem(builder.source)
    box = prover.box(problem.program)
    forms = Forms(box.integer)

    @functools.cache
    def least(form: Form) -> float:
        found = form.least_in(box.lower, box.upper)
        if math.isinf(found):
            found = -prover.greatest(box, form.columns, -form.values)
        if math.isinf(found):
            endless = problem.underlying(marked(form.columns, box.width)) & np.isinf(
                box.upper - box.lower
            )
            names = listing(problem.names_of(np.flatnonzero(endless)))
            raise ModelError(f"a value-function cut needs finite bounds on {names}; give them some")
        return float(ceil(found)) if form.integral else found

    for k in chosen:
        level = problem.followers[k]
        _check_products(problem, level)
        view = FollowerView(problem, level)
        escapes = Escapes(view, box, forms.get, anchored=False)
        cuts: list[Cut] = []
        for number, point in enumerate(points):
            if len(level.columns) and not np.isnan(point[level.columns]).any():
                values = _checked(problem, level, view, point[level.columns], number)
                columns, slopes, threshold = no_worse_than(view, values, level.cost)
                otherwise = Literal(forms.get(columns, slopes), threshold)
                cut = Cut(escapes.literals(escapes.thresholds(values)), otherwise)
                cuts += filter(None, [simplify(cut, least, box)])
        _add(builder, Source("objective", k), box, encode(box, cuts, least), len(cuts))
        builder.released.add(k)


def _check_products(problem: Problem, level: Level) -> None:
    program, moved = problem.program, problem.moved_by(level)
    in_rows = marked(program.matrix.take_rows(level.rows).columns, program.width)
    for column, factors, _ in program.products:
        is_price = len(factors) == 2 and moved[list(factors)].sum() == 1
        if moved[column] and (in_rows[column] or (level.cost[column] and not is_price)):
            raise ModelError(
                f"follower '{level.name}' holds the product '{problem.column_names[column]}', but "
                "these cuts take only a leader's price times its variable, in its objective; "
                "use SolverFactory('bilevel_bc')"
            )


def _checked(
    problem: Problem, level: Level, view: FollowerView, given: Floats, number: int
) -> Floats:
    """The cut of a reply that the follower cannot play would not be valid."""
    alone = np.flatnonzero(view.shift.lengths == 0)
    own = view.program.take_rows(alone)
    values = own.rounded(given)
    wrong = np.union1d(
        np.flatnonzero(np.abs(values - given) > tolerances.INTEGRALITY), own.broken_bounds(values)
    )
    faults = [f"the domain of '{name}'" for name in problem.names_of(level.columns[wrong])]
    faults += [
        f"'{name}'" for name in problem.row_names_of(level.rows[alone[own.broken_rows(values)]])
    ]
    if faults:
        raise ModelError(
            f"response {number} breaks {faults[0]}; give replies that the follower can play"
        )
    return values


def _add(builder: Builder, source: Source, before: Program, after: Program, count: int) -> None:
    """Copy what `encode` added. The cuts are its last rows."""
    place = list(range(before.width))
    for k in range(after.width - before.width):
        place.append(builder.column(Label("escape", source, (k,)), 0.0, 1.0, True))
    first_cut = after.height - count
    for i in range(before.height, after.height):
        group, first = ("escape_row", before.height) if i < first_cut else ("cut", first_cut)
        columns, values = after.matrix.row(i)
        body: Polynomial = {
            (place[j],): a for j, a in zip(columns.tolist(), values.tolist(), strict=True)
        }
        builder.row(Label(group, source, (i - first,)), body, float(after.row_lower[i]))
