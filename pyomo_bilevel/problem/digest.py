"""Digests that tell problems apart. Files keep them, so a change here orphans stored results."""

from __future__ import annotations

import dataclasses
import hashlib
import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from pyomo_bilevel.problem.problem import Problem

KEY_LENGTH = 24


def key_of(parts: Iterable[bytes | str]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        data = part if isinstance(part, bytes) else part.encode(errors="backslashreplace")
        digest.update(hashlib.sha256(data).digest())
    return digest.hexdigest()[:KEY_LENGTH]


def number_parts(problem: Problem) -> Iterator[bytes]:
    p = problem.program
    arrays: list[Any] = [p.cost, p.lower, p.upper, p.integer, p.row_lower, p.row_upper]
    arrays += [p.matrix.rows, p.matrix.columns, p.matrix.values, dataclasses.astuple(problem.units)]
    for level in problem.followers:
        arrays += [level.columns, level.rows, level.cost, level.duals]
        arrays.append(dataclasses.astuple(level.units))
    yield from (np.asarray(array, "<f8").tobytes() for array in arrays)


def problem_parts(problem: Problem) -> Iterator[bytes | str]:
    yield from number_parts(problem)
    p = problem.program
    names = [list(problem.column_names), [level.name for level in problem.followers]]
    yield json.dumps([p.products, p.sos1, *names], default=int)
    if p.functions:
        yield json.dumps(p.functions)
    for inner in (inner for level in problem.followers for inner in level.inner):
        yield inner.name
        yield from number_parts(dataclasses.replace(problem, followers=(inner,)))
