import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_bilevel import Follower, FormatError, ModelError, read_instance, write_instance
from pyomo_bilevel.formats.instance import read_problem
from pyomo_bilevel.formats.writing import write_problem
from tests import cases
from tests.formats.samples import write
from tests.generators import KINDS, case
from tests.support import build, close_to, problem_of, solve, transform

ENDINGS = [".mps", ".lp", ".MPS.gz"]


@pytest.mark.parametrize("kind", ["incommensurable", "equalities", "mixed", "continuous_leader"])
def test_a_written_problem_reads_back_the_same(kind, tmp_path):
    for seed in range(4):
        given, _ = problem_of(KINDS[kind](seed))
        given = given.with_program(given.program.with_bounds([0, 1], [-np.inf, 0], [-1, np.inf]))
        write_problem(given, tmp_path / "copy.mps")
        read = read_problem(tmp_path / "copy.aux")
        for name in ("cost", "lower", "upper", "integer", "row_lower", "row_upper"):
            np.testing.assert_allclose(getattr(read.program, name), getattr(given.program, name))
        np.testing.assert_array_equal(read.program.matrix.dense(), given.program.matrix.dense())
        (ours,), (theirs,) = read.followers, given.followers
        for name in ("rows", "columns", "cost"):
            np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name))
        assert (ours.units, read.units) == (theirs.units, given.units)


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("kind", ["equalities", "mixed", "two_followers"])
def test_a_written_model_has_the_optimum_of_enumeration(kind, ending, tmp_path):
    for seed in range(3):
        spec, best = case(kind, seed)
        write_instance(build(spec), tmp_path / f"copy{ending}")
        assert solve(read_instance(tmp_path / "copy.aux")).bilevel.objective == close_to(best)


@pytest.mark.parametrize("method", ["auto", "value_function"])
def test_followers_with_costs_of_unlike_size_keep_their_replies(method, tmp_path):
    for seed in range(1, 12, 2):
        spec, best = case("two_followers", seed)
        m = build(spec)
        for follower, size in zip(m.followers.values(), (1e6, 1e-4), strict=True):
            follower.cost.expr = size * follower.cost.expr
        write_instance(m, tmp_path / "copy.mps")
        found = solve(read_instance(tmp_path / "copy.aux"), method=method)
        assert found.bilevel.objective == close_to(best)


@pytest.mark.parametrize("ending", ENDINGS)
def test_senses_constants_and_ranges_survive(ending, tmp_path):
    m = cases.moore_bard_1()
    (gain,), (cost,) = (
        list(block.component_data_objects(pyo.Objective, descend_into=False))
        for block in (m, m.follower)
    )
    gain.expr, cost.expr, cost.sense = gain.expr + 7, 3 * m.x - cost.expr + 5, pyo.maximize
    m.range = pyo.Constraint(expr=(2.5, m.x, 1e15))
    m.idle = pyo.Constraint(expr=m.x <= 1e30)
    write_instance(m, tmp_path / f"café {ending}")
    found = solve(read_instance(tmp_path / "café .aux")).bilevel
    assert (found.objective, found.follower_values) == (18 + 7, {"follower": 3 * 8 - 1 + 5})
    m.least = pyo.Param(initialize=3, mutable=True)
    m.range.set_value((m.least, m.x, 2))
    write_instance(m, tmp_path / f"none{ending}")
    assert solve(read_instance(tmp_path / "none.aux")).bilevel.status == "infeasible"


NAMES = ["a b", "a_b", "a\nENDATA", "RHS", "free", "@VARSEND", "*", "#1", "e1", "7", "é€", "", "x:"]
NAMES += ["'MARKER'", "objective", "inflow", "z" * 300, "z" * 301, "\\ pyomo-bilevel: version 9"]


