"""From a `Problem` to a verified `Result`: schedule the methods, diagnose, check and conclude."""

from __future__ import annotations

import contextlib
import functools
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from pyomo_bilevel.backends.base import Backend, SeemsUnbounded
from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.errors import SubsolverError
from pyomo_bilevel.followers.early_stop import LONG_SOLVES
from pyomo_bilevel.followers.policy import pessimistic
from pyomo_bilevel.followers.ties import NoWorst
from pyomo_bilevel.followers.verification import Gaps, why_not_feasible
from pyomo_bilevel.heuristics.rounding import follow_up
from pyomo_bilevel.methods.base import Method
from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.problem.reductions.scaling import scale_problem
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.problem.structure.interaction import rivals_columns
from pyomo_bilevel.problem.structure.three_levels import innermost
from pyomo_bilevel.reformulation.limits import Limits
from pyomo_bilevel.reformulation.restatement import Restated
from pyomo_bilevel.reporting.result import Result, Termination
from pyomo_bilevel.search import diagnosis
from pyomo_bilevel.search.state import (
    Choice,
    Observer,
    Restricted,
    Search,
    Unbounded,
    Undecided,
    failed_check,
)
from pyomo_bilevel.search.strategy import Strategy
from pyomo_bilevel.search.subsearch import Subsearch
from pyomo_bilevel.settings.options import Options
from pyomo_bilevel.solving.line_up import run_methods
from pyomo_bilevel.solving.nested import nested_search
from pyomo_bilevel.tasks import work
from pyomo_bilevel.tasks.keyboard import ctrl_c_ends_time, pressed_at

_COUNTS = ("rounds", "nodes", "cuts", "follower_solves", "subsolves")
_SECONDS_TO_VERIFY = 0.6
_HEARTBEAT_SECONDS = 1.0
_SECONDS_TO_DIAGNOSE = 1.0
_WORK_TO_CLOSE_GAP = 2.0
_MOST_FOR_FOLLOWERS = 0.4
_Ending = tuple[Termination, str]


class _GapTooWide(Exception):
    """Methods measure a gap without the objective's constants, which can make it seem smaller."""


def solve_problem(
    problem: Problem,
    options: Options,
    backend: Backend,
    started: float,
    start: Floats | None = None,
    observer: Observer | None = None,
    prepare: Callable[[Subsearch], Strategy] | None = None,
    limits: Limits | None = None,
    executor: object = None,
) -> Result:
    """`started` is when the clock began; `start` holds a leader choice to try first."""
    options.check_together(has_executor=executor is not None)
    restated = Restated(given := problem, may_change_units=limits is None)
    problem, start = restated.problem, None if start is None else restated.lifted(start)
    if options.policy == "pessimistic":
        problem = pessimistic(given if rivals_columns(given) else problem)
    if problem.has_three_levels or problem.program.functions:
        options = replace(options, follower_gap=0.0)  # Exact replies are within any gap.
    scaled, gaps = scale_problem(problem), Gaps(options.follower_gap)

    def attempt(checks_all: bool, gap: float = 0.0) -> tuple[Search, _Ending]:
        subsolver = Subsolver(backend, started + options.time_limit)
        search = Search(scaled, replace(options, follower_gap=gap), subsolver, started, observer)
        search.given, search.start, search.prepare = problem, start, prepare
        search.limits = limits
        if executor is not None or (options.threads > 1 and options.mip_solver is None):
            from pyomo_bilevel.solving.parallel.crew import Crew  # Loads subprocess.

            search.crew = Crew(search, executor)

        def check(point: Floats) -> str | None:
            fault = why_not_feasible(problem, scaled, point, search.subsolver, gaps)
            if fault and gap:
                raise _GapTooWide
            return fault

        search.check, search.nested = check, functools.partial(nested_search, run_methods, search)
        search.checks_all, search.follow_up = checks_all, functools.partial(follow_up, search)
        try:
            return search, _ending(search, ())
        except _GapTooWide:
            return attempt(checks_all, gap / 10 if gap > gaps.allowed / 50 else 0.0)

    with ctrl_c_ends_time():
        search, ending = attempt(bool(gaps.allowed), gaps.allowed)
        if fault := _final_check(search):
            # Its value has cut other points off, so nothing of this search can be kept.
            search, ending = attempt(checks_all=True)
            if search.incumbent is None and ending[0] is not Termination.INTERRUPTED:
                raise failed_check(fault)
        gap = _gap_reached(search, gaps)
    result = _result(search, *ending, gap)
    return result if result.point is None else replace(result, point=restated.invert(result.point))


def solve_by(methods: Sequence[Method], search: Search) -> Result:
    """Run a caller's own methods on its own search, under the usual limits and log."""
    with ctrl_c_ends_time():
        return _result(search, *_ending(search, methods))


def _ending(search: Search, methods: Sequence[Method]) -> _Ending:
    """Why the search ended, if not by its gap."""
    try:
        with _heartbeats(search):
            with search.crew or contextlib.nullcontext():
                run_methods(search, methods)
            if search.incumbent is None and search.closed:
                return Termination.INFEASIBLE, _why_infeasible(search)
        if search.epsilon is not None:
            return Termination.OPTIMAL, ""
        return Termination.UNPROVED, "the gap that is left is within the solver's tolerances"
    except (work.Stopped, SubsolverError) as error:
        if pressed_at() < math.inf:
            return Termination.INTERRUPTED, "interrupted"
        if isinstance(error, SubsolverError):
            raise
        return Termination.TIME_LIMIT, _why_out_of_time(search)
    except KeyboardInterrupt:
        search.deadline = 0.0
        return Termination.INTERRUPTED, "interrupted"
    except Undecided as doubt:
        return Termination.UNPROVED, str(doubt)
    except Restricted:
        found = "infeasible" if search.incumbent is None else "optimal"
        return Termination.UNPROVED, f"{found} only under a big-M that was given, not proved"
    except Unbounded:
        return Termination.UNBOUNDED, "the leader's objective improves without limit"
    except (SeemsUnbounded, NoWorst):
        return Termination.UNPROVED, diagnosis.missing_bounds(search.given)
    finally:
        search.end()


