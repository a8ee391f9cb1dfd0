"""Faulty subsolvers, Ctrl-C, extreme numbers and long sessions, on every kind of search."""

import contextlib
import dataclasses
import gc
import io
import itertools
import math
import signal
import threading
import weakref

import highspy
import pyomo.environ as pyo
import pyscipopt
import pytest

from pyomo_bilevel import ModelError, SubsolverError, verify
from pyomo_bilevel.backends import interrupts, scip
from pyomo_bilevel.backends.base import Effort, Stop
from pyomo_bilevel.backends.highs import Highs
from pyomo_bilevel.pricing import solve_market
from pyomo_bilevel.search.state import Search
from tests import cases
from tests.generators import case, tied_case
from tests.pricing.test_methods import PUBLISHED, market_of
from tests.solving.test_limits import failing_from
from tests.support import assert_agrees, build, problem_of, solve, transform

REAL = pyo.NonNegativeReals


def market(**options):
    return solve_market(market_of(PUBLISHED[2][0]), **options).result


def model(make, **options):
    return lambda: solve(make(), **options).bilevel


SEARCHES = {
    "pessimistic": model(lambda: build(case("mixed", 1)[0]), policy="pessimistic"),
    "follower_optimality": model(cases.moore_bard_1, method="follower_optimality"),
    "kkt": model(lambda: cases.moore_bard_1(REAL, REAL)),
    "infimum": model(lambda: cases.moore_bard_1(x=REAL)),
    "moore_bard": model(cases.moore_bard_1, method="moore_bard"),
    "hocking": model(cases.hocking, method="hocking"),
    "market": market,
    "market, by a model": lambda: market(method="known_solutions"),
}


def crash(real):
    raise SubsolverError("HiGHS fell over")


FAULTS = {
    "error": crash,
    "time limit": lambda real: dataclasses.replace(real, stop=Stop.TIME_LIMIT),
    "wrong point": lambda real: (
        real if real.point is None else dataclasses.replace(real, point=real.point + 9)
    ),
}


@pytest.mark.parametrize("name", SEARCHES)
def test_a_faulty_subsolver_never_gives_a_wrong_answer(name, monkeypatch):
    right, noticed = SEARCHES[name](), 0
    for fault, call in itertools.product(FAULTS.values(), (0, 1, 3, 8)):
        with monkeypatch.context() as patch:
            failing_from(patch, call, fault)
            try:
                found = SEARCHES[name]()
            except SubsolverError:
                noticed += 1
                continue
        assert found.status in ("optimal", "feasible", "unknown")
        if found.status == "optimal":
            assert found.objective == pytest.approx(right.objective, rel=1e-3)
    assert noticed


@pytest.mark.parametrize("name", [name for name in SEARCHES if name not in ("kkt", "pessimistic")])
def test_ctrl_c_keeps_the_point_and_the_bound(name, monkeypatch):
    right, real, once = SEARCHES[name](), Search.accept, [signal.SIGINT]

    def accept(self, point):
        real(self, point)
        if once:
            signal.raise_signal(once.pop())

    monkeypatch.setattr(Search, "accept", accept)
    found = SEARCHES[name]()
    assert (found.status, found.message) == ("feasible", "interrupted")
    low, high = sorted([found.objective, found.bound])
    assert low - 1e-6 <= right.objective <= high + 1e-6
    assert SEARCHES[name]().status == "optimal"


@pytest.mark.parametrize("name", SEARCHES)
def test_solvers_give_the_same_from_another_thread(name, monkeypatch):
    right = SEARCHES[name]()
    monkeypatch.setattr("pyomo_bilevel.backends.interrupts._MANY_ENTRIES", 0)
    found = SEARCHES[name]()
    assert (found.status, found.objective) == ("optimal", right.objective)


def test_a_mip_solver_that_takes_ctrl_c_for_a_failure(monkeypatch):
    def swallow(self, *_):
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        raise SubsolverError("highs stopped with 'error'")

    monkeypatch.setattr("pyomo_bilevel.backends.pyomo_solver.PyomoSolver.solve", swallow)
    assert solve(cases.moore_bard_1(), mip_solver="highs").bilevel.message == "interrupted"


def test_a_solver_that_ignores_ctrl_c_is_left_behind_and_its_point_kept(monkeypatch):
    real, released = highspy.Highs.run, threading.Event()

    def deaf(self):
        real(self)
        if threading.current_thread() is not threading.main_thread() and self.getLp().integrality_:
            monkeypatch.undo()
            signal.raise_signal(signal.SIGINT)
            released.wait(60)

    m = transform("high_point", cases.hocking())
    best = solve(m.clone()).bilevel.objective
    monkeypatch.setattr("pyomo_bilevel.backends.interrupts._MANY_ENTRIES", 0)
    monkeypatch.setattr(highspy.Highs, "run", deaf)
    found = solve(m).bilevel
    assert found.status == "feasible"
    released.set()
    assert found.objective == best <= found.bound


