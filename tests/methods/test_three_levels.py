"""Min-max-min problems, against brute force."""

import functools
import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_bilevel import Follower, ModelError, describe, verify, write_instance
from tests import nonlinear
from tests.support import seeds, solve, transform


def nested(x, u, y, cost, own_cost, top, middle, inner, sense=1):
    """Domains are (lower, upper, integer); rows are functions that must not be positive."""

    def declare(block, name, domains):
        kinds = [pyo.Integers if whole else pyo.Reals for *_, whole in domains]
        var = pyo.Var(range(len(domains)), bounds=lambda _, j: domains[j][:2])
        block.add_component(name, var)
        for j, kind in enumerate(kinds):
            var[j].domain = kind
        return list(var.values())

    m = pyo.ConcreteModel()
    m.a = Follower()
    m.a.op = Follower()
    point = [declare(*each) for each in ((m, "x", x), (m.a, "u", u), (m.a.op, "y", y))]
    for k, (block, rows) in enumerate([(m, top), (m.a, middle), (m.a.op, inner)]):
        block.rows = pyo.ConstraintList()
        for row in rows(*point[: k + 1]):
            block.rows.add((None, row, 0))
        total = cost(*point) + (0 if k else own_cost(point[0]))
        block.cost = pyo.Objective(expr=sense * total, sense=sense * (-1) ** k)
    return m


def brute_force(x, u, y, cost, own_cost, top, middle, inner, attacks=None):
    """A choice that leaves a later level without a reply is not allowed."""

    @functools.cache
    def operate(a, b):
        count = len(inner(a, b, np.zeros(len(y))))
        spec = nonlinear.polytope(y, [lambda v, i=i: inner(a, b, v)[i] for i in range(count)])
        return min((cost(a, b, v) for v in nonlinear.all_corners(spec)), default=None)

    values = []
    for a in (a for a in nonlinear.grid(x) if max(top(a), default=0) <= 0):
        allowed = (b for b in attacks or nonlinear.grid(u) if max(middle(a, b), default=0) <= 1e-9)
        harms = [harm for b in allowed if (harm := operate(a, b)) is not None]
        values += [own_cost(a) + max(harms)] if harms else []
    return min(values, default=None)


def dot(a, b):
    return sum(p * q for p, q in zip(a, b, strict=True))


def fortified_knapsack(seed, n=4):
    rng = np.random.default_rng(seed)
    profit, weight, price = rng.integers(1, 9, (3, n)).tolist()
    binaries = [(0, 1, True)] * n
    return (
        *(binaries, binaries, [(0, 1, seed % 2 == 0)] * n),
        lambda x, u, y: -dot(profit, y),
        lambda x: dot(price, x) * (seed % 3) / 4,
        lambda x: [sum(x) - 2],
        lambda x, u: [sum(u) - 2, *(a + b - 1 for a, b in zip(x, u, strict=True))],
        lambda x, u, y: [dot(weight, y) - 9, *(a + b - 1 for a, b in zip(u, y, strict=True))],
    )


def robust_supply(seed, has_shortage=True):
    """Capacity is bought first. Demand may rise in one of two places."""
    rng = np.random.default_rng(seed)
    (price, rise, base), ship = rng.integers(1, 4, (3, 2)).tolist(), int(rng.integers(1, 4))
    return (
        [(0, 4, True)] * 2,
        [(0, 1, True)] * 2,
        [(-4, 4, seed % 2 == 0), *[(0, 9 * has_shortage, False)] * 2],
        lambda x, u, y: ship * y[0] / 4 + 7 * y[1] + 5 * y[2] + (seed % 3) * u[0] * y[1],
        lambda x: dot(price, x),
        lambda x: [],
        lambda x, u: [sum(u) - 1],
        lambda x, u, y: [
            base[0] + rise[0] * u[0] - x[0] - y[0] - y[1],
            base[1] + rise[1] * u[1] - x[1] + y[0] - y[2],
        ],
    )


KINDS = {
    "fortification": fortified_knapsack,
    "robust": robust_supply,
    "without_recourse": functools.partial(robust_supply, has_shortage=False),
}


