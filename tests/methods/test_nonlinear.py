"""Equilibria, functions, cones and defined objectives, against brute force and closed forms."""

import logging
import math

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_bilevel import Follower, ModelError, describe, verify
from pyomo_bilevel.problem.polynomial import value_at
from pyomo_bilevel.problem.quadratic import as_squares
from tests import nonlinear
from tests.nonlinear import Game, grid, polynomial
from tests.support import seeds, solve, transform


def optimum(m, **options):
    found = solve(m, **options).bilevel
    assert found.status in ("optimal", "infeasible"), found
    if found.status == "optimal":
        assert verify(m)
        assert pyo.value(m.cost) == pytest.approx(found.objective, abs=1e-5)
    return found.objective


def near(value, tolerance=1e-4):
    return None if value is None else pytest.approx(value, abs=tolerance, rel=1e-6)


def cournot(price, own_cost, costs):
    m = pyo.ConcreteModel()
    m.q, m.firm = pyo.Var(bounds=(0, price)), Follower(range(len(costs)))
    for firm in m.firm.values():
        firm.q = pyo.Var(within=pyo.NonNegativeReals)
    paid = price - m.q - sum(firm.q for firm in m.firm.values())
    for firm, cost in zip(m.firm.values(), costs, strict=True):
        firm.profit = pyo.Objective(expr=(paid - cost) * firm.q, sense=pyo.maximize)
    m.cost = pyo.Objective(expr=(own_cost - paid) * m.q)
    return m


@pytest.mark.parametrize("is_transformed", [False, True])
def test_a_stackelberg_cournot_market(is_transformed):
    for seed in seeds(2):
        own, *costs = np.random.default_rng(seed).integers(1, 4, 3 + seed % 2).tolist()
        n, m = len(costs), cournot(60, own, costs)
        profit = (60 + sum(costs) - (n + 1) * own) ** 2 / 4 / (n + 1)
        assert optimum(transform("kkt", m) if is_transformed else m) == near(-profit)


def test_the_user_is_told_that_followers_interact(caplog):
    m = cournot(9, 1, [1, 2])
    assert "the followers interact" in repr(describe(m))
    with caplog.at_level(logging.WARNING, "pyomo.bilevel"):
        solve(m)
    assert "Nash equilibrium" in caplog.text
    m.firm[0].q.value += 0.5
    assert not verify(m)
    with pytest.raises(ModelError, match="worst equilibrium"):
        solve(m, policy="pessimistic")


def test_envelopes_wait_for_the_joint_conditions():
    """A product that two followers share cannot become the variable of one."""
    m = pyo.ConcreteModel()
    m.a, m.b = a, b = Follower(), Follower()
    a.y, b.z = pyo.Var(within=pyo.Binary), pyo.Var(within=pyo.Binary)
    a.cost, b.cost = pyo.Objective(expr=(b.z - 2) * a.y), pyo.Objective(expr=(3 * a.y - 1) * b.z)
    m.cost = pyo.Objective(expr=-10 * b.z)
    with pytest.raises(ModelError, match=r"apply bilevel\.kkt first"):
        transform("mccormick", m)
    assert optimum(transform("mccormick", transform("kkt", m))) == near(0)


def test_the_leader_picks_among_equilibria_with_a_shared_constraint():
    m = cournot(12, 0, [0, 0])
    m.q.setub(0)
    for firm in m.firm.values():
        firm.pipe = pyo.Constraint(expr=m.firm[0].q + m.firm[1].q <= 7)
    m.cost.expr = -m.firm[0].q
    # Each wants (12 - other) / 2, which the pipe allows up to 5.
    assert optimum(m) == near(-5)


