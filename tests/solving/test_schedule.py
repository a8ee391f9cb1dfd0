"""Methods side by side: shares, what they pass one another, credit, limits and the log."""

import math
import re
import threading
import time

import numpy as np
import pytest

from pyomo_bilevel import SubsolverError, generators
from pyomo_bilevel.followers.response import Responder
from pyomo_bilevel.heuristics import HEURISTICS
from pyomo_bilevel.methods import METHODS
from pyomo_bilevel.methods.decision_diagram import DecisionDiagram
from pyomo_bilevel.methods.engines import BranchAndCut, ValueFunction
from pyomo_bilevel.methods.enumeration import Enumeration
from pyomo_bilevel.reformulation import reductions
from pyomo_bilevel.settings import options
from pyomo_bilevel.solving import pipeline, schedule
from pyomo_bilevel.tasks import work
from tests import cases
from tests.generators import CONVEX_KINDS, KINDS, TIED_KINDS, case, interdiction, tied_case
from tests.nonlinear import GAMES, game
from tests.support import assert_agrees, build, close_to, seeds, solve, value_by, without


@pytest.fixture(autouse=True)
def general_methods():
    """Knapsack interdiction stands here for any problem on which the engines lead."""
    with without("knapsack", "covering"):
        yield


@pytest.fixture
def crowded(monkeypatch):
    """Everything starts at once, with equal shares, and turns are as short as can be."""
    for each in (*METHODS, *HEURISTICS):
        monkeypatch.setattr(each, "head_start", lambda _: 0)
        monkeypatch.setattr(each, "share", 1.0 * bool(each.share))
    monkeypatch.setattr(schedule, "_SHORTEST_TURN", 0)
    monkeypatch.setattr(schedule, "_ERRAND_HEAD_START", 0)


def test_interleaved_methods_agree_with_enumeration(crowded):
    provers = set()
    for seed in seeds(1):
        for kind in KINDS | CONVEX_KINDS:
            print(kind, seed)
            provers.add(assert_agrees(*case(kind, seed)).bilevel.proved_by)
        for kind in TIED_KINDS:
            print(kind, seed)
            assert_agrees(*tied_case(kind, seed, "pessimistic"), policy="pessimistic")
        for kind in GAMES:
            print(kind, seed)
            problem, best = game(kind, seed)
            assert value_by("bilevel_bc", problem.model()) == close_to(best)
    assert len(provers) >= 3


def test_a_gap_holds_across_methods(crowded):
    for seed in seeds(8):
        spec, best = case(["continuous", "knapsack_interdiction"][seed % 2], seed)
        if best is not None:
            problem = solve(build(spec), abs_gap=2.5).problem
            assert problem.lower_bound - 1e-6 <= best <= problem.upper_bound + 1e-6
            assert problem.upper_bound - problem.lower_bound <= 2.5 + 1e-6


def test_one_thread_is_repeatable(crowded):
    def run():
        found = solve(generators.wen_yang(9, 8, 1)).bilevel
        return found.point.tolist(), found.counts, [entry[1:] for entry in found.progress]

    assert run() == run()


def stall(*_):
    while True:
        work.spend(1e-3)


def fail(*_):
    raise SubsolverError("it fell over")


@pytest.mark.parametrize("trouble", [stall, fail])
def test_another_method_takes_over_from_a_bad_choice(trouble, monkeypatch, capsys):
    monkeypatch.setattr(BranchAndCut, "run", trouble)
    found = assert_agrees(*case("knapsack_interdiction", 1), tee=True).bilevel
    assert found.method == found.proved_by == "enumeration"
    assert "beside branch_and_cut" in found.reason
    assert re.search(rf"\d  {found.found_by}\n", capsys.readouterr().out)


def test_an_easy_problem_runs_one_method(monkeypatch):
    monkeypatch.setattr(Enumeration, "check", lambda *_: pytest.fail("it was started"))
    found = solve(cases.moore_bard_1()).bilevel
    assert (found.objective, found.proved_by) == (22, "value_function")


