"""Decide whether a point is bilevel feasible, from the problem as the user wrote it."""

from __future__ import annotations

import contextlib
import functools
import math
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_bilevel.backends.base import Effort
from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.errors import SubsolverError, listing
from pyomo_bilevel.followers.early_stop import Found, reply_within
from pyomo_bilevel.followers.policy import ties_matter
from pyomo_bilevel.followers.replies import NoReply, best_reply
from pyomo_bilevel.followers.ties import NoWorst, Ties, objective_gradient
from pyomo_bilevel.problem.polynomial import gradient, value_at
from pyomo_bilevel.problem.problem import Level, Problem
from pyomo_bilevel.problem.program import Program, Row
from pyomo_bilevel.problem.reductions.scaling import scale_cost, scale_problem
from pyomo_bilevel.problem.sparse import Floats, Ints, marked, union
from pyomo_bilevel.problem.structure.interaction import rivals_columns
from pyomo_bilevel.problem.structure.three_levels import innermost
from pyomo_bilevel.reformulation.preparation import is_convex
from pyomo_bilevel.settings import tolerances
from pyomo_bilevel.tasks import work

_NOT_OPTIMAL = "could do better"


@dataclass(frozen=True)
class FollowerCheck:
    """A follower's objective at the point, and the best it could get (None if there is none)."""

    value: float
    optimal_value: float | None
    gap: float = 0.0
    """Under `follower_gap`: what is proved. `optimal_value` is then the best that was found."""


@dataclass(frozen=True, repr=False)
class Verification:
    """True when the point is bilevel feasible. Otherwise `reasons` says why it is not."""

    reasons: tuple[str, ...]
    objective: float | None
    followers: dict[str, FollowerCheck]
    best_objective: float | None = None
    """The leader's, over the optimal replies that meet the coupling rows, if there are any."""
    worst_objective: float | None = None
    """The leader's, over all optimal replies."""

    @property
    def feasible(self) -> bool:
        return not self.reasons

    @property
    def follower_gap(self) -> float:
        return max((check.gap for check in self.followers.values()), default=0.0)

    def __bool__(self) -> bool:
        return self.feasible

    def __repr__(self) -> str:
        if not self.feasible:
            return "\n  ".join(["not bilevel feasible:", *self.reasons])
        text, ends = (
            f"bilevel feasible, objective {self.objective:.10g}",
            (self.best_objective, self.worst_objective),
        )
        if self.follower_gap:
            return f"{text}, with replies proved within a gap of {self.follower_gap:.2g}"
        if None in ends or f"{ends[0]:.7g}" == f"{ends[1]:.7g}":
            return text
        return f"{text}; over the ties, at best {ends[0]:.10g} and at worst {ends[1]:.10g}"


@dataclass(frozen=True)
class Gaps:
    """The user's `follower_gap`, and what checks have proved for the points that needed it."""

    allowed: float
    reached: dict[bytes, float] = field(default_factory=dict)


