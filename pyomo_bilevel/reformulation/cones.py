"""Optimality conditions of a follower with convex quadratic and second-order cone rows.

A cone row says |w| <= t, for forms that are affine in y. Its multipliers (s, v) have |v| <= s, and
take s t + v . w off the objective. They complement the row when s t + v . w = 0 and s w + t v = 0.

Multipliers need not exist where no feasible y meets these rows strictly. Fritz John's conditions
always hold: the objective gets a weight too, and the weight and the curved rows' multipliers sum
to 1. A point with a positive weight is optimal. If none has a weight near 0, that is a constraint
qualification, and bounds the multipliers of the usual conditions.
"""

from __future__ import annotations

import contextlib
import copy
import itertools
import math
from typing import NamedTuple

import numpy as np

from pyomo_bilevel.backends.base import Effort
from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.errors import GIVES_UP, ModelError, listing
from pyomo_bilevel.problem.builder import Builder, Label, Source
from pyomo_bilevel.problem.polynomial import Polynomial, add_to, scaled, times, value_range
from pyomo_bilevel.problem.quadratic import as_squares
from pyomo_bilevel.problem.reductions.scaling import scale_problem
from pyomo_bilevel.reformulation.complementarity import impose
from pyomo_bilevel.reformulation.conditions import Conditions
from pyomo_bilevel.reformulation.convexity import FollowerTerms
from pyomo_bilevel.settings.tolerances import NOISE, NONLINEAR_FEASIBILITY, ROUNDOFF
from pyomo_bilevel.tasks import work

_LEAST_WEIGHTS = (1e-2, 1e-4)
_WORK_PER_PROOF = 5.0
_SMALL_RADIUS = 1e-2


class Cone(NamedTuple):
    axis: Polynomial
    sides: list[Polynomial]


def cones_of(follower: FollowerTerms) -> dict[int, Cone] | str:
    """By row; the other curved rows are convex as they stand. Or why it is no such follower."""
    builder, cones = follower.builder, {}
    if cause := follower.why_functions() or follower.why_objective_not_convex():
        return cause
    for row in follower.nonlinear_rows():
        low, high = builder.sides(row)
        ends = [(way, side) for way, side in ((-1.0, low), (1.0, high)) if math.isfinite(side)]
        for way, side in ends:
            excess = scaled(follower.rows[row], way)
            add_to(excess, {(): -way * side})
            if len(ends) == 1 and follower.is_convex(excess):
                continue
            if len(ends) > 1 or (cone := _cone(follower, excess)) is None:
                name = builder.name(Source("row", row))
                return f"'{name}' is not provably convex quadratic or a second-order cone"
            cones[row] = cone
    return cones


def _cone(follower: FollowerTerms, excess: Polynomial) -> Cone | None:
    """|w|^2 <= t^2 is two cones, so the follower's other constraints must leave only one."""
    squares, builder = as_squares(excess), follower.builder
    if squares is None or squares.subtracted is None:
        return None
    low, high = value_range(squares.subtracted, builder.lower, builder.upper)
    way = 1.0 if low >= 0 else -1.0 if high <= 0 else 0.0
    forms = [squares.subtracted, *squares.added]
    keys = sorted({key for form in forms for key in form})
    basis = np.array([[form.get(key, 0.0) for form in forms] for key in keys])
    for slack in _linear_slacks(follower, {j for key in keys for j in key}) if not way else ():
        # A slack a t + b . w has the sign of a t on both cones if |b| < |a|.
        target = np.array([slack.get(key, 0.0) for key in keys])
        a, *b = weights = np.linalg.lstsq(basis, target)[0]
        gap = np.abs(basis @ weights - target).max() + abs(slack.get((), 0.0)) * (() not in keys)
        if gap <= NOISE * np.abs(target).max() and np.linalg.norm(b) < (1 - 1e-6) * abs(a):
            way = float(np.sign(a))
    return Cone(scaled(squares.subtracted, way), squares.added) if way else None


def _linear_slacks(follower: FollowerTerms, columns: set[int]) -> list[Polynomial]:
    """Affine forms in these columns that its rows and bounds keep from being negative."""
    builder = follower.builder
    rows = {i: builder.polynomial(Source("row", i)) for i in follower.level.rows.tolist()}
    ranged = [(body, *builder.sides(i)) for i, body in rows.items()]
    ranged += [({(j,): 1.0}, builder.lower[j], builder.upper[j]) for j in columns]
    return [
        scaled(body | {(): body.get((), 0.0) - side}, way)
        for body, low, high in ranged
        if all(len(key) < 2 and columns.issuperset(key) for key in body)
        for way, side in ((1.0, low), (-1.0, high))
        if math.isfinite(side)
    ]


