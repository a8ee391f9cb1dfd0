"""`bilevel.kkt` and `bilevel.strong_duality`: known answers, big-Ms, duals and refusals."""

import io
import logging
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.common.log import LoggingIntercept

from pyomo_bilevel import Follower, ModelError, OptionError, verify
from tests import cases
from tests.cases import REAL
from tests.nonlinear import game
from tests.support import Condition, close_to, has_sos, seeds, solve, transform, value_by

BOTH = ["kkt", "strong_duality"]
KKT = pyo.TransformationFactory("bilevel.kkt")


def snapshot(m):
    text = io.StringIO()
    m.pprint(text)
    return text.getvalue()


@pytest.mark.parametrize("name", [None, *BOTH])
@pytest.mark.parametrize("case", cases.CONTINUOUS)
def test_known_answers(case, name):
    make, optimum, point = cases.CONTINUOUS[case]
    m = make()
    variables = list(m.component_data_objects(pyo.Var))
    results = solve(m if name is None else transform(name, m))
    pyo.assert_optimal_termination(results)
    assert pyo.value(m.cost) == pytest.approx(optimum)
    assert [variable.value for variable in variables] == pytest.approx(point, abs=1e-6)
    assert results.bilevel.follower_values and verify(m)


def test_high_point_of_moore_bard():
    m = transform("high_point", cases.moore_bard_1())
    assert (value_by("highs", m), m.x.value, m.follower.y.value) == (42, 2, 4)
    assert "could get 2" in str(verify(m))


def test_a_fixed_big_m_gives_the_wrong_optimum_and_says_so():
    right = transform("kkt", cases.amplifier())
    assert value_by("bilevel_bc", right) == pytest.approx(-3)
    assert max(variable.value for variable in right.bilevel_kkt.multiplier.values()) > 1e6

    wrong = transform("kkt", cases.amplifier(), big_m=1e5)
    assert value_by("highs", wrong.clone()) == pytest.approx(-2, abs=1e-3)
    results = solve(wrong)
    assert results.bilevel.objective == pytest.approx(-2, abs=1e-3)
    assert results.solver.termination_condition == Condition.feasible
    assert "not proved" in results.solver.termination_message
    assert results.problem.lower_bound == -np.inf


@pytest.mark.parametrize("by_suffix", [False, True])
def test_the_users_big_m_is_reported_where_it_binds(by_suffix):
    m = cases.moore_bard_1(REAL, REAL)
    row, options = m.follower.rows[4], {}
    if by_suffix:
        m.BigM = pyo.Suffix()
        m.BigM[row] = (None, 10)
    else:
        options["big_m"] = [(row, (None, 10))]
    results = solve(transform("kkt", m, **options))
    assert results.bilevel.objective == pytest.approx(21 * 175 / 22 - 150)
    expected = ("slack of follower.rows[4], lower side (M = 10)",)
    assert results.bilevel.binding_big_m == KKT.binding_big_m(m) == expected
    assert KKT.get_big_m(row)[0].slack == (10, "the user")


def test_infeasible_under_the_users_big_m_is_not_infeasible():
    results = solve(transform("kkt", cases.moore_bard_1(REAL, REAL), big_m=1e-3))
    assert results.solver.termination_condition == Condition.unknown


def test_a_big_m_above_the_proved_one_costs_no_proof():
    pyo.assert_optimal_termination(
        solve(transform("kkt", cases.moore_bard_1(REAL, REAL), big_m=1e4))
    )


def test_sos1_where_nothing_is_proved_and_what_to_do_about_it():
    log = io.StringIO()
    with LoggingIntercept(log, "pyomo.bilevel", logging.WARNING):
        m = transform("kkt", cases.leader_without_upper_bound(REAL))
    assert has_sos(m) and "follower.rows[2]" in log.getvalue() and "bilevel_bc" in log.getvalue()
    assert value_by("bilevel_bc", m, mip_solver="highs") == pytest.approx(7)
    with pytest.raises(ModelError, match=r"slack of 'follower.rows\[2\]'"):
        transform("kkt", cases.leader_without_upper_bound(REAL), complementarity="big_m")