def test_integer_equilibria_agree_with_brute_force():
    answers = []
    for seed in seeds(6):
        rng, box = np.random.default_rng(seed), [(0, 2, True)]
        terms = ["y0", "y1", "y0 y1", "y0 y1", "x0 y0", "x0 y1", "y0 y0", "y1 y1"]
        lead, *costs = (polynomial(rng, terms) for _ in range(3))
        room = int(rng.integers(2, 6))

        def fits(x, y, room=room):
            return x[0] + y[0] + y[1] <= room

        def is_content(x, y, k, costs=costs):
            moves = ([v if j == k else y[j] for j in range(2)] for v in range(3))
            return all(costs[k](x, y) <= costs[k](x, v) for v in moves if fits(x, v))

        points = [(x, y) for x in grid(box) for y in grid(box * 2) if fits(x, y)]
        values = [lead(*p) for p in points if is_content(*p, 0) and is_content(*p, 1)]
        m = pyo.ConcreteModel()
        m.x, m.f = pyo.Var(within=pyo.Integers, bounds=(0, 2)), Follower([0, 1])
        for f in m.f.values():
            f.y = pyo.Var(within=pyo.Integers, bounds=(0, 2))
        point = [m.x], [f.y for f in m.f.values()]
        for f, cost in zip(m.f.values(), costs, strict=True):
            f.cost, f.row = pyo.Objective(expr=cost(*point)), pyo.Constraint(expr=fits(*point))
        m.cost = pyo.Objective(expr=lead(*point))
        answers.append(min(values, default=None))
        assert optimum(m) == near(answers[-1])
    assert len(set(answers)) > 2


def test_a_choice_with_no_equilibrium_is_not_allowed():
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(within=pyo.Binary), Follower([0, 1])
    a, b = m.f[0].y, m.f[1].y = pyo.Var(within=pyo.Binary), pyo.Var(within=pyo.Binary)
    matching = (2 * a - 1) * (2 * b - 1)
    m.f[0].cost = pyo.Objective(expr=matching)
    m.f[1].cost = pyo.Objective(expr=(1 - 2 * m.x) * matching)
    m.cost = pyo.Objective(expr=-m.x)
    assert optimum(m) == 0


CURVES = [
    lambda x, y: pyo.exp(x[0] / 2 - y[1]) - 3 * pyo.log(3 + y[0] + x[1]),
    lambda x, y: abs(y[0] - x[0]) * -2 + pyo.sqrt(2 + y[1]) * x[1],
    lambda x, y: (x[0] - y[0]) / (2 + y[1]) + 2 ** x[1] - (2 + y[0]) ** 1.5,
    lambda x, y: pyo.log10(1 + pyo.exp(y[0] * x[0])) * 4 - (2 + x[1]) ** (y[1] / 2),
]


@pytest.mark.parametrize("level", ["leader", "follower"])
def test_functions_of_integers_agree_with_brute_force(level):
    for seed in seeds(4):
        game = nonlinear.GAMES["all_integer"][0](seed)
        plain, curve = getattr(game, level), CURVES[seed % 4]
        setattr(game, level, lambda x, y, plain=plain, curve=curve: plain(x, y) + curve(x, y))
        assert optimum(game.model()) == near(nonlinear.by_integers(game))


def line(leader, follower, rows, x=(0, 4, False), y=((-9, 9, False),)):
    return Game([x], list(y), leader, follower, rows).model()


def test_a_convex_function_needs_no_bound_and_another_names_the_variable():
    def model(curve, top=None):
        shape = {"x": (0, top, False), "y": [(0, None, False)]}
        rows = lambda x, y: [x[0] - y[0]]  # noqa: E731
        return line(lambda x, y: curve(x[0]) - 2 * y[0], lambda x, y: y[0], rows, **shape)

    assert optimum(model(pyo.exp)) == near(2 - 2 * math.log(2))
    for curve in (lambda v: -pyo.log(1 + v), lambda v: -pyo.exp(v), pyo.sqrt):
        with pytest.raises(ModelError, match=r"finite bounds on 'x\[0\]'"):
            solve(model(curve))
    with pytest.raises(ModelError, match=r"bound 'x\[0\]' so as to keep clear"):
        solve(model(lambda v: 1 / (v - 1), top=4))


def test_a_concave_follower_agrees_with_its_vertices():
    for seed in seeds(3):
        game = nonlinear.GAMES["linear_follower"][0](seed)
        tilt = game.follower
        game.follower = lambda x, y, tilt=tilt: tilt(x, y) - y[0] ** 2 - 1.5 * y[1] ** 2
        values = []
        for x in grid(game.x):
            corners = nonlinear.all_corners(nonlinear.replies_at(game, x))
            best = min((game.follower(x, y) for y in corners), default=None)
            values += [game.leader(x, y) for y in corners if game.follower(x, y) <= best + 1e-8]
        assert optimum(game.model()) == near(min(values, default=None))


