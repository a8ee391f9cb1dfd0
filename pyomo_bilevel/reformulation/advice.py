"""What to change in a follower that is refused, so that it is solved."""

from __future__ import annotations

from pyomo_bilevel.errors import listing
from pyomo_bilevel.problem.builder import Source
from pyomo_bilevel.reformulation.convexity import FollowerTerms

MAKE_INTEGER = "make variables bounded integers until no product has two continuous factors"
_MOST_ROWS = 20
_AS_IT_IS = "SolverFactory('bilevel_bc') and method='auto'"


def has_continuous_product(follower: FollowerTerms) -> bool:
    """Whether a term has two continuous factors that are its own. No method takes that by cuts."""
    real = {j for j in follower.columns if not follower.builder.integer[j]}
    bodies = (follower.objective, *follower.rows.values())
    return any(sum(j in real for j in key) > 1 for body in bodies for key in body)


def way_out(follower: FollowerTerms, assume_integral: bool = False) -> str:
    """A sentence, for a follower that optimality conditions cannot replace."""
    steps = way_to_conditions(follower, assume_integral)
    if has_continuous_product(follower) or _has_continuous_coefficient(follower):
        return f"To solve it, {steps}. Or {MAKE_INTEGER}, and use {_AS_IT_IS}"
    if follower.level.duals:
        return f"To keep dual(), {steps}"
    return f"Solve the model as it is with {_AS_IT_IS}; or {steps}"


def way_to_conditions(follower: FollowerTerms, assume_integral: bool = False) -> str:
    """The changes that make it a linear or convex quadratic program."""
    builder, steps = follower.builder, []
    if rows := list(follower.nonlinear_rows()):
        steps.append(_way_to_linear_rows(follower, rows))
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


def _way_to_linear_rows(follower: FollowerTerms, rows: list[int]) -> str:
    def names(sources: list[Source]) -> str:
        return listing(map(follower.builder.name, sources))

    linear = "by bounds or constraints that are linear in the follower's variables"
    # Each look passes over all rows, and a message names only a few.
    defined = {i: j for i in rows[:_MOST_ROWS] if (j := _defined_by(follower, i)) is not None}
    steps = []
    if defined:
        variables = names([Source("column", j) for j in dict.fromkeys(defined.values())])
        steps.append(
            f"drop {names([Source('row', row) for row in defined])} and put the expression for "
            f"{variables} in the Objective itself"
        )
    if others := [Source("row", row) for row in rows if row not in defined]:
        steps.append(f"replace {names(others)} {linear}")
    return ", and ".join(steps)


def _defined_by(follower: FollowerTerms, row: int) -> int | None:
    """A variable that the row defines, and that goes into nothing but the objective."""
    body = follower.rows[row]
    in_products = {j for key in body if len(key) > 1 for j in key}
    alone = (key[0] for key in body if len(key) == 1 and key[0] in follower.own)
    found = (j for j in alone if j not in in_products and _feeds_objective(follower, j, row))
    return next(found, None)


def _feeds_objective(follower: FollowerTerms, column: int, defining: int) -> bool:
    """Directly, or through one more equation that sums the objective's terms."""

    def rows_with(j: int) -> set[int]:
        return {i for i, body in follower.rows.items() if any(j in key for key in body)} - {
            defining
        }

    rows = rows_with(column)
    if len(rows) != 1:
        return not rows and (column,) in follower.objective
    (total,) = rows
    low, high = follower.builder.sides(total)
    costed = (key[0] for key in follower.rows[total] if len(key) == 1 and key in follower.objective)
    return low == high and any(j != column and rows_with(j) == rows for j in costed)
