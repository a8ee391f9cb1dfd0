"""Which method solves a problem, and why."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.errors import ModelError, listing
from pyomo_bilevel.followers.evaluation import has_many_followers
from pyomo_bilevel.followers.policy import sharpened
from pyomo_bilevel.methods.applicability import (
    check_spread,
    check_unary,
    has_endless_linking,
    replaced_when_open,
    why_not_by_cuts,
    why_open,
)
from pyomo_bilevel.problem.builder import Builder
from pyomo_bilevel.problem.follower import FollowerView
from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.reductions.hidden_products import recover_products
from pyomo_bilevel.problem.reductions.paths import tighten_paths
from pyomo_bilevel.problem.reductions.presolve import Reduction, presolve
from pyomo_bilevel.problem.reductions.scaling import scale_problem
from pyomo_bilevel.problem.structure.interdiction import interdiction_of
from pyomo_bilevel.reformulation.advice import way_out, way_to_conditions
from pyomo_bilevel.reformulation.convexity import FollowerTerms
from pyomo_bilevel.reformulation.preparation import check_products, linearize, replace_followers
from pyomo_bilevel.reformulation.single_level import check_replaceable
from pyomo_bilevel.settings import tolerances
from pyomo_bilevel.settings.options import CONDITION_METHODS, UNARY_METHODS, Options
from pyomo_bilevel.settings.techniques import uses


class Choice(NamedTuple):
    method: str
    reason: str
    replaced: tuple[int, ...] | None = None
    """Set if the infimum may not be attained: the followers that get optimality conditions."""


def plan(
    problem: Problem, options: Options, subsolver: Subsolver, wary: bool = False
) -> tuple[Reduction | None, Choice]:
    """The problem made ready for an engine, or None if it has no point, and the method for it.

    If `wary`, cuts have failed, so no ill_scaled follower is left to them that need not be.
    """
    had_followers = bool(problem.followers)
    for k, level in enumerate(problem.followers):
        if level.duals:
            _check_duals(FollowerTerms(Builder(problem), k))
    problem = scale_problem(problem)
    # The rewrites keep only some of a follower's ties, and the unary cuts take no prices.
    is_adverse = any(level.adverse for level in problem.followers)
    may_rewrite = options.method not in UNARY_METHODS and not is_adverse
    if may_rewrite and uses("hidden_products"):
        problem = recover_products(problem)
    if options.method in UNARY_METHODS:
        check_unary(problem, options.method)
    elif cause := why_open(problem, options.method):
        replaced = replaced_when_open(problem, options.method, cause)
        levels = enumerate(problem.followers)
        check_spread(problem, (f for k, f in levels if f.adverse or k not in replaced))
        method = "value_function" if len(replaced) < len(problem.followers) else "kkt"
        unchanged = Reduction.none(scale_problem(problem))
        return unchanged, Choice(
            method if options.method == "auto" else options.method, cause, replaced
        )
    if may_rewrite and problem.program.products and options.method in ("auto", *CONDITION_METHODS):
        problem = tighten_paths(problem)
    problem, used = _replace_convex_followers(problem, options.method, subsolver, wary)
    check_spread(problem, problem.followers)
    if problem.program.products:
        problem = linearize(problem, subsolver)
    _check_solver(problem, options, subsolver)
    reduction = presolve(problem)
    if reduction is None:
        return None, Choice("presolve", "it finds that no point is left")
    if used and not problem.followers:
        return reduction, _by_conditions(used, options.method)
    if not had_followers and options.method != "branch_and_cut":
        return reduction, Choice("single_level", "the model has no follower left to solve")
    return reduction, _engine(reduction.problem, options)


def _check_duals(follower: FollowerTerms) -> None:
    cause = follower.why_not_convex() or follower.why_not_integral()
    if cause:
        raise ModelError(
            f"follower '{follower.level.name}' has no multipliers that dual() can give: {cause}. "
            f"Do not call dual() on it, or {way_to_conditions(follower)}"
        )


def _replace_convex_followers(
    problem: Problem, method: str, subsolver: Subsolver, wary: bool
) -> tuple[Problem, set[str]]:
    obstacles = [why_not_by_cuts(problem, level) for level in problem.followers]
    # Cuts may never run out of leader choices; the conditions cover them all at once.
    endless = method == "auto" and has_endless_linking(problem)
    # Cuts compare sums of costs; the conditions take each cost apart.
    limit = tolerances.WIDE_SPREAD if wary else 1 / tolerances.RELATIVE_OPTIMALITY
    ill_scaled = [
        method == "auto" and not level.adverse and problem.cost_spread(level) > limit
        for level in problem.followers
    ]
    needs_them = any(obstacles) or any(ill_scaled) or problem.program.products or endless
    if not (method in CONDITION_METHODS or needs_them):
        return problem, set()
    builder, chosen = Builder(problem), []
    for k, obstacle in enumerate(obstacles):
        follower = FollowerTerms(builder, k)
        is_priced = len(problem.prices_of(follower.level)) > 0
        if method in CONDITION_METHODS:
            check_replaceable(follower)
            chosen.append(follower)
        elif obstacle or endless or ill_scaled[k] or is_priced or follower.matrix is None:
            cause, name = (
                follower.why_not_convex() or follower.why_not_integral(),
                follower.level.name,
            )
            if obstacle and cause:
                raise ModelError(
                    f"follower '{name}' cannot be solved exactly: {obstacle}, and {cause}. "
                    + way_out(follower)
                )
            if obstacle and method != "auto":
                raise ModelError(
                    f"{method} cannot solve follower '{name}': {obstacle}; "
                    f"use method='{'kkt' if len(obstacles) == 1 else 'auto'}'"
                )
            if method == "auto" and not cause:
                chosen.append(follower)
    if not chosen:
        return problem, set()
    used = replace_followers(builder, chosen, method, subsolver)
    return builder.problem(), used


def _check_solver(problem: Problem, options: Options, subsolver: Subsolver) -> None:
    check_products(problem, subsolver)
    program = problem.program
    products = np.array([product.column for product in program.open_products], dtype=np.intp)
    if options.method == "branch_and_cut" and (len(products) or program.sos1):
        culprits = products if len(products) else np.array(program.sos1[0])
        raise ModelError(
            "branch_and_cut needs a linear relaxation, and there is none for "
            f"{listing(problem.names_of(culprits), 3)}; use method='auto'"
        )


def _by_conditions(used: set[str], asked: str) -> Choice:
    if asked in CONDITION_METHODS and used == {asked}:
        return Choice(asked, "it was asked for")
    if asked == "strong_duality":
        return Choice("kkt", "the duality equation has no linear form, so it is taken term by term")
    if used == {"strong_duality"}:
        return Choice("strong_duality", "the follower is convex, and its duality equation linear")
    return Choice("kkt", "the follower is convex, so its optimality conditions are exact")


def _has_switches(view: FollowerView, program: Program) -> bool:
    leader = view.leader_part
    return bool((leader.lengths <= 1).all() and program.binary[leader.columns].all())


def _engine(problem: Problem, options: Options) -> Choice:
    """For a presolved problem."""
    if options.method != "auto":
        return Choice(options.method, "it was asked for")
    if options.mip_solver is not None:
        return Choice("value_function", "it can run wholly on the given mip_solver")
    if problem.program.sos1 or problem.program.open_products:
        return Choice("value_function", "the relaxation is not linear")
    if not len(problem.linking):
        return Choice("value_function", "after presolve nothing links the levels")
    if has_many_followers(problem):
        return Choice("branch_and_cut", "there are many followers, so it branches on the leader")
    if any(level.adverse for level in sharpened(problem).followers):
        return Choice("branch_and_cut", "the cuts against a follower's ties have many escapes")
    views = [FollowerView(problem, level) for level in problem.followers]
    if all(view.is_priced for view in views):
        return Choice("branch_and_cut", "the leader sets prices, so cuts are cheap to add")
    if all(interdiction_of(view, problem.program) for view in views):
        return Choice("branch_and_cut", "the leader interdicts, so cuts are single rows")
    if all(_has_switches(view, problem.program) for view in views):
        return Choice("branch_and_cut", "each linking row has one binary, so cuts are single rows")
    if all(view.program.integer.all() for view in views):
        return Choice("value_function", "the follower is integer, so direction clauses apply")
    return Choice("branch_and_cut", "the follower has continuous variables")
