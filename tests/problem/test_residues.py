"""Tiny coefficients: those that rounding leaves of a zero, and those that are meant."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_bilevel.problem.reductions.residues import residue_notes
from tests import enumeration
from tests.generators import general
from tests.nonlinear import Game
from tests.support import assert_agrees, close_to, problem_of, seeds, value_by

RESIDUES = {
    "row": lambda m, y, z: (1.1 * y + 2.2 * y - 3.3 * y, -y),
    "blend": lambda m, y, z: (1.1 * y + 2.2 * y + 4 * z - 3.3 * (y + z), -y),
    "beside others": lambda m, y, z: ((1.1 + 2.2 - 3.3) * y + z, -y),
    "cost": lambda m, y, z: (z, 1.1 * y + 2.2 * y - 3.3 * y),
    "params": lambda m, y, z: (z, (m.price + 2.2 - 3.3) * y),
    "margin": lambda m, y, z: (z, (250.3 - 250.1 - 0.2) * y + 0.5 * z),
    "price": lambda m, y, z: (z, (1.1 + 2.2 - 3.3) * m.x[0] * y + z),
}


@pytest.mark.parametrize("name", RESIDUES)
def test_what_decimal_arithmetic_leaves_of_a_zero_does_not_bind(name):
    for whole in (True, False):
        m = Game(
            [(0, 1, True)],
            [(0, 5, whole)] * 2,
            lambda x, y: -x[0] - y[0],
            lambda x, y: y[1],
            lambda x, y: [y[0] + y[1] - 4 - x[0]],
        ).model()
        m.price = pyo.Param(initialize=1.1, mutable=True)
        row, m.follower.cost.expr = RESIDUES[name](m, *m.follower.y.values())
        m.follower.limit = pyo.Constraint(expr=row <= 0)
        assert value_by("bilevel_bc", m) == close_to(-6)


@pytest.mark.parametrize("real", [0, 2, 3])
def test_residues_in_place_of_zeros_leave_the_optimum(real):
    for seed in seeds(20):
        print("seed", seed)
        spec, rng = (
            general(seed, real=real, coupling=seed % 2, ties=True),
            np.random.default_rng(seed),
        )
        expected = enumeration.optimum(spec)

        def blurred(a, rng=rng):
            return np.where((a == 0) & a.any(), rng.choice([4e-16, -2e-15], len(a)), a)

        spec.follower_rows = [[(blurred(a), *sides) for a, *sides in spec.follower_rows[0]]]
        cost = spec.follower_costs[0]
        spec.follower_costs = [np.append(cost[:2], blurred(cost[2:]))]
        assert_agrees(spec, expected)


def test_a_coupling_row_does_not_show_a_followers_term_to_be_tiny():
    spec = enumeration.Spec(
        [0, 0, 0],
        [1, np.inf, 1],
        [True, False, False],
        [None, 0, 0],
        [1, 0, 0],
        [[0, -1, 0]],
        [[([0, 5e-13, 1], -np.inf, 1)]],
        [([0, 1, 0], -np.inf, 5)],
    )
    (note,) = residue_notes(problem_of(spec)[0])
    assert "It is kept" in note


def test_a_tiny_coefficient_of_a_huge_variable_is_kept():
    m = Game(
        [(1e12, 5e12, False)],
        [(0, 1, False)],
        lambda x, y: -y[0],
        lambda x, y: -y[0],
        lambda x, y: [y[0] - 1e-13 * x[0]],
    ).model()
    assert value_by("bilevel_bc", m) == close_to(-0.5)


def test_a_product_that_is_spelt_out_in_decimals_keeps_its_tie():
    """The rows say that z = 0.2 x b - 0.1, so at x = 0 the follower is indifferent to b."""
    m = Game(
        [(0, 1, True)],
        [(0, 1, True), (None, None, False)],
        lambda x, y: -0.3 * y[0] - 0.2 * x[0],
        lambda x, y: y[1],
        lambda x, y: [
            y[1] - 0.2 * y[0] + 0.1,
            -0.3 * y[1] - 0.03,
            0.1 * y[1] - 0.02 * x[0] + 0.01,
            -y[1] + 0.2 * x[0] + 0.2 * y[0] - 0.3,
        ],
    ).model()
    assert value_by("bilevel_bc", m) == close_to(-0.3)


@pytest.mark.parametrize("limit", ["row", "none"])
def test_a_tiny_coefficient_of_a_variable_without_a_bound_is_kept(limit, caplog):
    m = Game(
        [(0, None, False)],
        [(0, 1, False)],
        lambda x, y: -1e-12 * x[0],
        lambda x, y: y[0],
        lambda x, y: [5e-13 * x[0] + y[0] - 1] + [x[0] - 1e13] * (limit == "row"),
    ).model()
    assert value_by("bilevel_bc", m) == close_to(-2)
    assert "'x[0]' in constraint 'follower.rows[1]'" in caplog.text
    assert "It is kept" in caplog.text


def test_a_residue_of_a_variable_that_a_row_limits_counts_as_zero(caplog):
    m = Game(
        [(0, 1, True)],
        [(0, None, False)] * 2,
        lambda x, y: -x[0] - y[0],
        lambda x, y: y[1],
        lambda x, y: [y[0] + y[1] - 4 - x[0], (1.1 + 2.2 - 3.3) * y[0] + y[1]],
    ).model()
    assert value_by("bilevel_bc", m) == close_to(-6)
    assert "'follower.y[0]' in constraint 'follower.rows[2]'" in caplog.text
    assert "counts as zero" in caplog.text


def test_a_tiny_coefficient_of_a_large_power_is_kept():
    m = Game(
        [(5e4, 1e5, False), (0, 200, False)],
        [(0, 1, False)],
        *[lambda x, y: y[0]] * 2,
        lambda x, y: [],
    ).model()
    m.cost.expr += m.x[1]
    m.power = pyo.Constraint(expr=m.x[1] >= 1e-13 * m.x[0] ** 3)
    assert value_by("bilevel_bc", m) == pytest.approx(12.5, rel=1e-4)


def test_a_tiny_coefficient_beside_a_big_m_is_kept():
    m = Game(
        [(0, 1e9, False), (0, 1, True)],
        [(0, 1, False)],
        lambda x, y: 100 * x[1] - 1e-6 * x[0] + y[0],
        lambda x, y: y[0],
        lambda x, y: [],
    ).model()
    m.switch = pyo.Constraint(expr=5e-10 * m.x[0] <= 1e6 * m.x[1])
    assert value_by("bilevel_bc", m) == close_to(-900)


def test_a_tiny_tie_breaker_is_kept():
    m = Game(
        [(0, 1, True)],
        [(0, 1, True)] * 2,
        lambda x, y: x[0] + 1 - y[0],
        lambda x, y: 1e-10 * y[0] + 1e3 * y[1],
        lambda x, y: [x[0] - y[1]],
    ).model()
    assert value_by("bilevel_bc", m) == close_to(1)


def test_a_tiny_square_of_a_binary_is_kept():
    m = Game(
        [(0, 1, True)], [(0, 1, True)], lambda x, y: x[0] - y[0], lambda x, y: y[0], lambda x, y: []
    ).model()
    m.target, m.follower.y[0].domain = pyo.Param(initialize=0, mutable=True), pyo.Binary
    m.follower.cost.expr = 1e-10 * (m.follower.y[0] - m.target) ** 2
    assert value_by("bilevel_bc", m) == close_to(0)


@pytest.mark.parametrize(("big", "price"), [(1e9, 2**-10), (1e12, 1)])
def test_a_slack_big_m_does_not_erase_a_spelt_out_product(big, price):
    """The rows say that z = price x b, so the follower gives up b once x is 1."""
    m = Game(
        [(0, 1, True)],
        [(0, 1, True), (0, None, False)],
        lambda x, y: 0.5 * x[0] + y[0],
        lambda x, y: y[1] - price / 2 * y[0],
        lambda x, y: [
            y[1] - big * y[0],
            y[1] - price * x[0],
            price * x[0] - price * (1 - y[0]) - y[1],
        ],
    ).model()
    assert value_by("bilevel_bc", m) == close_to(0.5)
