"""Write p y_1 + p y_2 + ... as p s, with a new column s for the sum.

A spatial search then narrows two ranges, where it would have had to narrow them all. Variables
whose squares are in the same row are left alone, since they may be part of something convex.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from pyomo_bilevel.problem.program import Product, Program, Row
from pyomo_bilevel.problem.sparse import Floats, Ints, Matrix


def factored(program: Program) -> Program:
    """The same optimum. The given columns keep their places."""
    pairs = {column: f for column, f, _ in program.open_products if len(f) == 2}
    pairs = {column: f for column, f in pairs.items() if not program.integer[list(f)].any()}
    sums: list[dict[int, float]] = []
    products = list(program.products)

    def rewritten(columns: Ints, values: Floats) -> tuple[list[int], list[float]]:
        terms = dict(zip(columns.tolist(), values.tolist(), strict=True))
        squared = {pairs[j][0] for j in terms if j in pairs and len(set(pairs[j])) == 1}
        partners = defaultdict[int, dict[int, int]](dict)
        for j in (j for j in terms if j in pairs):
            for common, other in (pairs[j], pairs[j][::-1]):
                if other not in squared:
                    partners[common][j] = other
        for common in sorted(partners, key=lambda j: -len(partners[j])):
            group = {j: other for j, other in partners[common].items() if j in terms}
            if len(group) > 1:
                size, at = max(abs(terms[j]) for j in group), program.width + 2 * len(sums)
                sums.append({other: terms.pop(j) / size for j, other in group.items()} | {at: -1.0})
                products.append(Product(at + 1, (common, at)))
                terms[at + 1] = size
        return list(terms), list(terms.values())

    matrix, costly = program.matrix, np.flatnonzero(program.cost)
    is_pair = np.isin(matrix.columns, list(pairs))
    busy = np.flatnonzero(matrix.row_sums(is_pair) > 1)
    rows = [rewritten(*matrix.row(i)) for i in busy]
    objective = rewritten(costly, program.cost[costly])
    if not sums:
        return program
    free = np.full(2 * len(sums), np.inf)
    wider = program.with_columns(-free, free, False).freeing(busy)
    added = [
        Row(np.array(columns), np.array(values), program.row_lower[i], program.row_upper[i])
        for i, (columns, values) in zip(busy, rows, strict=True)
    ]
    added += [Row(np.array(list(terms)), np.array([*terms.values()]), 0.0, 0.0) for terms in sums]
    cost = Matrix.of_rows([objective], wider.width).dense()[0]
    return replace(wider.with_rows(added), cost=cost, products=tuple(products))
