"""Coefficients that arithmetic on the data has left of a zero. Scaling would make them bind.

A tiny coefficient may also be meant, so it is dropped only if its term is provably tiny too.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_bilevel.problem.bounds import propagate
from pyomo_bilevel.problem.polynomial import monomial_range
from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.problem.sparse import Floats, Mask, Matrix, Vector, marked
from pyomo_bilevel.settings import tolerances


def is_tiny(size: Floats, largest: Floats | float) -> Mask:
    """Whether rounding error could explain each size, in a form with this largest coefficient."""
    beside_large = np.minimum(tolerances.CANCELLATION * largest, tolerances.NOISE)
    return size < np.maximum(tolerances.ROUNDOFF * np.minimum(largest, 1), beside_large)


def without_residues(problem: Problem) -> Problem:
    found = _examine(problem)
    if found is None:
        return problem
    forms, _, harmless = found
    kept, rows = forms.keeping(~harmless), np.arange(forms.height)
    program = replace(problem.program, matrix=kept.take_rows(rows[: problem.program.height]))
    costs = [Vector(*kept.row(row), program.width) for row in rows[program.height :]]
    followers = (
        replace(f, objective=cost) for f, cost in zip(problem.followers, costs, strict=True)
    )
    return replace(problem, program=program, followers=tuple(followers))


def residue_notes(problem: Problem) -> Iterator[str]:
    """What becomes of the tiny coefficients, for the user."""
    found = _examine(problem)
    if found is None:
        return
    forms, tiny, harmless = found
    places = [f"constraint '{name}'" for name in problem.row_names]
    places += [f"the objective of '{level.name}'" for level in problem.followers]
    for entries, fate in (
        (harmless, "It counts as zero; if it is meant, rescale the variable"),
        (
            tiny & ~harmless,
            "It is kept, as the variable may be large; if it is not meant, round it",
        ),
    ):
        if count := int(entries.sum()):
            at = entries.argmax()
            name, place = problem.column_names[forms.columns[at]], places[forms.rows[at]]
            yield (
                f"the coefficient of '{name}' in {place} is of size {abs(forms.values[at]):.2g}, "
                f"and looks like rounding error. {fate}"
                + f" ({count - 1} more like it)"
                * (count > 1)
            )


def _examine(problem: Problem) -> tuple[Matrix, Mask, Mask] | None:
    """The rows, then the followers' costs; the tiny entries; and those that cannot count."""
    program = problem.program
    numbers = [program.matrix.values, *(f.terms.values for f in problem.followers)]
    if np.abs(np.concatenate(numbers)).min(initial=1) >= tolerances.NOISE:
        return None
    costs = [(f.terms.columns, f.terms.values * problem.changes_with(f)) for f in problem.followers]
    forms = Matrix.stack([program.matrix, Matrix.of_rows(costs, program.width)])
    size, largest, least = np.abs(forms.values), np.zeros(forms.height), np.ones(forms.height)
    np.maximum.at(largest, forms.rows, size)
    tiny = is_tiny(size, largest[forms.rows])
    if not tiny.any():
        return None
    np.minimum.at(least, forms.rows[~tiny], size[~tiny])
    doubtful = marked(forms.rows[tiny], forms.height)[: program.height]
    most = size * _reach(problem, doubtful)[forms.columns]
    return forms, tiny, tiny & (most < tolerances.FEASIBILITY * least[forms.rows])


def _reach(problem: Problem, doubtful: Mask) -> Floats:
    """How large each column can be. A follower does not heed coupling rows, so they say nothing."""
    trusted = problem.program.take_rows(np.flatnonzero(~doubtful & ~problem.coupling_rows))
    box = propagate(trusted) or trusted
    lower, upper = box.lower.copy(), box.upper.copy()
    for column, factors, _ in box.products:
        lower[column], upper[column] = monomial_range(factors, lower, upper)
    return np.maximum(np.abs(lower), np.abs(upper))
