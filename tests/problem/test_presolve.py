import numpy as np
import pytest

from pyomo_bilevel.problem.bounds import propagate
from pyomo_bilevel.problem.reductions.presolve import presolve
from pyomo_bilevel.problem.reductions.scaling import scale_problem, scale_rows
from pyomo_bilevel.problem.sparse import Matrix
from tests import enumeration
from tests.generators import KINDS, case
from tests.support import problem_of, seeds


def as_spec(problem):
    program = problem.program
    rows = list(zip(program.matrix.dense(), program.row_lower, program.row_upper, strict=True))
    owner = [None] * program.width
    for k, level in enumerate(problem.followers):
        for column in level.columns:
            owner[column] = k
    return enumeration.Spec(
        program.lower,
        program.upper,
        program.integer,
        owner,
        program.cost,
        [level.cost for level in problem.followers],
        [[rows[i] for i in level.rows] for level in problem.followers],
        [rows[i] for i in np.flatnonzero(problem.leader_rows)],
    )


def test_presolve_keeps_the_optimum():
    removed = 0
    for kind in KINDS:
        for seed in seeds(12):
            spec, expected = case(kind, seed)
            problem, _ = problem_of(spec)
            reduction = presolve(problem)
            if reduction is None:
                assert expected is None, (kind, seed)
                continue
            reduced = reduction.problem
            removed += problem.program.width - reduced.program.width
            found = enumeration.optimum(as_spec(reduced))
            found = None if found is None else reduced.units.report(found)
            assert found == pytest.approx(expected, abs=1e-6), (kind, seed)
    assert removed > 100


def test_propagated_bounds_hold_at_every_point():
    tightened = 0
    for kind in KINDS:
        for seed in seeds(6):
            spec = KINDS[kind](seed)
            problem, order = problem_of(spec)
            points = enumeration.high_points(spec)[:, order]
            implied = propagate(scale_problem(problem).program)
            if implied is None:
                assert not len(points)
                continue
            assert ((implied.lower - 1e-7 <= points) & (points <= implied.upper + 1e-7)).all()
            tightened += (implied.upper < problem.program.upper).sum()
    assert tightened > 20


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ([6, -9], [2, -3]),
        ([0.1, 0.25], [2, 5]),
        ([1 / 3, 1 / 7, -2], [7, 3, -42]),
        ([3e-9, 2e-9], [3, 2]),
        ([12345678, 12345679], [12345678, 12345679]),
        ([1, np.pi * 1e3], None),
    ],
)
def test_rows_are_scaled_to_coprime_integers(row, expected):
    matrix = Matrix.of_rows([(np.arange(len(row)), row)], len(row))
    scaled, factor, integral = scale_rows(matrix, np.ones(len(row), bool))
    assert integral[0] == (expected is not None)
    assert scaled.values == pytest.approx(factor[0] * np.array(row))
    assert expected is None or scaled.values.tolist() == expected