@pytest.mark.parametrize("name", BOTH)
def test_maps_and_readability(name):
    transformation, original = (
        pyo.TransformationFactory(f"bilevel.{name}"),
        cases.moore_bard_1(REAL, REAL),
    )
    before = snapshot(original)
    m = transformation.create_using(original, targets=[original.follower])
    assert snapshot(original) == before
    block, row = m.component(f"bilevel_{name}"), m.follower.rows[4]
    multiplier = block.multiplier["follower.rows[4]", "lower"]
    assert any(item is multiplier for item in transformation.get_generated(row))
    assert transformation.get_sources(block.stationarity["follower.y"])[0] is m.follower.y
    assert transformation.get_big_m(row)[0].multiplier.value == pytest.approx(0.1, rel=0.01)
    assert not m.follower.cost.active and "stationarity" in snapshot(m)
    assert value_by("bilevel_bc", pickle.loads(pickle.dumps(m))) == pytest.approx(18)


def test_targets_leave_other_followers_alone():
    m = cases.two_followers()
    transform("kkt", m, targets=m.follower[1], complementarity="sos1")
    assert m.follower[2].gain.active
    with pytest.raises(ModelError, match=r"follower\[2\]"):
        pyo.SolverFactory("scip_direct").solve(m)
    assert value_by("bilevel_bc", m) == pytest.approx(18.5)


@pytest.mark.parametrize("solver", ["bilevel_bc", "highs", "glpk"])
@pytest.mark.parametrize(
    ("change", "culprit"),
    [
        (lambda m: m.limit.set_value(11), "limit"),
        (lambda m: m.x.setub(None), "x"),
        (lambda m: m.cap.set_value(m.x <= 50), "cap"),
        (lambda m: m.del_component(m.cap), "cap"),
        (lambda m: m.most.set_value(50), "most"),
        (lambda m: m.follower.y.setlb(1), "follower.y"),
        (lambda m: m.follower.y.fix(3), "follower.y"),
        (lambda m: m.x.fix(21), "x"),
        (lambda m: m.follower.rows[1].deactivate(), r"follower.rows\[1\]"),
        (lambda m: m.follower.rows.add(m.follower.y >= 2), r"follower.rows\[5\]"),
    ],
)
def test_a_change_that_outdates_the_generated_block_is_refused(change, culprit, solver):
    m = cases.moore_bard_1(REAL, REAL)
    m.limit = pyo.Param(initialize=10, mutable=True)
    m.follower.rows[2].set_value(m.x + 2 * m.follower.y <= m.limit)
    m.x.setub(20)
    m.most = pyo.Expression(expr=6)
    m.cap = pyo.Constraint(expr=m.x <= m.most)
    change(transform("kkt", m))
    if pyo.SolverFactory(solver).available(exception_flag=False):
        with pytest.raises(ModelError, match=f"'{culprit}' has changed"):
            pyo.SolverFactory(solver).solve(m)


def test_the_leader_may_change_its_objective_and_narrow_its_choice():
    m = cases.moore_bard_1(REAL, REAL)
    m.weight = pyo.Param(initialize=10, mutable=True)
    m.cost.expr = m.x + m.weight * m.follower.y
    transform("kkt", m)
    m.weight = 0
    m.x.setub(6)
    assert value_by("highs", m) == pytest.approx(6)
    m.x.fix(5)
    assert value_by("highs", m) == pytest.approx(5)


def test_a_leader_that_is_not_polynomial_is_left_to_the_users_solver():
    m = cases.moore_bard_1(REAL, REAL)
    m.curve = pyo.Constraint(expr=pyo.exp(m.x) <= np.exp(7))
    assert value_by("scip_direct", transform("kkt", m)) == pytest.approx(15, abs=1e-4)


