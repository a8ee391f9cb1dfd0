"""Write a linear problem as MPS or LP with an AUX file, in the subset on which readers agree."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from pyomo_bilevel.errors import FormatError, ModelError, listing
from pyomo_bilevel.formats.instance import AUX_ENDINGS, MATRIX_ENDINGS, stem
from pyomo_bilevel.formats.matrix import SMALLEST_ENTRY, is_lp
from pyomo_bilevel.formats.names import safe_names
from pyomo_bilevel.formats.notes import notes_on, tag_of
from pyomo_bilevel.formats.text import write_texts
from pyomo_bilevel.problem.problem import Level, Problem, Units
from pyomo_bilevel.problem.sparse import Floats, Ints, Mask
from pyomo_bilevel.problem.structure.interaction import interaction_note
from pyomo_bilevel.settings.tolerances import INFINITE

_OBJECTIVE = "objective"
_NO_SIDE = 1e30
_LARGEST_ENTRY = 1e15
_ORDERS_APART = 2


def paths_for(path: Path) -> tuple[Path, Path]:
    """The matrix file and the AUX file, from the name of either."""
    if path.name.lower().endswith(AUX_ENDINGS):
        return path.with_name(stem(path) + ".mps"), path
    if not path.name.lower().endswith(MATRIX_ENDINGS):
        raise FormatError(path, f"the name must end in one of {listing(MATRIX_ENDINGS)}")
    return path, path.with_name(stem(path) + ".aux")


def write_problem(problem: Problem, path: Path) -> None:
    matrix, aux = paths_for(path)
    _check_linear(problem)
    _check_sizes(problem)
    lp, low, high = is_lp(matrix), problem.program.row_lower, problem.program.row_upper
    # LP has no ranges, and the width of one in MPS cannot be negative.
    is_split = (low > high) | (lp & (low < high) & np.isfinite(low) & np.isfinite(high))
    problem = _split(_merged(problem), is_split)
    problem = replace(
        problem,
        name=safe_names([problem.name], for_lp=False)[0],
        column_names=safe_names(problem.column_names, lp),
        row_names=safe_names(problem.row_names, lp, taken=[_OBJECTIVE]),
    )
    lines = {matrix: _lp(problem) if lp else _mps(problem), aux: _aux(problem, matrix)}
    write_texts({target: "\n".join(text) + "\n" for target, text in lines.items()})


def _check_linear(problem: Problem) -> None:
    program = problem.program
    if not problem.followers:
        raise ModelError("the model has no active Follower; write it before transforming it")
    if note := interaction_note(problem):
        raise ModelError(f"{note}, which an instance file cannot say; merge the two")
    if duals := [dual.column for level in problem.followers for dual in level.duals]:
        columns, cause = duals, "a multiplier; do without dual()"
    elif program.products:
        columns = [product.column for product in program.products]
        cause = (
            "a product; apply bilevel.mccormick first, which needs an integer factor to be exact"
        )
    elif program.sos1:
        columns, cause = list(program.sos1[0]), "a set or complementarity; use binaries"
    else:
        return
    names = listing(problem.names_of(np.array(columns)))
    raise ModelError(f"{names} cannot be written: instance files cannot hold {cause}")


def _check_sizes(problem: Problem) -> None:
    matrix = problem.program.matrix
    size = np.abs(matrix.values)
    if len(found := np.flatnonzero((size <= SMALLEST_ENTRY) | (size >= _LARGEST_ENTRY))):
        raise ModelError(
            f"'{problem.row_names[matrix.rows[found[0]]]}' has the coefficient "
            f"{matrix.values[found[0]]:g}, which not every solver reads; rescale it"
        )
    if len(found := np.flatnonzero(np.abs(problem.program.cost) >= INFINITE)):
        name = problem.column_names[found[0]]
        raise ModelError(f"the cost of '{name}' would be read as infinite; rescale the objective")


def _merged(problem: Problem) -> Problem:
    """Independent followers play as one that minimises a weighted sum of their costs."""
    levels = problem.followers
    if len(levels) == 1:
        return problem
    # They will share one tolerance, so much smaller costs are raised by a power of ten.
    sizes = np.array([np.abs(level.cost[level.columns]).max(initial=0) for level in levels])
    orders = np.floor(np.log10([sizes.max() / size if size else 1.0 for size in sizes]))
    weights = np.where(orders >= _ORDERS_APART, 10**orders, 1.0)
    one = Level(
        "follower",
        np.sort(np.concatenate([level.columns for level in levels])),
        np.sort(np.concatenate([level.rows for level in levels])),
        weights @ [level.cost for level in levels],
        Units(1.0, float(weights @ [level.units.offset / level.units.scale for level in levels])),
    )
    return replace(problem, followers=(one,))


def _split(problem: Problem, chosen: Mask) -> Problem:
    """The chosen rows keep their upper side, and a copy of each has the lower one."""
    program, (level,) = problem.program, problem.followers
    source = np.append(np.arange(program.height), np.flatnonzero(chosen))
    program = replace(
        program.take_rows(source),
        row_lower=np.append(
            np.where(chosen, -np.inf, program.row_lower), program.row_lower[chosen]
        ),
        row_upper=np.append(program.row_upper, np.full(chosen.sum(), np.inf)),
    )
    level = replace(level, rows=np.flatnonzero(np.isin(source, level.rows)))
    names = problem.row_names_of(source)
    return replace(problem, program=program, followers=(level,), row_names=names)


def _aux(problem: Problem, matrix: Path) -> Iterator[str]:
    (level,) = problem.followers
    yield from ("@NUMVARS", str(len(level.columns)), "@NUMCONSTRS", str(len(level.rows)))
    yield "@VARSBEGIN"
    yield from (f"{problem.column_names[j]} {_figure(level.cost[j])}" for j in level.columns)
    yield from ("@VARSEND", "@CONSTRSBEGIN", *problem.row_names_of(level.rows), "@CONSTRSEND")
    yield from ("@NAME", problem.name)
    if safe_names([matrix.name], for_lp=False) == [matrix.name]:
        yield from ("@LP" if is_lp(matrix) else "@MPS", matrix.name)
    yield f"* {tag_of(problem)}"


def _figure(value: float) -> str:
    return repr(float(value) + 0.0).removesuffix(".0")


def _sides(problem: Problem) -> Iterator[tuple[str, str, float, float]]:
    """Each row's name, MPS type, side and width. The smaller side of a range is kept exact."""
    lows, highs = problem.program.row_lower.tolist(), problem.program.row_upper.tolist()
    for name, low, high in zip(problem.row_names, lows, highs, strict=True):
        kind = "E" if low == high else "G" if abs(low) < abs(high) else "L"
        yield name, kind, low if kind == "G" else min(high, _NO_SIDE), high - low


