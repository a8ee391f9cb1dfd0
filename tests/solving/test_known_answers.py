import pyomo.environ as pyo
import pytest

from pyomo_bilevel import verify
from tests import cases
from tests.support import ENGINES, Condition, installed, solve

SETUPS = [{"method": method} for method in ENGINES] + [
    {"mip_solver": "cbc"},
    {"mip_solver": "glpk"},
]


@pytest.fixture(params=SETUPS, ids=lambda setup: next(iter(setup.values())))
def options(request):
    if "mip_solver" in request.param:
        installed(request.param["mip_solver"])
    return request.param


@pytest.mark.parametrize("name", cases.INTEGER_LINKING)
def test_published_optimum(name, options):
    make, optimum, point = cases.INTEGER_LINKING[name]
    m = make()
    pyo.assert_optimal_termination(solve(m, **options))
    assert pyo.value(m.cost) == pytest.approx(optimum)
    assert [v.value for v in m.component_data_objects(pyo.Var)] == pytest.approx(point, abs=1e-5)
    assert verify(m)


def test_infeasible_by_coupling_row_says_so_and_leaves_values(options):
    m = cases.coupling_row_rejects_all()
    m.x.value = 3
    results = solve(m, **options)
    assert results.solver.termination_condition == Condition.infeasible
    assert "coupling rows" in results.solver.termination_message
    assert (m.x.value, m.follower.y.value) == (3, None)


@pytest.mark.parametrize(
    ("follower", "rows", "cause"),
    [
        (lambda x, y: y, lambda x, y: (x + y <= 1, x + y >= 2), "no point meets all"),
        (lambda x, y: -y, lambda x, y: (y >= x,), "'follower' is unbounded"),
    ],
)
def test_other_kinds_of_infeasibility(follower, rows, cause, options):
    results = solve(cases.two_variables(lambda x, y: x, follower, rows), **options)
    assert results.solver.termination_condition == Condition.infeasible
    assert cause in results.solver.termination_message


def test_unbounded_relaxation_with_a_finite_optimum(options):
    m = cases.two_variables(lambda x, y: x - 2 * y, lambda x, y: y, lambda x, y: (y >= x, x <= 7))
    pyo.assert_optimal_termination(solve(m, **options))
    assert pyo.value(m.cost) == -7


def test_unbounded_relaxation_without_a_reply_that_is_always_feasible(options):
    m = cases.two_variables(lambda x, y: x - 2 * y, lambda x, y: y, lambda x, y: (y >= x, x <= 7))
    m.follower.w = pyo.Var(within=pyo.Integers)
    m.follower.rows.add(m.follower.w == m.x)
    pyo.assert_optimal_termination(solve(m, **options))
    assert pyo.value(m.cost) == -7


def test_unbounded_problem(options):
    m = cases.moore_bard_1()
    m.free = pyo.Var()
    m.cost.expr += m.free
    results = solve(m, **options)
    assert results.solver.termination_condition == Condition.unbounded
    assert results.problem.upper_bound == float("inf")


def test_an_endless_search_stops_and_names_the_variable():
    m = cases.two_variables(lambda x, y: -x, lambda x, y: y, lambda x, y: (2 * y >= x,))
    results = solve(m)
    assert results.solver.termination_condition == Condition.feasible
    assert "'x'" in results.solver.termination_message
    assert verify(m)


@pytest.mark.parametrize("method", ENGINES)
@pytest.mark.parametrize("big", [1e6, 1e8])
def test_a_huge_coefficient_cannot_leak_through_integrality(big, method):
    """With x = 1/big taken for 0, the follower would get y = 1 for free."""
    m = cases.two_variables(
        lambda x, y: 10 * x - y, lambda x, y: -y, lambda x, y: (y <= big * x, y <= 1), y=cases.REAL
    )
    pyo.assert_optimal_termination(solve(m, method=method))
    assert (m.x.value, m.follower.y.value) == (0, 0)


@pytest.mark.parametrize("method", ENGINES)
def test_a_follower_gain_of_one_in_millions_counts(method):
    m = cases.two_variables(lambda x, y: x - y, lambda x, y: y, lambda x, y: (y >= x, y <= 3))
    f = m.follower
    f.w = pyo.Var(within=pyo.Binary)
    f.rows.add(f.w + m.x >= 1)
    f.cost.expr = f.y + 50_000_000 * f.w
    m.cost.expr = 2 * m.x - f.y
    pyo.assert_optimal_termination(solve(m, method=method))
    assert (m.x.value, f.y.value, f.w.value) == (0, 0, 1)
