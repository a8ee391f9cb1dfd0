"""What is declared on a Complementarity counts, as on any other block."""

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct
from pyomo.mpec import Complementarity, complements

from pyomo_bilevel import Follower, ModelError, describe, verify
from tests.support import solve, transform


def model():
    """Its value is -10, or -5 once b is at most 1."""
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(0, 5))
    m.cost = pyo.Objective(expr=-m.a - 2 * m.b)
    m.k = Complementarity(expr=complements(m.a >= 0, m.b >= 0))
    return m


def add_row(m):
    m.k.cap = pyo.Constraint(expr=m.b <= 1)


def add_block(m):
    m.k.inner = pyo.Block()
    m.k.inner.cap = pyo.Constraint(expr=m.b <= 1)


def add_set(m):
    m.k.one = pyo.Var(bounds=(1, 1))
    m.k.set = pyo.SOSConstraint(rule=lambda _: [m.k.one, m.b], sos=1)


def add_pair(m):
    m.k.inner = Complementarity(expr=complements(m.a + 1 >= 0, m.b >= 0))


def add_follower(m):
    m.k.f = f = Follower(variables=[m.b])
    f.cost = pyo.Objective(expr=m.b)


@pytest.mark.parametrize("add", [add_row, add_block, add_set, add_pair, add_follower])
def test_contents_bind_in_solve_and_verify(add):
    m = model()
    assert solve(m).bilevel.objective == -10
    add(m)
    assert not verify(m)
    assert solve(m).bilevel.objective == -5 and verify(m)
    m.k.deactivate()
    assert solve(m).bilevel.objective == -15


def test_objectives_and_empty_variables_count():
    m = model()
    m.k.cost = pyo.Objective(expr=-m.a)
    with pytest.raises(ModelError, match="several active objectives"):
        solve(m)
    m.cost.deactivate()
    assert solve(m).bilevel.objective == -5
    m.k.none = pyo.Var(bounds=(1, 0))
    assert solve(m).bilevel.status == "infeasible"


@pytest.mark.parametrize("name", ["kkt", "strong_duality"])
def test_a_follower_on_a_pair_is_described_and_transformed(name):
    m = model()
    add_follower(m)
    assert [level.name for level in describe(m).followers] == ["k.f"]
    assert solve(transform(name, m)).bilevel.objective == -5


@pytest.mark.parametrize("holder", ["k", "d"])
def test_a_transformation_notices_a_changed_param_on_such_a_block(holder):
    m = model()
    m.d = Disjunct()
    m.d.deactivate()
    m.d.indicator_var.unfix()
    m.component(holder).least = least = pyo.Param(mutable=True, initialize=0)
    m.f = Follower(variables=[m.b])
    m.f.cost, m.f.row = pyo.Objective(expr=m.b), pyo.Constraint(expr=m.b >= least)
    transform("kkt", m)
    least.value = 1
    with pytest.raises(ModelError, match="has changed"):
        solve(m)


def test_a_pair_in_standard_form_keeps_its_condition():
    m = model()
    pyo.TransformationFactory("mpec.standard_form").apply_to(m)
    assert solve(m).bilevel.objective == pytest.approx(-10)
