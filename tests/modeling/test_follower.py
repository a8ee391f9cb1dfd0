"""`Follower` is a Block, and any ordinary modelling inside or around it is understood."""

import io
import pickle

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

from pyomo_bilevel import Follower, ModelError, describe
from tests import cases
from tests.support import installed, solve


def optimum(m):
    results = solve(m)
    pyo.assert_optimal_termination(results)
    return results.bilevel.objective


def handed_over_model():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(within=pyo.Integers, bounds=(0, 3))
    m.y = pyo.Var([1, 2], bounds=(0, 9))
    m.f = Follower(variables=m.y)
    m.f.cost = pyo.Objective(expr=m.y[1] + m.y[2])
    m.f.need = pyo.Constraint([1, 2], rule=lambda _, i: m.y[i] >= i * m.x)
    m.cost = pyo.Objective(expr=m.y[1] + m.y[2], sense=pyo.maximize)
    return m


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_copies_are_whole_and_separate(copy):
    for original, expected in ((cases.moore_bard_1(), 22), (handed_over_model(), 9)):
        if expected == 9:
            original.f.need._rule = None
        assert optimum(copy(original)) == expected
        assert original.x.value is None


def test_pprint_and_display_show_the_follower():
    m, text = cases.two_followers(), io.StringIO()
    solve(m)
    m.pprint(text)
    m.display(ostream=text)
    m.follower[1].pprint(text)
    assert "follower[2].z" in text.getvalue()
    assert isinstance(m.follower, Follower) and isinstance(m.follower, pyo.Block)


def test_abstract_model_with_rules_sets_and_handed_over_variables():
    m = pyo.AbstractModel()
    m.K = pyo.Set()
    m.need = pyo.Param(m.K)
    m.x = pyo.Var(within=pyo.Integers, bounds=(0, 3))
    m.y = pyo.Var(m.K, bounds=(0, 50))

    def follower(f, k):
        model = f.model()
        f.steps = pyo.RangeSet(2)
        f.row = pyo.Constraint(f.steps, rule=lambda _, s: model.y[k] >= s * model.need[k] * model.x)
        f.cost = pyo.Objective(expr=model.y[k])

    m.f = Follower(m.K, rule=follower, variables=lambda model, k: [model.y[k]])
    m.cost = pyo.Objective(rule=lambda model: sum(model.y.values()), sense=pyo.maximize)
    with pytest.raises(ModelError, match="create_instance"):
        solve(m)
    data = {None: {"K": {None: ["a", "b"]}, "need": {"a": 1, "b": 2}}}
    assert optimum(m.create_instance(data)) == 18


def test_abstract_scalar_follower():
    m = pyo.AbstractModel()
    m.x = pyo.Var(within=pyo.Integers, bounds=(0, 3))
    m.y = pyo.Var(bounds=(0, 50))
    m.f = Follower(variables=[m.y])
    m.f.row = pyo.Constraint(rule=lambda f: f.model().y >= f.model().x)
    m.f.cost = pyo.Objective(rule=lambda f: f.model().y)
    m.cost = pyo.Objective(rule=lambda model: -model.y)
    assert optimum(m.create_instance()) == -3


def test_a_deactivated_follower_is_gone():
    m = handed_over_model()
    m.f.deactivate()
    assert optimum(m) == 18
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m))


def test_sub_blocks_expressions_constants_and_leader_terms():
    m = pyo.ConcreteModel()
    m.plan = pyo.Block()
    m.plan.x = x = pyo.Var(within=pyo.NonNegativeIntegers)
    m.plan.follower = f = Follower()
    f.inner = pyo.Block()
    f.inner.y = y = pyo.Var(within=pyo.NonNegativeIntegers)
    f.use = pyo.Expression(expr=x + 2 * y + 5)
    f.inner.range = pyo.Constraint(expr=(0, f.use, 15))
    f.rows = pyo.ConstraintList()
    for row in (-25 * x + 20 * y <= 30, 2 * x <= 15 + y, (2 * x + 10 * y) / 3 >= 5):
        f.rows.add(row)
    f.off = pyo.Constraint(expr=y >= 3)
    f.off.deactivate()
    f.inner.gain = pyo.Objective(expr=100 + 7 * x - y, sense=pyo.maximize)
    m.cost = pyo.Objective(expr=3 - x - 10 * y)
    results = solve(m)
    assert (results.bilevel.objective, x.value, y.value) == (-19, 2, 2)
    assert results.bilevel.follower_values == {"plan.follower": 112}


