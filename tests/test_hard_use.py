"""Faulty subsolvers, Ctrl-C, extreme numbers and long sessions, on every kind of search."""

import contextlib
import dataclasses
import gc
import io
import itertools
import math
import signal
import threading
import time
import weakref

import highspy
import pyomo.environ as pyo
import pytest

from pyomo_bilevel import ModelError, SubsolverError, verify
from pyomo_bilevel.backends.base import Stop
from pyomo_bilevel.backends.highs import Highs
from pyomo_bilevel.pricing import solve_market
from pyomo_bilevel.search.state import Search
from pyomo_bilevel.tasks.keyboard import pressed_at
from tests import cases
from tests.generators import case, tied_case
from tests.pricing.test_methods import PUBLISHED, market_of
from tests.solving.test_limits import failing_from
from tests.support import assert_agrees, build, solve, transform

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

    def accept(self, *given):
        fault = real(self, *given)
        if once:
            signal.raise_signal(once.pop())
            while pressed_at() == math.inf:  # Python handles it on the main thread.
                time.sleep(0.001)
        return fault

    monkeypatch.setattr(Search, "accept", accept)
    found = SEARCHES[name]()
    assert (found.status, found.message) == ("feasible", "interrupted")
    low, high = sorted([found.objective, found.bound])
    assert low - 1e-6 <= right.objective <= high + 1e-6
    assert SEARCHES[name]().status == "optimal"


def test_a_mip_solver_that_takes_ctrl_c_for_a_failure(monkeypatch):
    def swallow(self, *_):
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        raise SubsolverError("highs stopped with 'error'")

    monkeypatch.setattr("pyomo_bilevel.backends.pyomo_solver.PyomoSolver.solve", swallow)
    assert solve(cases.moore_bard_1(), mip_solver="highs").bilevel.message == "interrupted"


@pytest.mark.parametrize("presses", [True, False])
def test_a_deaf_solver_is_left_behind_and_its_point_kept(presses, monkeypatch):
    real, released = highspy.Highs.run, threading.Event()

    def deaf(self):
        real(self)
        if self.getLp().integrality_:
            monkeypatch.undo()
            if presses:
                signal.raise_signal(signal.SIGINT)
            released.wait(60)

    m = transform("high_point", cases.hocking())
    best = solve(m.clone()).bilevel.objective
    monkeypatch.setattr(highspy.Highs, "run", deaf)
    found = solve(m, time_limit=None if presses else 0.3).bilevel
    assert found.seconds < 50
    released.set()
    assert found.objective == best <= found.bound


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
