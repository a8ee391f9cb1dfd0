"""The classic methods on their papers' examples, and against enumeration."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_bilevel import ModelError, OptionError, verify
from tests import cases, enumeration
from tests.enumeration import Spec
from tests.generators import INF, case, coupled
from tests.support import Condition, assert_agrees, build, installed, seeds, solve, values_of


def binary_leader(seed, real):
    """Rows of both signs, so that x = 0 often leaves the follower no reply."""
    rng = np.random.default_rng(seed)
    rows = [(rng.integers(-4, 7, 7), -INF, rng.integers(-3, 8)) for _ in range(2 + seed % 2)]
    upper, integer = [1] * 4 + [3 if real else 1] * 3, [True] * 4 + [not real] * 3
    costs = rng.integers(-9, 10, 7), [rng.integers(-2, 3, 7)]
    spec = Spec(
        [0] * 7, upper, integer, [None] * 4 + [0] * 3, *costs, [rows], [], *rng.choice([1, -1], 2)
    )
    return coupled(spec, seed, int(seed % 3 == 0))


def test_wen_yang_example():
    found = solve(m := cases.wen_yang(), method="wen_yang").bilevel
    assert (found.status, found.objective) == ("optimal", pytest.approx(1011.667, abs=1e-3))
    assert [x.value for x in m.x.values()] == [0, 1, 0, 1]
    assert (found.counts["nodes"], found.counts["leaves"], found.tree.best_node) == (12, 4, 10)
    outcomes = found.tree.table.groupby("outcome").groups
    assert (list(outcomes["solved"]), list(outcomes["fathomed"])) == ([4, 5, 9, 10], [6, 11, 12])


def test_wen_yang_heuristic_on_the_example():
    found = solve(m := cases.wen_yang(), method="wen_yang_heuristic").bilevel
    assert (found.status, found.counts["leaves"]) == ("feasible", 4) and verify(m)
    figures = found.tree.figures
    for name, index in figures["I"].items():
        assert index == pytest.approx(4 / 7 * figures["H"][name] + 3 / 7 * figures["L"][name])
    order = sorted(figures["I"], key=figures["I"].get, reverse=True)
    assert [node.branch for node in found.tree.nodes[1:]] == [f"{name} = 1" for name in order]
    assert found.objective - 1e-6 <= 3035 / 3 <= found.bound + 1e-6


def test_hocking_example():
    found = solve(m := cases.hocking(), method="hocking").bilevel
    assert (found.status, found.objective) == ("optimal", 35)
    assert [v.value for v in m.component_data_objects(pyo.Var)] == [1, 0, 0, 0, 0, 1, 0, 1, 0]
    assert (found.counts["nodes"], found.counts["leaves"], found.tree.best_node) == (18, 4, 4)
    figures, nodes = found.tree.figures, found.tree.nodes
    assert figures["Z_B"] == pytest.approx(41.4762, abs=1e-4)
    assert [*figures["H"].values()] == pytest.approx([3.286, -16.667, -6, -18.286], abs=1e-3)
    assert [nodes[k].bound for k in (1, 5, 9)] == pytest.approx([44.76191, 26.476194, 28.09524])
    assert nodes[0].value == 25
    assert "4: x[3] = 0, bound 44.7619, value 35, solved *" in str(found.tree)


def test_moore_bard_examples():
    found = solve(cases.moore_bard_1(), method="moore_bard").bilevel
    assert (found.status, found.objective) == ("optimal", 22)
    assert found.tree.nodes[0][3:6] == pytest.approx((42, 18, 18))
    found = solve(m := cases.moore_bard_2(), method="moore_bard").bilevel
    assert (found.status, m.x.value, m.follower.y.value) == ("optimal", 3, 1)
    relaxed = {node.branch: node.relaxed for node in found.tree.nodes if not node.parent}
    assert (relaxed[""], relaxed["follower.y >= 2"]) == pytest.approx((-3, -5.25))


def test_moore_bard_claims_nothing_outside_its_propositions():
    results = solve(m := cases.moore_bard_1(cases.REAL, cases.WHOLE), method="moore_bard")
    assert results.solver.termination_condition == Condition.feasible
    assert pyo.value(m.cost) < 22.5 < results.problem.upper_bound and verify(m)


@pytest.mark.parametrize(
    "kind", ["integer", "decimal", "ties", "coupling", "mixed", "linear", "linear_coupled"]
)
def test_moore_bard_agrees_with_enumeration(kind):
    for seed in seeds(2):
        print("seed", seed)
        assert_agrees(*case(kind, seed), method="moore_bard")


@pytest.mark.parametrize("method", ["wen_yang", "hocking"])
def test_the_price_bound_methods_agree_with_enumeration(method):
    late_starts = infeasible = 0
    for seed in seeds(30):
        print("seed", seed)
        spec = binary_leader(seed, real=method == "wen_yang")
        found = assert_agrees(spec, enumeration.optimum(spec), method=method).bilevel
        late_starts += found.status == "optimal" and not len(
            enumeration.best_replies(spec, 0, np.zeros(7))
        )
        infeasible += found.status == "infeasible"
        points = enumeration.feasible_points(spec)
        if len(points):
            worth = np.array([found.tree.figures["H"].get(f"z[{j}]", 0) for j in range(7)])
            slack = found.tree.figures["Z_B"] + points @ worth - points @ spec.cost
            assert (spec.sense * slack <= 1e-6).all()
    assert late_starts >= 3 and infeasible


@pytest.mark.parametrize(
    "options",
    [
        {"method": "wen_yang_heuristic"},
        *({"method": "moore_bard", "variant": v} for v in range(2, 9)),
    ],
    ids=str,
)
def test_a_heuristic_gives_feasible_points_and_claims_no_more(options):
    points = 0
    for seed in seeds(6):
        spec = binary_leader(seed, real=options["method"] != "moore_bard")
        best, m = enumeration.optimum(spec), build(spec)
        found = solve(m, **options).bilevel
        assert found.status != "optimal" and (found.status != "infeasible" or best is None)
        assert best is None or spec.sense * (found.bound - best) <= 1e-6
        if found.status == "feasible":
            points += 1
            assert verify(m) and enumeration.is_feasible(spec, values_of(m, spec))
    assert points >= 3


def test_the_variants_search_less():
    def nodes(variant):
        models = (build(case("integer", seed)[0]) for seed in range(1, 4))
        return sum(
            solve(m, method="moore_bard", variant=variant).bilevel.counts["nodes"] for m in models
        )

    first, second, third, fourth, fifth = map(nodes, range(1, 6))
    assert fourth < second < first and fourth <= third < first and fifth < first


def test_a_node_limit_leaves_a_valid_bound():
    results = solve(cases.moore_bard_1(), method="moore_bard", node_limit=2)
    assert results.solver.termination_condition == Condition.feasible
    assert results.bilevel.counts["nodes"] == 2 and "node limit" in results.bilevel.message
    assert results.problem.lower_bound <= 22 <= results.problem.upper_bound


@pytest.mark.parametrize("name", ["highs", "cbc", "glpk"])
def test_any_mip_solver(name):
    for make, method, best in [
        (cases.moore_bard_2, "moore_bard", -5),
        (cases.wen_yang, "wen_yang", 3035 / 3),
        (cases.hocking, "hocking", 35),
    ]:
        found = solve(make(), method=method, mip_solver=installed(name)).bilevel
        assert (found.status, found.objective) == ("optimal", pytest.approx(best))


@pytest.mark.parametrize(
    ("make", "options", "error", "words"),
    [
        (cases.hocking, {"method": "wen_yang"}, ModelError, "continuous; use method='hocking'"),
        (cases.wen_yang, {"method": "hocking"}, ModelError, "binary; use method='wen_yang'"),
        (cases.moore_bard_1, {"method": "wen_yang_heuristic"}, ModelError, "'x'.*'moore_bard'"),
        (cases.two_followers, {"method": "moore_bard"}, ModelError, "one follower.*'auto'"),
        (cases.product_in_follower_cost, {"method": "moore_bard"}, ModelError, "no products"),
        (cases.hocking, {"method": "hocking", "policy": "pessimistic"}, ModelError, "ties matter"),
        (cases.hocking, {"variant": 2}, OptionError, "only to method='moore_bard'"),
        (cases.hocking, {"method": "moore_bard", "variant": 9}, OptionError, "from 1 to 8"),
        (cases.hocking, {"node_limit": 5}, OptionError, "use time_limit"),
        (cases.hocking, {"method": "hocking", "threads": 2}, OptionError, "no threads"),
    ],
)
def test_refusals_name_a_way_out(make, options, error, words):
    with pytest.raises(error, match=words):
        solve(make(), **options)


@pytest.mark.parametrize("big", [1e5, 1e6, 1e7])
@pytest.mark.parametrize("method", ["moore_bard", "wen_yang"])
def test_a_big_m_does_not_hide_the_optimum(method, big):
    costs, rows = (lambda x, y: 3 * x - 2 * y, lambda x, y: -y), lambda x, y: (y <= big * x, y <= 5)
    found = solve(cases.two_variables(*costs, rows, x=pyo.Binary, y=cases.REAL), method=method)
    assert (found.bilevel.objective, found.bilevel.bound) == pytest.approx((-7, -7))


def test_the_heuristic_takes_a_model_with_every_variable_fixed():
    m = cases.moore_bard_1()
    m.x.fix(2)
    m.follower.y.fix(2)
    assert solve(m, method="wen_yang_heuristic").bilevel.objective == 22
