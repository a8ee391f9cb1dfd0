import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_bilevel.modeling.extraction import extract
from pyomo_bilevel.problem.reductions.factoring import factored


@pytest.mark.parametrize("seed", range(10))
def test_a_factored_program_has_the_same_points_and_values(seed):
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.v = pyo.Var(range(4), bounds=(-2, 2))

    def form():
        pairs = [(0, 1), (0, 2), *rng.integers(0, 4, (3, 2)).tolist()]
        return sum(rng.uniform(-3, 3) * m.v[i] * m.v[j] for i, j in pairs) + m.v[3]

    m.cost = pyo.Objective(expr=m.v[0] * m.v[1] + 2 * m.v[0] * m.v[2] - m.v[3] * m.v[2])
    m.rows = pyo.Constraint(range(2), rule=lambda *_: (-4, form(), 3))
    given = extract(m).problem.program
    wider, admitted = factored(given), []
    assert wider.width > given.width
    sums = wider.matrix.dense()[wider.height - (wider.width - given.width) // 2 :]
    for _ in range(40):
        point = given.rounded(rng.uniform(-2, 2, given.width))
        longer = np.append(point, np.zeros(wider.width - given.width))
        longer[given.width :: 2] = sums @ longer
        longer = wider.rounded(longer)
        assert wider.value(longer) == pytest.approx(given.value(point))
        assert wider.admits(longer) == given.admits(point)
        admitted.append(given.admits(point))
    assert any(admitted) and not all(admitted)
