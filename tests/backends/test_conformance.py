"""One suite for every installed Pyomo interface."""

import os
import signal
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_bilevel import Follower, OptionError, SubsolverError, verify
from pyomo_bilevel.backends.base import INFEASIBLE
from pyomo_bilevel.backends.pyomo_solver import PyomoSolver
from tests import cases
from tests.backends.conformance import ALL, CHECKS, USUAL, market_split, usable
from tests.generators import case
from tests.support import Condition, assert_agrees, seeds, solve

ALWAYS = ("free_integers", "equalities", "sos1", "open_product")
# Tests that wait take one interface of each solver and of each generation, unless effort is raised.
WAITED_FOR = ALL if len(seeds(1)) > 1 else [*USUAL, "appsi_cbc", "gurobi", "xpress_direct_v2"]


@pytest.mark.parametrize("name", ALL)
def test_agrees_with_enumeration(name):
    usable(name)
    for seed in seeds(1):
        # The interfaces take turns at the other kinds.
        turn, stride = seed + ALL.index(name), 7 if name in USUAL else 24
        for kind in (*ALWAYS, *list(CHECKS)[turn % stride :: stride]):
            print(kind, "seed", turn)
            CHECKS[kind](turn, name)


@pytest.mark.parametrize("name", WAITED_FOR)
def test_at_the_time_limit_the_point_and_the_bound_are_kept(name):
    # The first use of an interface probes it, and may wait for its licence.
    solve(cases.moore_bard_1(), mip_solver=usable(name))
    m = market_split()
    results = solve(m, mip_solver=name, time_limit=3.5 if name == "glpk" else 0.8)
    assert results.solver.termination_condition == Condition.maxTimeLimit
    if name != "appsi_cbc":  # At a limit, this one passes on neither.
        assert -1.001 <= results.bilevel.bound < results.bilevel.objective
        assert verify(m)


@pytest.mark.parametrize(
    ("name", "option"),
    [("cplex_direct", "timelimit"), ("xpress", "TIMELIMIT"), ("gurobi_direct", "TimeLimit")],
)
def test_a_solver_s_own_limit_without_a_point_is_no_failure(name, option):
    m = market_split()
    m.miss.fix(0)
    results = solve(m, mip_solver=usable(name), mip_options={option: 0.2})
    assert results.solver.termination_condition == Condition.maxTimeLimit


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a signal")
@pytest.mark.parametrize("name", ALL)
def test_ctrl_c_inside_a_subsolve(name, monkeypatch):
    # The signal comes from another process, since some interfaces hold Python's lock.
    real, senders = PyomoSolver.solve, []

    def pressing(self, program, *rest):
        if program.integer.sum() > 50 and not senders:
            senders.append(subprocess.Popen(f"sleep 0.4; kill -INT {os.getpid()}", shell=True))
        return real(self, program, *rest)

    monkeypatch.setattr(PyomoSolver, "solve", pressing)
    results = solve(market_split(), mip_solver=usable(name), time_limit=600)
    senders[0].wait()
    assert results.solver.termination_condition == Condition.userInterrupt
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def knapsack_follower(values):
    rng = np.random.default_rng(4)
    weights, harm = rng.integers(20, 90, (2, 14)), rng.integers(0, 20, 14)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(within=pyo.Binary)
    m.follower = f = Follower()
    f.y = y = pyo.Var(range(14), within=pyo.Binary)
    f.rows = pyo.Constraint(
        range(2), rule=lambda _, i: sum(int(weights[i, j]) * y[j] for j in y) <= 300 - 40 * m.x
    )
    f.gain = pyo.Objective(expr=sum(float(values[j]) * y[j] for j in y), sense=pyo.maximize)
    m.cost = pyo.Objective(expr=sum(int(harm[j]) * y[j] for j in y))
    picks = (np.arange(2**14)[:, None] >> np.arange(14)) & 1
    costs = []
    for room in (300, 260):
        fitting = picks[(picks @ weights.T <= room).all(axis=1)]
        costs.append((fitting @ harm)[fitting @ values == (fitting @ values).max()].min())
    return m, min(costs)


