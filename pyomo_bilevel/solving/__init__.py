"""Put a backend and the progress log around the algorithms, for the plugin and the command."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator

from pyomo_bilevel.backends.base import Backend
from pyomo_bilevel.backends.embedded import Embedded
from pyomo_bilevel.problem.problem import Problem
from pyomo_bilevel.problem.reductions.residues import residue_notes
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.problem.structure.interaction import interaction_note
from pyomo_bilevel.reformulation.limits import Limits
from pyomo_bilevel.reporting.progress import ProgressTable
from pyomo_bilevel.reporting.result import Result
from pyomo_bilevel.settings.options import Options
from pyomo_bilevel.solving.pipeline import solve_problem

logger = logging.getLogger("pyomo.bilevel")


@contextlib.contextmanager
def open_backend(options: Options) -> Iterator[Backend]:
    backend: Backend
    if options.mip_solver is None:
        backend = Embedded(options)
    else:
        from pyomo_bilevel.backends.pyomo_solver import PyomoSolver  # Loads Pyomo.

        backend = PyomoSolver(
            options.mip_solver, options.threads, options.seed, options.mip_options
        )
    try:
        yield backend
    finally:
        backend.close()


def solve(
    problem: Problem,
    options: Options,
    started: float,
    start: Floats | None = None,
    limits: Limits | None = None,
    executor: object = None,
) -> Result:
    for note in residue_notes(problem):
        logger.warning(note)
    if link := interaction_note(problem):
        logger.warning(f"{link}, so the followers are taken to play a Nash equilibrium")
    program = problem.program
    title = f"{problem.name}: {program.width} variables, {program.height} constraints"
    table = ProgressTable(title) if options.tee else None
    with open_backend(options) as backend:
        result = solve_problem(
            problem, options, backend, started, start, table, limits=limits, executor=executor
        )
    if table is not None:
        table.close(result)
    return result