def test_params_and_fixed_variables_are_read_afresh():
    m = cases.moore_bard_1()
    m.weight = pyo.Param(initialize=10, mutable=True)
    m.cost.expr = m.x + m.weight * m.follower.y
    assert optimum(m) == 22
    m.weight = 1
    assert optimum(m) == 9
    m.x.fix(1)
    assert optimum(m) == 3
    m.follower.y.fix(1)
    m.x.unfix()
    assert optimum(m) == 9


def test_a_variable_whose_terms_cancel_still_gets_a_value():
    m = cases.moore_bard_1()
    m.off = pyo.Param(initialize=0, mutable=True)
    m.idle = pyo.Var(bounds=(2, 5))
    m.cost.expr += m.off * m.idle
    solve(m)
    assert pyo.value(m.cost) == 22


def test_a_leader_without_an_objective_gets_a_feasible_point():
    m = cases.moore_bard_1()
    m.cost.deactivate()
    assert optimum(m) == 0
    assert m.follower.y.value == (2 if m.x.value < 3 else 1)


def test_the_model_gains_and_loses_no_component():
    m = cases.two_followers()
    before = [(c.name, c.active) for c in m.component_objects()]
    solve(m)
    assert [(c.name, c.active) for c in m.component_objects()] == before


def add(block, **components):
    for name, component in components.items():
        block.add_component(name, component)


def second_follower(m, owns=()):
    m.other = Follower(variables=owns)
    m.other.cost = pyo.Objective(expr=m.follower.y)


REFUSED = {
    "'follower.bad' holds sin": lambda m: add(
        m.follower, bad=pyo.Constraint(expr=pyo.sin(m.x) <= 1)
    ),
    "'follower.cost', 'follower.more'": lambda m: add(m.follower, more=pyo.Objective(expr=m.x)),
    "'cost', 'more'": lambda m: add(m, more=pyo.Objective(expr=m.x)),
    "'follower' has no active objective": lambda m: m.follower.cost.deactivate(),
    "'follower.inner' has no active objective": lambda m: add(m.follower, inner=Follower()),
    "'follower.y' is claimed by both": lambda m: second_follower(m, [m.follower.y]),
    "'3', which is not a Var": lambda m: second_follower(m, [3]),
    "'either' is a Disjunction|'either_disjuncts' is a Disjunct": lambda m: add(
        m, either=Disjunction(expr=[[m.x <= 1], [m.x >= 3]])
    ),
    "'follower.sos' is a SOSConstraint": lambda m: add(
        m.follower, sos=pyo.SOSConstraint(rule=lambda _: [m.x, m.follower.y], sos=1)
    ),
    "domain of 'x'": lambda m: setattr(m.x, "domain", pyo.Set(initialize=[1, 2, 7])),
    "cannot be evaluated": lambda m: m.x.fix(None),
    "'odd' holds a number": lambda m: add(m, odd=pyo.Constraint(expr=float("nan") * m.x <= 1)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_not_supported_is_refused_by_name(message):
    m = cases.moore_bard_1()
    REFUSED[message](m)
    with pytest.raises(ModelError, match=message):
        solve(m)
    assert m.follower.y.value is None


@pytest.mark.parametrize("name", ["highs", "appsi_highs", "scip_direct", "cbc", "glpk"])
@pytest.mark.parametrize("leader_has_objective", [True, False])
def test_an_ordinary_solver_raises(name, leader_has_objective):
    for m in (cases.moore_bard_1(), cases.two_followers()):
        if not leader_has_objective:
            m.cost.deactivate()
        with pytest.raises(ModelError, match=r"'follower.*' is a Follower.*bilevel_bc"):
            pyo.SolverFactory(installed(name)).solve(m)


@pytest.mark.parametrize("name", ["highs", "glpk"])
def test_an_ordinary_solver_can_solve_a_follower_alone(name):
    m = cases.moore_bard_1()
    m.x.fix(2)
    pyo.SolverFactory(installed(name)).solve(m.follower)
    assert m.follower.y.value == 2


def test_describe():
    found = describe(cases.steinborn_busse(coupled=True))
    assert (found.leader.integer, found.followers[0].continuous) == (1, 1)
    assert found.linking_variables == ("x",)
    assert found.coupling_constraints == ("rows[1]", "rows[2]")
    assert f"method: {found.method} ({found.reason})" in str(found)
    m = cases.moore_bard_1(cases.REAL, cases.REAL)
    m.follower.cost.expr = -(m.follower.y**2)
    refused = describe(m)
    assert refused.method is None and "not provably convex" in refused.reason
