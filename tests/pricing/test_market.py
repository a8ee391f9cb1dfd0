"""Markets from tables and files, plans as tables, bad data, and the generators."""

import numpy as np
import pandas as pd
import pytest

from pyomo_bilevel import FormatError, ModelError
from pyomo_bilevel.pricing import BuyerGroup, Market, set_a, set_b, set_c, solve_market

TWO_EACH = [BuyerGroup(A=[[-1, -1, -1]], b=[-2], size=2)]
GOOD = {"cost": [2, 3, 7], "supply": [2, 1, 2], "budget": 7, "max_tax": 10, "groups": TWO_EACH}


def test_the_plan_is_a_table(capsys):
    goods = pd.DataFrame({"Cost": [2, 3, 7], "Supply": [2, 1, 2]}, index=["tin", "zinc", "gold"])
    market = Market.from_dataframe(goods, budget=7, max_tax=10, groups=TWO_EACH)
    plan = solve_market(market, tee=True)
    table = plan.table
    assert list(table.index) == ["tin", "zinc", "gold"]
    assert list(table.columns) == ["bought", "tax", "sold", "buyer_0", "buyer_1"]
    assert table.sold @ (table.tax + market.cost) - table.bought @ market.cost == plan.profit == 17
    assert table.buyer_0.sum() == table.buyer_1.sum() == 2
    assert "profit 17" in repr(plan) and "optimal" in capsys.readouterr().out


PLAIN = "name,cost,supply,rating\nÉtain,2.5,2,1\n007,3,1,2\ngold,7,2,3\n"
SAVED = {
    "plain": PLAIN.encode(),
    "excel": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "wide": PLAIN.replace(",", "\t").encode("utf-16"),
    "european": PLAIN.replace(",", ";").replace(".", ",").encode("cp1252"),
    "quoted_comma": PLAIN.replace("2.5", '"2,5"').encode(),
    "titled": ("Prices, May;;;\n\n" + PLAIN.replace(",", ";") + ";;;\n").encode(),
    "loose": PLAIN.replace("name,cost", "Name , COST")
    .replace("007", "# note\n\n007")[:-1]
    .encode(),
}


@pytest.mark.parametrize("variant", SAVED)
def test_a_csv_file_as_people_save_it(variant, tmp_path):
    path = tmp_path / "marché.CSV"
    path.write_bytes(SAVED[variant])
    market = Market.from_csv(
        path, budget=7, max_tax=10, groups=lambda goods: [BuyerGroup.squad(2, goods.rating, 3)]
    )
    assert market.names == ("Étain", "007", "gold")
    assert (market.cost.tolist(), market.supply.tolist()) == ([2.5, 3, 7], [2, 1, 2])
    assert market.groups[0].A[2].tolist() == [-1, -2, -3]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("name,price,supply\na,1,1\n", "no line names the columns 'cost', 'supply'"),
        ("cost,supply\n1,1\n2,5,1\n", "line 3: it has 3 fields.*decimal comma"),
        ("cost;supply\n1,200;1\n", "line 2: '1,200' may have decimals or thousands"),
        ("cost;supply\n1.200;1\n", "line 2: '1.200' may have decimals or thousands"),
        ("cost;supply\n1,5;1\n2.5;1\n", "line 3: '1,5' and '2.5' differ"),
        ("cost,supply\n€3,1\n", "line 2: '€3' is not a plain number"),
        ("cost,supply,cost\n1,1,2\n", "'cost' names two columns"),
        ("name,cost,supply\na,1,1\nTotal:,1,1\n", "line 3: this looks like a row of totals"),
        ("name,cost,supply\nCafÃ©,1,1\n", "line 2: .* mix of encodings"),
        ("name,cost,supply\na,1,1\n,1,1\n", "line 3: its 'name' is empty"),
        ('cost,supply,sizes\n"1,200",1,"1,2"\n', "line 2: '1,200' may have decimals or thousands"),
        ("cost,supply\n", "no row below the header"),
    ],
)
def test_a_doubtful_csv_file_is_refused_with_the_cause(text, words, tmp_path):
    (tmp_path / "m.csv").write_text(text, encoding="utf-8")
    with pytest.raises(FormatError, match=words):
        Market.from_csv(tmp_path / "m.csv", budget=1, max_tax=1, groups=TWO_EACH)


def test_labels_in_another_order_are_refused():
    straight, turned = (pd.Series([2, 1, 2], index=list(order)) for order in ("abc", "bac"))
    assert Market(**GOOD | {"cost": straight, "supply": straight}).supply.tolist() == [2, 1, 2]
    for change in (
        {"supply": turned},
        {"max_tax": turned},
        {"names": list("cab")},
        {"groups": [BuyerGroup.squad(1, turned, 0)]},
        {"groups": [BuyerGroup(-turned.to_frame().T, [-1])]},
    ):
        with pytest.raises(ModelError, match="in another order"):
            Market(**GOOD | {"cost": straight} | change)


