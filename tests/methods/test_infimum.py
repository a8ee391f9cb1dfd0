"""Problems whose best value need not be attained, against exact values on a grid of choices."""

import dataclasses

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_bilevel import Follower, verify
from tests import cases, enumeration
from tests.generators import coupled, general, indifferent
from tests.support import Condition, build, installed, seeds, solve, values_of

VALUE = {"optimistic": enumeration.optimistic_value, "pessimistic": enumeration.pessimistic_value}


def sliding(seed, tied=False, coupling=0, **shape):
    """The leader's first variable is continuous."""
    spec = general(seed, digits=seed % 2, **shape)
    spec.integer[0] = False
    spec.upper[1] = spec.lower[1] + 1
    return coupled(indifferent(spec, seed, 0.3) if tied else spec, seed, coupling)


def grid(spec):
    """Evenly spaced choices, and those at and just beside each vertex of the relaxation."""
    corners = np.unique(enumeration.high_points(spec)[:, 0].round(12))
    corners = np.random.default_rng(0).permutation(corners)[:8]
    near = np.add.outer(corners, [-1e-3, 0, 1e-3]).ravel()
    firsts = np.append(np.linspace(spec.lower[0], spec.upper[0], 13), near)
    firsts = firsts[(spec.lower[0] <= firsts) & (firsts <= spec.upper[0])]
    rest = np.zeros(spec.size - 2)
    return [np.array([x, w, *rest], float) for x in firsts for w in (spec.lower[1], spec.upper[1])]


def check(model, spec, value_at, **options):
    """The point is truly feasible, and no choice on the grid beats the bound."""
    found = solve(model, **options).bilevel
    values = [spec.sense * v for v in map(value_at, grid(spec)) if v is not None]
    if found.status == "infeasible":
        assert not values
        return found
    assert found.status == "optimal"
    assert spec.sense * found.bound <= min(values, default=np.inf) + 1e-5
    assert 0 <= spec.sense * (found.objective - found.bound) <= (found.epsilon or 0) <= 0.02
    slack = (found.epsilon or 0) + 1e-5
    assert value_at(values_of(model, spec)) == pytest.approx(found.objective, abs=slack)
    return found


SHAPES = {
    "integer": ("optimistic", {}),
    "coupled": ("optimistic", {"coupling": 1, "tied": True}),
    "mixed": ("optimistic", {"real": 1}),
    "equations": ("optimistic", {"real": 2, "equalities": 0.4}),
    "mixed_kinds": ("optimistic", {"followers": 2, "real": 2}),
    "adverse_integer": ("pessimistic", {"tied": True, "coupling": 1}),
    "adverse_mixed": ("pessimistic", {"tied": True, "real": 1}),
    "adverse_linear": ("pessimistic", {"tied": True, "real": 3, "coupling": 1}),
    "adverse_mixed_kinds": ("pessimistic", {"tied": True, "followers": 2, "real": 2}),
}


@pytest.mark.parametrize("name", SHAPES)
def test_continuous_linking(name):
    policy, shape = SHAPES[name]
    solved = 0
    for seed in seeds(3):
        print("seed", seed)
        spec = sliding(seed, **shape)
        found = check(build(spec), spec, lambda z, s=spec: VALUE[policy](s, z), policy=policy)
        solved += found.status == "optimal"
    assert solved >= 2


@pytest.mark.parametrize("real", [0, 1, 3])
def test_a_pessimistic_leader_sets_a_price(real):
    unattained = 0
    for seed in seeds(6):
        print("seed", seed)
        spec = sliding(seed, real=real)
        spec.lower[0], spec.upper[0] = 0, 9
        for a, *_ in spec.all_rows:
            a[0] = 0
        spec.cost[0] = 0
        charged = np.append([0, 0], np.random.default_rng(seed).permutation([1, -1, 0]))
        model = build(spec)
        revenue = model.z[0] * sum(int(a) * model.z[j] for j, a in enumerate(charged))
        model.cost.expr -= int(spec.sense) * revenue
        model.followers[0].cost.expr += int(spec.follower_sense) * revenue

        def value_at(point, spec=spec, charged=charged):
            paid = point[0] * charged
            theirs = [spec.follower_costs[0] + spec.follower_sense * paid]
            priced = dataclasses.replace(
                spec, cost=spec.cost - spec.sense * paid, follower_costs=theirs
            )
            return enumeration.pessimistic_value(priced, point)

        unattained += check(model, spec, value_at, policy="pessimistic").epsilon is not None
    assert unattained


