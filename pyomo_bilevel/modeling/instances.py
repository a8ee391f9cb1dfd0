"""Instance files as Pyomo models."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.core as pyo

from pyomo_bilevel.backends.pyomo_model import bounded, declare, linear
from pyomo_bilevel.errors import ModelError
from pyomo_bilevel.formats.instance import PathLike, read_problem
from pyomo_bilevel.formats.writing import write_problem
from pyomo_bilevel.modeling.extraction import Purpose, extract
from pyomo_bilevel.modeling.follower import Follower
from pyomo_bilevel.problem.problem import Problem, Units
from pyomo_bilevel.problem.sparse import Floats


def read_instance(path: PathLike, aux: PathLike | None = None) -> Any:
    """The model in an MPS or LP file and its AUX file. Give either; the other is found beside it.

    The leader has `x`, `rows` and `objective`; `follower` has `y`, `rows` and `objective`.
    Variables and rows are indexed by their names in the file.
    """
    return model_of(read_problem(path, aux))


def write_instance(model: Any, path: PathLike) -> None:
    """Write a linear model as .mps or .lp, with .gz if wished, and an AUX file beside it."""
    extraction = extract(model, Purpose.REWRITE)
    for block in extraction.owners.generated:
        if block.record.unproved:
            raise ModelError(
                f"'{block.name}' rests on a big-M that is not proved, which a file cannot say; "
                "write the model before transforming it"
            )
    problem = extraction.problem
    columns = _file_names(extraction.variables, ("x", "follower.y")) or list(problem.column_names)
    rows = _file_names(extraction.constraints, ("rows", "follower.rows")) or list(problem.row_names)
    write_problem(replace(problem, column_names=columns, row_names=rows), Path(path))


def _file_names(components: list[Any], homes: tuple[str, str]) -> list[str]:
    """If the components are laid out as by `read_instance`, their names in the file."""
    if any(c is None or c.parent_component().name not in homes for c in components):
        return []
    names = [c.index() for c in components]
    are_words = all(isinstance(name, str) for name in names)
    return names if are_words and len(set(names)) == len(names) else []


def model_of(problem: Problem) -> Any:
    """For a linear problem with one follower."""
    program, (level,) = problem.program, problem.followers
    model = pyo.ConcreteModel(name=problem.name)
    leader_columns = np.flatnonzero(problem.leader_columns)
    model.x = pyo.Var(problem.names_of(leader_columns))
    model.follower = follower = Follower()
    follower.y = pyo.Var(problem.names_of(level.columns))
    variables = [
        (model.x if name in model.x else follower.y)[name] for name in problem.column_names
    ]
    declare(variables, program)

    def objective(cost: Floats, units: Units) -> Any:
        columns = np.flatnonzero(cost)
        body = linear(variables, columns, units.scale * cost[columns], units.offset)
        return pyo.Objective(expr=body, sense=pyo.maximize if units.scale < 0 else pyo.minimize)

    model.objective = objective(program.cost, problem.units)
    follower.objective = objective(level.cost, level.units)
    for block, rows in ((model, np.flatnonzero(problem.leader_rows)), (follower, level.rows)):
        block.rows = pyo.Constraint(problem.row_names_of(rows))
        for row in rows:
            body = linear(variables, *program.matrix.row(row))
            block.rows[problem.row_names[row]] = bounded(
                program.row_lower[row], body, program.row_upper[row]
            )
    return model
