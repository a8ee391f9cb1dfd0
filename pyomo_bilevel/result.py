"""What a solve found, in the user's own units and objective sense."""

from __future__ import annotations

import enum
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.search_tree import SearchTree

if TYPE_CHECKING:
    import pandas as pd


class Termination(enum.Enum):
    """Why the solve stopped. Whether it holds a point is a separate matter."""

    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    TIME_LIMIT = "time limit"
    INTERRUPTED = "interrupted"
    UNPROVED = "unproved"


class Progress(NamedTuple):
    seconds: float
    objective: float
    bound: float
    nodes: int
    follower_solves: int
    cuts: int


@dataclass(frozen=True, eq=False)
class Result:
    """The `bilevel` part of a solver's results."""

    termination: Termination
    message: str
    method: str
    reason: str
    policy: str
    objective: float | None
    bound: float
    seconds: float
    follower_values: dict[str, float]
    counts: dict[str, int]
    point: Floats | None = field(repr=False)
    progress: tuple[Progress, ...] = field(repr=False)
    epsilon: float | None = None
    """Set if the bound may not be attained: the objective is within this of it."""
    tree: SearchTree | None = field(default=None, repr=False)
    """Kept by the classic methods."""
    binding_big_m: tuple[str, ...] = ()
    """The user's unproved big-Ms that the point reaches."""

    @property
    def status(self) -> str:
        """One of optimal, infeasible, unbounded, feasible and unknown."""
        if self.termination in (Termination.OPTIMAL, Termination.INFEASIBLE, Termination.UNBOUNDED):
            return self.termination.value
        return "unknown" if self.point is None else "feasible"

    @property
    def history(self) -> pd.DataFrame:
        """The best objective and bound over time."""
        import pandas as pd  # Slow to import, and most solves never ask.

        return pd.DataFrame(list(self.progress), columns=list(Progress._fields))
