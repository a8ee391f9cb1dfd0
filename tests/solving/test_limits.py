"""Limits, gaps, and what happens when something underneath goes wrong."""

import dataclasses
import itertools
import signal
import threading
import time

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_bilevel import SubsolverError, verify
from pyomo_bilevel.backends.base import Outcome, Stop
from pyomo_bilevel.backends.highs import Highs
from pyomo_bilevel.followers.evaluation import Evaluator
from tests import cases, enumeration
from tests.generators import case, interdiction
from tests.support import ENGINES, Condition, build, solve, values_of


def failing_from(monkeypatch, call, fail):
    """HiGHS behaves until its `call`-th solve; then `fail` gets what it would have answered."""
    real, count = Highs.solve, itertools.count()

    def patched(self, program, *rest):
        outcome = real(self, program, *rest)
        return fail(outcome) if next(count) >= call else outcome

    monkeypatch.setattr(Highs, "solve", patched)


@pytest.mark.parametrize("method", ENGINES)
@pytest.mark.parametrize("kind", ["packing", "mixed", "contagion"])
def test_wherever_time_runs_out_the_point_and_the_bound_hold(kind, method, monkeypatch):
    stopped = 0
    for seed, call in itertools.product(range(4), range(6)):
        spec, best = case(kind, seed)
        with monkeypatch.context() as patch:
            failing_from(patch, call, lambda real: dataclasses.replace(real, stop=Stop.TIME_LIMIT))
            m = build(spec)
            results = solve(m, method=method, time_limit=100)
        stopped += results.solver.termination_condition == Condition.maxTimeLimit
        if best is not None:
            assert results.problem.lower_bound - 1e-6 <= best <= results.problem.upper_bound + 1e-6
        if results.bilevel.objective is not None:
            assert enumeration.is_feasible(spec, values_of(m, spec))
    assert stopped >= 3


@pytest.mark.parametrize("method", ENGINES)
def test_a_hard_problem_stops_at_the_limit(method):
    m = build(interdiction(1, items=150, knapsacks=25))
    started = time.perf_counter()
    results = solve(m, timelimit=0.5, method=method)
    assert results.solver.termination_condition == Condition.maxTimeLimit
    assert results.problem.lower_bound < results.problem.upper_bound
    assert time.perf_counter() - started < 30


def test_no_time_at_all():
    m = cases.moore_bard_1()
    results = solve(m, time_limit=0)
    assert results.solver.termination_condition == Condition.maxTimeLimit
    assert (results.bilevel.status, m.x.value) == ("unknown", None)


@pytest.mark.parametrize("method", ENGINES)
@pytest.mark.parametrize("gap", [{"abs_gap": 6.5}, {"rel_gap": 0.5}])
def test_a_gap_is_honoured_and_the_bound_stays_valid(gap, method):
    open_gaps = 0
    for kind, seed in itertools.product(["packing", "decimal", "knapsack_interdiction"], range(6)):
        spec, best = case(kind, seed)
        if best is not None:
            results = solve(build(spec), method=method, **gap)
            low, high = results.problem.lower_bound, results.problem.upper_bound
            assert low - 1e-6 <= best <= high + 1e-6
            assert high - low <= gap.get("abs_gap", 0.5 * abs(results.bilevel.objective)) + 1e-6
            open_gaps += high > low
    assert open_gaps


def test_an_exception_in_a_callback_reaches_the_caller_as_itself(monkeypatch):
    mine = ZeroDivisionError("mine")

    def broken(self, point):
        raise mine

    monkeypatch.setattr(Evaluator, "replies", broken)
    m = build(case("packing", 1)[0])
    with pytest.raises(ZeroDivisionError) as caught:
        solve(m, method="branch_and_cut")
    assert caught.value is mine
    assert any(frame.name == "guarded" for frame in caught.traceback)
    assert m.z[0].value is None


@pytest.mark.parametrize("method", ENGINES)
def test_ctrl_c_returns_what_is_known(method, monkeypatch):
    real, count = Evaluator.replies, itertools.count()

    def interrupted(self, point):
        replies = real(self, point)
        if next(count) == 1:
            raise KeyboardInterrupt
        return replies

    monkeypatch.setattr(Evaluator, "replies", interrupted)
    m = build(interdiction(1, items=20, knapsacks=3))
    assert solve(m, method=method).solver.termination_condition == Condition.userInterrupt
    assert verify(m)


@pytest.mark.parametrize("method", ENGINES)
@pytest.mark.parametrize(
    "fault",
    [
        lambda real: Outcome(Stop.OPTIMAL, None, real.bound),
        lambda real: (
            real if real.point is None else dataclasses.replace(real, point=real.point + 9)
        ),
        lambda real: (
            real if real.point is None else dataclasses.replace(real, point=real.point * np.nan)
        ),
        lambda real: dataclasses.replace(real, bound=real.bound - 5),
    ],
    ids=["no point", "wrong point", "nan", "open gap"],
)
def test_a_faulty_subsolver_is_an_error_not_an_answer(fault, method, monkeypatch):
    failing_from(monkeypatch, 1, fault)
    m = build(case("packing", 1)[0])
    with pytest.raises(SubsolverError, match="HiGHS"):
        solve(m, method=method)
    assert all(variable.value is None for variable in m.component_data_objects(pyo.Var))


@pytest.mark.parametrize("method", ENGINES)
def test_a_real_ctrl_c_reaches_inside_the_solver(method):
    m = build(interdiction(1, items=150, knapsacks=25))
    timer = threading.Timer(1.5, signal.raise_signal, [signal.SIGINT])
    timer.start()
    results = solve(m, method=method, time_limit=60)
    assert results.solver.termination_condition == Condition.userInterrupt
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
