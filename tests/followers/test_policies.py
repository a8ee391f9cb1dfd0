"""Every method under both policies, on problems built to have ties."""

import numpy as np
import pytest

from tests.generators import TIED_KINDS, tied_case
from tests.support import ENGINES, assert_agrees, installed, seeds

POLICIES = ["optimistic", "pessimistic"]
UNARY = ["follower_optimality", "no_good"]


def fits(spec, method):
    theirs = [who is not None for who in spec.owner]
    return method != "no_good" or np.asarray(spec.integer)[theirs].all()


RUNS = [
    (kind, policy, method)
    for kind, make in TIED_KINDS.items()
    for policy in POLICIES
    for method in ["auto", *UNARY, *(ENGINES if policy == "pessimistic" else [])]
    if fits(make(0), method)
]


@pytest.mark.parametrize(("kind", "policy", "method"), RUNS)
def test_agrees_with_enumeration(kind, policy, method):
    for seed in seeds(3):
        print("seed", seed)
        results = assert_agrees(*tied_case(kind, seed, policy), policy=policy, method=method)
        assert results.bilevel.policy == policy
        assert method == "auto" or results.bilevel.method in (method, "presolve")


def test_the_policies_differ_on_a_good_share():
    pairs = [
        [tied_case(kind, seed, p)[1] for p in POLICIES] for kind in TIED_KINDS for seed in range(6)
    ]
    assert (
        sum(None not in pair and abs(pair[0] - pair[1]) > 1e-4 for pair in pairs) >= len(pairs) / 2
    )
    assert sum(hope is not None and fear is None for hope, fear in pairs) >= len(pairs) / 8


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("options", [{}, {"method": "value_function"}], ids=["auto", "iterative"])
def test_many_followers(policy, options):
    for seed in seeds(2):
        print("seed", seed)
        assert_agrees(*tied_case("scenarios", seed, policy), policy=policy, **options)


def test_policies_that_coincide_cost_no_extra_work():
    spec, expected = tied_case("knapsack_interdiction", 1, "pessimistic")
    hopeful, wary = (assert_agrees(spec, expected, policy=policy).bilevel for policy in POLICIES)
    assert wary.counts == hopeful.counts
    assert "policies coincide" in wary.reason
    assert (
        "coincide"
        not in assert_agrees(
            *tied_case("tied_integer", 1, "pessimistic"), policy="pessimistic"
        ).bilevel.reason
    )


@pytest.mark.parametrize(
    ("name", "method"),
    [("cbc", "auto"), ("glpk", "auto"), *(("highs", method) for method in ("auto", *UNARY))],
)
def test_any_mip_solver(name, method):
    installed(name)
    for kind in ("tied_coupled", "tied_continuous_leader", "tied_mixed"):
        for seed in seeds(2):
            policy = POLICIES[seed % 2 or kind != "tied_coupled"]
            spec, expected = tied_case(kind, seed, policy)
            if fits(spec, method):
                found = assert_agrees(spec, expected, policy=policy, method=method, mip_solver=name)
                assert found.bilevel.counts["nodes"] == 0