def test_a_column_of_tax_limits_is_used():
    goods = pd.DataFrame({"cost": [2, 3, 7], "supply": 2, "Max_Tax": [4, 5, 6]})
    given = {"budget": 7, "groups": TWO_EACH}
    assert Market.from_dataframe(goods, **given).max_tax.tolist() == [4, 5, 6]
    with pytest.raises(ModelError, match="differs from the table"):
        Market.from_dataframe(goods, max_tax=10, **given)
    with pytest.raises(ModelError, match="give max_tax"):
        Market.from_dataframe(goods.drop(columns="Max_Tax"), **given)


@pytest.mark.parametrize(("name", "encoding"), [("黄金", "gbk"), ("золото", "cp1251")])
def test_names_in_another_script_need_unicode(name, encoding, tmp_path):
    path, text = tmp_path / "m.csv", f"name,cost,supply\ntin,1,2\n{name},2,2\n"
    given = {"budget": 1, "max_tax": 1, "groups": [BuyerGroup([[-1, -1]], [-1])]}
    path.write_text(text, encoding="utf-8")
    assert Market.from_csv(path, **given).names == ("tin", name)
    path.write_text(text, encoding=encoding)
    with pytest.raises(FormatError, match=r"line 3: .*save the file as UTF-8"):
        Market.from_csv(path, **given)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"cost": [2, -3, 7]}, "cost must be finite and not negative, but is -3 for '1'"),
        ({"cost": [2, np.nan, 7]}, "is nan for '1'"),
        ({"supply": [2, 1]}, "3 costs, but supply has 2"),
        ({"supply": [2, 1.5, 2]}, "supply of '1' must be a whole number"),
        ({"budget": -1}, "budget must not be negative"),
        ({"max_tax": np.inf}, "max_tax must be finite"),
        ({"names": ["a", "a", "b"]}, "3 different names"),
        ({"groups": []}, "one or more BuyerGroup"),
        ({"groups": [BuyerGroup([[-1, -1]], [-1])]}, "3 goods, but A of group 0 has 2 columns"),
        ({"groups": [BuyerGroup([[-1, -1, -1]], [-4])]}, "group 0 cannot be served: no basket"),
        ({"groups": [BuyerGroup([[-1, -1, -1]], [-2], 3)]}, "too small for its 3 buyers"),
        ({"groups": TWO_EACH * 2}, "groups cannot all be served"),
    ],
)
def test_bad_data_names_the_cause(change, words):
    with pytest.raises(ModelError, match=words):
        solve_market(Market(**GOOD | change))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: BuyerGroup([[1, 1], [1]], [1, 1]), "equally long"),
        (lambda: BuyerGroup([[1, 1]], [1, 1]), "1 rows, but b has 2"),
        (lambda: BuyerGroup([[1, 1]], [1], 0), "size must be a whole number"),
        (lambda: solve_market(Market(**GOOD), formulation="unit"), "supply of '0' is 2"),
        (
            lambda: solve_market(Market(**GOOD), "known_solutions", known=[[[1, 1, 0], [1, 1, 0]]]),
            "known reply 0 is not feasible: the buyers take more '1'",
        ),
    ],
)
def test_other_bad_input(make, words):
    with pytest.raises(ModelError, match=words):
        make()


@pytest.mark.parametrize(
    ("change", "profit"),
    [
        ({"budget": 0}, 0),
        ({"max_tax": 0}, 0),
        ({"budget": np.inf}, 33),
        ({"supply": [2, 0, 2]}, 20),
    ],
)
@pytest.mark.parametrize("method", ["auto", "known_solutions"])
def test_edge_markets(change, profit, method):
    assert solve_market(Market(**GOOD | change), method).profit == pytest.approx(profit)


def test_the_generators_have_the_parameters_of_the_thesis():
    a, b, c = set_a(150, 4, seed=2), set_b(10, 0.5), set_c(40, 15)
    assert (len(a.cost), a.budget, a.max_tax[0], len(a.buyers)) == (150, 25, 25, 3)
    assert set(a.supply) == {1, 2, 3, 4}
    assert (len(b.cost), len(b.buyers), set(b.supply)) == (200, 10, {7})
    assert (len(c.cost), c.budget, c.max_tax[0], c.supply.max()) == (200, 40, 15, 8)
    assert (set_a(150, 4, seed=2).cost == a.cost).all() and (set_a(150, 4).cost != a.cost).any()