UNATTAINED = {
    "moore_bard": (lambda: cases.moore_bard_1(cases.REAL, cases.WHOLE), 22.5, 2.5, -1),
    "high_point_trap": (lambda: cases.high_point_trap(cases.REAL, cases.WHOLE), -38 / 3, 10 / 3, 1),
}


@pytest.mark.parametrize("mip_solver", [None, "highs", "cbc", "glpk"])
@pytest.mark.parametrize("policy", VALUE)
@pytest.mark.parametrize("name", UNATTAINED)
def test_published_infimum(name, policy, mip_solver):
    make, infimum, edge, side = UNATTAINED[name]
    m = make()
    results = solve(m, policy=policy, mip_solver=mip_solver and installed(mip_solver))
    assert results.solver.termination_condition == Condition.optimal
    assert "may not be attained" in results.solver.termination_message
    assert results.bilevel.bound == pytest.approx(infimum, abs=1e-6)
    assert 0 < side * (pyo.value(m.cost) - infimum) <= results.bilevel.epsilon < 3e-3
    assert 1e-5 < side * (m.x.value - edge) < 1e-3
    assert verify(m, policy)


def test_epsilon_is_adjustable():
    m = cases.moore_bard_1(cases.REAL, cases.WHOLE)
    assert solve(m, epsilon=0.1).bilevel.epsilon == 0.1
    assert pyo.value(m.cost) == pytest.approx(22.49)


def test_an_epsilon_finer_than_the_tolerances_is_not_claimed():
    m = cases.moore_bard_1(cases.REAL, cases.WHOLE)
    results = solve(m, epsilon=1e-9)
    assert results.solver.termination_condition == Condition.feasible
    assert "raise epsilon" in results.solver.termination_message
    assert results.problem.upper_bound == pytest.approx(22.5) and verify(m)


def test_a_piece_with_no_inside_does_not_weaken_the_bound():
    """At x = 1 the reply y = 0 is feasible, and x cannot go on to exclude it."""
    m = cases.two_variables(
        lambda x, y: -x - 10 * y,
        lambda x, y: y,
        lambda x, y: (x - y <= 1, y <= 1),
        x=pyo.UnitInterval,
    )
    found = solve(m).bilevel
    assert (found.status, found.objective, found.bound, found.epsilon) == ("optimal", -1, -1, None)


@pytest.mark.parametrize("policy", VALUE)
@pytest.mark.parametrize("weight", [1, 50, 0.01])
@pytest.mark.parametrize("coupled_row", [False, True])
def test_a_loose_bound_does_not_widen_the_margin(policy, weight, coupled_row):
    m = cases.two_variables(
        lambda x, y: -x + 2e5 * y,
        lambda x, y: -y,
        lambda x, y: (weight * y <= x,),
        lambda x, y: (x <= 1e5, *([y <= 0] if coupled_row else [])),
        x=cases.REAL,
        y=pyo.Binary,
    )
    found = solve(m, policy=policy).bilevel
    assert found.status == "optimal" and found.bound == pytest.approx(-weight)
    assert found.objective == pytest.approx(-weight, abs=1e-4 * max(weight, 1))


