"""From a `Problem` to a verified `Result`: presolve, choose a method, search, check."""

from __future__ import annotations

import contextlib
import functools
import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_bilevel.backends.base import Backend, SeemsUnbounded, TimeUp
from pyomo_bilevel.backends.interrupts import ctrl_c_ends_time
from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.cuts.separation import Separator
from pyomo_bilevel.errors import SubsolverError
from pyomo_bilevel.followers.policy import pessimistic
from pyomo_bilevel.followers.ties import NoWorst
from pyomo_bilevel.followers.verification import check_point
from pyomo_bilevel.methods.applicability import check_classic, check_spread
from pyomo_bilevel.methods.classic import ALGORITHMS, Walk
from pyomo_bilevel.methods.engines.race import racing
from pyomo_bilevel.methods.engines.run import explore
from pyomo_bilevel.methods.engines.subproblems import Unbounded
from pyomo_bilevel.methods.infimum.engine import approach
from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.problem.reductions.presolve import Reduction
from pyomo_bilevel.problem.reductions.scaling import scale_problem
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.reporting.result import Result, Termination
from pyomo_bilevel.search import diagnosis
from pyomo_bilevel.search.state import Observer, Search, Undecided
from pyomo_bilevel.search.strategy import Strategy
from pyomo_bilevel.settings.options import Options
from pyomo_bilevel.solving.choice import Choice, plan

_COUNTS = ("rounds", "nodes", "cuts", "follower_solves", "subsolves")
_SECONDS_TO_VERIFY = 1.0


Prepare = Callable[[Search, Reduction], Strategy]


def solve_problem(
    problem: Problem,
    options: Options,
    backend: Backend,
    started: float,
    start: Floats | None = None,
    observer: Observer | None = None,
    prepare: Prepare | None = None,
) -> Result:
    """`started` is when the clock began; `start` holds a leader choice to try first."""
    options.check_together()
    if options.policy == "pessimistic":
        problem = pessimistic(problem)
    run = _Run(problem, options, backend, started, observer)
    try:
        return run.solve(start, prepare)
    except SubsolverError:
        if run.choice.method == "strong_duality" and options.method != "kkt":
            # One equation hides a solver's tolerance better than its separate terms do.
            options, failed = replace(options, method="kkt"), "the duality equation"
        elif options.method == "auto" and run.has_cut_on_ill_scaled_costs():
            failed = "cuts on costs this far apart"
        else:
            raise
    again = _Run(problem, options, backend, started, observer).solve(start, None, wary=True)
    return replace(again, reason=f"{failed} gave no point that passed its check")


def solve_by(
    engine: Callable[[Search], None],
    choice: Choice,
    problem: Problem,
    options: Options,
    backend: Backend,
    started: float,
    observer: Observer | None,
) -> Result:
    """Run a caller's own engine on the problem as it is, under the usual limits and log."""
    run = _Run(problem, options, backend, started, observer)
    run.reduction, run.choice = Reduction.none(problem), choice
    run.search = search = Search(problem, options, run.subsolver, started, observer)

    def work() -> tuple[Termination, str]:
        engine(search)
        return Termination.UNPROVED, "the gap that is left is within the solver's tolerances"

    return run.conclude(*run.guarded(work))


