"""`bilevel_bc` on convex followers, prices and products, against enumeration."""

import pytest

from tests.generators import CONVEX_KINDS, case
from tests.nonlinear import GAMES, game, toll_model
from tests.support import ENGINES, assert_agrees, close_to, installed, seeds, value_by


@pytest.mark.parametrize("method", ["auto", "kkt", "strong_duality"])
@pytest.mark.parametrize("kind", CONVEX_KINDS)
def test_convex_followers(kind, method):
    for seed in seeds(5):
        print("seed", seed)
        assert_agrees(*case(kind, seed), method=method)


METHODS = dict.fromkeys(GAMES, ("auto", *ENGINES)) | {
    "linear_follower": ("auto", "kkt", "strong_duality", *ENGINES),
    "priced_mixed": ("auto", "value_function"),
    "priced_linear": ("auto", "strong_duality", "value_function"),
    "quadratic": ("auto", "strong_duality"),
    "tolls": ("auto", "kkt", *ENGINES),
}


@pytest.mark.parametrize(("kind", "method"), [(k, m) for k in METHODS for m in METHODS[k]])
def test_products(kind, method):
    for seed in seeds(3):
        print("seed", seed)
        problem, expected = game(kind, seed)
        assert value_by("bilevel_bc", problem.model(), method=method) == close_to(expected)


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("method", ["auto", "kkt", "value_function"])
def test_shortest_path_followers(method, binary):
    for seed in seeds(5):
        print("seed", seed)
        found = value_by("bilevel_bc", toll_model(seed, binary), method=method)
        assert found == close_to(game("tolls", seed)[1])


@pytest.mark.parametrize("name", ["highs", "scip_direct", "cbc", "glpk"])
def test_with_a_given_mip_solver(name):
    installed(name)
    for seed in seeds(2):
        assert_agrees(*case("linear_coupled", seed), mip_solver=name)
        for kind in ("chains", "linear_follower", "priced_integers", "quadratic", "tolls"):
            print(kind, "seed", seed)
            problem, expected = game(kind, seed)
            assert value_by("bilevel_bc", problem.model(), mip_solver=name) == close_to(expected)