@pytest.mark.parametrize("kind", KINDS)
def test_agrees_with_brute_force(kind):
    for seed in seeds(3):
        parts, sense = KINDS[kind](seed), (-1) ** seed
        found = solve(m := nested(*parts, sense)).bilevel
        assert (found.status, found.method) == ("optimal", "column_and_constraint")
        assert sense * found.objective == pytest.approx(brute_force(*parts), abs=1e-5)
        assert verify(m)


def test_a_continuous_leader_against_a_polyhedron():
    """The recourse is convex in u, so a vertex is worst; and in x, whose kinks are whole here."""
    x, u, y, _, *rest = robust_supply(1)

    def cost(x, u, y):
        return 7 * y[1] + 7 * y[2]

    y = [(-4, 4, False), *y[1:]]
    best = brute_force(x, u, y, cost, *rest, attacks=list(itertools.product([0, 1], repeat=2)))
    m = nested([(0, 4, False)] * 2, [(0, 1, False)] * 2, y, cost, *rest)
    assert solve(m).bilevel.objective == pytest.approx(best, abs=1e-5)


def test_a_large_penalty_does_not_magnify_a_solvers_tolerance():
    m = pyo.ConcreteModel()
    m.a = a = Follower()
    a.b = b = Follower()
    m.x = x = pyo.Var([0, 1], within=pyo.Integers, bounds=(-1, 3))
    a.u = u = pyo.Var([0, 1], bounds=(-1, 1))
    b.y, b.s = y, s = pyo.Var([0, 1], bounds=(-2, 2)), pyo.Var([0, 1], bounds=(0, None))
    b.one = pyo.Constraint(expr=3 * (u[1] + y[0] - y[1] - x[0] + 1) - x[1] - 2 * u[0] <= s[0])
    b.two = pyo.Constraint(expr=3 * (x[1] - u[0] - y[0] + 1) - x[0] + u[1] + 2 * y[1] <= s[1])
    b.cost = pyo.Objective(expr=2 * y[0] - 2 * y[1] + 1000 * (s[0] + s[1]))
    a.gain = pyo.Objective(expr=b.cost.expr + u[0] + 2 * u[1], sense=pyo.maximize)
    m.cost = pyo.Objective(expr=a.gain.expr + x[1])
    found = solve(m).bilevel
    assert (found.status, found.objective) == ("optimal", pytest.approx(-2 / 3, abs=1e-4))


def test_verify_finds_a_better_attack_and_describe_shows_three_levels():
    m = nested(*fortified_knapsack(0))
    for variable in (*m.x.values(), *m.a.u.values()):
        variable.value = 0
    m.x.fix(), m.a.u.fix(), solve(m.clone())
    for j in m.x:
        m.a.op.y[j].value = 0
    m.x.unfix(), m.a.u.unfix()
    assert any("follower 'a.op' gets" in reason for reason in verify(m).reasons)
    m.a.op.y.setub(0)
    assert verify(m)
    m.a.op.y[0].setub(1)
    m.a.op.y[0].value = 1
    assert [reason.split(" gets")[0] for reason in verify(m).reasons] == ["follower 'a'"]
    assert [level.name for level in describe(m).followers] == ["a", "a.op"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda m: setattr(m.a.cost, "sense", pyo.minimize), "are not opposed"),
        (lambda m: setattr(m.a.op.cost, "sense", pyo.maximize), "are not opposed"),
        (lambda m: m.rows.add(m.a.op.y[0] <= m.x[0]), "level that moves earlier"),
        (lambda m: m.a.rows.add(m.a.op.y[0] <= 0), "level that moves earlier"),
        (lambda m: setattr(m.x[0], "domain", pyo.Reals), "make those bounded integers"),
        (lambda m: m.a.op.add_component("more", Follower()), "a fourth level"),
        (lambda m: transform("kkt", m), "take two levels"),
        (lambda m: transform("high_point", m), "take two levels"),
        (lambda m: write_instance(m, "never.mps"), "take two levels"),
        (lambda m: solve(m, method="kkt"), "three levels"),
    ],
)
def test_other_nestings_are_refused(change, words):
    m = nested(*fortified_knapsack(0))
    with pytest.raises(ModelError, match=words):
        change(m)
        solve(m)


def test_continuous_capacity_without_recourse_is_refused():
    _, *rest = robust_supply(1, has_shortage=False)
    with pytest.raises(ModelError, match="shortage variables"):
        solve(nested([(0, 4, False)] * 2, *rest))
