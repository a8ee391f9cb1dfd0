"""Each heuristic alone: its points are feasible, and they are good."""

import contextlib
import math
import time

import numpy as np
import pytest

from pyomo_bilevel.backends.embedded import Embedded
from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.followers.policy import pessimistic
from pyomo_bilevel.followers.verification import why_not_feasible
from pyomo_bilevel.heuristics import HEURISTICS, learned_costs
from pyomo_bilevel.heuristics.rounding import rounded_choice
from pyomo_bilevel.modeling.extraction import extract
from pyomo_bilevel.problem.reductions.presolve import presolve
from pyomo_bilevel.problem.reductions.scaling import scale_problem
from pyomo_bilevel.problem.structure.choices import Choices
from pyomo_bilevel.search.state import Search, Undecided
from pyomo_bilevel.search.subsearch import Subsearch
from pyomo_bilevel.settings.options import Options
from pyomo_bilevel.tasks import work
from tests import cases, enumeration
from tests.generators import case, interdiction, tied_case
from tests.methods.test_covering import cliques
from tests.nonlinear import game
from tests.structured import structured
from tests.support import build, problem_of, seeds, solve, without

BY_NAME = {heuristic.name: heuristic for heuristic in HEURISTICS if heuristic.name != "big_m"}
HEURISTIC_NAMES = ("heuristics", "rounding", *BY_NAME)


def points_of(names, problem, amount=0.15):
    """Every incumbent, with its value, when only these heuristics run."""
    scaled, found = scale_problem(problem), []
    search = Search(scaled, Options(), Subsolver(Embedded(Options())), time.perf_counter())
    search.check = lambda point: why_not_feasible(problem, scaled, point, search.subsolver)
    search.listeners.append(
        lambda: found.append((search.incumbent, scaled.units.report(search.value)))
    )

    def run():
        for heuristic in map(BY_NAME.get, names):
            with work.budget(amount), contextlib.suppress(Undecided):
                if heuristic.applies(search):
                    heuristic.run(search)

    work.run_alone(run, math.inf)
    return found


def has_follower(spec):
    """Without one, the problem is left to the MIP solver's own heuristics."""
    reduced = presolve(problem_of(spec)[0])
    return reduced is not None and bool(reduced.problem.followers)


def judged(names, spec, policy="optimistic"):
    problem, order = problem_of(spec)
    found = points_of(names, pessimistic(problem) if policy == "pessimistic" else problem)
    for point, value in found:
        whole = np.array(spec.lower, float)
        whole[order] = point
        assert enumeration.is_feasible(spec, whole)
        if policy == "pessimistic":
            assert enumeration.pessimistic_value(spec, whole) == pytest.approx(value, abs=1e-5)
    return found[-1][1] if found else None


@pytest.mark.parametrize("kind", ["integer", "mixed", "coupling", "equalities", "linear_coupled"])
def test_simple_choices_give_a_first_point(kind):
    solvable = [spec for spec, best in (case(kind, seed) for seed in seeds(8)) if best is not None]
    found = [
        judged(["simple_choices"], spec) is not None for spec in filter(has_follower, solvable)
    ]
    assert np.mean(found) >= 0.75


@pytest.mark.parametrize(
    ("name", "kind", "policy"),
    [
        ("local_search", "packing", "optimistic"),
        ("local_search", "disguised_interdiction", "optimistic"),
        ("local_search", "coupling", "pessimistic"),
        ("local_search", "tied_packing", "pessimistic"),
        ("learned_costs", "equalities", "optimistic"),
        ("alternating", "linear", "optimistic"),
        ("alternating", "linear_coupled", "optimistic"),
    ],
)
def test_they_reach_the_optimum_of_most_small_problems(name, kind, policy):
    reached = []
    for seed in seeds(5):
        spec, best = tied_case(kind, seed, policy) if policy == "pessimistic" else case(kind, seed)
        value = judged(["simple_choices", name], spec, policy)
        assert value is None or spec.sense * (value - best) >= -1e-5
        reached += (
            []
            if best is None or not has_follower(spec)
            else [value == pytest.approx(best, abs=1e-4)]
        )
    assert np.mean(reached) >= 0.75