@pytest.mark.parametrize("ending", ENDINGS)
def test_any_name_stays_a_name(ending, tmp_path):
    m = pyo.ConcreteModel(name="@NAME\nOBJSENSE MAX")
    m.x = pyo.Var(["leader"], within=pyo.Binary)
    m.follower = f = Follower()
    f.y = pyo.Var(NAMES, bounds=(0, 99))
    f.rows = pyo.Constraint(NAMES, rule=lambda f, n: f.y[n] >= NAMES.index(n) + m.x["leader"])
    f.cost = pyo.Objective(expr=sum(f.y.values()))
    m.gain = pyo.Objective(expr=f.cost.expr, sense=pyo.maximize)
    write_instance(m, tmp_path / f"odd{ending}")
    read = read_instance(tmp_path / "odd.aux")
    solve(read)
    assert [y.value for y in read.follower.y.values()] == list(range(1, len(NAMES) + 1))
    assert read.follower.y["a_b"].value == 2


def test_a_file_keeps_its_names_through_a_model(tmp_path):
    write_instance(read_instance(write(tmp_path)), tmp_path / "again.aux")
    m = read_instance(tmp_path / "again.mps")
    assert ([*m.x], [*m.rows], [*m.follower.rows]) == (["x"], ["cap"], list("abcd"))


def test_a_refusal_leaves_the_files_as_they_were(tmp_path):
    write(tmp_path)
    (tmp_path / "blocked.aux").mkdir()
    before = {path: path.is_dir() or path.read_bytes() for path in tmp_path.iterdir()}
    m = cases.moore_bard_1()
    for name, cause in (
        ("a.txt", "must end in"),
        ("blocked.mps", "folder"),
        ("no/a.lp", "No such"),
    ):
        with pytest.raises(FormatError, match=cause):
            write_instance(m, tmp_path / name)
    with pytest.raises(ModelError, match="no active Follower"):
        write_instance(transform("high_point", m.clone()), tmp_path / "sample.mps")
    m.huge = pyo.Constraint(expr=1e16 * m.x + m.follower.y >= 0)
    with pytest.raises(ModelError, match=r"'huge' has the coefficient 1e\+16"):
        write_instance(m, tmp_path / "sample.mps")
    m.huge.deactivate()
    next(m.component_data_objects(pyo.Objective, descend_into=False)).expr += 1e21 * m.x
    with pytest.raises(ModelError, match="would be read as infinite"):
        write_instance(m, tmp_path / "sample.mps")
    m.product = pyo.Constraint(expr=m.x * m.follower.y <= 9)
    with pytest.raises(ModelError, match=r"'follower.y\*x'.*mccormick"):
        write_instance(m, tmp_path / "sample.mps")
    assert before == {path: path.is_dir() or path.read_bytes() for path in tmp_path.iterdir()}


def test_a_file_left_over_from_another_problem_is_not_taken_for_a_partner(tmp_path):
    write_instance(m := cases.moore_bard_1(), tmp_path / "a b.mps")
    m.x.setub(1)
    write_instance(m, tmp_path / "a b.lp")
    assert solve(read_instance(tmp_path / "a b.lp")).bilevel.objective == 21
    for name in ("a b.mps", "a b.aux"):
        with pytest.raises(FormatError, match="written for another problem"):
            read_instance(tmp_path / name)


def test_an_unproved_big_m_is_not_written(tmp_path):
    m = transform("kkt", cases.moore_bard_1(y=cases.REAL), complementarity="big_m", big_m=0.5)
    with pytest.raises(ModelError, match="not proved"):
        write_instance(m, tmp_path / "a.mps")


def test_a_written_lp_file_that_lost_its_end_is_refused(tmp_path):
    write_instance(cases.moore_bard_1(), path := tmp_path / "cut.lp")
    path.write_text(path.read_text().partition("general")[0])
    with pytest.raises(FormatError, match="cut short"):
        read_instance(path)


def test_notes_from_a_later_release_are_refused(tmp_path):
    write_instance(cases.moore_bard_1(), path := tmp_path / "new.mps")
    path.write_text(path.read_text().replace("version 1", "version 2"))
    with pytest.raises(FormatError, match=r"line 1.*upgrade"):
        read_instance(path)