def _mps(problem: Problem) -> Iterator[str]:
    program, sides = problem.program, list(_sides(problem))
    yield from (f"* {note}" for note in notes_on(problem))
    yield from (f"NAME {problem.name} FREE", "ROWS", f" N {_OBJECTIVE}")
    yield from (f" {kind} {name}" for name, kind, _, _ in sides)
    yield "COLUMNS"
    by_column, was_whole = program.matrix.transposed(), False
    for j, (name, whole) in enumerate(zip(problem.column_names, program.integer, strict=True)):
        if whole != was_whole:
            yield f" marker 'MARKER' '{'INTORG' if whole else 'INTEND'}'"
        was_whole = whole
        yield f" {name} {_OBJECTIVE} {_figure(program.cost[j])}"
        for i, value in zip(*(part.tolist() for part in by_column.row(j)), strict=True):
            yield f" {name} {problem.row_names[i]} {_figure(value)}"
    yield from [" marker 'MARKER' 'INTEND'"] * bool(was_whole)
    yield "RHS"
    if problem.units.offset:
        yield f" rhs {_OBJECTIVE} {_figure(-problem.units.offset / problem.units.scale)}"
    yield from (f" rhs {name} {_figure(side)}" for name, _, side, _ in sides)
    ranged = [(name, width) for name, _, _, width in sides if 0 < width < math.inf]
    yield from ["RANGES"] * bool(ranged)
    yield from (f" ranges {name} {_figure(width)}" for name, width in ranged)
    yield "BOUNDS"
    for name, low, high in zip(problem.column_names, program.lower, program.upper, strict=True):
        yield f" MI bound {name}" if math.isinf(low) else f" LO bound {name} {_figure(low)}"
        yield f" PL bound {name}" if math.isinf(high) else f" UP bound {name} {_figure(high)}"
    yield "ENDATA"


def _lp(problem: Problem) -> Iterator[str]:
    program, names = problem.program, problem.column_names

    def terms(columns: Ints, values: Floats) -> Iterator[str]:
        pairs = list(zip(columns.tolist(), values.tolist(), strict=True)) or [(0, 0.0)]
        return (f"  {'-' if a < 0 else '+'} {_figure(abs(a))} {names[j]}" for j, a in pairs)

    yield from (f"\\ {note}" for note in notes_on(problem))
    yield from ("minimize", f" {_OBJECTIVE}:", *terms(np.arange(program.width), program.cost))
    if constant := problem.units.offset / problem.units.scale:
        yield f"  {'-' if constant < 0 else '+'} {_figure(abs(constant))}"
    yield "subject to"
    for i, (name, kind, side, _) in enumerate(_sides(problem)):
        sign = {"E": "=", "G": ">=", "L": "<="}[kind]
        yield from (f" {name}:", *terms(*program.matrix.row(i)), f"  {sign} {_figure(side)}")
    yield "bounds"
    for name, low, high in zip(names, program.lower, program.upper, strict=True):
        yield f" {_figure(low)} <= {name}" + (f" <= {_figure(high)}" if high < math.inf else "")
    yield from ["general"] * bool(program.integer.any())
    yield from (f" {name}" for name in problem.names_of(np.flatnonzero(program.integer)))
    yield "end"
