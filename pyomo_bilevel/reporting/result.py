"""What a solve found, in the user's own units and objective sense."""

from __future__ import annotations

import enum
import html
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.reporting.search_tree import SearchTree

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS_SHOWN = 20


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
    method: str
    """The one that has found this point or bound."""
    parts: tuple[int, int] | None = None
    """How many are open and how many finished, if the solve has workers."""


class Decisions(NamedTuple):
    """The user's variables at a point."""

    names: Sequence[str] = ()
    levels: Sequence[str] = ()
    values: Sequence[float] = ()


def number(value: float | None) -> str:
    return "-" if value is None or not math.isfinite(value) else f"{value + 0.0:.10g}"


def as_html(facts: Mapping[str, str], table: pd.DataFrame) -> str:
    """Everything is escaped, and kept from MathJax, since names are the user's."""
    left = 'style="text-align: left"'
    rows = "".join(
        f"<tr><th {left}>{label}</th><td {left}>{html.escape(text)}</td></tr>"
        for label, text in facts.items()
    )
    below = table.to_html(max_rows=_MOST_ROWS_SHOWN, escape=True) if len(table) else ""
    return f'<div class="tex2jax_ignore mathjax_ignore"><table>{rows}</table>{below}</div>'


@dataclass(frozen=True, eq=False, repr=False)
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
    point: Floats | None
    progress: tuple[Progress, ...]
    epsilon: float | None = None
    """Set if the bound may not be attained: the objective is within this of it."""
    tree: SearchTree | None = None
    """Kept by the classic methods."""
    binding_big_m: tuple[str, ...] = ()
    """The user's unproved big-Ms that the point reaches."""
    decisions: Decisions = field(default_factory=Decisions)
    found_by: str | None = None
    proved_by: str | None = None
    follower_gap: float = 0.0
    """The relative gap within which the followers' replies are proved."""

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

        return pd.DataFrame(list(self.progress), columns=list(Progress._fields)).iloc[:, :-1]

    @property
    def variables(self) -> pd.DataFrame:
        """The `level` and `value` of each variable at the best point, by name."""
        import pandas as pd

        names, levels, values = map(list, self.decisions)
        index = pd.Index(names, name="variable")
        return pd.DataFrame({"level": levels, "value": values}, index=index)

    def _facts(self) -> dict[str, str]:
        return {
            "status": f"{self.status} ({self.message})",
            "objective": number(self.objective),
            "bound": number(self.bound),
            "method": f"{self.method} ({self.reason})",
            **({"point": f"found by {self.found_by}"} if self.found_by else {}),
            "seconds": f"{self.seconds:.2f}",
        }

    def __repr__(self) -> str:
        return "\n".join(f"{label:<10} {text}" for label, text in self._facts().items())

    def _repr_html_(self) -> str:
        return as_html(self._facts(), self.variables)
