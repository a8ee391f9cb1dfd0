"""Options going in, and results coming out."""

import io
import pickle
import subprocess
import sys

import pyomo.environ as pyo
import pytest

from pyomo_bilevel import ModelError, OptionError, verify
from tests import cases
from tests.generators import case
from tests.support import ENGINES, Condition, build, installed, solve


def test_results():
    results = solve(cases.moore_bard_1())
    assert (results.problem.lower_bound, results.problem.upper_bound) == (22, 22)
    assert results.bilevel.method in ENGINES and results.bilevel.reason
    assert results.bilevel.follower_values == {"follower": 2}
    assert results.bilevel.counts["follower_solves"] >= 1
    history = results.bilevel.history
    assert history.bound.is_monotonic_decreasing
    assert (history.objective.iloc[-1], history.bound.iloc[-1]) == (22, 22)
    text = io.StringIO()
    results.write(ostream=text)
    assert "Termination condition: optimal" in text.getvalue()
    assert pickle.loads(pickle.dumps(results)).bilevel.objective == 22


def test_options_come_from_factory_attribute_and_call_in_rising_order():
    solver = pyo.SolverFactory("bilevel_bc", method="branch_and_cut", time_limit=0)
    m = cases.moore_bard_1()
    for _ in range(2):
        assert solver.solve(m).solver.termination_condition == Condition.maxTimeLimit
    assert solver.solve(m, timelimit=50).bilevel.objective == 22
    solver.options["time_limit"] = 50
    assert solver.solve(m).bilevel.method == "branch_and_cut"
    assert solver.solve(m, options={"method": "value_function"}).bilevel.method == "value_function"
    assert solver.solve(m).bilevel.method == "branch_and_cut"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_limt": 3}, "did you mean 'time_limit'"),
        ({"method": "branch_and_cat"}, "did you mean 'branch_and_cut'"),
        ({"policy": "pesimistic"}, "did you mean 'pessimistic'"),
        ({"time_limit": -1}, "time_limit must be"),
        ({"rel_gap": float("nan")}, "rel_gap must be"),
        ({"threads": 1.5}, "threads must be a whole number"),
        ({"tee": "no"}, "tee must be"),
        ({"time_limit": 3, "timelimit": 4}, "disagree"),
        ({"mip_solver": "no_such_solver"}, "'no_such_solver' is not available"),
        ({"mip_solver": 3}, "must be a Pyomo solver"),
        ({"mip_options": {"no_such": 1}}, "HiGHS does not accept no_such"),
        ({"mip_options": {"no/such": 1}}, "SCIP does not accept no/such"),
        ({"mip_options": {"misc/usesymmetry": 3}}, "cannot be changed"),
        ({"mip_options": {"mip_rel_gap": 0.1}}, "use rel_gap"),
        ({"mip_solver": "highs", "mip_options": {"mip_rel_gap": 0.1}}, "use rel_gap"),
    ],
)
def test_a_bad_option_is_an_error_however_it_is_given(options, message):
    with pytest.raises(OptionError, match=message):
        solve(cases.moore_bard_1(), **options)
    with pytest.raises(OptionError, match=message):
        pyo.SolverFactory("bilevel_bc", **options).solve(cases.moore_bard_1())


@pytest.mark.parametrize("name", ["highs", "appsi_highs", "scip_direct", "cbc"])
def test_a_solver_object_is_used_and_left_as_it_was(name):
    inner, calls = pyo.SolverFactory(installed(name)), []
    real = inner.solve
    inner.solve = lambda *given, **named: calls.append(1) or real(*given, **named)
    results = solve(cases.moore_bard_1(), mip_solver=inner, time_limit=50)
    assert results.bilevel.objective == 22
    assert len(calls) == results.bilevel.counts["subsolves"]
    assert not dict(inner.options)


def test_load_solutions_false():
    m = cases.moore_bard_1()
    results = solve(m, load_solutions=False)
    assert m.x.value is None
    m.solutions.load_from(results)
    assert pyo.value(m.cost) == 22


def test_warmstart_is_the_first_incumbent():
    m = cases.moore_bard_1()
    m.x.value = 8
    assert solve(m, warmstart=True).bilevel.history.objective.dropna().iloc[0] == 18
    assert m.x.value == 2


def test_common_slips_get_a_message():
    m = cases.moore_bard_1()
    assert solve(m, keepfiles=False, symbolic_solver_labels=False).bilevel.objective == 22
    with pytest.raises(ModelError, match="solve the model that holds it"):
        solve(m.follower)
    with pytest.raises(OptionError, match="must be exact"):
        solve(m, mip_solver=installed("cbc"), mip_options={"ratio": 0.3})
    m.later = pyo.Expression()
    m.cost.expr += m.later
    with pytest.raises(ModelError, match=r"'cost' cannot be evaluated.*Expression"):
        solve(m)


def test_threads_may_change_between_solves():
    for threads in (1, 2, 1):
        assert solve(cases.hocking(), threads=threads, seed=threads).bilevel.objective == 35


@pytest.mark.parametrize("method", ENGINES)
def test_only_tee_prints(method, capfd):
    m = build(case("packing", 1)[0])
    solve(m, method=method)
    assert capfd.readouterr() == ("", "")
    solve(m, method=method, tee=True)
    lines = capfd.readouterr().out.splitlines()
    assert lines[1].split()[:4] == ["seconds", "objective", "bound", "gap"]
    assert any("0.00%" in line for line in lines)


@pytest.mark.parametrize(
    ("x", "y", "reason"),
    [
        (2, 4, "follower 'follower' gets 4, but could get 2"),
        (2, 1, "constraint 'follower.rows[4]' is violated by 1"),
        (2.5, 2, "'x' is 2.5, but must be a whole number"),
        (-1, 2, "'x' is -1, outside [0, inf]"),
        (0, 2, "follower 'follower' has no feasible reply"),
        (None, 2, "no value for 'x'"),
    ],
)
def test_verify_says_why(x, y, reason):
    m = cases.moore_bard_1()
    m.x.set_value(x, skip_validation=True)
    m.follower.y.value = y
    verdict = verify(m)
    assert not verdict and reason in str(verdict)
    assert (m.x.value, m.follower.y.value) == (x, y)


def test_verify_accepts_a_feasible_point_that_is_not_optimal():
    m = cases.moore_bard_1()
    m.x.value, m.follower.y.value = 8, 1
    verdict = verify(m)
    assert verdict and verdict.objective == 18
    assert verdict.followers["follower"].optimal_value == 1


def test_a_plain_solve_loads_neither_pandas_nor_scipy():
    code = (
        "import sys, pyomo_bilevel, pyomo.environ as pyo; from tests import cases;"
        "pyo.SolverFactory('bilevel_bc').solve(cases.moore_bard_1());"
        "print([name for name in ('pandas', 'scipy') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
