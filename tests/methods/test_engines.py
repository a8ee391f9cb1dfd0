"""Both engines against enumeration."""

import pytest

from tests import enumeration
from tests.generators import KINDS, case
from tests.support import ENGINES, assert_agrees, seeds


@pytest.mark.parametrize("method", [*ENGINES, "auto"])
@pytest.mark.parametrize("kind", KINDS)
def test_agrees_with_enumeration(kind, method):
    for seed in seeds(4):
        print("seed", seed)
        assert_agrees(*case(kind, seed), method=method)


def test_the_problems_are_not_trivial():
    cases = [case(kind, seed) for kind in KINDS for seed in range(12)]
    relaxed = [enumeration.best_of(spec, enumeration.high_points(spec)) for spec, _ in cases]
    pairs = [(best, high) for (_, best), high in zip(cases, relaxed, strict=True)]
    assert (
        sum(best is not None and abs(best - high) > 1e-6 for best, high in pairs) > len(cases) / 2
    )
    assert sum(high is None for _, high in pairs) >= 2
    assert sum(best is None and high is not None for best, high in pairs) >= 2


@pytest.mark.parametrize("method", ENGINES)
@pytest.mark.parametrize(("row_scale", "cost_scale"), [(1e-4, 1e6), (1e6, 1e-4), (1 / 3, 1e-7)])
def test_scaling_changes_nothing(method, row_scale, cost_scale):
    for kind in ("integer", "decimal", "mixed", "continuous", "knapsack_interdiction"):
        for seed in seeds(3):
            print(kind, "seed", seed)
            assert_agrees(*case(kind, seed), row_scale, cost_scale, method=method)
