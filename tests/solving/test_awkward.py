"""Ties without limit, what `verify` says about ties, and what a pessimistic solve refuses."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_bilevel import Follower, ModelError, verify
from tests import cases, enumeration
from tests.generators import TIED_KINDS
from tests.support import Condition, build, seeds, solve, transform


def with_idle(harm, coupling=None, x=cases.WHOLE):
    """The follower wants y = x, and does not care about w >= y, which has no upper bound."""
    m = cases.two_variables(lambda x, y: -2 * x, lambda x, y: y, lambda x, y: (y >= x,), x=x)
    m.x.setub(3)
    m.follower.w = w = pyo.Var(within=cases.WHOLE)
    m.follower.rows.add(w >= m.follower.y)
    m.cost.expr += harm * w
    if coupling is not None:
        m.cap = pyo.Constraint(expr=w <= coupling)
    return m


@pytest.mark.parametrize("x", [cases.WHOLE, cases.REAL])
@pytest.mark.parametrize(
    ("harm", "coupling", "policy", "status", "expected"),
    [
        (1, None, "optimistic", "optimal", -3),
        (1, None, "pessimistic", "infeasible", "cost the leader without limit"),
        (-1, None, "optimistic", "unbounded", "without limit"),
        (-1, None, "pessimistic", "optimal", -9),
        (-1, 5, "optimistic", "optimal", -11),
        (-1, 5, "pessimistic", "infeasible", "break 'cap' without limit"),
    ],
)
def test_ties_along_a_ray(x, harm, coupling, policy, status, expected):
    found = solve(with_idle(harm, coupling, x), policy=policy).bilevel
    assert found.status == status
    assert found.objective == expected if status == "optimal" else expected in found.message


@pytest.mark.parametrize("policy", ["optimistic", "pessimistic"])
@pytest.mark.parametrize("x", [cases.WHOLE, cases.REAL])
def test_the_kinds_of_unboundedness_are_told_apart(x, policy, monkeypatch):
    monkeypatch.setattr("pyomo_bilevel.followers.evaluation._PATIENCE", 30)
    monkeypatch.setattr("pyomo_bilevel.methods.infimum.engine._PATIENCE", 30)

    def outcome(leader, follower, rows):
        m = cases.two_variables(leader, follower, rows, x=x)
        m.follower.idle = pyo.Var(within=pyo.Binary)
        m.free = pyo.Var(bounds=(0, 0))
        m.cost.expr += m.follower.idle - m.free
        return m

    m = outcome(lambda x, y: x, lambda x, y: -y, lambda x, y: (y >= x,))
    assert "'follower' is unbounded" in solve(m, policy=policy).bilevel.message
    m = outcome(lambda x, y: -x - 2 * y, lambda x, y: y, lambda x, y: (y >= x, x <= 7))
    assert solve(m, policy=policy).bilevel.objective == pytest.approx(
        -21 + (policy != "optimistic")
    )
    m.free.setub(None)
    assert solve(m, policy=policy).bilevel.status == "unbounded"
    m = outcome(lambda x, y: -x, lambda x, y: y, lambda x, y: (2 * y >= 3 * x,))
    found = solve(m, policy=policy).bilevel
    assert found.status == "feasible" and "'x'" in found.message and found.bound == -math.inf


def test_a_pessimistic_leader_whose_coupling_row_always_fails():
    m = cases.two_variables(
        lambda x, y: x,
        lambda x, y: 0 * y,
        lambda x, y: (y <= 1 + x, x <= 2),
        lambda x, y: (y <= 0,),
    )
    assert solve(m).bilevel.objective == 0
    assert verify(m) and "breaks constraint 'rows[1]'" in verify(m, "pessimistic").reasons[0]
    results = solve(m, policy="pessimistic")
    assert results.solver.termination_condition == Condition.infeasible
    assert "coupling rows reject an optimal reply" in results.solver.termination_message


@pytest.mark.parametrize("kind", ["tied_coupled", "tied_mixed_followers", "tied_linear"])
def test_verify_gives_the_best_and_the_worst_tie(kind):
    spread = 0
    for seed in seeds(4):
        spec = TIED_KINDS[kind](seed)
        m = build(spec)
        for point in np.random.default_rng(seed).permutation(enumeration.feasible_points(spec))[:3]:
            m.z.set_values(dict(enumerate(point.tolist())), skip_validation=True)
            hopeful, wary = verify(m), verify(m, "pessimistic")
            worst = enumeration.tie_range(spec, point, spec.cost)[int(spec.sense > 0)]
            ends = pytest.approx((enumeration.optimistic_value(spec, point), worst), abs=1e-5)
            assert (hopeful.best_objective, hopeful.worst_objective) == ends
            assert (wary.best_objective, wary.worst_objective) == ends
            assert hopeful and bool(wary) == (
                enumeration.pessimistic_value(spec, point) is not None
            )
            spread += "at worst" in str(hopeful)
    assert spread


def quadratic(flat):
    """The follower wants y0 + y1 = x. If it is `flat`, it does not mind how."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 2))
    m.f = f = Follower()
    f.y = pyo.Var([0, 1], bounds=(0, 5))
    f.cost = pyo.Objective(
        expr=(f.y[0] + f.y[1] - m.x) ** 2 + int(not flat) * (f.y[0] - f.y[1]) ** 2
    )
    m.cost = pyo.Objective(expr=f.y[0])
    return m


def test_a_strictly_convex_follower_has_no_ties():
    found = solve(quadratic(flat=False), policy="pessimistic").bilevel
    assert found.objective == pytest.approx(0.5) and "policies coincide" in found.reason


def test_verify_finds_the_ties_of_a_flat_quadratic():
    m = quadratic(flat=True)
    m.x.value, m.f.y[0].value, m.f.y[1].value = 2, 0.5, 1.5
    found = verify(m)
    assert (found.best_objective, found.worst_objective) == pytest.approx((0, 2), abs=1e-5)


def uses_dual():
    m = cases.high_point_trap(cases.REAL)
    m.cost.expr += m.follower.dual(m.follower.rows[1])
    return m


@pytest.mark.parametrize(
    ("make", "options", "words"),
    [
        (lambda: quadratic(flat=True), {}, r"continuous product 'f.y\[0\].*policy='optimistic'"),
        (uses_dual, {}, "multiplier .* policy='optimistic'"),
        (lambda: transform("kkt", build(TIED_KINDS["tied_linear"](0))), {}, "untransformed"),
        (cases.wen_yang, {"method": "no_good"}, r"continuous 'follower.y\[0\]'.*method='auto'"),
        (lambda: with_idle(1, x=cases.REAL), {"method": "follower_optimality"}, "continuous 'x'"),
        (lambda: with_idle(1, x=cases.REAL), {"method": "branch_and_cut"}, "method='auto'"),
        (cases.leader_without_upper_bound, {"method": "no_good"}, "'follower.y'"),
    ],
)
def test_refusals_name_the_cause(make, options, words):
    with pytest.raises(ModelError, match=words):
        solve(make(), policy="pessimistic", **options)


def test_a_linking_variable_without_bounds_cannot_be_binarized():
    m = cases.two_variables(lambda x, y: x - y, lambda x, y: y, lambda x, y: (2 * y >= x,))
    with pytest.raises(ModelError, match="'x' cannot be binarized; give it finite bounds"):
        solve(m, method="follower_optimality")


def test_a_transformation_that_leaves_the_ties_alone_is_accepted():
    m = transform("binarize", with_idle(-1), targets=[])
    assert solve(m, policy="pessimistic").bilevel.objective == -9
