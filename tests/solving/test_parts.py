"""Independent parts of a problem, and blocks of one follower."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_bilevel import verify
from pyomo_bilevel.problem.sparse import Matrix
from pyomo_bilevel.problem.structure.components import blocks_of, labels_of
from pyomo_bilevel.solving import parts
from tests.enumeration import optimum, optimum_by_choice
from tests.generators import general, linear
from tests.structured import side_by_side
from tests.support import build, close_to, problem_of, seeds, solve, value_by


def total(specs, judge):
    values = [judge(spec) for spec in specs]
    return None if None in values else sum(s.sense * v for s, v in zip(specs, values, strict=True))


@pytest.mark.parametrize("policy", ["optimistic", "pessimistic"])
def test_the_optimum_is_the_sum_of_the_parts(policy, monkeypatch):
    real, started = parts._Part.begun, []
    monkeypatch.setattr(parts._Part, "begun", lambda part: started.append(part) or real(part))
    for seed in seeds(3):
        print("seed", seed)
        second = linear(seed) if policy == "optimistic" else general(seed + 50, ties=True)
        specs = [general(seed, ties=True), second, general(seed, ties=True)]
        judge = optimum if policy == "optimistic" else lambda s: optimum_by_choice(s, policy)
        m, best = build(side_by_side(specs, one_follower=seed % 2)), total(specs, judge)
        found = solve(m, policy=policy).bilevel
        assert (found.objective, found.status) == (
            close_to(best),
            "optimal" if found.point is not None else "infeasible",
        )
        if best is not None:
            assert verify(m, policy=policy) and found.bound == close_to(best)
    assert {len(part.copies) for part in started} == {1, 2}


def test_an_unbounded_part_makes_the_whole_unbounded():
    m = build(side_by_side([general(1), general(2)], one_follower=True))
    m.free = pyo.Var()
    m.cost.expr += m.free
    assert solve(m).bilevel.status == "unbounded"


def test_blocks_of_a_follower_get_conditions_of_their_own():
    sizes = set()
    for seed in seeds(5):
        specs = [linear(seed), linear(seed + 50)]
        spec = side_by_side(specs, one_follower=True)
        problem, _ = problem_of(spec)
        sizes.add(len(blocks_of(problem, problem.followers[0])))
        assert value_by("bilevel_bc", build(spec), method="kkt") == close_to(total(specs, optimum))
    assert 2 in sizes


def test_labels_agree_with_the_transitive_closure():
    for seed in seeds(20):
        pairs = np.random.default_rng(seed).integers(0, 30, (25, 2))
        joined = np.eye(30, dtype=int)
        joined[pairs[:, 0], pairs[:, 1]] = joined[pairs[:, 1], pairs[:, 0]] = 1
        for _ in range(5):
            joined = np.sign(joined @ joined)
        groups = Matrix.of(np.repeat(np.arange(25), 2), pairs.ravel(), np.ones(50), 25, 30)
        assert labels_of(groups).tolist() == joined.argmax(axis=1).tolist()