BALLS = {
    "disc": lambda x, y: [(y[0] - x[0]) ** 2 + y[1] ** 2 - 4, y[2] - 2],
    "cone": lambda x, y: [(y[0] - x[0]) ** 2 + y[1] ** 2 - y[2] ** 2, y[2] - 2],
    "rotated": lambda x, y: [(y[0] - x[0]) ** 2 + y[1] ** 2 - y[2] * y[3], y[2] - 1, y[3] - 4],
    "norm": lambda x, y: [pyo.sqrt((y[0] - x[0]) ** 2 + y[1] ** 2) - y[2], y[2] - 2],
}


@pytest.mark.parametrize("is_transformed", [False, True])
@pytest.mark.parametrize("kind", BALLS)
def test_a_follower_in_a_moving_ball(kind, is_transformed):
    """It plays the centre plus 2 (3, 4) / 5."""
    domains = [(-9, 9, False)] * 2 + [(0, 9, False)] * (1 + (kind == "rotated"))
    lead = lambda x, y: (y[0] - 3) ** 2 + x[0] + y[1]  # noqa: E731
    m = line(lead, lambda x, y: -3 * y[0] - 4 * y[1], BALLS[kind], y=domains)
    assert optimum(transform("kkt", m) if is_transformed else m) == near(0.25 + 1.3 + 1.6)


def test_a_follower_at_the_tip_of_a_cone():
    """It shrinks x towards 0 by 1, and the leader wants it there with x as large as can be."""
    cost = lambda x, y: y[1] + (y[0] - x[0]) ** 2 / 2  # noqa: E731
    rows = lambda x, y: [y[0] ** 2 - y[1] ** 2]  # noqa: E731
    m = line(lambda x, y: 3 * y[0] - x[0], cost, rows, y=[(-9, 9, False), (0, 9, False)])
    assert optimum(m) == near(-1, 1e-3)


def test_conditions_without_a_constraint_qualification_prove_nothing():
    """After Dempe and Dutta: at x = 0 the only reply has no multipliers, and that is optimal."""
    m = line(lambda x, y: x[0], lambda x, y: y[0], lambda x, y: [y[0] ** 2 - x[0]])
    with pytest.raises(ModelError, match="constraint qualification"):
        transform("kkt", m)
    assert optimum(m) == near(0)


def test_both_halves_of_a_double_cone_are_no_cone():
    rows = lambda x, y: [(y[0] - x[0]) ** 2 - y[1] ** 2]  # noqa: E731
    with pytest.raises(ModelError, match="not provably convex"):
        solve(line(lambda x, y: y[0], lambda x, y: y[1], rows, y=[(-9, 9, False)] * 2))


def test_squares_add_up_to_the_quadratic():
    rng, found = np.random.default_rng(0), 0
    keys = [(), (0,), (1,), (2,), (0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)]
    for _ in seeds(300):
        values = rng.integers(-2, 4, len(keys)) * (rng.random(len(keys)) < 0.4)
        body, point = dict(zip(keys, values.tolist(), strict=True)), rng.normal(size=3)
        if (squares := as_squares(body)) is not None:
            total = sum(value_at(form, point) ** 2 for form in squares.added)
            total -= value_at(squares.subtracted or {}, point) ** 2
            assert total == pytest.approx(value_at(body, point))
            found += 1
    assert found > 100


@pytest.mark.parametrize("form", ["equation", "chain", "inequality", "transformed", "pessimistic"])
def test_a_defined_objective_is_substituted(form):
    for seed in seeds(2):
        game, best = nonlinear.game("quadratic", seed)
        m = game.model()
        f, cost = m.follower, m.follower.cost.expr
        f.total, f.part = pyo.Var(), pyo.Var()
        if form == "chain":
            f.rows.add(f.part == cost - f.y[0])
            f.rows.add(2 * f.total - 2 * f.y[0] == 2 * f.part)
        else:
            f.rows.add(f.total >= cost if form == "inequality" else f.total == cost)
        f.cost.expr = f.total
        policy = "pessimistic" if form == "pessimistic" else "optimistic"
        m = transform("kkt", m) if form == "transformed" else m
        assert optimum(m, policy=policy) == near(best)
        assert best is None or f.total.value == near(pyo.value(cost))


def test_a_bound_on_the_defined_variable_still_binds():
    rows = lambda x, y: [(y[0] - x[0]) ** 2 - y[1]]  # noqa: E731
    domains = [(0, 1, False), (None, 1, False)]
    assert optimum(line(lambda x, y: -x[0], lambda x, y: y[1], rows, y=domains)) == near(-2, 1e-3)
