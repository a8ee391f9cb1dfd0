"""Replace convex followers by their optimality conditions: the steps, in order."""

from __future__ import annotations

import math

from pyomo_bilevel.errors import ModelError
from pyomo_bilevel.problem.builder import Builder, Label
from pyomo_bilevel.reformulation.advice import way_out
from pyomo_bilevel.reformulation.conditions import Conditions
from pyomo_bilevel.reformulation.convexity import FollowerTerms
from pyomo_bilevel.reformulation.multipliers import prove_bounds
from pyomo_bilevel.reformulation.ranges import Prover
from pyomo_bilevel.reformulation.revenue import linearize_revenue


def check_replaceable(follower: FollowerTerms, assume_integral: bool = False) -> None:
    name = follower.level.name
    if cause := follower.why_not_convex():
        raise ModelError(
            f"follower '{name}' cannot be replaced by optimality conditions: {cause}. "
            + way_out(follower, assume_integral)
        )
    if not assume_integral and (cause := follower.why_not_integral()):
        raise ModelError(
            f"follower '{name}' has no exact optimality conditions: {cause}. "
            f"{way_out(follower)}. If you know that its relaxation is integral, you may instead "
            "transform it with assume_integral=True"
        )


def derive_conditions(
    builder: Builder, followers: list[FollowerTerms], prover: Prover
) -> list[Conditions]:
    """Everything but complementarity or the duality equation, which the caller adds."""
    relaxation, expressions = builder.problem().program, list(builder.expressions())
    leaders = [source for source in expressions if source.kind == "row" or source.number < 0]
    everyone = [Conditions(follower) for follower in followers]
    prove_bounds(everyone, relaxation, prover)
    for conditions in everyone:
        linearize_revenue(conditions, leaders)
    return everyone


def close_duality_gap(conditions: Conditions) -> int:
    """Returns the row. The gap is never negative, so a quadratic follower needs only "<= 0"."""
    lower = 0.0 if conditions.follower.is_linear else -math.inf
    label = Label("duality", conditions.source)
    return conditions.builder.row(label, conditions.duality_gap(), lower, 0.0)


def has_linearizable_gap(conditions: Conditions) -> bool:
    """Whether envelopes can make the duality equation linear, given bounds on the variables."""
    builder = conditions.builder
    endless = {
        side.multiplier for side in conditions.sides if math.isinf(side.multiplier_bound.value)
    }
    return all(
        sum(not builder.integer[j] for j in key) < 2 and endless.isdisjoint(key)
        for key in conditions.duality_gap()
        if len(key) > 1
    )