def with_follower(cost, rows=lambda x, y: (y <= 4 - x,), y=REAL):
    m = cases.two_variables(lambda x, y: x - y, cost, rows, x=pyo.UnitInterval, y=y)
    m.follower.y.setub(9)
    return m


@pytest.mark.parametrize("name", BOTH)
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: with_follower(lambda x, y: -(y**2)), "'follower'.*not provably convex"),
        (lambda: with_follower(lambda x, y: (x - 0.5) * y**2), "not provably convex"),
        (lambda: with_follower(lambda x, y: y**3), "degree 3"),
        (
            lambda: with_follower(lambda x, y: y, lambda x, y: (y * y >= x,)),
            r"rows\[1\]' is not linear",
        ),
        (lambda: with_follower(lambda x, y: -y, y=cases.WHOLE), "fractional side.*bilevel_bc"),
        (cases.moore_bard_1, "fractional side.*bilevel_bc"),
        (cases.hocking, "not provably totally unimodular.*bilevel_bc"),
    ],
)
def test_refusals_name_the_cause_and_leave_the_model(make, message, name):
    m = make()
    before = snapshot(m)
    with pytest.raises(ModelError, match=message):
        transform(name, m)
    assert snapshot(m) == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bigm": 3}, "did you mean 'big_m'"),
        ({"complementarity": "sos"}, "did you mean 'sos1'"),
        ({"big_m": -1}, "positive number"),
        ({"big_m": 5, "complementarity": "sos1"}, "no use"),
        ({"big_m": {"nothing": 5}}, "entry for 'nothing'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(OptionError, match=message):
        transform("kkt", cases.moore_bard_1(REAL, REAL), **options)


def test_the_user_can_vouch_for_an_integral_relaxation():
    m = cases.two_variables(
        lambda x, y: y - x, lambda x, y: -y, lambda x, y: (2 * y <= x * (x + 1), x <= 3)
    )
    m.cost.expr = m.follower.y - 2.5 * m.x
    with pytest.raises(ModelError, match="assume_integral=True"):
        transform("kkt", m)
    results = solve(transform("kkt", m, assume_integral=True))
    assert (results.bilevel.objective, m.x.value) == (pytest.approx(-2), 2)
    assert m.follower.y.is_integer() and "given that" in results.solver.termination_message


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("scale", [1, 1e3])
def test_dual_has_the_sign_of_pyomos_dual_suffix(sense, scale):
    def fill(f, x):
        f.y = pyo.Var(range(3))
        f.cost = pyo.Objective(expr=sense * (2 * f.y[0] - 30 * f.y[1] + 5 * f.y[2]), sense=sense)
        f.above = pyo.Constraint(expr=scale * f.y[0] >= scale * x)
        f.within = pyo.Constraint(expr=(1, 2 * f.y[1], 4))
        f.equal = pyo.Constraint(expr=f.y[2] - f.y[0] == 1)
        f.loose = pyo.Constraint(expr=f.y[0] <= 50)
        return list(f.component_data_objects(pyo.Constraint))

    alone, m = pyo.ConcreteModel(), pyo.ConcreteModel()
    alone.dual, rows = pyo.Suffix(direction=pyo.Suffix.IMPORT), fill(alone, 1)
    pyo.SolverFactory("highs").solve(alone)
    m.x, m.f = pyo.Var(bounds=(1, 2)), Follower()
    duals = [m.f.dual(row) for row in fill(m.f, m.x)]
    m.cost = pyo.Objective(expr=m.x)
    solve(m)
    assert [dual.value for dual in duals] == pytest.approx([alone.dual[row] for row in rows])
    assert m.f.dual(m.f.above) is duals[0] and verify(m)
    duals[0].value *= 1.01
    assert "dual()" in str(verify(m))


def market(seed, by_quantity=False):
    """A producer with one unit among rivals, and its best profit by the merit order."""
    rng = np.random.default_rng(seed)
    offers, sizes = np.sort(rng.choice(np.arange(5, 60), 4, replace=False)), rng.integers(2, 8, 4)
    cost, size, demand = int(rng.integers(1, 30)), int(rng.integers(2, 9)), float(sizes.sum() - 1.5)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, size if by_quantity else 80))
    m.f = f = Follower()
    f.own = pyo.Var(bounds=(0, size))
    f.rival = pyo.Var(range(4), bounds=lambda _, j: (0, int(sizes[j])))
    f.balance = pyo.Constraint(expr=f.own + sum(f.rival.values()) == demand)
    if by_quantity:
        f.offered = pyo.Constraint(expr=f.own <= m.x)
    own_cost = 0 if by_quantity else m.x * f.own
    f.cost = pyo.Objective(expr=own_cost + sum(int(offers[j]) * f.rival[j] for j in range(4)))
    m.cost = pyo.Objective(expr=(f.dual(f.balance) - cost) * f.own, sense=pyo.maximize)
    # At the price of rival j, the producer can sell what the cheaper rivals leave.
    left = demand - np.cumsum(sizes) + sizes
    return m, max(0, *((offers - cost) * np.clip(left, 0, size)))