def check_point(
    problem: Problem,
    given: Floats,
    subsolver: Subsolver,
    both_ends: bool = False,
    scaled: Problem | None = None,
    follower_gap: float = 0.0,
) -> Verification:
    """Ties are searched for the worst if a follower is adverse, and for `both_ends` if asked.

    Of three levels, the middle one is taken on trust.
    """
    has_plain_ties = not (problem.has_three_levels or problem.program.functions)
    both_ends = both_ends and has_plain_ties and not rivals_columns(problem)
    if problem.has_three_levels:
        problem, scaled = innermost(problem), None
    scaled = scaled or scale_problem(problem)
    program, names = scaled.program, problem.column_names
    point = program.rounded(given)
    derived = [product.column for product in program.products]
    derived += [function.column for function in program.functions]
    given = np.where(marked(np.array(derived, np.intp), program.width), point, given)
    reasons = [
        f"'{names[j]}' is {given[j]:.10g}, but must be a whole number"
        for j in np.flatnonzero(np.abs(point - given) > tolerances.INTEGRALITY).tolist()
    ]
    reasons += [
        f"'{names[j]}' is {given[j]:.10g}, outside [{program.lower[j]:g}, {program.upper[j]:g}]"
        for j in program.broken_bounds(point)
    ]
    source = problem.program
    activity = source.matrix @ point
    excess = np.maximum(source.row_lower - activity, activity - source.row_upper)
    reasons += [
        f"constraint '{problem.row_names[i]}' is violated by {excess[i]:.6g}"
        for i in union(program.broken_rows(point), _broken_curves(scaled, point))
    ]
    reasons += [
        f"at most one of {listing(problem.names_of(np.array(members)))} may be nonzero"
        for members in program.broken_sets(point)
    ]
    followers, answered = {}, point.copy()
    for level, scaled_level in zip(problem.followers, scaled.followers, strict=True):
        near, own, columns = scaled.near(scaled_level)
        found = None
        if follower_gap and len(terms := scaled_level.terms.columns):
            unit = level.units.scale * level.cost[terms[0]] / scaled_level.terms.values[0]
            value = level.reported_value(point) / unit
            found = _within_gap(near, own, point[columns], value, follower_gap, subsolver)
        if found is None:
            best, fault = _check_follower(near, own, point[columns], subsolver)
        else:
            best, fault = found.point, None if found.gap <= follower_gap else _NOT_OPTIMAL
        check = _values(problem, level, point, best)
        followers[level.name] = check = replace(check, gap=found.gap if found else 0.0)
        if best is not None:
            answered[level.columns] = best
        if fault == _NOT_OPTIMAL:
            fault = f"gets {check.value:.10g}, but could get {check.optimal_value:.10g}"
        if fault:
            reasons.append(f"follower '{level.name}' {fault}")
    verdict = Verification(tuple(reasons), problem.units.report(source.value(point)), followers)
    has_replies = all(check.optimal_value is not None for check in followers.values())
    if (
        has_replies
        and not verdict.follower_gap
        and (both_ends or any(level.adverse for level in problem.followers))
    ):
        return _with_ties(verdict, scaled, program.rounded(answered), subsolver, both_ends)
    return verdict


def _broken_curves(scaled: Problem, point: Floats) -> Ints:
    """Followers' rows with squares, judged by their slopes.

    Multiplied out, (y - 1000)^2 has large terms that cancel, and those must not widen a tolerance.
    """
    program, broken = scaled.program, []
    squares = [p.column for p in program.products if len(set(p.factors)) < len(p.factors)]
    if not squares:
        return np.empty(0, np.intp)
    is_square = marked(np.array(squares, np.intp), program.width) & ~program.integer
    is_square &= scaled.touching(~scaled.leader_columns)
    is_curved = program.matrix.row_sums(is_square[program.matrix.columns]) > 0
    factors = {column: parts for column, parts, _ in program.products}
    for i in np.flatnonzero(is_curved & ~scaled.leader_rows):
        columns, values = program.matrix.row(i)
        body = {factors.get(j, (j,)): a for j, a in zip(columns.tolist(), values, strict=True)}
        slopes = gradient(body, range(program.width))
        size = sum(abs(point[j] * value_at(slope, point)) for j, slope in slopes.items())
        terms = values * point[columns]
        allowed = tolerances.FEASIBILITY * max(1.0, size) + tolerances.NOISE * np.abs(terms).sum()
        if max(program.row_lower[i] - terms.sum(), terms.sum() - program.row_upper[i]) > allowed:
            broken.append(i)
    return np.array(broken, np.intp)


def why_not_feasible(
    problem: Problem, scaled: Problem, point: Floats, subsolver: Subsolver, gaps: Gaps | None = None
) -> str | None:
    """For a point that a solve is to return, with the value that the leader then gets."""
    gaps = gaps or Gaps(0.0)
    verdict = check_point(problem, point, subsolver, False, scaled, gaps.allowed)
    if verdict.follower_gap:
        gaps.reached[point.tobytes()] = verdict.follower_gap
    if verdict and verdict.worst_objective is not None and verdict.objective is not None:
        allowed = 10 * scaled.program.value_tolerance(point) * abs(scaled.units.scale)
        if abs(verdict.worst_objective - verdict.objective) > allowed:
            return f"an optimal reply gives the leader {verdict.worst_objective:.10g}"
    return next(iter(verdict.reasons), None)


