"""What to change in a follower that is refused, so that it is solved."""

from __future__ import annotations

from pyomo_bilevel.errors import listing
from pyomo_bilevel.problem.builder import Source
from pyomo_bilevel.reformulation.convexity import FollowerTerms

MAKE_INTEGER = "make variables bounded integers until no product has two continuous factors"
_AS_IT_IS = "SolverFactory('bilevel_bc') and method='auto'"


def has_continuous_product(follower: FollowerTerms) -> bool:
    """Whether a term has two continuous factors that are its own. The engines take none."""
    real = {j for j in follower.columns if not follower.builder.integer[j]}
    bodies = (follower.objective, *follower.rows.values())
    return any(sum(j in real for j in key) > 1 for body in bodies for key in body)


def way_out(follower: FollowerTerms, assume_integral: bool = False) -> str:
    """A sentence, for a follower that optimality conditions cannot replace."""
    steps = way_to_conditions(follower, assume_integral)
    if _has_continuous_coefficient(follower) and not has_continuous_product(follower):
        return f"To solve it, {steps}. Or {MAKE_INTEGER}, and use {_AS_IT_IS}"
    if follower.level.duals:
        return f"To keep dual(), {steps}"
    return f"Solve the model as it is with {_AS_IT_IS}; or {steps}"


def way_to_conditions(follower: FollowerTerms, assume_integral: bool = False) -> str:
    """The changes that make it a linear or convex quadratic program."""
    builder, steps = follower.builder, []
    if follower.why_functions():
        steps.append("write it with sums of products alone")
    elif rows := [builder.name(Source("row", row)) for row in follower.nonlinear_rows()]:
        steps.append(f"replace {listing(rows)} by constraints that are linear in its variables")
    if follower.why_objective_not_convex():
        steps.append("give it an objective that is linear or convex quadratic in its variables")
    if not assume_integral and follower.why_not_integral():
        whole = (builder.name(Source("column", j)) for j in follower.columns if builder.integer[j])
        steps.append(f"make {listing(whole)} continuous")
    return ", and ".join(steps)


def _has_continuous_coefficient(follower: FollowerTerms) -> bool:
    """Whether the leader multiplies a continuous variable in a row by a continuous one."""
    integer = follower.builder.integer
    keys = (key for body in follower.rows.values() for key in body if follower.degree(key))
    return any(sum(not integer[j] for j in key) > 1 for key in keys)
