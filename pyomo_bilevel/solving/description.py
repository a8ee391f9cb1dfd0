"""A problem's structure, summarised for a person."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.errors import ModelError, listing
from pyomo_bilevel.methods import leading_method
from pyomo_bilevel.problem.problem import Problem, Units
from pyomo_bilevel.problem.reductions.scaling import scale_problem
from pyomo_bilevel.problem.sparse import Ints
from pyomo_bilevel.problem.structure.interaction import interaction_note
from pyomo_bilevel.reformulation.restatement import Restated
from pyomo_bilevel.search.state import Search
from pyomo_bilevel.settings.options import Options

_MOST_LEVELS_SHOWN = 10


@dataclass(frozen=True)
class LevelSummary:
    name: str
    sense: str
    binary: int
    integer: int
    continuous: int
    constraints: int

    def __str__(self) -> str:
        return (
            f"{self.name}: {self.sense}; {self.binary} binary, {self.integer} integer and "
            f"{self.continuous} continuous variables; {self.constraints} constraints"
        )


@dataclass(frozen=True, repr=False)
class Description:
    """`method` is None for a problem that would be refused; `reason` then says why."""

    leader: LevelSummary
    followers: tuple[LevelSummary, ...]
    linking_variables: tuple[str, ...]
    coupling_constraints: tuple[str, ...]
    method: str | None
    reason: str
    interaction: str | None = None
    """Set if followers use one another's variables."""

    def __repr__(self) -> str:
        lines = [str(level) for level in (self.leader, *self.followers[:_MOST_LEVELS_SHOWN])]
        if len(self.followers) > _MOST_LEVELS_SHOWN:
            lines.append(f"... and {len(self.followers) - _MOST_LEVELS_SHOWN} more followers")
        lines.append(f"linking variables: {listing(self.linking_variables) or 'none'}")
        lines.append(f"coupling constraints: {listing(self.coupling_constraints) or 'none'}")
        if self.interaction:
            lines.append(f"the followers interact, and play an equilibrium: {self.interaction}")
        lines.append(f"method: {self.method or 'none'} ({self.reason})")
        return "\n".join(lines)


def describe_problem(problem: Problem, subsolver: Subsolver) -> Description:
    def level(name: str, units: Units, columns: Ints, rows: int) -> LevelSummary:
        rows -= int(np.isin(columns, [f.argument for f in problem.program.functions]).sum())
        columns = columns[~problem.derived_columns[columns]]
        binary = int(problem.program.binary[columns].sum())
        whole = int(problem.program.integer[columns].sum())
        sense = "maximize" if units.scale < 0 else "minimize"
        return LevelSummary(name, sense, binary, whole - binary, len(columns) - whole, rows)

    method: str | None
    try:
        search = Search(scale_problem(Restated(problem).problem), Options(), subsolver, 0.0)
        leading_method(search)
        method, reason = search.choice
    except ModelError as refusal:
        method, reason = None, str(refusal)
    followers = []
    for outer in problem.followers:
        theirs = [j for inner in outer.inner for j in inner.columns.tolist()]
        rows = len(outer.rows) - sum(len(inner.rows) for inner in outer.inner)
        columns = outer.columns[~np.isin(outer.columns, theirs)]
        followers.append(level(outer.name, outer.units, columns, rows))
        followers += [level(f.name, f.units, f.columns, len(f.rows)) for f in outer.inner]
    leaders = np.flatnonzero(problem.leader_columns)
    return Description(
        level("leader", problem.units, leaders, int(problem.leader_rows.sum())),
        tuple(followers),
        tuple(problem.names_of(problem.linking[problem.leader_columns[problem.linking]])),
        tuple(dict.fromkeys(problem.row_names_of(np.flatnonzero(problem.coupling_rows)))),
        method,
        reason,
        interaction_note(problem),
    )
