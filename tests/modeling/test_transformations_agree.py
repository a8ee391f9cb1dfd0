"""Each transformation, then `bilevel_bc` or plain HiGHS, against enumeration."""

import pyomo.environ as pyo
import pytest

from pyomo_bilevel import ModelError, verify
from tests import enumeration
from tests.generators import CONVEX_KINDS, KINDS, case
from tests.nonlinear import by_replies, game, grid, toll_model
from tests.support import build, close_to, has_sos, seeds, transform, value_by

BOTH = ("bilevel_bc", "highs")


def assert_solved(model, expected, solvers):
    for solver in solvers:
        m = model.clone()
        assert value_by(solver, m) == close_to(expected), solver
        assert expected is None or solver != "bilevel_bc" or verify(m)


@pytest.mark.parametrize("kind", ["integer", "mixed", "two_followers", "linear"])
def test_high_point(kind):
    for seed in seeds(5):
        spec, _ = case(kind, seed)
        expected = enumeration.best_of(spec, enumeration.high_points(spec))
        for solver in BOTH:
            assert value_by(solver, transform("high_point", build(spec))) == close_to(expected)


@pytest.mark.parametrize("mode", ["auto", "big_m", "sos1", "mpec"])
@pytest.mark.parametrize("kind", CONVEX_KINDS)
def test_kkt(kind, mode):
    solvers = {"sos1": ("bilevel_bc", "scip_direct"), "mpec": ("bilevel_bc",)}.get(mode, BOTH)
    for seed in seeds(2):
        print("seed", seed)
        spec, expected = case(kind, seed)
        assert_solved(transform("kkt", build(spec), complementarity=mode), expected, solvers)


@pytest.mark.parametrize("kind", CONVEX_KINDS)
def test_strong_duality(kind):
    for seed in seeds(4):
        print("seed", seed)
        spec, expected = case(kind, seed)
        m = transform("strong_duality", build(spec))
        assert_solved(m, expected, ["bilevel_bc"])
        if spec.integer[0]:
            assert_solved(transform("mccormick", m), expected, BOTH)


@pytest.mark.parametrize("name", ["kkt", "strong_duality"])
@pytest.mark.parametrize("kind", ["linear_follower", "priced_linear", "quadratic", "tolls"])
def test_conditions_with_products(kind, name):
    for seed in seeds(2):
        print("seed", seed)
        problem, expected = game(kind, seed)
        m = transform(name, problem.model())
        assert_solved(m, expected, ["bilevel_bc"])
        if kind == "tolls":
            assert_solved(transform("mccormick", m), expected, BOTH)
        if kind == "quadratic" and name == "kkt":
            assert_solved(m, expected, ["highs"])


def test_kkt_makes_toll_revenue_linear():
    for seed in seeds(4):
        m = transform("kkt", toll_model(seed, binary=False))
        assert_solved(m, game("tolls", seed)[1], BOTH)


def test_mccormick_then_kkt():
    for seed in seeds(5):
        print("seed", seed)
        problem, expected = game("linear_follower", seed)
        m = transform("kkt", transform("mccormick", problem.model()))
        assert_solved(m, expected, ["bilevel_bc"] if has_sos(m) else BOTH)


@pytest.mark.parametrize(
    ("form", "scheme"),
    [("auto", "log"), ("direct", "unary"), ("summation", "log"), ("summation", "full")],
)
@pytest.mark.parametrize(
    "kind", ["all_integer", "chains", "mixed_follower", "priced_integers", "tolls"]
)
def test_mccormick_on_a_bilevel_model(kind, form, scheme):
    for seed in seeds(2):
        print("seed", seed)
        problem, expected = game(kind, seed)
        m = transform("mccormick", problem.model(), form=form, scheme=scheme)
        rows = m.component_data_objects((pyo.Constraint, pyo.Objective), active=True)
        assert all(getattr(row, "body", row).polynomial_degree() <= 1 for row in rows)
        assert_solved(m, expected, ["bilevel_bc"])


@pytest.mark.parametrize("form", ["direct", "summation"])
@pytest.mark.parametrize("kind", ["all_integer", "chains"])
def test_mccormick_on_a_single_level_model(kind, form):
    for seed in seeds(4):
        problem, _ = game(kind, seed)
        points = [(x, y) for x in grid(problem.x) for y in grid(problem.y)]
        values = [problem.leader(x, y) for x, y in points if max(problem.rows(x, y)) <= 0]
        m = transform("mccormick", transform("high_point", problem.model()), form=form)
        for solver in BOTH:
            assert value_by(solver, m.clone()) == close_to(min(values, default=None))


@pytest.mark.parametrize("scheme", ["log", "unary", "full"])
def test_binarize(scheme):
    for kind in ("integer", "mixed", "packing"):
        for seed in seeds(2):
            spec, expected = case(kind, seed)
            m = transform("binarize", build(spec), scheme=scheme)
            assert_solved(m, expected, ["bilevel_bc"])
            relaxed = enumeration.best_of(spec, enumeration.high_points(spec))
            assert value_by("highs", transform("high_point", m)) == close_to(relaxed)


@pytest.mark.parametrize(
    "kind", ["integer", "decimal", "mixed", "two_followers", "packing", "contagion"]
)
def test_value_function_with_every_optimal_reply_is_exact(kind):
    for seed in seeds(4):
        print("seed", seed)
        spec, expected = case(kind, seed)
        choices = {
            tuple(p[j] * (who is None) for j, who in enumerate(spec.owner))
            for p in enumeration.high_points(spec)
        }
        m = build(spec)
        responses = [
            {f"z[{j}]": reply[j] for j, who in enumerate(spec.owner) if who == k}
            for k in range(len(spec.follower_rows))
            for choice in choices
            for reply in enumeration.best_replies(spec, k, choice)[:1]
        ]
        transform("value_function", m, responses=responses)
        for solver in BOTH:
            assert value_by(solver, m.clone()) == close_to(expected)


def test_value_function_with_prices():
    for seed in seeds(4):
        problem, _ = game("priced_integers", seed)
        replies = [y for y in grid(problem.y) if max(problem.rows([0, 0], y)) <= 0]
        m = problem.model()
        transform(
            "value_function", m, responses=[[(m.follower.y, dict(enumerate(y)))] for y in replies]
        )
        assert value_by("bilevel_bc", m.clone()) == close_to(by_replies(problem))
        assert value_by("highs", transform("mccormick", m)) == close_to(by_replies(problem))


def test_integer_followers_that_are_not_unimodular_are_refused():
    for seed in range(3):
        with pytest.raises(ModelError, match=r"followers\[0\].*unimodular.*bilevel_bc"):
            transform("kkt", build(KINDS["packing"](seed)))
