"""What results look like: text, HTML, tables and plots."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from pyomo_bilevel import Follower, ModelError, OptionError, plots
from pyomo_bilevel.pricing import BuyerGroup, Market, solve_market
from tests import cases
from tests.support import seeds, solve

NASTY = r"<script>$\no$"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plots.plt.close("all")


def drawn(ax, label):
    ax.figure.canvas.draw()
    (line,) = (line for line in ax.lines if line.get_label() == label)
    return [tuple(point) for point in line.get_xydata().tolist()]


def plane(rows, coupling, cost):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([NASTY], within=pyo.Integers, bounds=(0, 6))
    m.f = f = Follower()
    f.y = pyo.Var(within=pyo.Integers, bounds=(0, 6))
    f.cost, m.cost = pyo.Objective(expr=cost * f.y), pyo.Objective(expr=m.x[NASTY] + f.y)
    for block, own in ((f, rows), (m, coupling)):
        block.rows = pyo.ConstraintList(rule=(a * m.x[NASTY] + b * f.y <= c for a, b, c in own))
    return m


def test_results_print_and_give_a_table():
    found = solve(cases.moore_bard_1(), load_solutions=False).bilevel
    assert repr(found).splitlines()[:2] == ["status     optimal (proved optimal)", "objective  22"]
    for result in (found, pickle.loads(pickle.dumps(found))):
        assert result.variables.to_dict("index") == {
            "x": {"level": "leader", "value": 2},
            "follower.y": {"level": "follower", "value": 2},
        }
    nothing = solve(cases.moore_bard_1(), time_limit=0).bilevel
    assert nothing.variables.empty and "unknown" in nothing._repr_html_()


def test_names_stay_text(tmp_path):
    names = [NASTY, "=1+1", "a;@b"]
    plan = solve_market(
        Market([2, 3, 7], [2, 1, 2], 7, 10, [BuyerGroup([[-1] * 3], [-2], 2)], names)
    )
    results = solve(plane([(1, 1, 5)], [], -1), method="moore_bard")
    for html in (plan._repr_html_(), results.bilevel._repr_html_()):
        assert "&lt;script&gt;" in html and "<script" not in html
    plan.to_csv(tmp_path / "plan.csv")
    read = pd.read_csv(tmp_path / "plan.csv")
    assert read.commodity.tolist() == [NASTY, "'=1+1", "a;@b"]
    assert read.tax.tolist() == plan.tax.tolist()
    plots.search_tree(results).figure.canvas.draw()


def test_regions_agree_with_enumeration():
    for seed in seeds(6):
        rng, cost = np.random.default_rng(seed), seed % 3 - 1
        pairs = (rng.choice([-3, -2, -1, 1, 2, 3], (4, 2))).tolist()
        *rows, coupling = [(a, b, 3 * a + 3 * b + int(rng.integers(6))) for a, b in pairs]
        grid = itertools.product(range(7), repeat=2)
        open_to = [(x, y) for x, y in grid if all(a * x + b * y <= c for a, b, c in rows)]
        feasible = [(x, y) for x, y in open_to if coupling[0] * x + coupling[1] * y <= coupling[2]]
        best = [
            (x, y) for x, y in feasible if all(cost * y <= cost * v for u, v in open_to if u == x)
        ]
        ax = plots.regions(plane(rows, [coupling], cost))
        assert (drawn(ax, "feasible"), drawn(ax, "inducible")) == (feasible, best)


def test_bounds_tree_and_comparison():
    results = solve(cases.hocking(), method="hocking")
    ax = plots.bounds(results)
    assert [y for _, y in drawn(ax, "bound")][-1] == drawn(ax, "best objective")[-1][1] == 35
    ax = plots.search_tree(results)
    assert len({text.get_position() for text in ax.texts}) == len(results.bilevel.tree.nodes)
    table = pd.DataFrame({"status": ["optimal", "feasible", "optimal"], "seconds": [4, 9, 1]})
    steps = plots.comparison({"ours": table}).lines[0].get_xydata()
    assert steps[1:3].tolist() == [[1, 1], [4, 2]] and steps[-1, 1] == 2


def test_what_cannot_be_drawn_is_refused():
    with pytest.raises(OptionError, match="classic"):
        plots.search_tree(solve(cases.moore_bard_1()))
    with pytest.raises(ModelError, match="no point"):
        plots.regions(plane([(1, 1, -1)], [], 1))
    m = plane([], [], 1)
    m.f.y.setub(None)
    with pytest.raises(ModelError, match="no end"):
        plots.regions(m)
    m.third = pyo.Var()
    m.cost.expr += m.third
    with pytest.raises(ModelError, match="'third'"):
        plots.regions(m)
