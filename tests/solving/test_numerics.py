"""Data that spans orders of magnitude, judged in exact arithmetic.

On several of these seeds, one solver alone cuts off the optimum of the reformulated program.
"""

import itertools
import random
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_bilevel import Follower, ModelError, SubsolverError, verify
from pyomo_bilevel.reformulation import preparation
from pyomo_bilevel.reformulation.conditions import Conditions
from tests import cases, enumeration
from tests.generators import general, packing
from tests.nonlinear import Game
from tests.support import (
    ENGINES,
    assert_agrees,
    build,
    close_to,
    has_sos,
    installed,
    seeds,
    solve,
    transform,
    value_by,
)


def wide(seed):
    rng = random.Random(seed)

    def number(chance=1.0):
        size = Fraction(10) ** rng.choice([-2, -1, 0, 0, 0, 1, 2, 3])
        return rng.choice([1, -1, 2, -3, 5]) * size * (rng.random() < chance)

    tops = [10 ** rng.randint(0, 4) for _ in range(2)]
    rows = [(number(), number(0.8), number(0.7)) for _ in range(rng.randint(1, 3))]
    rows = [
        (a, b, c, a * rng.randint(0, 1) + c * rng.randint(0, 4) + abs(number(0.7)))
        for a, b, c in rows
    ]
    return (
        tops,
        rows,
        [number(), number(), number(0.3), number(0.2)],
        [number(0.8), number(), number(), number(0.3)],
    )


def objectives(follower, leader, x, y):
    (a, b, c, d), (e, f, g, h) = follower, leader
    return (a + c * x) * y[0] + (b + d * x) * y[1], e * x + f * y[0] + g * y[1] + h * x * y[0]


def exact(tops, rows, follower, leader):
    values = []
    for x in range(5):
        lines = [(a, b, side - c * x) for a, b, c, side in rows]
        lines += [(1, 0, tops[0]), (0, 1, tops[1]), (-1, 0, 0), (0, -1, 0)]
        corners = [
            (Fraction(r * d - b * s) / (a * d - b * c), Fraction(a * s - r * c) / (a * d - b * c))
            for (a, b, r), (c, d, s) in itertools.combinations(lines, 2)
            if a * d != b * c
        ]
        corners = [y for y in corners if all(a * y[0] + b * y[1] <= r for a, b, r in lines)]
        values += [min(objectives(follower, leader, x, y) for y in corners)[1]] if corners else []
    return float(min(values)) if values else None


def model(tops, rows, follower, leader):
    follower, leader = [*map(float, follower)], [*map(float, leader)]
    rows = [[*map(float, row)] for row in rows]
    return Game(
        [(0, 4, True)],
        [(0, top, False) for top in tops],
        lambda x, y: objectives(follower, leader, x[0], y)[1],
        lambda x, y: objectives(follower, leader, x[0], y)[0],
        lambda x, y: [a * y[0] + b * y[1] + c * x[0] - side for a, b, c, side in rows],
    ).model()


PRESOLVE_TRAP = ([1000, 10], [(-10, 2, -1, -2)], [-1, -3, 0, 5], [-10, -1, 10, Fraction(1, 2)])


@pytest.mark.parametrize("method", ["auto", "kkt", "strong_duality", "value_function"])
def test_wide_ranges(method):
    assert value_by("bilevel_bc", model(*PRESOLVE_TRAP), method=method) == close_to(-900)
    for seed in seeds(25):
        print("seed", seed)
        expected, found = (
            exact(*wide(seed)),
            value_by("bilevel_bc", model(*wide(seed)), method=method),
        )
        assert found == (None if expected is None else pytest.approx(expected, rel=1e-4, abs=1e-3))


def ill_scaled(seed, real, big):
    """The data are small and whole, so from 1e5 up the dear variable simply comes first."""
    spec = general(seed, real=real)
    spec.follower_costs[0][2 + seed % 3] *= big
    return spec


@pytest.mark.parametrize("big", [1e6, 1e7, 1e10])
def test_a_linear_follower_heeds_its_least_cost(big):
    for seed in seeds(20):
        best = enumeration.optimum(ill_scaled(seed, 3, 1e5))
        found = value_by("bilevel_bc", build(ill_scaled(seed, 3, big)))
        assert found == (None if best is None else pytest.approx(best, rel=1e-5, abs=1e-5))