@pytest.mark.parametrize(("domain", "best"), [(cases.WHOLE, 19), (cases.REAL, 20)])
@pytest.mark.parametrize("demand", [100, 1e5])
def test_a_small_preference_beside_a_large_cost_is_not_a_tie(domain, best, demand):
    m = cases.two_variables(
        lambda x, y: (30 - x) * y,
        lambda x, y: x * y,
        lambda x, y: (y <= 1,),
        x=domain,
        y=cases.REAL,
    )
    m.x.setub(100)
    m.follower.rest = rest = pyo.Var(within=cases.REAL)
    m.follower.rows.add(m.follower.y + rest >= demand)
    m.follower.cost.expr += 50 * rest
    found = solve(m, policy="pessimistic").bilevel
    assert found.bound == pytest.approx(-best, rel=1e-5)
    assert found.objective == pytest.approx(-best, abs=0.01 if found.status == "optimal" else 1)


def test_a_tiny_price_keeps_its_bound():
    m = cases.two_variables(
        lambda x, y: -1e6 * x * y,
        lambda x, y: (x - 0.001) * y,
        lambda x, y: (),
        x=cases.REAL,
        y=pyo.Binary,
    )
    m.x.setub(0.01)
    found = solve(m, policy="pessimistic").bilevel
    assert found.bound == pytest.approx(-1000) and 0 < found.objective + 1000 <= found.epsilon <= 1


def test_a_multiplier_that_is_nearly_zero_gives_no_tiny_big_m():
    m = cases.two_variables(
        lambda x, y: 2 * y, lambda x, y: 2 * x * y, lambda x, y: (), y=pyo.NonPositiveReals
    )
    m.x.setub(2)
    m.follower.y.setlb(-2)
    m.other = other = Follower()
    other.w = pyo.Var(within=pyo.Binary)
    other.cost, other.row = pyo.Objective(expr=other.w), pyo.Constraint(expr=other.w == m.x + 1)
    found = solve(m, policy="pessimistic", mip_solver="highs").bilevel
    assert (found.status, found.objective) == ("optimal", 0)


def test_a_choice_a_hair_outside_what_the_follower_can_answer_is_not_kept():
    m = pyo.ConcreteModel()
    m.x, m.z = pyo.Var(bounds=(0, 2000)), pyo.Var(within=pyo.Integers, bounds=(10, 12))
    m.f = f = Follower()
    f.k, f.y = pyo.Var(within=pyo.Integers, bounds=(998, 1000)), pyo.Var(bounds=(1000, 3000))
    step, extra = m.z - 10, (f.y - 1000) / 1000
    f.cost = pyo.Objective(expr=-f.k)
    f.first = pyo.Constraint(expr=-0.003 * m.x + 3 * step + 2 * extra <= 0)
    f.second = pyo.Constraint(expr=-0.001 * m.x + 3 * step - extra <= 7)
    m.cost = pyo.Objective(expr=0.001 * (-0.003 * m.x - step + f.k - 993 + extra))
    found = solve(m, policy="pessimistic").bilevel
    assert found.bound - 1e-9 <= -0.001 == pytest.approx(found.objective)
    assert verify(m, "pessimistic")


@pytest.mark.parametrize(("policy", "count"), [("optimistic", 1), ("optimistic", 2), ("tied", 2)])
def test_the_values_of_an_integer_are_not_tried_one_by_one(policy, count):
    """Each y is the least whole number from x on, so x - y / 2 falls to -500.5 with x.

    A tied follower does not care, and the least y is the leader's worst.
    """
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(range(count), bounds=(-1000, 1000)), Follower()
    m.f.y = y = pyo.Var(range(count), within=pyo.Integers, bounds=(-1000, 1000))
    m.f.rows = pyo.Constraint(range(count), rule=lambda _, k: y[k] >= m.x[k])
    m.f.cost = pyo.Objective(expr=int(policy != "tied") * sum(y.values()))
    m.cost = pyo.Objective(expr=sum(m.x[k] - y[k] / 2 for k in y))
    found = solve(m, policy=policy.replace("tied", "pessimistic")).bilevel
    assert found.status == "optimal" and found.bound == pytest.approx(-500.5 * count)
    assert found.counts["rounds"] <= 10
