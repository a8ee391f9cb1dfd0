"""Problems with functions or curved followers, by a global solver.

A convex follower gives way to its optimality conditions, in Fritz John's form if its rows are
curved. Those are necessary, so the bound is valid, and each point is checked. Any other follower
needs bounded integer linking variables. Each choice of them that the relaxation makes is searched
in full and then left out, and its reply gives a value-function cut (Lozano and Smith 2017).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_bilevel.backends.base import Effort, SeemsUnbounded
from pyomo_bilevel.errors import ModelError, listing
from pyomo_bilevel.followers.replies import NoReply, best_reply
from pyomo_bilevel.methods.applicability import check_spread
from pyomo_bilevel.methods.base import Method
from pyomo_bilevel.methods.outer.relaxation import CUT, Relaxation, constants, fixing
from pyomo_bilevel.problem.builder import Builder
from pyomo_bilevel.problem.polynomial import Polynomial, add_to, substituted, value_range
from pyomo_bilevel.problem.problem import Level, Problem
from pyomo_bilevel.problem.sparse import Floats, Ints, union
from pyomo_bilevel.reformulation.advice import has_continuous_product, way_to_conditions
from pyomo_bilevel.reformulation.complementarity import impose
from pyomo_bilevel.reformulation.cones import cones_of, conic_conditions, sharpen_tips
from pyomo_bilevel.reformulation.convexity import FollowerTerms
from pyomo_bilevel.reformulation.function_bounds import (
    followers_box,
    open_poles,
    with_function_bounds,
)
from pyomo_bilevel.reformulation.preparation import replace_followers
from pyomo_bilevel.reformulation.ranges import Prover
from pyomo_bilevel.search.state import Choice, Search, Undecided
from pyomo_bilevel.settings.tolerances import MARGIN

_NAMES = ("auto", "kkt", "value_function")
_LEAST_WEIGHT = 1e-3
_FAILED_CHECK = (
    "a point that meets the followers' conditions has failed its check. The cause is "
    "poor scaling, or a leader choice at which no reply meets the curved rows strictly"
)


def is_nonlinear(problem: Problem) -> bool:
    """Whether it is beyond the methods for linear and convex quadratic followers."""
    program = problem.program
    if program.functions or not program.products:
        return bool(program.functions)
    is_real = ~(program.integer | problem.leader_columns)
    if all(is_real[list(factors)].sum() < 2 for _, factors, _ in program.products):
        return False
    followers = (FollowerTerms(Builder(problem.near(f).problem), 0) for f in problem.followers)
    return any(
        has_continuous_product(follower)
        and (follower.why_not_convex() or follower.why_not_integral())
        for follower in followers
    )


class _Plan(NamedTuple):
    """The followers by their numbers."""

    problem: Problem
    plain: list[int]
    conic: list[int]
    by_cuts: list[int]


class Nonlinear(Method):
    """It goes by the names of the methods that it stands in for."""

    name = "nonlinear"

    def choose(self, search: Search) -> Choice | None:
        plan = _plan(search)
        if plan.by_cuts:
            return Choice("value_function", "the model is nonlinear, and a follower is not convex")
        if plan.plain or plan.conic:
            return Choice("kkt", "the model is nonlinear, and every follower is convex")
        return Choice("single_level", "the model has no follower left to solve")

    def run(self, search: Search) -> None:
        _Run(search, _plan(search)).run()


def _plan(search: Search) -> _Plan:
    return search.once(_plan, lambda: _make_plan(search))


def _make_plan(search: Search) -> _Plan:
    problem, method = search.problem, search.options.method
    _check_options(search)
    prover = Prover(search.subsolver)
    plan = _Plan(with_function_bounds(problem, prover, guards_poles=True), [], [], [])
    builder = Builder(plan.problem)
    for k, level in enumerate(problem.followers):
        follower = FollowerTerms(builder, k)
        cones, obstacle = cones_of(follower), follower.why_not_integral()
        obstacle = cones if isinstance(cones, str) else obstacle
        is_curved = follower.why_not_convex() is not None
        if level.duals and (obstacle or is_curved or method == "value_function"):
            steps = way_to_conditions(follower) or "use method='auto'"
            raise ModelError(
                f"follower '{level.name}' has no multipliers that dual() can give here. "
                f"Do not call dual() on it, or {steps}"
            )
        if obstacle and method == "kkt":
            raise ModelError(
                f"kkt cannot solve follower '{level.name}': {obstacle}; use method='auto'"
            )
        if obstacle or method == "value_function":
            _check_cuts(plan.problem, follower, prover, obstacle, not isinstance(cones, str))
            plan.by_cuts.append(k)
        else:
            (plan.conic if is_curved else plan.plain).append(k)
    check_spread(problem, [problem.followers[k] for k in plan.by_cuts])
    return plan


def _check_options(search: Search) -> None:
    problem, options = search.problem, search.options
    program = problem.program
    culprit = program.functions[0].column if program.functions else program.products[0].column
    what = f"a model with the nonlinear term '{problem.column_names[culprit]}'"
    if options.method not in _NAMES:
        raise ModelError(f"{options.method} cannot solve {what}; use method='auto'")
    if options.mip_solver is not None and (
        program.functions or not search.subsolver.backend.takes_products
    ):
        raise ModelError(f"{what} needs the embedded SCIP; leave mip_solver unset")
    for level in problem.followers:
        if level.adverse:
            raise ModelError(
                f"in {what}, the ties of follower '{level.name}' cannot be searched for the "
                "worst; use policy='optimistic'"
            )


def _check_cuts(
    problem: Problem, follower: FollowerTerms, prover: Prover, obstacle: str | None, is_convex: bool
) -> None:
    level, linking = follower.level, problem.linking_of(follower.level)
    bodies = (follower.objective, *follower.rows.values())
    factors = {j for body in bodies for key in body if follower.degree(key) > 1 for j in key}
    needed = union(linking, np.array([] if is_convex else sorted(factors), np.intp))
    box = followers_box(problem, prover, needed)
    is_real = ~box.integer & (box.lower < box.upper)
    if len(real := linking[is_real[linking]]):
        steps = way_to_conditions(follower) if obstacle else "use method='auto'"
        raise ModelError(
            f"follower '{level.name}' cannot be solved exactly: {obstacle or 'cuts were asked for'}"
            f", and it depends on the continuous {listing(problem.names_of(real))}. "
            f"Make those bounded integers, or {steps}"
        )
    if len(endless := needed[np.isinf(box.upper - box.lower)[needed]]):
        raise ModelError(
            f"follower '{level.name}' needs a global solver, and that needs finite bounds on "
            f"{listing(problem.names_of(endless))}; add them"
        )


class _Run:
    def __init__(self, root: Search, plan: _Plan) -> None:
        self._root, self._problem = root, plan.problem
        self._relaxation = relaxation = Relaxation(root, plan.problem)
        self._search, builder = relaxation.search, relaxation.builder
        self._poles = open_poles(plan.problem.program)
        self._doubt = _FAILED_CHECK
        self._cut = {k: FollowerTerms(builder, k) for k in plan.by_cuts}
        linking = (plan.problem.linking_of(follower.level) for follower in self._cut.values())
        self._linking = union(np.empty(0, np.intp), *linking)
        conic, self._weights = [FollowerTerms(builder, k) for k in plan.conic], list[int]()
        if plan.plain:
            plain = [FollowerTerms(builder, k) for k in plan.plain]
            replace_followers(builder, plain, "kkt", root.subsolver)
        for follower in conic:
            cones = cones_of(follower)
            assert not isinstance(cones, str)
            conditions, weight = conic_conditions(follower, cones)
            impose(conditions, "sos1")
            sharpen_tips(follower, cones)
            self._weights += [] if weight is None else [weight]

    def run(self) -> None:
        search, relaxation, start = self._search, self._relaxation, self._root.start
        if start is not None:
            problem = self._problem
            chosen = problem.linking[~problem.derived_columns[problem.linking]]
            if (point := relaxation.solve(narrow=fixing(chosen, start)).point) is not None:
                (self._search_choice if self._cut else self._take)(point)
        while not search.closed:
            found = relaxation.solve(self._at_point)
            if found.point is None:
                break
            if not self._cut:
                self._settle(found.point, found.bound, lambda _: None)
                search.raise_bound(math.inf)
                break
            self._search_choice(found.point)
        if not search.closed:
            raise Undecided(self._doubt)

    def _at_point(self, raw: Floats) -> None:
        if not self._cut:
            self._root.defer(functools.partial(self._take, raw))

    def _take(self, point: Floats) -> bool:
        """False if it would be the best point, but fails its check."""
        program = self._problem.program
        for function in self._poles:
            # The solver's tolerance can pass off 0, where there is no value, as a small number.
            if abs(point[function.argument]) < MARGIN:
                self._doubt = (
                    f"the best point may be where {self._problem.column_names[function.column]} "
                    "has an argument too near 0 to tell from it; bound that away from 0"
                )
                return False
        return not self._root.accept(program.rounded(point[: program.width]), needs_check=True)

    def _settle(self, point: Floats, bound: float, narrow: Callable[[Builder], None]) -> None:
        """Take the best point of a part of the relaxation, or else keep the bound of that part."""
        if self._take(point):
            return
        self._search.elsewhere = min(self._search.elsewhere, bound)

        def qualify(builder: Builder) -> None:
            narrow(builder)
            for weight in self._weights:
                builder.lower[weight] = _LEAST_WEIGHT
            for j in (function.argument for function in self._poles):
                if builder.upper[j] > MARGIN:
                    builder.lower[j] = 2 * MARGIN
                else:
                    builder.upper[j] = -2 * MARGIN

        can_narrow = self._weights or self._poles
        found = self._relaxation.solve(narrow=qualify).point if can_narrow else None
        if found is not None:
            self._take(found)

    def _search_choice(self, point: Floats) -> None:
        """Find the best point with these linking values, and cut them off."""
        problem, relaxation = self._problem, self._relaxation
        answered = problem.program.rounded(point[: problem.program.width])
        if all(self._answer(follower.level, answered) for follower in self._cut.values()):
            self._break_ties(answered)
            for number in self._cut:
                self._add_cut(number, answered)
        relaxation.exclude(self._linking, answered)

    def _answer(self, level: Level, point: Floats) -> bool:
        self._search.counts["follower_solves"] += 1
        program = self._root.problem.follower_program(level, point)
        reply = best_reply(program, self._search.subsolver, Effort.CHECK)
        if reply is NoReply.SEEMS_UNBOUNDED:
            raise SeemsUnbounded
        if not isinstance(reply, NoReply):
            point[level.columns] = reply[: len(level.columns)]
        return not isinstance(reply, NoReply)

    def _regret(self, number: int, answered: Floats, share: float) -> Polynomial:
        """What a follower pays beyond the cost of its reply, less this share of the tolerance."""
        follower, program = self._cut[number], self._problem.program
        regret, level = dict(follower.objective), follower.level
        add_to(regret, substituted(regret, constants(level.columns, answered)), -1.0)
        tolerance = program.with_cost(level.cost).value_tolerance(program.rounded(answered))
        add_to(regret, {(): -share * tolerance})
        return regret

    def _break_ties(self, answered: Floats) -> None:
        theirs: Ints = union(*(follower.level.columns for follower in self._cut.values()))

        def tie(builder: Builder) -> None:
            fixing(self._linking, answered)(builder)
            for number in self._cut:
                builder.row(CUT, self._regret(number, answered, 0.02), upper=0.0)

        def hold(builder: Builder) -> None:
            fixing(union(self._linking, theirs), answered)(builder)
            for follower in self._cut.values():
                builder.dropped_rows.update(follower.rows)

        as_played = self._relaxation.solve(narrow=hold).point
        if as_played is not None:
            self._take(as_played)
        best = self._relaxation.solve(narrow=tie)
        if best.point is not None:
            self._settle(best.point, best.bound, tie)

    def _add_cut(self, number: int, answered: Floats) -> None:
        relaxation, level = self._relaxation, self._cut[number].level
        rows = np.array([*self._cut[number].rows], np.intp)
        escapes = relaxation.breaking(rows, constants(level.columns, answered), answered)
        regret = self._regret(number, answered, 10.0)
        most = value_range(regret, relaxation.lower, relaxation.upper)[1]
        relaxation.unless(relaxation.count(escapes), regret, most)
        self._search.counts["cuts"] += 1