def _with_ties(
    verdict: Verification, scaled: Problem, answered: Floats, subsolver: Subsolver, both_ends: bool
) -> Verification:
    program, report = scaled.program, scaled.units.report
    levels = [f for f, matter in zip(scaled.followers, ties_matter(scaled), strict=True) if matter]
    ties, reasons = Ties(scaled, levels, answered, subsolver, Effort.CHECK), []
    is_pessimistic = any(level.adverse for level in levels)
    worst: float | None
    try:
        worst = report(program.value(ties.worst(program.cost)))
    except NoWorst as endless:
        worst = None if endless.cause is NoReply.NONLINEAR else report(math.inf)
        reasons += ["no optimal reply can be shown to be the worst"] * is_pessimistic
    try:
        broken = [violation.row for violation in ties.violations()] if is_pessimistic else []
    except NoWorst as endless:
        broken = [] if endless.row is None else [endless.row]
    reasons += [f"an optimal reply breaks constraint '{scaled.row_names[i]}'" for i in broken]

    best = None
    if both_ends and not program.sos1:
        found: Floats | NoReply = NoReply.NONLINEAR
        # The ties of a curved follower are one point, which a solver may fail to hit.
        with contextlib.suppress(*[SubsolverError] * program.is_spatial):
            found = ties.best()
        if not isinstance(found, NoReply):
            best = report(program.value(found))
        elif found in (NoReply.UNBOUNDED, NoReply.SEEMS_UNBOUNDED):
            best = report(-math.inf)
    return replace(
        verdict, reasons=(*verdict.reasons, *reasons), best_objective=best, worst_objective=worst
    )


def _values(problem: Problem, level: Level, point: Floats, best: Floats | None) -> FollowerCheck:
    if best is None:
        return FollowerCheck(level.reported_value(point), None)
    near, own, columns = problem.near(level)
    answered = point[columns]
    answered[own.columns] = best
    optimal = own.reported_value(near.program.rounded(answered))
    return FollowerCheck(level.reported_value(point), optimal)


def _within_gap(
    scaled: Problem, level: Level, point: Floats, value: float, gap: float, subsolver: Subsolver
) -> Found | None:
    """None where the follower gets its exact check. Its `value` includes all constants."""
    if level.duals:
        return None
    own, played = scaled.follower_program(level, point), point[level.columns]
    is_plain = own.integer.any() and not own.nonlinear.any() and own.admits(played)
    if not is_plain or subsolver.ray(own) is not None:
        return None
    check = functools.partial(reply_within, own, value - own.value(played), played, gap, subsolver)
    # Only a task counts the work after which it may stop.
    return check() if work.current() else work.run_alone(check, math.inf)


def _check_follower(
    scaled: Problem, level: Level, point: Floats, subsolver: Subsolver
) -> tuple[Floats | None, str | None]:
    """An optimal reply if there is one, and what is wrong with the one in `point`."""
    own = scaled.follower_program(level, point)
    played = own.rounded(np.resize(point[level.columns], own.width))
    tolerance = scaled.program.with_cost(level.cost).value_tolerance(point)
    if own.products and is_convex(own) and is_stationary(own, played, tolerance, subsolver):
        best: Floats | NoReply = played
    else:
        best = _best_or_played(own, played, subsolver)
    if isinstance(best, NoReply):
        return None, best.value
    reply = best[: len(level.columns)]
    gain = own.value(played) - own.value(best) - own.value_tolerance(best) - tolerance
    if gain > 0 and not _gains_by_tolerance(own, played, gain, tolerance, subsolver):
        return reply, _NOT_OPTIMAL
    if scaled.is_ill_scaled(level) and not own.nonlinear.any():
        # Optimality conditions can take over from cuts that fail the finer test.
        is_fine = not (level.adverse or own.integer.any())
        share = tolerances.OPTIMALITY if is_fine else tolerances.EPSILON
        moved = _hidden_gain(own, played, share, subsolver)
        if moved is not None:
            cheap, dear = scaled.names_of(level.columns[[moved, int(np.abs(own.cost).argmax())]])
            return reply, f"would change '{cheap}', whose cost is lost beside that of '{dear}'"
    if level.duals and not _fits_duals(own, level, point, played, tolerance, subsolver):
        return reply, "does not have these values of dual() as optimal multipliers"
    return reply, None


def _gains_by_tolerance(
    own: Program, played: Floats, gain: float, tolerance: float, subsolver: Subsolver
) -> bool:
    """At the tip of a cone, or where a disc is a point, a row's tolerance is worth its root."""
    squares = marked(np.array([p.column for p in own.products], np.intp), own.width) & ~own.integer
    is_curved = own.matrix.row_sums(squares[own.matrix.columns]) > 0
    worth = float(np.abs(own.cost).sum()) * tolerances.NONLINEAR_FEASIBILITY**0.5
    if gain > 3 * worth or not is_curved.any():
        return False
    margin = 2 * tolerances.NONLINEAR_FEASIBILITY * (is_curved & (own.row_lower < own.row_upper))
    inside = replace(own, row_lower=own.row_lower + margin, row_upper=own.row_upper - margin)
    best = best_reply(inside, subsolver, Effort.CHECK)
    return isinstance(best, NoReply) or own.value(played) <= own.value(best) + 2 * tolerance