@contextlib.contextmanager
def _heartbeats(search: Search) -> Iterator[None]:
    """From a thread of their own, since this one may be inside a solver."""
    is_over = threading.Event()

    def beat() -> None:
        while not is_over.wait(_HEARTBEAT_SECONDS):
            search.heartbeat()

    thread = threading.Thread(target=beat, daemon=True)
    if search.options.tee:
        thread.start()
    try:
        yield
    finally:
        is_over.set()
        if search.options.tee:
            thread.join()


def _why_infeasible(search: Search) -> str:
    """It is proved already; this finds out which kind, if that is cheap."""
    deadline = min(search.deadline, time.perf_counter() + _SECONDS_TO_DIAGNOSE)

    def explain() -> str:
        search.subsolver.deadline = deadline
        return diagnosis.why_infeasible(search.problem, search.subsolver, search.why_infeasible)

    with contextlib.suppress(work.Stopped):
        return work.run_alone(explain, deadline)
    return search.why_infeasible or diagnosis.NO_POINT_OF_ANY_KIND


def _final_check(search: Search) -> str | None:
    """Solve the followers once more at the incumbent, now in the problem as it was given."""
    point = search.incumbent
    if point is None or search.is_checked:
        return None

    def check() -> str | None:
        with search.subsolver.reserving(-_SECONDS_TO_VERIFY):
            return search.check(point)

    # If time is short, it must do that the search solved each follower before accepting it.
    with contextlib.suppress(work.Stopped, KeyboardInterrupt), _heartbeats(search):
        return (
            work.run_alone(check, search.deadline, _SECONDS_TO_VERIFY) if search.deadline else None
        )
    return None


def _gap_reached(search: Search, gaps: Gaps) -> float:
    """Where it is all that keeps the point from being optimal, an exact check gets a short try."""
    point = search.incumbent
    gap = 0.0 if point is None else gaps.reached.get(point.tobytes(), 0.0)

    def is_exact() -> bool:
        assert point is not None
        with work.budget(_WORK_TO_CLOSE_GAP):
            return not why_not_feasible(search.given, search.problem, point, search.subsolver)
        return False

    with contextlib.suppress(work.Stopped, KeyboardInterrupt):
        if gap and search.closed and work.run_alone(is_exact, search.deadline):
            return 0.0
    return gap


def _why_out_of_time(search: Search) -> str:
    spent = search.counts[LONG_SOLVES] / 1000
    if spent < _MOST_FOR_FOLLOWERS * search.options.time_limit:
        return "the time limit was reached"
    way = "a larger follower_gap" if search.options.follower_gap else "follower_gap"
    return f"the time limit was reached, much of it in solving a hard follower; try {way}"


def _result(search: Search, termination: Termination, message: str, gap: float = 0.0) -> Result:
    problem, options, choice = search.given, search.options, search.choice
    point, objective, values = None, None, {}
    bound = search.problem.units.report(search.bound)
    if termination is Termination.UNBOUNDED:
        bound = problem.units.report(-math.inf)
    elif search.incumbent is not None:
        point = problem.program.rounded(search.incumbent)
        objective = problem.units.report(problem.program.value(point)) + 0.0
        levels = (*problem.followers, *innermost(problem).followers)
        values = {level.name: level.reported_value(point) + 0.0 for level in levels}
        if search.closed and not options.is_heuristic and search.epsilon is None:
            termination, message = Termination.OPTIMAL, "proved optimal"
            if search.bound == search.value:
                bound = objective
            else:
                message = "proved optimal within the gap asked for"
        elif search.epsilon is not None:
            message = f"within epsilon = {search.epsilon:.3g} of a bound that may not be attained"
        if gap:
            if termination is Termination.OPTIMAL:
                termination, message = Termination.UNPROVED, "no better point is left"
            message += f"; the replies are proved only within a follower_gap of {gap:.2g}"
    if termination is not Termination.UNBOUNDED:
        search.record()
    is_proved = termination in (Termination.OPTIMAL, Termination.INFEASIBLE)
    if is_proved and search.proved_by not in (None, "", choice.method):
        choice = Choice(str(search.proved_by), f"it ran beside {choice.method}, and gave the proof")
    reason = choice.reason
    if options.policy == "pessimistic" and not any(level.adverse for level in problem.followers):
        reason += "; the two policies coincide"
    return Result(
        termination,
        message,
        choice.method,
        reason,
        options.policy,
        objective,
        bound,
        time.perf_counter() - search.started,
        values,
        {name: search.counts[name] for name in (*_COUNTS, *["leaves"] * bool(search.tree))},
        point,
        tuple(search.progress) if termination is not Termination.UNBOUNDED else (),
        search.epsilon,
        search.tree() if search.tree else None,
        found_by=search.found_by if point is not None else None,
        proved_by=choice.method if is_proved else None,
        follower_gap=gap,
    )