@pytest.mark.parametrize("by_quantity", [False, True])
def test_price_times_quantity_becomes_linear(by_quantity):
    for seed in seeds(5):
        m, best = market(seed, by_quantity)
        assert value_by("bilevel_bc", m.clone(), mip_solver="highs") == close_to(best)
        assert value_by("bilevel_bc", transform("strong_duality", m.clone())) == close_to(best)
        transform("kkt", m)
        assert m.bilevel_kkt.objective.polynomial_degree() == 1
        assert value_by("bilevel_bc" if has_sos(m) else "highs", m) == close_to(best)


def test_what_stays_non_convex_goes_to_scip_or_is_refused_by_name():
    problem, expected = game("priced_linear", 0)
    assert value_by("bilevel_bc", problem.model(), mip_solver="scip_direct") == close_to(expected)
    with pytest.raises(ModelError, match=r"form for 'follower.y\[\d\]\*x\[\d\]'.*'highs'"):
        solve(problem.model(), mip_solver="highs")


def test_dual_is_for_the_leader_and_for_convex_followers():
    m = cases.moore_bard_1()
    with pytest.raises(ModelError, match="index an indexed"):
        m.follower.dual(m.follower.rows)
    m.cost.expr += m.follower.dual(m.follower.rows[1])
    with pytest.raises(ModelError, match="'follower' has no multipliers"):
        solve(m)
    m.follower.cost.expr += m.follower.dual(m.follower.rows[1])
    with pytest.raises(ModelError, match="for the leader only"):
        solve(m)


def test_convex_quadratic_at_both_levels():
    """Bard (1988), example 1: the optimum is 17 at (1, 0)."""
    m = cases.two_variables(
        lambda x, y: (x - 5) ** 2 + (2 * y + 1) ** 2,
        lambda x, y: (y - 1) ** 2 - 1.5 * x * y,
        lambda x, y: (3 * x - y >= 3, 0.5 * y - x >= -4, x + y <= 7),
        x=REAL,
        y=REAL,
    )
    assert value_by("bilevel_bc", m) == close_to(17)


@pytest.mark.parametrize(
    ("leader", "condition", "value"),
    [
        (lambda x, y: x - y, Condition.optimal, 0),
        (lambda x, y: x - 2 * y, Condition.unbounded, None),
    ],
)
def test_an_unbounded_relaxation_with_a_continuous_leader(leader, condition, value):
    m = cases.two_variables(leader, lambda x, y: y, lambda x, y: (y >= x,), x=REAL, y=REAL)
    results = solve(m)
    assert (results.solver.termination_condition, results.bilevel.objective) == (condition, value)
