"""Each speed technique is seen to act on its own kind of problem, and the answers still agree."""

import collections
import os

import pytest

from pyomo_bilevel import OptionError
from pyomo_bilevel.cuts import separation
from pyomo_bilevel.cuts.adaptive import AdaptiveCuts
from pyomo_bilevel.cuts.benders import BendersCuts
from pyomo_bilevel.cuts.directions import DirectionClauses
from pyomo_bilevel.cuts.follower_optimality import OptimalityCuts
from pyomo_bilevel.cuts.interdiction import InterdictionCuts
from pyomo_bilevel.cuts.value_function import ValueFunctionCuts
from pyomo_bilevel.followers import policy
from pyomo_bilevel.followers.blocking import Blocking
from pyomo_bilevel.followers.oracle import Oracle
from pyomo_bilevel.followers.screen import Screen
from pyomo_bilevel.problem.reductions import presolve
from pyomo_bilevel.reformulation import reductions
from pyomo_bilevel.settings import techniques
from pyomo_bilevel.solving import line_up
from tests import cases
from tests.generators import KINDS, case, interdiction, tied_case
from tests.heuristics.test_heuristics import HEURISTIC_NAMES
from tests.reformulation.test_priced_followers import BRANCHING_TECHNIQUES, PRICED_TECHNIQUES
from tests.structured import STRUCTURED, side_by_side, structured
from tests.support import ENGINES, assert_agrees, build, seeds, solve


def differs(result, problem, *_):
    return result is not problem


def something(result, *_):
    return result is not None and (not hasattr(result, "__len__") or len(result) > 0)


def fixes_more(result, problem):
    return (result.lower == result.upper).sum() > (
        problem.program.lower == problem.program.upper
    ).sum()


def settles(pressure, blocking, point, changes, *_):
    return (pressure == 0)[changes != 0].any()


# technique: (kind of problem, where it acts, how to tell that it did something)
ACTS = [
    ("sign_fixing", "integer", presolve, "_fix_by_sign", fixes_more),
    ("dominance", "unbounded_packing", presolve, "dominated_columns", something),
    ("dominance", "cardinality_interdiction", separation, "blocking_order", something),
    ("redundant_rows", "many_rows", presolve, "implied_sides", lambda found, _: found[1].any()),
    ("hidden_products", "spelt_out_products", reductions, "recover_products", differs),
    ("direction_clauses", "packing", DirectionClauses, "initial", something),
    ("interdiction_cuts", "disguised_contagion", InterdictionCuts, "separate", something),
    ("fractional_cuts", "disguised_interdiction", InterdictionCuts, "fractional", something),
    ("fractional_cuts", "contagion", InterdictionCuts, "fractional", something),
    ("projection", "disguised_interdiction", separation, "zero_sum_rate", something),
    ("adaptive_cuts", "disguised_sites", AdaptiveCuts, "separate", something),
    ("screening", "outages", Screen, "clears", lambda cleared, *_: cleared.any()),
    ("independent_parts", "side_by_side", line_up, "parts_to_solve", something),
    ("reply_pool", "switches", ValueFunctionCuts, "fractional", something),
    (
        "settled_choices",
        "knapsack_interdiction",
        Blocking,
        "pressure",
        settles,
    ),
    ("benders_cuts", "packing", BendersCuts, "rules_out", lambda is_out, *_: is_out),
    ("worst_first", "tied_integer", policy, "_span", something),
    ("rounded_choices", "knapsack_interdiction", OptimalityCuts, "fractional", something),
    ("big_m_by_variable", "packing", OptimalityCuts, "_big_m_by_move", something),
    ("many_followers", "scenarios", Oracle, "_look_up", something),
    ("vertex_tables", "scenarios", Oracle, "_look_up", something),
]


@pytest.mark.parametrize(
    ("name", "kind", "owner", "function", "acted"), ACTS, ids=[a[0] for a in ACTS]
)
def test_technique(name, kind, owner, function, acted, monkeypatch):
    real, count = getattr(owner, function), collections.Counter()

    def watched(*arguments):
        result = real(*arguments)
        count[os.environ[techniques.VARIABLE].split(",")[0]] += bool(acted(result, *arguments))
        return result

    monkeypatch.setattr(owner, function, watched)
    for without in ("", name):
        monkeypatch.setenv(techniques.VARIABLE, without)
        for seed in seeds(3 if kind in ("scenarios", "side_by_side", "outages") else 10):
            print("seed", seed, "without", without)
            method = "follower_optimality" if owner is OptimalityCuts else "branch_and_cut"
            method = "enumeration" if owner in (Blocking, BendersCuts, Screen) else method
            if kind == "side_by_side":
                solve(build(side_by_side([case("packing", seed)[0]] * 2, one_follower=True)))
            elif kind in STRUCTURED:
                assert_agrees(*structured(kind, seed), method=method)
            elif kind in KINDS:
                assert_agrees(*case(kind, seed), method=method)
            else:
                chosen = "optimistic" if name == "vertex_tables" else "pessimistic"
                assert_agrees(*tied_case(kind, seed, chosen), method=method, policy=chosen)
    assert count[""] and not count[name]


def test_every_technique_is_covered():
    elsewhere = {*HEURISTIC_NAMES, *PRICED_TECHNIQUES, *BRANCHING_TECHNIQUES}
    # These have files of their own.
    elsewhere |= {"knapsack", "subset_sums", "covering", "early_stop", "decision_diagram"}
    assert {act[0] for act in ACTS} | elsewhere == set(techniques.NAMES)


def test_a_misspelt_technique_is_an_error(monkeypatch):
    monkeypatch.setenv(techniques.VARIABLE, "dominanse")
    with pytest.raises(OptionError, match="did you mean 'dominance'"):
        solve(cases.moore_bard_1())


@pytest.mark.parametrize("method", ENGINES)
def test_one_thread_is_repeatable(method):
    def run():
        found = solve(build(interdiction(4, items=12, knapsacks=3)), method=method, seed=7).bilevel
        return found.point.tolist(), found.counts

    assert run() == run()
