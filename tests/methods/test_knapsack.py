"""The searches for knapsack interdiction, against trying every pair of sets."""

import itertools

import numpy as np
import pytest

from pyomo_bilevel import ModelError, describe
from pyomo_bilevel.backends import knapsack as by_table
from pyomo_bilevel.heuristics.relaxed_follower import RelaxedFollower
from pyomo_bilevel.methods.knapsack import game, subset_sums, targets
from pyomo_bilevel.problem.knapsack import best_items
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.sparse import Matrix
from tests import enumeration
from tests.generators import disguised, interdiction
from tests.support import build, close_to, seeds, solve, without

INF = float("inf")


def blocking(seed, count=11, budgets=1, knapsacks=1, share=None, top=12, rate=None):
    """A problem and its optimum."""
    rng = np.random.default_rng(seed)
    weights = rng.integers(seed % 5 > 0, top, (knapsacks, count))
    free = rng.integers(1, top, count)
    profits = [free, weights[0] + 3, weights[0] + 1 + free // 4][seed % 3]
    if rate:
        profits = rate * weights[0]
    costs = rng.integers(seed % 4 > 0, top, (budgets, count))
    capacities = (weights.sum(axis=1) * rng.uniform(0.3, 0.8)).astype(int)
    limits = (costs.sum(axis=1) * (share or rng.uniform(0.1, 0.45))).astype(int)
    sets = np.array(list(itertools.product([0, 1], repeat=count)))
    packed = sets[(sets @ weights.T <= capacities).all(axis=1)]
    blocked = sets[(sets @ costs.T <= limits).all(axis=1)]
    best = ((blocked @ packed.T == 0) * (packed @ profits)).max(axis=1).min()
    return game_of_items(profits, weights, capacities, costs, limits), best


def game_of_items(profits, weights, capacities, costs, limits):
    count = len(profits)
    none, unit = np.zeros(count), np.eye(count)
    rows = [(np.append(none, w), -INF, c) for w, c in zip(weights, capacities, strict=True)]
    rows += [(np.tile(unit[j], 2), -INF, 1) for j in range(count)]
    own = [(np.append(a, none), -INF, b) for a, b in zip(costs, limits, strict=True)]
    gain, owners = np.append(none, profits), [None] * count + [0] * count
    ends = [0] * 2 * count, [1] * 2 * count, [True] * 2 * count
    return enumeration.Spec(*ends, owners, gain, [-gain], [rows], own)


def assert_solves(spec, best, seed):
    print("seed", seed)
    if seed % 2:
        total, spec = spec.cost.sum(), disguised(spec, seed)
        best -= (total - spec.cost.sum()) / 2
    found = solve(build(spec, cost_scale=0.5), method="knapsack").bilevel
    assert (found.status, found.objective) == ("optimal", close_to(best / 2))
    assert all(entry.bound <= best / 2 + 1e-6 for entry in found.progress)


@pytest.mark.parametrize("budgets", [1, 3])
@pytest.mark.parametrize("endgames", [targets._ENDGAMES, [(1, 1e7)], [(1, 300), (2, 2000)]])
def test_tables_agree_with_brute_force(endgames, budgets, monkeypatch):
    monkeypatch.setattr(targets, "_ENDGAMES", endgames)
    # A good start would hide a bound that is too high.
    monkeypatch.setattr(targets.Targets, "_greedy", lambda self: self._items.costs < 0)
    for seed in seeds(15):
        spec, best = blocking(seed, budgets=budgets, top=[12, 40, 20_000][seed // 3 % 3])
        assert_solves(spec, best, seed)


@pytest.mark.parametrize("budgets", [1, 2])
def test_proportional_profits_agree_with_brute_force(budgets, monkeypatch):
    monkeypatch.setattr(subset_sums, "_FIRST_GROUP_SIZE", 4)
    monkeypatch.setattr(targets.Targets, "_greedy", lambda self: self._items.costs < 0)
    for seed in seeds(16):
        assert_solves(*blocking(seed, budgets=budgets, top=[5, 12][seed // 2 % 2], rate=3), seed)


def fullest_when_blocked(weights, costs, capacity, budget):
    states = {(0, frozenset([0]))}
    for weight, cost in zip(weights, costs, strict=True):
        blocked = {(spent + cost, sums) for spent, sums in states if spent + cost <= budget}
        states = blocked | {
            (spent, sums | {total + weight for total in sums if total + weight <= capacity})
            for spent, sums in states
        }
    return min(max(sums) for _, sums in states)


@pytest.mark.parametrize("size", [3, 6, 20])
def test_groups_of_items_never_promise_the_follower_too_much(size, monkeypatch):
    monkeypatch.setattr(subset_sums, "_FIRST_GROUP_SIZE", size)
    monkeypatch.setattr(subset_sums, "_GROWTH", INF)
    tight = 0
    for seed in seeds(150):
        rng = np.random.default_rng(seed)
        weights = rng.integers(1, rng.choice([3, 5, 9]), 14) * rng.choice([1, 2, 2, 2], 14)
        costs = [rng.integers(0, 6, 14), weights, np.ones(14, int)][seed % 3]
        capacity = int(weights.sum() * rng.uniform(0.1, 0.8))
        budget = int(costs.sum() * rng.uniform(0, 0.4))
        best = 3 * fullest_when_blocked(weights, costs, capacity, budget)
        items = game.Items(3 * weights, weights, costs, capacity, budget, np.zeros(0))
        assert not subset_sums.SubsetSums(items).must_pass(best), seed
        tight += subset_sums.SubsetSums(items).must_pass(best - 1)
    assert tight >= 10


@pytest.mark.parametrize("odd", [0, 3])
def test_many_items_with_proportional_profits_need_no_tree(odd):
    """With few odd weights the leader blocks those, and the odd capacity cannot be filled."""
    rng = np.random.default_rng(odd)
    weights = 2 * rng.integers(1, 30, 90) - (np.arange(90) < (odd or 45))
    spec = game_of_items(weights, weights[None], [701], rng.integers(1, 30, (1, 90)), [300])
    found = solve(build(spec), time_limit=20).bilevel
    assert (found.status, found.objective) == ("optimal", 701 - bool(odd))
    assert not found.counts.get("nodes")


def test_a_budget_that_blocks_every_large_item_takes_few_replies():
    weights = np.random.default_rng(0).integers(10_000, 20_000, 12)
    spec = game_of_items(weights, weights[None], [70_001], np.ones((1, 12)), [12])
    found = solve(build(spec), method="knapsack").bilevel
    assert (found.status, found.objective) == ("optimal", 0)
    assert found.counts["follower_solves"] < 10


def test_a_fractional_budget_may_be_spent_to_the_last_digit():
    for seed in seeds(10):
        spec, _ = blocking(seed, count=5)
        costs = np.random.default_rng(seed).uniform(1, 2, 5)
        chosen = np.argsort(-spec.cost[5:])[:2]
        spec.leader_rows = [(np.append(costs, np.zeros(5)), -INF, costs[chosen].sum())]
        assert_solves(spec, enumeration.optimum(spec), seed)


def test_budgets_on_a_grid(monkeypatch):
    monkeypatch.setattr(targets, "MOST_BUDGET", 7)
    for seed in seeds(8):
        assert_solves(*blocking(seed, top=40), seed)


def test_a_leader_who_blocks_most_items_has_one_level():
    loose = 0
    for seed in seeds(12):
        spec, best = blocking(seed, budgets=2, knapsacks=2, share=0.75)
        if "all other items fit" in describe(build(spec)).reason:
            loose += 1
            with without("heuristics"):
                found = solve(build(spec)).bilevel
            assert (found.status, found.objective) == ("optimal", close_to(best))
    assert loose >= 4


def test_the_relaxed_follower_gives_true_points(monkeypatch):
    monkeypatch.setattr(RelaxedFollower, "head_start", lambda *_: 0.0)
    monkeypatch.setattr(RelaxedFollower, "share", 1e3)
    finders = set()
    for seed in seeds(4):
        spec, best = blocking(seed, budgets=2, knapsacks=2, share=0.2)
        found = solve(build(spec)).bilevel
        assert found.objective == close_to(best)
        finders |= {entry.method for entry in found.progress}
    assert "relaxed_follower" in finders


def test_it_gives_up_rather_than_run_out_of_memory(monkeypatch):
    monkeypatch.setattr(game, "_MOST_STATES", 1)
    monkeypatch.setattr(targets, "_ENDGAMES", [(1, 1e7)])
    monkeypatch.setattr(targets.Targets, "_greedy", lambda self: self._items.costs < 0)
    spec, best = blocking(4)
    assert "too much memory" in solve(build(spec), method="knapsack").bilevel.message
    assert solve(build(spec)).bilevel.objective == close_to(best)


def test_the_knapsack_is_solved_exactly():
    sets = np.array(list(itertools.product([0, 1], repeat=8)))
    for seed in seeds(20):
        profits, weights = np.random.default_rng(seed).integers(0, 15, (2, 8))
        taken = best_items(profits.astype(float), weights, seed)
        assert weights @ taken <= seed
        assert profits @ taken == (sets[sets @ weights <= seed] @ profits).max()


def test_a_program_that_is_one_knapsack_is_solved_by_its_table(monkeypatch):
    monkeypatch.setattr(by_table, "_MANY_ITEMS", 0)
    sets = np.array(list(itertools.product([2, 3], repeat=8)))
    for seed in seeds(20):
        uses, cost = np.random.default_rng(seed).integers(-9, 15, (2, 8)).astype(float)
        side = 2.5 * uses.sum()
        rows = Matrix.of_rows([(range(8), -uses), ([0], [2.0])], 8)
        bounds = np.full(8, 2.0), np.full(8, 3.0), np.ones(8, dtype=bool)
        program = Program(cost, *bounds, rows, np.array([-side, -INF]), np.array([INF, 5.0]))
        best = (sets[(sets @ uses <= side) & (sets[:, 0] == 2)] @ cost).min()
        found = by_table.solve_as_knapsack(program, INF)
        assert program.admits(found.point) and program.value(found.point) == found.bound == best
        assert by_table.solve_as_knapsack(program, best).point is None


def test_other_problems_are_refused():
    with pytest.raises(ModelError, match="no zero-sum game of blocking"):
        solve(build(interdiction(1, zero_sum=False)), method="knapsack")
    with pytest.raises(ModelError, match="several knapsacks"):
        solve(build(blocking(1, knapsacks=3, share=0.1)[0]), method="knapsack")