@pytest.mark.parametrize("listens", [True, False])
def test_scip_is_asked_to_stop_again_and_is_never_freed_while_it_runs(listens, monkeypatch):
    asked, freed, released = [], [], threading.Event()

    class Busy(pyscipopt.Model):
        def optimizeNogil(self):
            signal.raise_signal(signal.SIGINT)
            released.wait(60)
            super().optimizeNogil()

        def interruptSolve(self):
            asked.append(True)
            if not listens or len(asked) == 1:
                raise Exception("SCIP: method cannot be called at this time")
            released.set()

        def free(self):
            freed.append(released.is_set())

    monkeypatch.setattr(pyscipopt, "Model", Busy)
    monkeypatch.setattr(interrupts, "_MANY_ENTRIES", 0)
    monkeypatch.setattr(interrupts, "_SECONDS_TO_STOP", 30 if listens else 0.1)
    program = problem_of(case("packing", 0)[0])[0].program
    with interrupts.ctrl_c_ends_time():
        found = scip.Scip(0, {}).solve(program, 60, math.inf, Effort.FULL)
    released.set()
    assert (found.stop, freed) == ((Stop.OPTIMAL, [True]) if listens else (Stop.TIME_LIMIT, []))


@pytest.mark.parametrize(("rows", "costs"), [(1e-4, 1e6), (1e6, 1e-4)])
@pytest.mark.parametrize("method", ["auto", "follower_optimality"])
def test_scale_does_not_change_a_pessimistic_optimum(method, rows, costs):
    for kind, seed in itertools.product(["mixed", "coupling"], range(3)):
        known = tied_case(kind, seed, "pessimistic")
        assert_agrees(*known, rows, costs, policy="pessimistic", method=method)


@pytest.mark.parametrize(("rows", "costs"), [(1e-4, 1e6), (1e6, 1e-4)])
@pytest.mark.parametrize(
    ("x", "method", "best"), [(REAL, "auto", 22.5), (cases.WHOLE, "moore_bard", 22)]
)
def test_scale_does_not_change_other_searches(x, method, best, rows, costs):
    m = cases.moore_bard_1(x=x)
    for row in m.follower.rows.values():
        smaller, larger = row.expr.args
        row.set_value(rows * smaller <= rows * larger)
    m.cost.expr, m.follower.cost.expr = costs * m.cost.expr, costs * m.follower.cost.expr
    found = solve(m, method=method).bilevel
    assert (found.status, found.bound / costs) == ("optimal", pytest.approx(best))
    assert found.objective / costs == pytest.approx(best, rel=2e-4)


@pytest.mark.parametrize(
    "limit",
    [
        lambda m: m.x.setub(1e25),
        lambda m: m.rows.add(m.x <= 1e30),
        lambda m: m.rows.add(m.x - 1e30 <= 0),
    ],
)
def test_a_limit_past_1e20_is_no_limit(limit):
    m = cases.two_variables(lambda x, y: y - x, lambda x, y: y, lambda x, y: [y >= 1], x=REAL)
    limit(m)
    assert solve(m).bilevel.status == "unbounded"
    m.x.setlb(1e21)
    with pytest.raises(ModelError, match="'x' must lie in"):
        solve(m)


def test_a_side_that_scaling_pushes_past_1e20_is_not_called_infeasible():
    m = cases.two_variables(lambda x, y: y - x, lambda x, y: y, lambda x, y: [y >= 1], x=REAL)
    m.rows.add(1e-4 * m.x + 1e-4 * m.follower.y <= 1e19)
    with pytest.raises(SubsolverError, match=r"(?i)unbounded"):
        solve(m)


def shown(m):
    m.pprint(ostream=(text := io.StringIO()))
    return text.getvalue()


def test_too_many_binaries_are_refused_and_the_model_is_left_as_it_was():
    m = cases.moore_bard_1()
    m.wide = pyo.Var(range(30), within=pyo.Integers, bounds=(0, 90_000))
    m.cost.expr += sum(m.wide.values())
    m.follower.rows.add(m.follower.y <= sum(m.wide.values()))
    before = shown(m)
    with pytest.raises(ModelError, match=r"limit is 1,000,000.*'wide\[0\]'"):
        transform("binarize", m, scheme="unary")
    with pytest.raises(ModelError, match="limit is 1,000,000"):
        solve(m, method="no_good")
    assert shown(m) == before


def test_solving_again_and_after_a_change():
    m, solver = cases.moore_bard_1(), pyo.SolverFactory("bilevel_bc")
    m.least = pyo.Param(mutable=True, initialize=0)
    m.rows.add(m.x >= m.least)
    for least, best in ((0, 22), (0, 22), (3, 18), (0, 22)):
        m.least = least
        assert solver.solve(m).bilevel.objective == best and verify(m)


@pytest.mark.parametrize("name", SEARCHES)
def test_a_solve_leaves_no_solver_or_search_behind(name, monkeypatch):
    made = []
    for kind in (Highs, Search):

        def init(self, *rest, real=kind.__init__):
            real(self, *rest)
            made.extend(map(weakref.ref, (self, getattr(self, "_highs", self))))

        monkeypatch.setattr(kind, "__init__", init)
    kept = SEARCHES[name]()
    gc.collect()
    assert kept.status == "optimal" and made and not any(ref() for ref in made)
