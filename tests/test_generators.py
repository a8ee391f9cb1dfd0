import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.repn import generate_standard_repn

from pyomo_bilevel import OptionError, describe, generators
from tests.support import solve


def coefficients(component):
    return np.array(generate_standard_repn(component).linear_coefs)


def test_xu_wang_follows_the_recipe():
    m = generators.xu_wang(200, seed=3)
    (follower,), leader = describe(m).followers, describe(m).leader
    assert (leader.integer, leader.constraints, follower.constraints) == (200, 80, 80)
    assert 80 < follower.integer < 120 and follower.integer + follower.continuous == 200
    gains = coefficients(m.follower.objective.expr)
    assert set(gains) == {1} and 15 < len(gains) < 45
    assert all(10 <= row.upper <= 110 for row in m.follower.rows.values())
    assert all(30 <= row.upper <= 130 for row in m.rows.values())


def test_a_seed_fixes_the_model_and_its_ties_matter():
    def values(seed):
        m = generators.xu_wang(10, seed)
        return [solve(m, policy=p).bilevel.objective for p in ("optimistic", "pessimistic")]

    found = [values(seed) for seed in range(2)]
    assert found[0] == values(0) != found[1]
    assert any(hope > fear + 1e-4 for hope, fear in found)
    assert generators.xu_wang(10).objective.sense == pyo.maximize


def test_a_bad_argument_is_named():
    with pytest.raises(OptionError, match="cost_density must be a number from 0 to 1"):
        generators.xu_wang(10, cost_density=15)


def test_the_classic_recipes():
    found = describe(generators.moore_bard(6, seed=1))
    leader, (follower,) = found.leader, found.followers
    assert (leader.integer, follower.integer, follower.constraints) == (7, 8, 12)
    m = generators.wen_yang(12, 15, seed=1)
    rows = [(coefficients(row.body), row.upper) for row in m.follower.rows.values()]
    assert len(rows) == 10 and 0.65 < sum(len(a) for a, _ in rows) / 270 < 0.85
    assert all(a.max() < 100 and 0.24 < side / a.sum() < 0.76 for a, side in rows)
    assert solve(generators.hocking(5, 8), method="hocking").bilevel.status == "optimal"
