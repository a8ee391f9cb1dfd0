"""Seeded random models, made to the recipes in the literature.

Each has the components of `read_instance`, with variables x0, x1, ... and y0, y1, ...
"""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.modeling.instances import model_of
from pyomo_bilevel.problem.problem import Level, Problem, Units
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.sparse import Matrix
from pyomo_bilevel.settings.options import Options, check_number
from pyomo_bilevel.solving import open_backend

__all__ = ["hocking", "moore_bard", "wen_yang", "xu_wang"]

# Moore and Bard's table II: all variables, the follower's, and the integer ones at each level.
_CLASSES = (
    (15, 5, 2, 3),
    (15, 5, 3, 4),
    (20, 10, 5, 5),
    (25, 10, 5, 5),
    (30, 15, 5, 5),
    (30, 15, 7, 8),
    (35, 15, 5, 5),
    (35, 15, 8, 9),
    (40, 20, 5, 5),
    (40, 20, 10, 10),
)
_LARGEST_VALUE = 10


def moore_bard(problem_class: int, seed: int = 0) -> Any:
    """One of the ten classes of Moore and Bard (1990), with mixed variables at both levels.

    Their recipe rarely gives the bounded, feasible problem that they assume. So no variable exceeds
    10 here, and a problem is drawn again until some point meets all its rows.
    """
    check_number("problem_class", problem_class, numbers.Integral, 1, len(_CLASSES))
    rng, (size, theirs, our_whole, their_whole) = (
        _generator(seed, problem_class),
        _CLASSES[problem_class - 1],
    )
    shape, name = (round(0.4 * size), size), f"moore_bard_{problem_class}_{seed}"
    integer = np.append(np.arange(size - theirs) < our_whole, np.arange(theirs) < their_whole)
    while True:
        signed = np.where(
            rng.random(shape) < 0.25, -rng.integers(1, 16, shape), rng.integers(1, 46, shape)
        )
        way = np.where(rng.random(shape[0]) < 0.7, 1, -1)
        matrix = signed * (rng.random(shape) < 0.4) * way[:, None]
        capacity = rng.integers(0, 51, shape[0]) * way
        gains = rng.integers(-20, 21, size), rng.integers(-20, 21, theirs)
        problem = _maximising(name, *gains, matrix, capacity, [_LARGEST_VALUE] * size, integer)
        with open_backend(Options()) as backend:
            if Subsolver(backend).feasible_point(problem.program) is not None:
                return model_of(problem)


def wen_yang(leader: int, follower: int, seed: int = 0, *, rows: int = 10) -> Any:
    """Binary leader and continuous follower variables (Wen and Yang 1990).

    The paper gives no range for the gains, so they are drawn like the rows' coefficients.
    """
    _check_sizes(leader=leader, follower=follower, rows=rows)
    rng, size = _generator(seed, leader, follower), leader + follower
    matrix = np.zeros((rows, size), np.int64)
    # A follower's variable that is in no row would leave it unbounded.
    while not matrix.any(axis=0).all():
        matrix = rng.integers(1, 100, (rows, size)) * (rng.random((rows, size)) < 0.75)
    capacity = np.round(matrix.sum(axis=1) * rng.uniform(0.25, 0.75, rows))
    gains, is_ours = (
        (rng.integers(0, 100, size), rng.integers(0, 100, follower)),
        np.arange(size) < leader,
    )
    name, upper = f"wen_yang_{leader}_{follower}_{seed}", np.where(is_ours, 1, np.inf)
    return model_of(_maximising(name, *gains, matrix, capacity, upper, is_ours))


def hocking(leader: int, follower: int, seed: int = 0, *, rows: int = 4) -> Any:
    """Binary variables at both levels, as the program in Hocking's appendix (2001) draws them.

    He does not say how many rows there were; his example has four.
    """
    _check_sizes(leader=leader, follower=follower, rows=rows)
    rng, size = _generator(seed, leader, follower), leader + follower
    matrix = np.hstack(
        [rng.integers(-18, 18, (rows, leader)), rng.integers(0, 18, (rows, follower))]
    )
    capacity = np.trunc(matrix.sum(axis=1) * rng.uniform(0.5, 0.75, rows))
    gains, name = (
        (rng.integers(-30, 30, size), rng.integers(-12, 12, follower)),
        f"hocking_{leader}_{follower}_{seed}",
    )
    return model_of(_maximising(name, *gains, matrix, capacity, [1] * size, [True] * size))


def xu_wang(
    size: int, seed: int = 0, *, integer_share: float = 0.5, cost_density: float | None = 0.15
) -> Any:
    """Dense packing rows at both levels (Xu and Wang 2014), with `size` variables at each.

    A follower's variable gains it 1 with probability `cost_density`, and else nothing, as in
    Mattia's set S4p. With None its gains are drawn like the leader's, and ties are rare.
    """
    _check_sizes(size=size)
    check_number("integer_share", integer_share, numbers.Real, 0, 1)
    rng, rows = _generator(seed), max(round(0.4 * size), 1)
    matrix = rng.integers(0, 11, (2 * rows, 2 * size))
    capacity = np.append(rng.integers(30, 131, rows), rng.integers(10, 111, rows))
    gain, follower_gain = rng.integers(-50, 51, 2 * size), rng.integers(-50, 51, size)
    integer = np.append(np.ones(size, bool), rng.random(size) < integer_share)
    if cost_density is not None:
        check_number("cost_density", cost_density, numbers.Real, 0, 1)
        follower_gain = 1 * (rng.random(size) < cost_density)
    upper = np.repeat([10, np.inf], size)
    name = f"xu_wang_{size}_{seed}"
    return model_of(_maximising(name, gain, follower_gain, matrix, capacity, upper, integer, rows))


def _check_sizes(**sizes: int) -> None:
    for name, size in sizes.items():
        check_number(name, size, numbers.Integral, 1, math.inf)


def _generator(seed: int, *sizes: int) -> np.random.Generator:
    check_number("seed", seed, numbers.Integral, 0, math.inf)
    return np.random.default_rng([seed, *sizes])


def _maximising(
    name: str,
    gain: ArrayLike,
    follower_gain: ArrayLike,
    matrix: ArrayLike,
    capacity: ArrayLike,
    upper: ArrayLike,
    integer: ArrayLike,
    leader_rows: int = 0,
) -> Problem:
    """Rows are "<=" and variables not negative. The leader's rows and columns come first."""
    dense, theirs = np.asarray(matrix, float), np.asarray(follower_gain, float)
    (height, width), ours = dense.shape, np.size(gain) - len(theirs)
    program = Program(
        -np.asarray(gain, float),
        np.zeros(width),
        np.asarray(upper, float),
        np.asarray(integer, bool),
        Matrix.of_rows([(np.arange(width), row) for row in dense], width),
        np.full(height, -np.inf),
        np.asarray(capacity, float),
    )
    cost, maximised = np.append(np.zeros(ours), -theirs), Units(-1.0)
    level = Level(
        "follower", np.arange(ours, width), np.arange(leader_rows, height), cost, maximised
    )
    columns = [f"x{j}" for j in range(ours)] + [f"y{j}" for j in range(len(theirs))]
    rows = [f"r{i}" for i in range(height)]
    return Problem(name, program, (level,), columns, rows, maximised)
