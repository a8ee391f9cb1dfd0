"""Defined objectives, ties, poles and extreme sizes, each against a value known in closed form."""

import math

import pyomo.environ as pyo
import pytest

from pyomo_bilevel import Follower, ModelError, verify
from tests.support import solve, transform


def optimum(m):
    found = solve(m).bilevel
    assert found.status == "optimal", found
    assert verify(m)
    return pytest.approx(found.objective, abs=1e-4, rel=1e-5)


def model(x, y, within=pyo.Reals):
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(bounds=x, within=within), Follower()
    m.f.y = pyo.Var(bounds=y)
    return m, m.f


def idle(x, cost):
    m, f = model(x, (0, 1))
    f.cost, m.cost = pyo.Objective(expr=f.y), pyo.Objective(expr=cost(m.x) + f.y)
    return m


@pytest.mark.parametrize("is_transformed", [False, True])
def test_a_rival_takes_a_defined_variable_as_given(is_transformed):
    m = pyo.ConcreteModel()
    m.a, m.b = a, b = Follower(), Follower()
    a.y, a.v, b.y, b.v = pyo.Var(bounds=(0, 4)), pyo.Var(), pyo.Var(bounds=(0, 4)), pyo.Var()
    a.row = pyo.Constraint(expr=a.v == (a.y - 1) ** 2 + 2 * b.y)
    b.row = pyo.Constraint(expr=b.v == (b.y - 3) ** 2 + a.v)
    a.cost, b.cost, m.cost = (pyo.Objective(expr=cost) for cost in (a.v, b.v, b.v + b.y))
    assert optimum(transform("kkt", m) if is_transformed else m) == 9


def test_costs_that_cancel_do_not_tighten_an_inequality():
    m, f = model((0, 0), (0, 4))
    f.v, f.w = pyo.Var(), pyo.Var(bounds=(-50, 50))
    f.value = pyo.Constraint(expr=f.v == (f.y - 1) ** 2 + 0.1 * f.w)
    f.floor = pyo.Constraint(expr=f.w >= f.y)
    f.cost, m.cost = pyo.Objective(expr=3 * f.v - 0.3 * f.w), pyo.Objective(expr=-f.w)
    assert optimum(m) == -50


@pytest.mark.parametrize("way", [1, -1])
def test_ties_count_however_near_they_are(way):
    m, f = model((0, 1), (1000, 1001), pyo.Binary)
    f.row = pyo.Constraint(expr=f.y <= 1001 + m.x)
    f.cost = pyo.Objective(expr=-((f.y - 1000.5) ** 2))
    m.cost = pyo.Objective(expr=way * (f.y - 1000) + m.x)
    assert optimum(m) == min(way, 0)


def test_a_point_at_a_pole_is_not_taken():
    m, f = model((0, 1), (0, 1), pyo.Binary)
    f.row, f.cost = pyo.Constraint(expr=f.y <= m.x), pyo.Objective(expr=-f.y)
    m.cost = pyo.Objective(expr=30 * m.x - pyo.log(f.y))
    found = solve(m).bilevel
    assert found.objective == pytest.approx(30)
    assert found.bound <= 30 + 1e-6
    assert optimum(idle((0, 5), lambda x: x - pyo.log(x))) == 1


def test_a_pole_in_a_followers_row_is_refused():
    m, f = model((0, 2), (None, None))
    f.row, f.cost = pyo.Constraint(expr=f.y <= pyo.log(m.x)), pyo.Objective(expr=-f.y)
    m.cost = pyo.Objective(expr=f.y)
    with pytest.raises(ModelError, match="bound 'x' so as to keep clear"):
        solve(m)
    m.x.setlb(1e-4)
    assert optimum(m) == math.log(1e-4)


@pytest.mark.parametrize(
    ("x", "cost", "best"),
    [
        ((1e4, 1e5), lambda x: -1e10 * (x - 1e4) * x**-3, -400 / 27),
        ((25, 30), lambda x: -math.exp(26) * (x - 25) * pyo.exp(-x), -1),
        ((1e-8, 1e-7), pyo.log, math.log(1e-8)),
        ((0, 3), lambda x: pyo.log((x - 1) ** 2 + 1), 0),
    ],
)
def test_arguments_are_bounded_and_rescaled(x, cost, best):
    assert optimum(idle(x, cost)) == best


def test_sizes_that_no_unit_can_mend_are_refused():
    with pytest.raises(ModelError, match=r"too small.*bounds on 'x'"):
        solve(idle((1, 1e5), lambda x: -1e10 * (x - 1e4) * x**-3))
    with pytest.raises(ModelError, match=r"too large.*bounds on 'x'"):
        solve(idle((0, 60), lambda x: -pyo.exp(x)))


def test_a_quotient_of_large_numbers():
    m, f = model((1e5, 1e6), (0, 1e6))
    f.row, f.cost = pyo.Constraint(expr=f.y <= 3 * m.x - 2e5), pyo.Objective(expr=-f.y)
    m.cost = pyo.Objective(expr=-f.y / m.x)
    assert optimum(m) == -2.5


def test_an_infeasible_model_with_a_quotient_is_called_so():
    m = idle((0, 3), lambda x: x / (x + 20))
    m.row = pyo.Constraint(expr=m.x + m.f.y >= 9)
    assert solve(m).bilevel.status == "infeasible"


