"""Find products that a follower's rows spell out as envelopes, and make them products again.

Suppose a follower variable z occurs only in rows over z, one leader variable x and one two-valued b
of the follower, and that those rows leave z exactly one value for each x and b, affine in x. Then
z = p + q x + r b + s x b, the rows restrict nothing else, and x merely sets the price of b. A
value-function cut then holds for every x, instead of only for those with the same z.

A free variable that one equation defines restricts nothing either, and is taken out first.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_bilevel.problem.bounds import propagate
from pyomo_bilevel.problem.builder import LEADER, Builder, Label, Source
from pyomo_bilevel.problem.polynomial import Polynomial, add_to
from pyomo_bilevel.problem.problem import Level, Problem
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.rounding import ceil, floor
from pyomo_bilevel.problem.sparse import Ints, Matrix
from pyomo_bilevel.settings import tolerances
from pyomo_bilevel.tasks import work

_MOST_ROWS = 6


def recover_products(problem: Problem) -> Problem:
    """The same problem, in which such a z belongs to no follower."""
    problem = _without_definitions(problem)
    found = [(k, _candidates(problem, level)) for k, level in enumerate(problem.followers)]
    if not any(candidates for _, candidates in found):
        return problem
    builder, box = Builder(problem), propagate(problem.program) or problem.program
    leader = np.flatnonzero(problem.leader_columns)
    within = problem.program.with_bounds(leader, box.lower[leader], box.upper[leader])
    for k, candidates in found:
        seen = propagate(within.take_rows(problem.followers[k].rows)) or within
        source = Source("objective", k)
        body: Polynomial = {(j,): value for j, value in builder.terms(source).items()}
        for column, (rows, price, switch) in candidates.items():
            if builder.dropped_rows.intersection(rows.tolist()):
                continue
            formula = _formula(builder, rows, column, price, switch, seen)
            if formula is not None:
                for j in (price, switch):
                    builder.lower[j], builder.upper[j] = seen.lower[j], seen.upper[j]
                builder.dropped_rows.update(rows.tolist())
                builder.column_owner[column] = LEADER
                add_to(body, formula, body.pop((column,), 0.0))
                label = Label("definition", Source("column", column))
                builder.row(label, formula | {(column,): -1.0}, 0.0, 0.0)
        builder.rewrite(source, body)
    return builder.problem() if builder.dropped_rows else problem


def _without_definitions(problem: Problem) -> Problem:
    program = problem.program
    free = ~program.integer & np.isinf(program.lower) & np.isinf(program.upper)
    free[[j for column, factors, _ in program.products for j in (column, *factors)]] = False
    theirs = ~problem.leader_columns
    if not ((free & theirs).any() and (program.integer & theirs).any()):
        return problem
    builder = Builder(problem)
    for k, level in enumerate(problem.followers):
        if level.duals or not program.integer[level.columns].any():
            continue
        source, by_column = (
            Source("objective", k),
            program.matrix.take_rows(level.rows).transposed(),
        )
        body: Polynomial = {(j,): value for j, value in builder.terms(source).items()}
        for column in level.columns[(free & (by_column.lengths == 1))[level.columns]].tolist():
            row = int(level.rows[by_column.row(column)[0][0]])
            (lower, upper), terms = builder.sides(row), builder.terms(Source("row", row))
            if lower == upper and builder.row_owner[row] == k:
                builder.column_owner[column] = builder.row_owner[row] = LEADER
                share = body.pop((column,), 0.0) / terms.pop(column)
                add_to(body, {(j,): -value for j, value in terms.items()}, share)
                add_to(body, {(): lower}, share)
        builder.rewrite(source, body)
    return builder.problem()


def _candidates(problem: Problem, level: Level) -> dict[int, tuple[Ints, int, int]]:
    """For each z that has the right neighbours: its rows, x and b."""
    program = problem.program
    matrix: Matrix = program.matrix.take_rows(level.rows)
    if level.duals or not ((matrix.lengths == 3).any() and program.integer[level.columns].any()):
        return {}
    work.spend(1e-7 * program.width + 1e-5 * len(level.columns))
    leader = problem.leader_columns
    by_column = matrix.transposed()
    fitting = (by_column.lengths > 1) & (by_column.lengths <= _MOST_ROWS) & ~leader
    fitting &= by_column.row_sums(matrix.lengths[by_column.columns] > 3) == 0
    entangled = {j for column, factors, _ in program.products for j in (column, *factors)}
    products, result = {product.column for product in program.products}, {}
    for column in np.flatnonzero(fitting).tolist():
        rows = by_column.row(column)[0]
        others = {j for row in rows for j in matrix.row(row)[0].tolist()} - {column}
        if len(others) == 2 and column not in entangled:
            switch, price = sorted(others, key=lambda j: leader[j])
            if (
                leader[price]
                and price not in products
                and not leader[switch]
                and program.integer[switch]
            ):
                result[column] = (level.rows[rows], price, switch)
    return result


def _formula(
    builder: Builder, rows: Ints, column: int, price: int, switch: int, box: Program
) -> Polynomial | None:
    low, high = float(box.lower[price]), float(box.upper[price])
    if not 0 <= high - low < math.inf or box.upper[switch] - box.lower[switch] > 1:
        return None
    # A concave limit that meets its chord in the middle is that chord.
    two_valued = builder.integer[price] and high - low == 1
    samples = (low, high) if two_valued else (low, high, (low + high) / 2)
    whole = builder.integer[column]
    lines, size = [], 0.0
    for b in (box.lower[switch], box.upper[switch]):
        values = []
        for x in samples:
            least, most = builder.lower[column], builder.upper[column]
            limits = []
            for row in rows.tolist():
                terms = builder.terms(Source("row", row))
                rest = terms.get(price, 0.0) * x + terms.get(switch, 0.0) * b
                ends = sorted((side - rest) / terms[column] for side in builder.sides(row))
                limits.append((ends[1], abs(rest / terms[column])))
                least, most = max(least, ends[0]), min(most, ends[1])
            size = max([size, *(part for end, part in limits if end == most)])
            if whole and two_valued:
                least, most = float(ceil(least, 0.0)), float(floor(most, 0.0))
            if not abs(most - least) <= tolerances.ROUNDOFF * min(max(1, abs(most)), 1e6):
                return None
            values.append(most)
            size = max(size, abs(most))
        if not two_valued and not math.isclose(2 * values[2], values[0] + values[1], abs_tol=1e-12):
            return None
        slope = (values[1] - values[0]) / (high - low) if low < high else 0.0
        lines.append((values[0] - slope * low, slope))
    (p, q), (r, s) = lines[0], np.subtract(lines[1], lines[0]).tolist()
    p, q = p - r * box.lower[switch], q - s * box.lower[switch]
    # What the subtractions leave of a zero would decide the follower's ties.
    noise, reach = tolerances.CANCELLATION * size, max(abs(low), abs(high))
    p, q, r, s = (a * (abs(a) * x > noise) for a, x in ((p, 1), (q, reach), (r, 1), (s, reach)))
    if whole and not (builder.integer[price] and all(a == round(a) for a in (p, q, r, s))):
        return None
    return {(): p, (price,): q, (switch,): r, tuple(sorted((price, switch))): s}
