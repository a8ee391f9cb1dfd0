"""The summation form of a sum of products (Steinborn-Busse 2022, section 3.7.2).

Where whole y_i share a factor x, sum_i a_i x y_i = g x s with the whole s = sum_i (a_i / g) y_i.
Binarizing s then needs one envelope for each of its bits, instead of one for each y_i.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from pyomo_bilevel.problem.builder import Builder, Label, Source, Terms
from pyomo_bilevel.problem.polynomial import Monomial, Polynomial
from pyomo_bilevel.problem.reductions.scaling import lattice_factor
from pyomo_bilevel.problem.rounding import ceil, floor
from pyomo_bilevel.reformulation.binarization import bit_count
from pyomo_bilevel.reformulation.mccormick import Linearizer

FORMS = ("auto", "direct", "summation")

Summands = tuple[tuple[int, float], ...]
"""Columns with their whole weights."""


def gather_sums(linearizer: Linearizer, expressions: list[Source], form: str) -> None:
    """Rewrite the expressions in summation form.

    Under "auto" only where that halves the envelopes and no product is needed on its own anyway.
    """
    builder = linearizer.builder
    if form == "direct":
        return
    found = [(source, list(_groups(builder, builder.terms(source)))) for source in expressions]
    uses: dict[int, set[Summands]] = defaultdict(set)
    for _, groups in found:
        for shared, summands, _ in groups:
            for column, _ in summands:
                uses[builder.product((*shared, column))].add(summands)

    limits = _limits(builder, {summands for sums in uses.values() for summands in sums})
    totals: dict[Summands, int] = {}
    for source, groups in found:
        body: Polynomial = {(column,): value for column, value in builder.terms(source).items()}
        for shared, summands, unit in groups:
            home = linearizer.home([column for column, _ in summands], builder.owner(source))
            ranges = np.array([linearizer.range((column,), home) for column, _ in summands])
            ends = np.sort(ranges * np.array([[weight] for _, weight in summands])).sum(axis=0)
            ends = np.clip(ends, *limits.get((home, summands), (-np.inf, np.inf)))
            bits = bit_count(linearizer.scheme, *ends)
            products = [builder.product((*shared, column)) for column, _ in summands]
            pays = 2 * bits <= sum(bit_count(linearizer.scheme, *span) for span in ranges)
            pays &= all(len(uses[product]) == 1 for product in products)
            if len(summands) < 2 or np.isinf(bits) or (form == "auto" and not pays):
                continue
            if summands not in totals:
                label = Label("total", Source("column", summands[0][0]), (len(totals),))
                totals[summands] = builder.column(label, float(ends[0]), float(ends[1]), True, home)
                row: Polynomial = {(column,): -weight for column, weight in summands}
                row[totals[summands],] = 1.0
                builder.row(label._replace(group="total_row"), row, 0.0, 0.0, home)
            for product in products:
                del body[product,]
            body[builder.product((*shared, totals[summands])),] = unit
        builder.rewrite(source, body)


def _limits(
    builder: Builder, sums: set[Summands]
) -> dict[tuple[int, Summands], tuple[float, float]]:
    """What a row of each owner says about exactly one of these sums (section 3.7.2.1)."""
    wanted = {tuple(column for column, _ in summands): summands for summands in sums}
    matrix, limits = builder.source.program.matrix, {}
    for row in np.flatnonzero(np.isin(matrix.lengths, [*map(len, wanted)])).tolist():
        columns, values = matrix.row(row)
        if summands := wanted.get(tuple(columns.tolist())):
            ratios = values / [weight for _, weight in summands]
            if (ratios == ratios[0]).all():
                low, high = sorted(side / ratios[0] for side in builder.sides(row))
                limits[builder.row_owner[row], summands] = float(ceil(low)), float(floor(high))
    return limits


def _groups(builder: Builder, terms: Terms) -> Iterator[tuple[Monomial, Summands, float]]:
    """Each product once, under the shared factor that it has in common with the most others."""
    ways = {
        column: [
            (factors[:at] + factors[at + 1 :], j)
            for at, j in enumerate(factors)
            if builder.integer[j]
        ]
        for column in terms
        if column in builder.products
        for factors in [builder.factors(column)]
    }
    popularity = Counter(shared for options in ways.values() for shared, _ in set(options))
    members: dict[tuple[Monomial, int], Terms] = defaultdict(dict)
    for column, options in ways.items():
        if options:
            shared, summand = max(options, key=lambda option: popularity[option[0]])
            members[shared, builder.owner(Source("column", summand))][summand] = terms[column]
    for (shared, _), weights in members.items():
        parts: dict[float, Terms] = defaultdict(dict)
        factor = lattice_factor(np.abs([*weights.values()]))
        for column, value in sorted(weights.items()):
            parts[abs(value) if factor is None else 1 / factor][column] = value
        for unit, part in parts.items():
            # One sign for the same sum, whether it is minimised or maximised.
            unit *= np.sign(next(iter(part.values())))
            yield shared, tuple((j, float(round(a / unit))) for j, a in part.items()), float(unit)
