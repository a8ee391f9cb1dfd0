"""How much work a solver's steps count for; see `tasks.work`. The figures are rough fits."""

from __future__ import annotations

from pyomo_bilevel.problem.program import Program


def call_work(program: Program) -> float:
    """Handing a program over, and checking the point."""
    return 3.5e-4 + 3e-8 * len(program.matrix.values) + 2e-7 * (program.width + program.height)


def load_work(program: Program) -> float:
    """Reading and presolving it."""
    return 3e-4 + 7e-7 * len(program.matrix.values) + 1e-6 * (program.width + program.height)


def iteration_work(program: Program) -> float:
    """One simplex iteration."""
    return 1.5e-5 + 3e-9 * (len(program.matrix.values) + program.width + program.height)


def tree_iteration_work(program: Program) -> float:
    """One simplex iteration of a MIP solver, with the cuts and propagation that go with it."""
    return 3e-5 + 4e-9 * len(program.matrix.values) + 4e-8 * (program.width + program.height)


def cut_round_work(program: Program) -> float:
    """One round of cuts or heuristics at the root."""
    return 3e-4 + 2e-5 * min(program.height, 2 * program.width) + 5e-7 * len(program.matrix.values)