def sharpen_tips(follower: FollowerTerms, cones: dict[int, Cone]) -> None:
    """Add |w_k| <= t where t can vanish. There a tolerance on |w|^2 <= t^2 is worth its root."""
    builder = follower.builder
    for row in follower.nonlinear_rows():
        if (cone := cones.get(row) or _ball(follower, row)) is None:
            continue
        if value_range(cone.axis, builder.lower, builder.upper)[0] < _SMALL_RADIUS:
            for k, (form, way) in enumerate(itertools.product(cone.sides, (1.0, -1.0))):
                room = dict(cone.axis)
                add_to(room, form, way)
                builder.row(Label("tip", Source("row", row), (k,)), room, lower=0.0)


def _ball(follower: FollowerTerms, row: int) -> Cone | None:
    """A one-sided row as a cone of constant radius, if it is one."""
    low, high = follower.builder.sides(row)
    way, side = (1.0, high) if math.isfinite(high) else (-1.0, low)
    excess = scaled(follower.rows[row], way)
    add_to(excess, {(): -way * side})
    if math.isinf(side) or (squares := as_squares(excess)) is None or any(squares.subtracted or {}):
        return None
    # A small radius is lost in rounding beside a large constant.
    if squares.subtracted is None and abs(excess[()]) * ROUNDOFF > NONLINEAR_FEASIBILITY:
        return None
    return Cone({(): abs((squares.subtracted or {}).get((), 0.0))}, squares.added)


def conic_conditions(
    follower: FollowerTerms, cones: dict[int, Cone], most: float | None = None
) -> tuple[Conditions, int | None]:
    """Fritz John's with the weight's column, or the usual ones if `most` bounds their multipliers.

    The caller imposes complementarity for all but the cones.
    """
    builder, terms, weight = follower.builder, copy.copy(follower), None
    source, limit = Source("objective", follower.number), most or 1.0
    if most is None:
        weight = builder.column(Label("weight", source), 0.0, 1.0)
    terms.objective = scaled(follower.objective, by=() if weight is None else (weight,))
    terms.rows = {i: body for i, body in follower.rows.items() if i not in cones}
    shares = []
    for row, (axis, sides) in cones.items():

        def label(group: str, *detail: int, row: int = row) -> Label:
            return Label(group, Source("row", row), detail)

        s = builder.column(label("cone_multiplier", 0), 0.0, limit)
        inner, length = scaled(axis, by=(s,)), scaled({(s, s): -1.0})
        for k, form in enumerate(sides, start=1):
            v = builder.column(label("cone_multiplier", k), -limit, limit)
            add_to(inner, form, by=(v,))
            length[v, v] = 1.0
            opposite = times(form, {(s,): 1.0})
            add_to(opposite, axis, by=(v,))
            builder.row(label("cone_complementarity", k), opposite, 0.0, 0.0)
        builder.row(label("cone_complementarity", 0), inner, 0.0, 0.0)
        builder.row(label("dual_cone", 0), length, upper=0.0)
        add_to(terms.objective, inner, -1.0)
        shares.append(s)
    conditions, curved = Conditions(terms), set(follower.nonlinear_rows())
    for side in conditions.sides:
        if side.source.kind == "row" and side.source.number in curved:
            conditions.bound_multiplier(side, limit, "a constraint qualification")
            shares.append(side.multiplier)
    if weight is not None:
        builder.row(Label("weights", source), {(j,): 1.0 for j in (weight, *shares)}, 1.0, 1.0)
    return conditions, weight


def qualified_conditions(follower: FollowerTerms, subsolver: Subsolver) -> Conditions:
    """The usual ones. Raises a `ModelError` unless a short search proves them exact."""
    cones, builder = cones_of(follower), Builder(follower.builder.source)
    assert not isinstance(cones, str)
    conditions, weight = conic_conditions(FollowerTerms(builder, follower.number), cones)
    impose(conditions, "sos1")
    program = scale_problem(builder.problem()).program

    def prove() -> float | None:
        for least in _LEAST_WEIGHTS:
            part = program.with_cost(0 * program.cost).with_bounds(np.array([weight]), 0.0, least)
            with contextlib.suppress(*GIVES_UP), work.budget(_WORK_PER_PROOF):
                if subsolver.solve(part, effort=Effort.FULL).point is None:
                    return 1 / least
        return None

    if (most := work.run_alone(prove, math.inf)) is None:
        rows = listing(builder.name(Source("row", i)) for i in follower.nonlinear_rows())
        raise ModelError(
            f"no constraint qualification can be proved for follower '{follower.level.name}': some "
            f"leader choice may leave no reply that meets {rows} strictly. Keep the leader clear "
            "of such choices, or solve the model as it is with SolverFactory('bilevel_bc')"
        )
    return conic_conditions(follower, cones, most)[0]