def test_the_method_that_closes_the_gap_gets_more(monkeypatch):
    spent = {"stalled": 0, "closing": 0}

    def stalled(self, search):
        while True:
            spent["stalled"] += 1
            work.spend(1e-2)

    def closing(self, search):
        for step in range(300):
            spent["closing"] += 1
            search.raise_bound(search.value - 3000 * 0.98**step - 2)
            work.spend(1e-2)
        search.raise_bound(math.inf)

    for method in (Enumeration, DecisionDiagram):
        monkeypatch.setattr(method, "share", 0)
    monkeypatch.setattr(BranchAndCut, "run", stalled)
    monkeypatch.setattr(ValueFunction, "run", closing)
    assert solve(build(interdiction(1))).bilevel.proved_by == "value_function"
    # On its fixed share alone, it would get a tenth as much.
    assert spent["stalled"] < 4 * spent["closing"]


def test_a_waiting_task_lends_its_weight(monkeypatch):
    spent, tasks = {"leader": 0, "awaited": 0}, []

    def leader(self, search):
        search.add_rival(awaited, 0.01)
        search.add_rival(waiter, 10.0)
        while spent["awaited"] < 200:
            spent["leader"] += bool(tasks)
            work.spend(1e-2)
        search.raise_bound(math.inf)

    def awaited():
        tasks.append(work.current())
        while True:
            spent["awaited"] += 1
            work.spend(1e-2)

    def waiter():
        while not work.must_stop_behind(tasks[0] if tasks else None):
            pass

    for method in METHODS:
        monkeypatch.setattr(method, "share", 0)
    monkeypatch.setattr(BranchAndCut, "run", leader)
    solve(build(interdiction(1)))
    # On its own share, the leader would get a hundred times as much.
    assert spent["awaited"] >= 200 > spent["leader"]


@pytest.mark.parametrize("policy", ["optimistic", "pessimistic"])
def test_a_point_comes_before_the_conditions_and_the_log_goes_on(policy, monkeypatch, capsys):
    """The preparation never reaches a checkpoint, and is left behind."""
    released = threading.Event()
    monkeypatch.setattr(pipeline, "_HEARTBEAT_SECONDS", 0.05)
    monkeypatch.setattr("pyomo_bilevel.reporting.progress._QUIET_SECONDS", 0)
    monkeypatch.setattr(reductions, "replace_followers", lambda *_: released.wait(60) or ())
    monkeypatch.setattr("pyomo_bilevel.methods.infimum.approach", lambda *_: released.wait(60))
    m = cases.high_point_trap(x=cases.REAL)
    found = solve(m, time_limit=0.3, tee=True, policy=policy).bilevel
    released.set()
    assert (found.status, found.found_by) == ("feasible", "simple_choices") and found.seconds < 50
    assert len(capsys.readouterr().out.splitlines()) > 12


def test_a_heuristic_s_wrong_point_never_comes_back(monkeypatch):
    real = Responder.best

    def rosy(self, answered, *rest, **named):
        point = real(self, answered, *rest, **named)
        if point is not None:
            point[np.array(self.problem.column_names) == "x"] = 2
            point[np.array(self.problem.column_names) == "follower.y"] = 4
        return point

    monkeypatch.setattr(Enumeration, "share", 0)
    monkeypatch.setattr(Responder, "best", rosy)
    assert solve(cases.moore_bard_1()).bilevel.objective == 22


def test_every_named_method_is_in_the_list():
    assert {method.name for method in METHODS} - {"infimum"} == set(options.METHODS) - {
        "auto",
        "column_and_constraint",
    }


def test_no_thread_outlives_a_solve(crowded):
    solve(generators.wen_yang(12, 10, 1), time_limit=0.2)
    deadline = time.monotonic() + 60
    while any(thread.name == work.TASK_THREAD for thread in threading.enumerate()):
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_an_endless_enumeration_does_not_outlast_the_leading_method(monkeypatch):
    def endless(self, search):
        search.foresee(1e9)
        stall()

    for method in (BranchAndCut, ValueFunction, DecisionDiagram):
        monkeypatch.setattr(method, "run", fail)
    monkeypatch.setattr(Enumeration, "run", endless)
    with pytest.raises(SubsolverError, match="fell over"):
        solve(build(interdiction(1)))


def test_a_forecast_that_is_not_renewed_wears_off(monkeypatch):
    def boasting(self, search):
        search.foresee(0.01)
        while True:
            spent.append(1e-2)
            work.spend(1e-2)

    def steady(self, search):
        for _ in range(100):
            work.spend(1e-2)
        search.raise_bound(math.inf)

    spent = []
    monkeypatch.setattr(Enumeration, "run", boasting)
    monkeypatch.setattr(BranchAndCut, "run", steady)
    assert solve(build(interdiction(1))).bilevel.proved_by == "branch_and_cut"
    assert 0 < sum(spent) < 0.3