@pytest.mark.parametrize(
    ("name", "options", "config"),
    [
        ("appsi_cplex", {}, {"mip_gap": 0.5}),
        ("appsi_gurobi", {"mipgap": 0.5}, {"mip_gap": 0.5}),
        ("gurobi_direct", {"MIPGap": 0, "mipgap": 0.5, "Cutoff": -1e9}, {}),
        ("gurobi_persistent_v2", {}, {"rel_gap": 0.5, "abs_gap": 1e6}),
        ("cplex_direct", {"mipgap": 0.5, "mip_tolerances_objdifference": 1e6}, {}),
        ("xpress", {"MIPRELSTOP": 0.5, "MIPRELCUTOFF": 0.5}, {}),
        ("xpress_direct_v2", {}, {}),
        ("highs", {"mip_rel_gap": 0.5}, {"abs_gap": 1e6}),
        ("cbc", {"ratio": 0.5}, {}),
    ],
)
def test_an_object_s_gaps_do_not_count_and_stay_its_own(name, options, config):
    solver = pyo.SolverFactory(usable(name))
    solver.options.update(options)
    for key, value in config.items():
        setattr(solver.config, key, value)
    # The follower's best replies differ by far less than 1e-4 of their value.
    m, best = knapsack_follower(100_000 + np.random.default_rng(5).integers(0, 9, 14))
    assert solve(m, mip_solver=solver, time_limit=60).bilevel.objective == best
    assert dict(solver.options) == options
    assert all(getattr(solver.config, key) == value for key, value in config.items())


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("cplex_direct", "mipgap"),
        ("xpress", "MIPRELCUTOFF"),
        ("gurobi", "cutoff"),
        ("cbc", "ratio"),
    ],
)
def test_a_gap_or_cutoff_in_mip_options_is_refused(name, option):
    with pytest.raises(OptionError, match=f"remove {option}"):
        solve(cases.moore_bard_1(), mip_solver=usable(name), mip_options={option: 0.1})


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("gurobi_direct", lambda native: native.Params.Threads),
        ("cplex_direct", lambda native: native.parameters.threads.get()),
        ("xpress", lambda native: native.controls.threads),
    ],
)
def test_threads_are_passed_on_even_if_there_is_one(name, count):
    solver = pyo.SolverFactory(usable(name))
    for threads in (1, 2):
        solve(cases.moore_bard_1(), mip_solver=solver, threads=threads)
        assert count(solver._solver_model) == threads


def test_unbounded_integers_under_cbc():
    def rows(x, y):
        return 2 * x - y <= 7, 4 * y - 2 * x <= 16, y <= 5

    m = cases.two_variables(
        lambda x, y: 2 * x - 4 * y,
        lambda x, y: y,
        rows,
        lambda x, y: (2 * y - 3 * x <= 12, x + 2 * y <= 20, x <= 10),
        x=pyo.Integers,
        y=pyo.Integers,
    )
    m.extra = pyo.Var(within=pyo.Binary)
    m.cost.expr += 10 * m.extra
    m.follower.rows[1].set_value(2 * m.x - m.follower.y + 3 * m.extra <= 7)
    m.rows[1].set_value(2 * m.follower.y - 3 * m.x + 5 * m.extra <= 12)
    assert solve(m, mip_solver=usable("cbc")).bilevel.objective == -8
    # The second opinion is enough by itself.
    found = solve(m, mip_solver="cbc", mip_options={"preprocess": "sos"}).bilevel
    assert found.objective == -8


@pytest.mark.parametrize("name", ["cbc", "glpk"])
def test_a_doubted_solver_s_claims_get_a_second_opinion(name, monkeypatch):
    monkeypatch.setattr(PyomoSolver, "solve", lambda *_: INFEASIBLE)
    assert_agrees(*case("packing", 1), mip_solver=usable(name))


def test_an_interface_that_says_unbounded_for_infeasible(monkeypatch):
    """As Pyomo does for the CPLEX executable's "infeasible or unbounded"."""
    solver = pyo.SolverFactory("highs")
    real, changed = solver.solve, []

    def vague(*given, **named):
        results = real(*given, **named)
        if results.solver.termination_condition == Condition.infeasible:
            results.solver.termination_condition = Condition.unbounded
            changed.append(True)
        return results

    monkeypatch.setattr(solver, "solve", vague)
    assert solve(cases.coupling_row_rejects_all(), mip_solver=solver).bilevel.status == "infeasible"
    assert changed


def test_a_solver_s_own_exception_becomes_ours():
    with pytest.raises(SubsolverError, match="cplex_direct failed"):
        solve(cases.moore_bard_1(), mip_solver=usable("cplex_direct"), mip_options={"no_such": 1})
