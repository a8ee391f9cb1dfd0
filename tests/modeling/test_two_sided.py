"""`low <= body <= high` with a variable side means the same as two rows."""

import pyomo.environ as pyo
import pytest

from pyomo_bilevel import Follower, describe, read_instance, verify, write_instance
from tests.support import solve, transform, value_by


def model(split=False, pull=1):
    """The follower goes to the upper end of its window if `pull` is 1, and the lower if -1."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(within=pyo.Integers, bounds=(0, 4))
    m.b = pyo.Var(within=pyo.Binary)
    m.f = f = Follower()
    f.y = pyo.Var(bounds=(-9, 9))
    f.cost = pyo.Objective(expr=-3 * pull * f.y)
    m.cost = pyo.Objective(expr=m.x - 2 * f.y + m.b)
    for block, sides in ((f, (m.x - 2, f.y, m.x + m.b)), (m, (m.b - 1, m.x + f.y, 5 - m.b))):
        low, body, high = sides
        block.rows = pyo.ConstraintList()
        for row in (low <= body, body <= high) if split else (pyo.inequality(*sides),):
            block.rows.add(row)
    return m


def test_a_window_that_the_leader_moves():
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(), pyo.Var()
    m.f = f = Follower()
    f.y = pyo.Var()
    f.window = pyo.Constraint(expr=(-1, f.y, m.a + m.b))
    f.cost = pyo.Objective(expr=f.y * (f.y + m.b))
    m.cost = pyo.Objective(expr=(1 - f.y) ** 2 + m.a**2 + m.b**2)
    assert solve(m).bilevel.objective == pytest.approx(13 / 14, abs=1e-4)


@pytest.mark.parametrize("pull", [1, -1])
def test_solve_verify_describe_and_files(pull, tmp_path):
    m, best = model(pull=pull), solve(model(True, pull)).bilevel.objective
    assert solve(m).bilevel.objective == best and verify(m)
    assert describe(m).coupling_constraints == ("rows[1]",)
    write_instance(m, tmp_path / "one.lp")
    assert solve(read_instance(tmp_path / "one.lp")).bilevel.objective == best
    m.f.y.value += pull
    assert any("'f.rows[1]' is violated" in reason for reason in verify(m).reasons)


@pytest.mark.parametrize("pull", [1, -1])
@pytest.mark.parametrize("transformed", [False, True])
def test_the_multiplier_is_that_of_the_side_that_binds(pull, transformed):
    m = model(pull=pull)
    price = m.f.dual(m.f.rows[1])
    solve(transform("kkt", m) if transformed else m)
    assert price.value == pytest.approx(-3 * pull) and verify(m)
    price.value *= -1
    assert not verify(m)


def test_a_side_whose_variable_has_a_zero_coefficient():
    m = model()
    m.f.rows[1].set_value((0, m.f.y, 0 * m.x + 2))
    assert solve(m).bilevel.objective == -4


def test_a_middle_without_follower_variables_is_the_right_hand_side():
    m = model()
    m.f.rows[1].set_value((m.f.y - 1, m.x, m.f.y + 1))
    price = m.f.dual(m.f.rows[1])
    solve(m)
    assert price.value == pytest.approx(-3)


@pytest.mark.parametrize("name", ["kkt", "strong_duality", "high_point", "value_function"])
@pytest.mark.parametrize("pull", [1, -1])
def test_another_solver_takes_the_transformed_model(name, pull):
    options = {"responses": [{"f.y": 1}]} if name == "value_function" else {}
    m, two = (transform(name, model(split, pull), **options) for split in (False, True))
    solver = "scip_direct" if name == "strong_duality" else "highs"
    assert value_by(solver, m) == pytest.approx(value_by(solver, two))
    assert solve(m).bilevel.objective == pytest.approx(pyo.value(two.cost))


@pytest.mark.parametrize("pull", [1, -1])
def test_envelopes_for_one_half_keep_the_other(pull):
    m = model(pull=pull)
    m.f.rows[1].set_value((m.x - 2, m.f.y, m.x * m.b))
    best = solve(m.clone()).bilevel.objective
    assert solve(transform("mccormick", m)).bilevel.objective == pytest.approx(best)
    assert verify(m)
    assert value_by("highs", transform("kkt", m)) == pytest.approx(best)