@pytest.mark.parametrize("kind", ["priced_linear", "priced_mixed", "quadratic", "tolls"])
def test_with_products_they_never_beat_the_optimum(kind):
    for seed in seeds(2):
        problem, best = game(kind, seed)
        found = points_of(BY_NAME, extract(problem.model()).problem)
        assert bool(found) == (best is not None)
        assert all(value >= best - 1e-4 for _, value in found)


def test_alternating_steps_back_from_an_edge_that_is_not_attained():
    problem = extract(cases.moore_bard_1(x=cases.REAL)).problem
    assert 22.49 < points_of(["alternating"], problem, 0.5)[-1][1] < 22.5


@pytest.mark.parametrize("with_edges", [False, True])
def test_conflict_groups_reach_the_optimum_of_clique_interdiction(with_edges):
    spec = cliques(0, with_edges)
    spec.leader_rows = [(spec.leader_rows[0][0], -math.inf, 3)]
    assert judged(["conflict_groups"], spec) == enumeration.optimum(spec)


def hiring():
    """The leader hires one of four firms, and that firm picks its dearer way to do the job."""
    unit, cost = np.eye(4), np.array([1, 2, 3, 4, 5, 5, 5, 5, 40, 30, 20, 6.0])
    rows = [(np.concatenate([-unit[k], unit[k], unit[k]]), 0, 0) for k in range(4)]
    is_leaders, owners = np.arange(12) < 4, [None] * 4 + [0] * 8
    ends, budget = ([0] * 12, [1] * 12, [True] * 12), (1.0 * is_leaders, 1, 1)
    return enumeration.Spec(*ends, owners, cost, [-cost * ~is_leaders], [rows], [budget])


@pytest.mark.parametrize("core", [1, 300])
def test_surcharges_lead_away_from_offers_that_the_follower_spoils(core, monkeypatch):
    monkeypatch.setattr(learned_costs, "_FIRST_CORE", core)
    spec = hiring()
    with without("sign_fixing", "dominance"):
        found = points_of(["learned_costs"], problem_of(spec)[0])
    assert (found[0][1], found[-1][1]) == (41, enumeration.optimum(spec))


def test_rounding_keeps_within_the_budget():
    spec = interdiction(1, items=12)
    problem, order = problem_of(spec)
    choices, ((prices, _, budget),) = Choices(problem), spec.leader_rows
    choice = rounded_choice(choices, np.full(12, 0.6))
    assert budget - 5 < prices[np.array(order)[choices.columns]] @ choice <= budget


@pytest.mark.parametrize("name", HEURISTIC_NAMES)
def test_each_can_be_switched_off(name, monkeypatch):
    acted = set()
    monkeypatch.setattr(Subsearch, "suggest", lambda *_: acted.update(["rounding"]))
    for heuristic in HEURISTICS:
        monkeypatch.setattr(heuristic, "head_start", lambda _: 0)
        monkeypatch.setattr(heuristic, "run", lambda _, name=heuristic.name: acted.add(name))
    models = [cases.high_point_trap(x=cases.REAL), build(interdiction(1, items=14, knapsacks=2))]
    models.append(build(structured("knockouts", 1)[0]))
    models.append(build(hiring()))
    with without(name, "settled_choices"):
        for m in models:
            solve(m)
    assert acted == (set() if name == "heuristics" else set(HEURISTIC_NAMES[1:]) - {name})


@pytest.mark.parametrize("kind", ["outages", "knockouts"])
def test_trial_bounds_reach_the_optimum(kind):
    for seed in seeds(3):
        spec, best = structured(kind, seed)
        *_, (_, value) = points_of(["trial_bounds"], problem_of(spec)[0], amount=2.0)
        assert value == pytest.approx(best, abs=1e-5)