def _best_or_played(own: Program, played: Floats, subsolver: Subsolver) -> Floats | NoReply:
    """To show that no reply is better takes less than to find one as good."""
    if own.nonlinear.any() or not (own.integer.any() and own.admits(played)):
        return best_reply(own, subsolver, Effort.CHECK)
    step = 0.5 if own.has_integral_value else own.value_tolerance(played)
    best = best_reply(own, subsolver, Effort.CHECK, own.value(played) - step)
    return played if best is NoReply.INFEASIBLE else best


def _hidden_gain(own: Program, played: Floats, share: float, subsolver: Subsolver) -> int | None:
    """A column that the follower would move, as seen with its dearer ones held."""
    # The reply may use the tolerances, and must stay feasible to be compared.
    own, size = own.admitting(played), np.abs(own.cost)
    limit = size[size > 0].min() * tolerances.WIDE_SPREAD**0.5
    while len(held := np.flatnonzero(size > limit)):
        cost = scale_cost(np.where(size > limit, 0.0, own.cost), own.integer)[0]
        rest = own.fixing(held, played[held]).with_cost(cost)
        best = best_reply(rest, subsolver, Effort.CHECK)
        if not isinstance(best, NoReply):
            gains = cost * (played - best)
            if gains.sum() > share * max(1.0, np.abs(cost * played).sum()):
                return int(gains.argmax())
        limit = size[held].min() * tolerances.WIDE_SPREAD**0.5
    return None


def is_stationary(own: Program, played: Floats, tolerance: float, subsolver: Subsolver) -> bool:
    """Whether the objective's tangent gains nothing nearby. If it is convex, that is optimality."""
    slopes = objective_gradient(own)
    tangent = np.array([value_at(slopes.get(j, {}), played) for j in range(own.width)])
    reach = np.maximum(1, np.abs(played))
    nearby = replace(
        _with_tangent_rows(own, played).relaxed(),
        cost=tangent,
        lower=np.maximum(own.lower, played - reach),
        upper=np.minimum(own.upper, played + reach),
    )
    best = subsolver.solve(nearby).point
    return best is not None and nearby.value(played - best) <= 10 * tolerance


def _with_tangent_rows(own: Program, played: Floats) -> Program:
    """Each product in a row follows its tangent, where a relaxation would leave it free."""
    in_rows, rows = marked(own.matrix.columns, own.width), []
    for column, factors, _ in own.products:
        if in_rows[column]:
            slopes = gradient({factors: 1.0}, factors)
            columns = np.array([*slopes, column], np.intp)
            values = np.array([*(value_at(slope, played) for slope in slopes.values()), -1.0])
            side = float(values @ played[columns])
            rows.append(Row(columns, values, side, side))
    return own.with_rows(rows) if rows else own


def _fits_duals(
    own: Program,
    level: Level,
    point: Floats,
    played: Floats,
    tolerance: float,
    subsolver: Subsolver,
) -> bool:
    """Priced at their multipliers, the rows must be tight, and the reply optimal without them."""
    rates = np.zeros(own.height)
    asked = np.searchsorted(level.rows, [dual.row for dual in level.duals])
    rates[asked] = [point[dual.column] / dual.factor for dual in level.duals]
    # Of two halves that share a multiplier, its sign tells which one it belongs to.
    columns = np.array([dual.column for dual in level.duals])
    halves = asked[np.bincount(columns)[columns] > 1]
    rates[halves] *= np.isfinite(np.where(rates > 0, own.row_lower, own.row_upper))[halves]
    activity = own.matrix @ played
    slack = np.where(rates > 0, activity - own.row_lower, own.row_upper - activity)
    tolerance += tolerances.RELATIVE_OPTIMALITY * float(
        np.abs(rates) @ np.maximum(1, np.abs(activity))
    )
    if (np.abs(rates) * np.minimum(slack, np.maximum(1, np.abs(activity))) > 10 * tolerance).any():
        return False
    rest = own.take_rows(np.setdiff1d(np.arange(own.height), asked))
    priced = rest.with_cost(own.cost - own.matrix.transposed() @ rates)
    return is_stationary(priced, played, tolerance, subsolver)