@pytest.mark.parametrize("method", ENGINES)
def test_a_point_that_exploits_the_tolerance_on_a_dear_cost_is_not_returned(method):
    noticed = 0
    for seed in seeds(20):
        best = enumeration.optimum(ill_scaled(seed, 2, 1e5))
        try:
            found = value_by("bilevel_bc", build(ill_scaled(seed, 2, 1e8)), method=method)
        except SubsolverError as error:
            noticed += "is lost beside" in str(error)
        else:
            assert found == (None if best is None else pytest.approx(best, rel=1e-2, abs=1e-2))
    assert noticed


def dear_and_cheap(big, x_is_whole=True):
    return Game(
        [(0, 3, x_is_whole)],
        [(0, 5, False), (0, 5, False), (0, 1, True)],
        lambda x, y: x[0] - y[0] - y[1],
        lambda x, y: big * y[0] + y[1] + y[2],
        lambda x, y: [x[0] - y[0], x[0] - 1 - y[1] - 0.5 * y[2]],
    ).model()


def test_a_cost_that_a_subtraction_left_over_is_a_tie():
    assert value_by("bilevel_bc", dear_and_cheap(0.1 + 0.2 - 0.3)) == close_to(-5)


def test_auto_tries_cuts_beside_a_penalty_and_falls_back_on_the_conditions():
    m = dear_and_cheap(1e6)
    m.follower.y[2].fix(0)
    found = solve(m).bilevel
    assert (found.status, found.method, found.objective) == ("optimal", "kkt", close_to(-2))
    assert "beside branch_and_cut" in found.reason
    m.cost.expr = m.follower.y[1] - 2 * m.x[0]  # Now the leader gains nothing from the tolerance.
    found = solve(m).bilevel
    assert (found.method, found.objective) == ("branch_and_cut", close_to(-4))


def test_a_penalty_does_not_make_a_huge_big_m_look_moderate():
    m = dear_and_cheap(1e7)
    m.follower.y[2].fix(0)
    assert has_sos(transform("kkt", m))
    assert value_by("bilevel_bc", m) == close_to(-2)


def test_verify_sees_a_gain_beside_a_dear_cost():
    m = dear_and_cheap(1e8)
    m.x[0].value = 3
    m.follower.y.set_values({0: 3, 1: 2, 2: 0})
    assert verify(m)
    m.follower.y[1].value = 5
    assert "would change 'follower.y[1]'" in verify(m).reasons[0]


@pytest.mark.parametrize(
    ("x_is_whole", "method"), [(True, "auto"), (False, "auto"), (True, "moore_bard")]
)
def test_costs_too_far_apart_for_cuts_are_refused(x_is_whole, method):
    with pytest.raises(ModelError, match=r"'follower.y\[0\]' costs it over 1e9"):
        solve(dear_and_cheap(1e10, x_is_whole), method=method)


def test_strong_duality_falls_back_when_its_point_fails_the_check(monkeypatch):
    monkeypatch.setattr(preparation, "close_duality_gap", lambda conditions: None)
    monkeypatch.setattr(Conditions, "linear_gap", lambda *_: None)
    found = solve(cases.high_point_trap(), method="strong_duality").bilevel
    assert (found.status, found.method, found.objective) == ("optimal", "kkt", close_to(-12))


def test_a_product_that_is_also_spelt_out_counts_twice():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(within=pyo.Integers, bounds=(0, 10))
    m.f = f = Follower()
    f.b, f.z, f.rows = pyo.Var(within=pyo.Binary), pyo.Var(bounds=(0, 10)), pyo.ConstraintList()
    for row in (f.z <= 10 * f.b, f.z <= m.x, f.z >= m.x - 10 * (1 - f.b)):
        f.rows.add(row)
    f.cost = pyo.Objective(expr=2 * f.z - m.x * f.b - 6 * f.b)
    m.cost = pyo.Objective(expr=f.z, sense=pyo.maximize)
    assert value_by("bilevel_bc", m) == close_to(6)


def test_a_level_ray_printed_to_eight_digits_is_not_a_descent():
    m = cases.two_variables(
        lambda x, y: 2 * x - 3 * y,
        lambda x, y: y,
        lambda x, y: (3 * y == 2 * x,),
        x=cases.REAL,
        y=cases.REAL,
    )
    assert solve(m, mip_solver=installed("cbc")).bilevel.status == "optimal"


@pytest.mark.parametrize(("slope", "status"), [(2, "optimal"), (0.5, "unbounded")])
def test_an_unbounded_integer_leader_with_a_linear_follower_is_decided(slope, status):
    m = cases.two_variables(
        lambda x, y: slope * x - y, lambda x, y: y, lambda x, y: (y >= x,), y=cases.REAL
    )
    assert solve(m).bilevel.status == status


