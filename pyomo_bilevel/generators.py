"""Seeded random models, made to the recipes in the literature.

Each has the components of `read_instance`, with variables x0, x1, ... and y0, y1, ...
"""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyomo_bilevel.modeling.instances import model_of
from pyomo_bilevel.options import check_number
from pyomo_bilevel.problem.problem import Level, Problem, Units
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.sparse import Matrix

__all__ = ["xu_wang"]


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
    return _maximising(name, gain, follower_gain, matrix, capacity, upper, integer, rows)


def _check_sizes(**sizes: int) -> None:
    for name, size in sizes.items():
        check_number(name, size, numbers.Integral, 1, math.inf)


def _generator(seed: int) -> np.random.Generator:
    check_number("seed", seed, numbers.Integral, 0, math.inf)
    return np.random.default_rng(seed)


def _maximising(
    name: str,
    gain: ArrayLike,
    follower_gain: ArrayLike,
    matrix: ArrayLike,
    capacity: ArrayLike,
    upper: ArrayLike,
    integer: ArrayLike,
    leader_rows: int = 0,
) -> Any:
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
    return model_of(Problem(name, program, (level,), columns, rows, maximised))
