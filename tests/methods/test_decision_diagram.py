"""The diagram of the leader's states, against brute force."""

import numpy as np
import pytest

from pyomo_bilevel import ModelError
from pyomo_bilevel.problem.structure import states
from tests import enumeration
from tests.generators import INF, case, disguised, tied_case
from tests.support import assert_agrees, build, problem_of, seeds, solve


def stages(seed):
    """The follower meets what the leader's running totals leave, so its rows are parallel."""
    rng, rows = np.random.default_rng(seed), []
    for use in rng.integers(0, 3, (2, 9)):
        for stage in (2, 4, 6):
            seen = (np.arange(9) < stage) | (np.arange(9) >= 6)
            rows.append((use * seen, rng.integers(0, stage), rng.choice([INF, stage + 4])))
    gain = rng.integers(-3, 7, 9)
    cost = -gain if seed % 3 else rng.integers(-5, 6, 9)
    pairs = [(np.eye(9)[j] + np.eye(9)[j + 1], -INF, 1) for j in (0, 3)]
    pairs.append((rng.integers(0, 3, 9), -INF, 7 + 20 * (seed % 2)))
    ends = [0] * 9, [1] * 6 + [2] * 3, [True] * 8 + [seed % 4 > 0]
    return enumeration.Spec(*ends, [None] * 6 + [0] * 3, gain, [cost], [rows], pairs)


@pytest.mark.parametrize("is_reordered", [False, True])
def test_agrees_with_brute_force(is_reordered, monkeypatch):
    real = states.States._compile

    def refusing_the_given_order(self, sides, order):
        if is_reordered and isinstance(order, list):
            raise states.TooWide
        return real(self, sides, order)

    monkeypatch.setattr(states.States, "_compile", refusing_the_given_order)
    for seed in seeds(10):
        spec = disguised(stages(seed), seed) if is_reordered else stages(seed)
        assert_agrees(spec, enumeration.optimum(spec), method="decision_diagram")


@pytest.mark.parametrize(
    "kind", ["coupling", "two_followers", "disguised_contagion", "tied_coupled"]
)
def test_other_shapes_agree(kind):
    policy = "pessimistic" if kind.startswith("tied") else "optimistic"
    for seed in seeds(4):
        assert_agrees(*tied_case(kind, seed, policy), method="decision_diagram", policy=policy)


def test_choices_that_leave_the_same_room_are_one_state():
    spec = stages(1)
    spec.leader_rows, spec.follower_rows = [], [[(np.ones(9), -INF, 8)]]
    # Up to two items leave the follower all the room that it can use.
    assert len(states.States(problem_of(spec)[0]).costs) == 5


def test_a_continuous_linking_variable_is_refused():
    with pytest.raises(ModelError, match="integers of a small range"):
        solve(build(case("linear", 1)[0]), method="decision_diagram")