def binaries(count, leader, follower, rows, real=()):
    """z[0] is the leader's. The others are the follower's, and binary unless listed as real."""
    game = Game(
        [(0, 1, True)],
        [(0, 1, j not in real) for j in range(1, count)],
        *(lambda x, y, f=f: f([*x, *y]) for f in (leader, follower, rows)),
    )
    return game.model()


@pytest.mark.parametrize("method", ENGINES)
@pytest.mark.parametrize("big", [1e6, 1e7, 1e9])
class TestBigNumbers:
    def test_a_big_m_row_still_lets_the_leader_exclude_a_reply(self, big, method):
        m = binaries(
            3,
            lambda z: 5 * z[1] - z[0],
            lambda z: -2 * z[1] - z[2],
            lambda z: (z[1] + z[2] - big * z[0], z[1] + z[2] - 1),
            real=(1, 2),
        )
        assert value_by("bilevel_bc", m, method=method) == close_to(0)

    def test_a_side_is_not_rounded_up_by_a_whole_unit(self, big, method):
        m = binaries(
            3,
            lambda z: z[0] - z[1] - z[2],
            lambda z: -z[1] - z[2],
            lambda z: (big * (z[0] + 2 * z[1] + 3 * z[2]) - (5 * big - 1),),
        )
        assert value_by("bilevel_bc", m, method=method) == close_to(-1)

    def test_a_fixed_variable_still_needs_its_switch(self, big, method):
        m = binaries(3, lambda z: z[0], lambda z: z[1] + z[2], lambda z: (z[1] - big * z[0],))
        m.follower.y[0].fix(1)
        assert value_by("bilevel_bc", m, method=method) == close_to(1)

    def test_the_last_digits_of_a_cost_count(self, big, method):
        m = binaries(
            3,
            lambda z: z[0] + z[2] - 100 * z[1],
            lambda z: -(big + 0.25) * z[1] - (big + 5.5) * z[2],
            lambda z: (z[1] + z[2] - 1,),
        )
        assert value_by("bilevel_bc", m, method=method) == close_to(1)


@pytest.mark.parametrize("method", ENGINES)
@pytest.mark.parametrize("big", [10_000, 10_000_000])
def test_large_coefficients_that_nearly_tie(big, method):
    for seed in seeds(8):
        print("seed", seed)
        spec, rng = packing(seed), np.random.default_rng(seed)
        spec.follower_rows = [
            [
                (big * a + rng.integers(-3, 4, 7) * (a > 0), low, big * high)
                for a, low, high in spec.follower_rows[0]
            ]
        ]
        assert_agrees(spec, enumeration.optimum(spec), method=method)


def test_a_side_that_equals_a_coefficient_with_many_digits_is_met():
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var([0, 1], within=pyo.Binary), Follower()
    m.budget = pyo.Constraint(expr=(15, 5.4410181 * m.x[0] + 30.1504293 * m.x[1], 30.1504293))
    m.f.y = y = pyo.Var([0, 1], within=pyo.Binary)
    m.f.one = pyo.Constraint(expr=y[0] + y[1] <= 1)
    m.f.blocks = pyo.Constraint([0, 1], rule=lambda _, j: y[j] + m.x[j] <= 1)
    m.f.gain = pyo.Objective(expr=4 * y[0] + 5 * y[1], sense=pyo.maximize)
    m.cost = pyo.Objective(expr=4 * y[0] + 5 * y[1])
    assert solve(m).bilevel.objective == 4


def test_a_distant_side_does_not_loosen_the_other():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], within=pyo.Integers, bounds=(0, 10))
    m.budget = pyo.Constraint(expr=(-1e9, 100.1 * m.x[0] + 300.3 * m.x[1], 3002.99))
    m.gain = pyo.Objective(expr=m.x[1], sense=pyo.maximize)
    assert solve(m).bilevel.objective == 9


def test_the_twelfth_digit_counts_where_the_bounds_make_it_felt():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(within=pyo.Integers, bounds=(0, 1000))
    m.z = pyo.Var(within=pyo.Integers, bounds=(3000, 4000))
    m.row = pyo.Constraint(expr=1e5 * m.x - 33333.3333333 * m.z >= 5e-5)
    m.gain = pyo.Objective(expr=m.z, sense=pyo.maximize)
    assert solve(m).bilevel.objective == 3000