@pytest.mark.parametrize("power", [0.5, 1])
def test_a_distant_centre_does_not_widen_a_disc(power):
    m, f = model((0, 2), (None, None))
    f.z = pyo.Var()
    f.disc = pyo.Constraint(expr=((f.y - 1e3) ** 2 + (f.z - 1e3) ** 2) ** power <= m.x)
    f.cost, m.cost = pyo.Objective(expr=-3 * f.y - 4 * f.z), pyo.Objective(expr=m.x)
    m.x.value, f.y.value, f.z.value = 1, 1001.2, 1001.6
    assert "'f.disc' is violated" in repr(verify(m))


@pytest.mark.parametrize("is_transformed", [False, True])
def test_multipliers_under_a_defined_objective(is_transformed):
    m, f = model((0.5, 1), (0, 1))
    f.v = pyo.Var()
    f.value, f.row = pyo.Constraint(expr=f.v == (f.y - 2) ** 2), pyo.Constraint(expr=f.y <= m.x / 2)
    f.cost, m.cost = pyo.Objective(expr=3 * f.v), pyo.Objective(expr=f.dual(f.row))
    assert optimum(transform("kkt", m) if is_transformed else m) == -10.5
    f.dual(f.row).value = -9
    assert not verify(m)


@pytest.mark.parametrize("most", [0, 1])
def test_a_disc_of_no_radius_is_a_point(most):
    m, f = model((0, most), (None, None))
    f.z = pyo.Var()
    f.disc = pyo.Constraint(expr=pyo.sqrt(f.y**2 + f.z**2) <= m.x)
    f.cost = pyo.Objective(expr=-3 * f.y - 4 * f.z)
    m.cost = pyo.Objective(expr=2000 * m.x - 1000 * f.z)
    assert optimum(m) == 0


def test_a_pole_in_a_followers_objective_is_refused():
    m, f = model((0, 1), (0, 9), pyo.Binary)
    f.row, f.cost = pyo.Constraint(expr=f.y <= 9 - m.x), pyo.Objective(expr=f.y - 3 * pyo.log(f.y))
    m.cost = pyo.Objective(expr=f.y / 10 + m.x)
    with pytest.raises(ModelError, match=r"bound 'f\.y' so as to keep clear"):
        solve(m)
    f.y.setlb(1e-5)
    assert optimum(m) == 0.3


def test_completing_a_square_keeps_a_small_constant():
    assert optimum(idle((1e3 - 1, 1e3 + 1), lambda x: -1e3 * pyo.sqrt(1e-6 - (x - 1e3) ** 2))) == -1


@pytest.mark.parametrize("size", [1e-2, 1e-5])
def test_a_tiny_factor_gets_a_unit_of_its_own(size):
    m = idle((size / 2, 5 * size), lambda x: (x / size - 2.2) ** 2)
    assert optimum(m) == 0 and m.x.value == pytest.approx(2.2 * size, rel=1e-2)


def test_so_does_a_followers():
    m, f = model((1, 3), (5e-5, 5e-4), pyo.Integers)
    f.cost = pyo.Objective(expr=(1e4 * f.y - m.x) ** 2)
    m.cost = pyo.Objective(expr=(1e4 * f.y - 2.2) ** 2)
    assert solve(m, warmstart=True).bilevel.objective == pytest.approx(0.04, abs=1e-4)
    assert (m.x.value, f.y.value) == pytest.approx((2, 2e-4), rel=1e-3)


def test_the_row_of_an_argument_is_no_definition():
    m, f = model((0, 1), (-2, 2), pyo.Integers)
    f.w, f.z = pyo.Var(), pyo.Var(bounds=(0.5, 4))
    f.row = pyo.Constraint(expr=f.w == (f.y - m.x) ** 2)
    f.cost = pyo.Objective(expr=f.w + f.z - 2 * pyo.log(3 * f.z))
    m.cost = pyo.Objective(expr=m.x + (f.z - 2) ** 2)
    assert optimum(m) == 0


def test_verify_takes_a_point_on_a_distant_disc():
    m, f = model((0, 2), (-200, 200))
    f.z = pyo.Var(bounds=(-200, 200))
    f.disc = pyo.Constraint(expr=(f.y - 100) ** 2 + f.z**2 <= m.x**2)
    f.cost, m.cost = pyo.Objective(expr=-f.y - f.z), pyo.Objective(expr=m.x - 2 * f.y + 200 - f.z)
    assert solve(m).bilevel.objective == pytest.approx(2 - 6 / 2**0.5, abs=2e-3)
    assert verify(m)


def test_a_tiny_factors_neighbours_get_units_too():
    """The worst tie is all in z, which leaves x^2 - 2.5 x + 1."""
    m, f = model((0, 4e-4), (0, 4e-4))
    f.z = pyo.Var(bounds=(0, 4e-4))
    x, y, z = 1e4 * m.x, 1e4 * f.y, 1e4 * f.z
    f.row, f.cost = pyo.Constraint(expr=y + z >= 1 + x / 2), pyo.Objective(expr=y + z)
    m.cost = pyo.Objective(expr=x * x - 3 * x - y + z)
    assert solve(m, policy="pessimistic").bilevel.objective == pytest.approx(-0.5625, abs=1e-3)