class _Run:
    def __init__(
        self,
        problem: Problem,
        options: Options,
        backend: Backend,
        started: float,
        observer: Observer | None,
    ) -> None:
        self.problem, self.options = problem, options
        self.subsolver = Subsolver(backend, started + options.time_limit)
        self.started, self.observer = started, observer
        self.reduction: Reduction | None = None
        self.choice = Choice(options.method, "time ran out before a method was chosen")
        self.search: Search | None = None
        self.walk: Walk | None = None

    def solve(self, start: Floats | None, prepare: Prepare | None, wary: bool = False) -> Result:
        termination, message = self.guarded(lambda: self.search_all(start, prepare, wary))
        try:
            return self.conclude(termination, message)
        except SubsolverError:
            if termination is not Termination.INTERRUPTED:
                raise
        self.search = None
        return self.conclude(termination, message)

    def has_cut_on_ill_scaled_costs(self) -> bool:
        """For a follower that has optimality conditions to fall back on."""
        if self.reduction is None or self.choice.replaced is not None:
            return False
        problem, whole = self.reduction.problem, self.reduction.problem.program.integer
        return any(
            problem.is_ill_scaled(level) and not (level.adverse or whole[level.columns].any())
            for level in problem.followers
        )

    def guarded(self, work: Callable[[], tuple[Termination, str]]) -> tuple[Termination, str]:
        try:
            with ctrl_c_ends_time():
                return work()
        except TimeUp:
            return Termination.TIME_LIMIT, "the time limit was reached"
        except KeyboardInterrupt:
            self.subsolver.deadline = 0.0
            return Termination.INTERRUPTED, "interrupted"
        except Undecided as doubt:
            return Termination.UNPROVED, str(doubt)
        except Unbounded:
            self.search = None
            return Termination.UNBOUNDED, "the leader's objective improves without limit"
        except (SeemsUnbounded, NoWorst):
            return Termination.UNPROVED, diagnosis.missing_bounds(self.problem)

    def search_all(
        self, start: Floats | None, prepare: Prepare | None, wary: bool
    ) -> tuple[Termination, str]:
        if self.options.method in ALGORITHMS:
            return self.follow_paper()
        self.reduction, self.choice = plan(self.problem, self.options, self.subsolver, wary)
        if self.reduction is None:
            return self.infeasible()
        reduced = self.reduction.problem
        if self.choice.replaced is None:
            diagnosis.check_priced_columns(reduced, self.subsolver)
        if cause := diagnosis.hopeless_follower(reduced, self.subsolver):
            return self.infeasible(cause)
        start = None if start is None else self.reduction.project(start)

        if diagnosis.has_improving_ray(reduced, self.subsolver):
            aimless = reduced.with_program(reduced.program.with_cost(0 * reduced.program.cost))
            search = Search(aimless, self.options, self.subsolver, self.started)
            self.explore(search, start)
            if search.incumbent is None:
                return self.infeasible()
            raise Unbounded

        self.search = Search(reduced, self.options, self.subsolver, self.started, self.observer)
        if prepare is not None:
            self.search.strategy = prepare(self.search, self.reduction)
        self.explore(self.search, start)
        return self.infeasible() if self.search.incumbent is None else (Termination.OPTIMAL, "")

    def follow_paper(self) -> tuple[Termination, str]:
        check_classic(self.problem, self.options.method)
        scaled, self.choice = (
            scale_problem(self.problem),
            Choice(self.options.method, "it was asked for"),
        )
        check_spread(scaled, scaled.followers)
        self.reduction = Reduction.none(scaled)
        if cause := diagnosis.hopeless_follower(scaled, self.subsolver):
            return self.infeasible(cause)
        if diagnosis.has_improving_ray(scaled, self.subsolver):
            raise SeemsUnbounded
        self.search = search = Search(
            scaled, self.options, self.subsolver, self.started, self.observer
        )
        self.walk = Walk(self.problem, search)
        if ALGORITHMS[self.options.method](self.walk):
            search.raise_bound(math.inf)
            return self.infeasible() if search.incumbent is None else (Termination.OPTIMAL, "")
        if self.options.is_heuristic:
            return Termination.UNPROVED, "this method is a heuristic"
        return (
            Termination.UNPROVED,
            "with continuous leader and integer follower variables it proves nothing",
        )

    def explore(self, search: Search, start: Floats | None) -> None:
        if self.choice.replaced is not None:
            approach(search, self.choice.replaced, start)
            return
        first = None if start is None else functools.partial(self.try_start, start=start)
        program, options = search.problem.program, self.options
        is_linear = not (program.sos1 or program.open_products)
        races = options.threads > 1 and options.mip_solver is None and is_linear
        self.subsolver.backend.watch(search.glimpse)
        try:
            with racing(search, self.choice.method) if races else contextlib.nullcontext():
                explore(search, self.choice.method, first)
        except TimeUp:
            if not search.closed:
                raise

    def try_start(self, separator: Separator, start: Floats) -> None:
        """Complete the leader's part of a given point in the best way."""
        assert self.reduction is not None
        program = separator.search.problem.program
        start = program.rounded(np.clip(program.rounded(start), program.lower, program.upper))
        if separator.families:
            separator.evaluator.exhaust(start)
            return
        chosen = np.flatnonzero(np.isin(self.reduction.kept, self.problem.linking))
        held = program.fixing(chosen, start[chosen])
        if not self.problem.followers and program.admits(start):
            separator.search.accept(start)
        elif len(chosen) and self.subsolver.ray(held) is None:
            try:
                point = self.subsolver.solve(held).point
            except TimeUp:
                raise TimeUp from None
            if point is not None:
                separator.search.accept(point)

    def infeasible(self, cause: str | None = None) -> tuple[Termination, str]:
        return Termination.INFEASIBLE, diagnosis.why_infeasible(self.problem, self.subsolver, cause)

    def conclude(self, termination: Termination, message: str) -> Result:
        problem, search = self.problem, self.search
        point, objective, values = None, None, {}
        bound = problem.units.report(
            math.inf if termination is Termination.INFEASIBLE else -math.inf
        )
        if search is not None and termination is not Termination.INFEASIBLE:
            bound = search.problem.units.report(search.bound)
        if search is not None and search.incumbent is not None and self.reduction is not None:
            point = problem.program.rounded(
                self.reduction.restore(search.incumbent)[: problem.program.width]
            )
            objective = problem.units.report(problem.program.value(point)) + 0.0
            self.verify(point, search)
            values = {level.name: level.reported_value(point) + 0.0 for level in problem.followers}
            if search.closed and not self.options.is_heuristic:
                termination, message = Termination.OPTIMAL, "proved optimal"
                if search.bound == search.value:
                    bound = objective
                else:
                    message = "proved optimal within the gap asked for"
            elif search.epsilon is not None:
                message = (
                    f"within epsilon = {search.epsilon:.3g} of a bound that may not be attained"
                )
        if search is not None:
            search.record()
        return Result(
            termination,
            message,
            self.choice.method,
            self.reason(),
            self.options.policy,
            objective,
            bound,
            time.perf_counter() - self.started,
            values,
            {
                name: self.subsolver.counts[name]
                for name in (*_COUNTS, *["leaves"] * bool(self.walk))
            },
            point,
            tuple(search.progress) if search else (),
            search.epsilon if search else None,
            self.walk.tree() if self.walk else None,
        )

    def reason(self) -> str:
        levels = self.problem.followers
        if self.options.policy == "pessimistic" and not any(level.adverse for level in levels):
            return f"{self.choice.reason}; the two policies coincide"
        return self.choice.reason

    def verify(self, point: Floats, search: Search) -> None:
        """Check the incumbent once more, now against the problem before presolve."""
        subsolver = self.subsolver
        subsolver.deadline = max(subsolver.deadline, time.perf_counter() + _SECONDS_TO_VERIFY)
        if self.choice.replaced or len(search.problem.followers) < len(self.problem.followers):
            subsolver.deadline = math.inf
        try:
            verdict = check_point(self.problem, point, subsolver)
        except TimeUp:
            # The search solved every follower at this point before accepting it.
            return
        reasons = list(verdict.reasons)
        if verdict.worst_objective is not None and verdict.objective is not None:
            scaled = scale_problem(self.problem)
            allowed = 10 * scaled.program.value_tolerance(point) * abs(scaled.units.scale)
            if abs(verdict.worst_objective - verdict.objective) > allowed:
                reasons.append(f"an optimal reply gives the leader {verdict.worst_objective:.10g}")
        if reasons:
            raise SubsolverError(
                f"the best point failed its final check: {reasons[0]}. "
                "Rescale the model, or try another mip_solver"
            )
