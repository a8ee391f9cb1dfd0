"""The bounds that a global solver needs for exp, log, abs and powers.

It refines a relaxation by splitting the argument's range, so that must be finite and free of poles.
The exception is a function that is only ever wanted on its convex side, and is bounded there.
Its tolerances are absolute, so values must not be huge, nor tiny where they are multiplied up.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_bilevel.errors import ModelError, listing
from pyomo_bilevel.problem.functions import Function
from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.sparse import Ints, marked
from pyomo_bilevel.reformulation.ranges import Prover
from pyomo_bilevel.settings.tolerances import FEASIBILITY, MARGIN

_LARGEST_VALUE = 1e15
_LARGEST_WEIGHT = 1e6


def with_function_bounds(problem: Problem, prover: Prover, guards_poles: bool = False) -> Problem:
    """Raises a `ModelError` that names the variables whose bounds are missing.

    A caller that `guards_poles` takes no point near one of the `open_poles`.
    """
    functions = problem.program.functions
    arguments = np.array([function.argument for function in functions], np.intp)
    wanted = np.append(arguments, np.flatnonzero(problem.program.nonlinear))
    # Each pass reaches the functions that are nested one deeper.
    for _ in range(len(functions) + 1 if functions else 0):
        box, program = followers_box(problem, prover, wanted), problem.program
        columns = np.array([function.column for function in functions], np.intp)
        ends = np.array([f.range(box.lower[f.argument], box.upper[f.argument]) for f in functions])
        problem = problem.with_program(program.with_bounds(columns, *ends.T))
        if np.allclose(ends.T, [program.lower[columns], program.upper[columns]], 1e-3):
            break
    for function in functions:
        _check(problem, box, function, guards_poles)
    # Where a pole is proved out of reach, the argument's bounds must show it.
    poles = np.array([f.argument for f in open_poles(problem.program)], np.intp)
    if len(poles):
        program = problem.program.with_bounds(poles, box.lower[poles], box.upper[poles])
        problem = problem.with_program(program)
    return problem


def open_poles(program: Program) -> list[Function]:
    """The functions whose arguments' bounds do not keep them clear of a pole."""
    return [function for function in program.functions if _nears_pole(program, function)]


def _nears_pole(box: Program, function: Function) -> bool:
    j = function.argument
    return function.has_pole and bool(box.lower[j] < MARGIN and box.upper[j] > -MARGIN)


def followers_box(problem: Problem, prover: Prover, wanted: Ints) -> Program:
    """As the second of `Prover.boxes`, but it draws on products too. That takes longer."""
    program = problem.program
    everyones = box = prover.box(program, wanted.tolist())
    for level in problem.followers:
        own = np.flatnonzero(problem.moved_by(level))
        seen = everyones.take_rows(level.rows).with_bounds(
            own, program.lower[own], program.upper[own]
        )
        seen = prover.box(seen, own[np.isin(own, wanted)].tolist())
        box = box.with_bounds(own, seen.lower[own], seen.upper[own])
    return box


def _check(problem: Problem, box: Program, function: Function, guards_poles: bool) -> None:
    matrix, low, high = box.matrix, box.lower[function.argument], box.upper[function.argument]
    (row,) = matrix.rows[matrix.columns == function.argument]
    inputs = marked(matrix.row(row)[0], box.width)
    inputs[function.argument] = False
    way = function.curvature(low, high)
    is_convex = _is_only_pushed(problem, function, way)
    is_convex &= (problem.underlying(inputs) == inputs).all()
    name, inputs = problem.column_names[function.column], problem.underlying(inputs)
    holds, names = (
        f"'{problem.row_names[row]}' holds {name}",
        listing(problem.names_of(np.flatnonzero(inputs))),
    )
    if _nears_pole(box, function) and not (is_convex and guards_poles):
        raise ModelError(
            f"{holds}, which has no limit where its argument is 0; bound {names} so as to keep "
            f"clear of that by {MARGIN:g}, or give the argument a variable with such a bound"
        )
    values = function.range(low, high)
    has_floor = math.isfinite(values[way < 0])
    if math.isinf(high - low) and not (is_convex and has_floor):
        endless = np.flatnonzero(inputs & np.isinf(box.upper - box.lower))
        raise ModelError(
            f"{holds}, and a global optimum of that needs finite bounds on "
            f"{listing(problem.names_of(endless)) if len(endless) else names}; add them"
        )
    least, most = max(values[0], -values[1], 0.0), max(-values[0], values[1])
    is_huge = (least if is_convex else most) > _LARGEST_VALUE
    fades = function.kind == "exp" or not 0 < function.exponent <= 1
    if is_huge or (fades and least < FEASIBILITY and _is_magnified(problem, box, function.column)):
        raise ModelError(
            f"{holds}, whose values can be too {'large' if is_huge else 'small'} for the solver's "
            f"tolerances; narrow the bounds on {names}, or change their units"
        )


def _is_magnified(problem: Problem, box: Program, column: int) -> bool:
    """Whether it has a weight in some row or objective that dwarfs another number there."""
    program, reach = problem.program, np.nan_to_num(box.reach, posinf=1.0)
    weights = np.zeros(program.width)
    weights[column] = 1.0
    for product, factors, _ in program.products:
        if column in factors:
            weights[product] = math.prod(reach[j] for j in factors if j != column)
    # The leader's objective is also read in the user's units.
    forms = [(np.arange(program.width), program.cost, [1 / problem.units.scale])]
    forms += [(level.terms.columns, level.terms.values, []) for level in problem.followers]
    matrix = program.matrix
    for i in np.unique(matrix.rows[weights[matrix.columns] > 0]):
        forms.append((*matrix.row(i), [program.row_lower[i], program.row_upper[i]]))
    for columns, values, others in forms:
        sizes = np.abs(np.append(values, others))
        unit = sizes[sizes > 0].min(initial=math.inf)
        if np.abs(values) @ weights[columns] > _LARGEST_WEIGHT * unit:
            return True
    return False


def _is_only_pushed(problem: Problem, function: Function, way: int) -> bool:
    """Whether no row or objective would gain if `way` times the column were greater."""
    program, column = problem.program, function.column
    holders = program.matrix.rows[program.matrix.columns == column]
    for level in problem.followers:
        # Relaxations leave out a follower's objective, and so its push away from a pole.
        if function.has_pole and level.cost[column]:
            return False
        # A follower's optimality can hold its row tight, which makes an equation of it.
        if np.isin(holders, level.rows).any() and (
            function.has_pole or column not in level.columns
        ):
            return False
    rows = program.one_sided()[0]
    costs = [program.cost[column], *(level.cost[column] for level in problem.followers)]
    is_factor = any(column in product.factors for product in program.products)
    signs = way * np.append(rows.values[rows.columns == column], costs)
    return bool(way and not is_factor and (signs >= 0).all())
