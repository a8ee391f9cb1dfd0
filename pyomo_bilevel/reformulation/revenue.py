"""Make price-times-quantity terms linear, where the optimality conditions allow it.

At any point that meets a follower's conditions, y_j * (stationarity row j) = 0 and
m_s * slack_s = 0. Any multiples of these may be added to a leader's expression. We look for the
multiples that cancel every product of the follower's variables or multipliers with something
else; each such product occurs in few of the identities, so they are found one by one. Squares
of the follower's variables may remain.
"""

from __future__ import annotations

import math
from collections import defaultdict

from pyomo_bilevel.problem.builder import LEADER, Source
from pyomo_bilevel.problem.polynomial import Monomial, Polynomial, add_to, scaled, substituted
from pyomo_bilevel.reformulation.conditions import Conditions
from pyomo_bilevel.settings import tolerances


def linearize_revenue(conditions: Conditions, expressions: list[Source]) -> None:
    """Rewrite each of the leader's expressions that has a non-convex product and can lose it."""
    builder, follower = conditions.builder, conditions.follower
    theirs = {*follower.own, *conditions.duals, *(side.multiplier for side in conditions.sides)}

    def is_unwanted(key: Monomial) -> bool:
        return len(key) > 1 and not theirs.isdisjoint(key) and follower.degree(key) < len(key)

    def has_no_envelope(key: Monomial) -> bool:
        whole = [j for j in key if builder.integer[j] and j not in theirs]
        is_endless = any(math.isinf(builder.upper[j] - builder.lower[j]) for j in whole)
        return is_endless or sum(not builder.integer[j] for j in key) > 1

    identities: list[Polynomial] = []
    for source in expressions:
        if source.kind == "row" and builder.row_owner[source.number] != LEADER:
            continue
        body = builder.polynomial(source)
        if not any(is_unwanted(key) and has_no_envelope(key) for key in body):
            continue
        identities = identities or [
            *(scaled(row, by=(j,)) for j, row in conditions.stationarity.items()),
            *(scaled(side.slack, by=(side.multiplier,)) for side in conditions.sides),
        ]
        body = substituted(body, conditions.duals)
        shares: dict[Monomial, dict[int, float]] = defaultdict(dict)
        for k, identity in enumerate(identities):
            for key in filter(is_unwanted, identity):
                shares[key][k] = identity[key]
        size = {key: abs(value) for key, value in body.items()}
        for identity, weight in zip(identities, _weights(body, identities, shares), strict=True):
            if weight:
                add_to(body, identity, weight)
                add_to(size, {key: abs(weight * value) for key, value in identity.items()})
        body = {key: a for key, a in body.items() if abs(a) > 100 * tolerances.ROUNDOFF * size[key]}
        if not any(map(is_unwanted, body)):
            builder.rewrite(source, body)


def _weights(
    body: Polynomial, identities: list[Polynomial], shares: dict[Monomial, dict[int, float]]
) -> list[float]:
    """Solve body[key] + sum_k weight_k shares[key][k] = 0; a weight that stays free is 0."""
    weights: dict[int, float] = {}
    waiting, free = list(shares), iter(range(len(identities)))
    while len(weights) < len(identities):
        if waiting:
            key = waiting.pop()
            unknown = [k for k, value in shares[key].items() if value and k not in weights]
            if len(unknown) != 1:
                continue
            known = sum(weights.get(k, 0.0) * value for k, value in shares[key].items())
            settled, weight = unknown[0], -(body.get(key, 0.0) + known) / shares[key][unknown[0]]
        else:
            settled, weight = next(k for k in free if k not in weights), 0.0
        weights[settled] = weight
        waiting += [key for key in identities[settled] if key in shares]
    return [weights[k] for k in range(len(identities))]
