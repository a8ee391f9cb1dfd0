"""The interface that every MIP solver is put behind."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from pyomo_bilevel.errors import Inconclusive, SubsolverError
from pyomo_bilevel.problem.program import Program, Row
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.tasks.work import Stopped


class Stop(enum.Enum):
    """Why a solver stopped. What it holds is in the `Outcome`."""

    OPTIMAL = enum.auto()
    INFEASIBLE = enum.auto()
    TIME_LIMIT = enum.auto()
    INTERRUPTED = enum.auto()
    """Only inside a backend: to its caller, Ctrl-C makes time run out."""


class Effort(enum.Enum):
    """How much start-up work and heuristic search a program is likely to repay."""

    SMALL = enum.auto()
    """One of many easy programs."""
    ROUND = enum.auto()
    """One of a series of hard ones."""
    FULL = enum.auto()
    PLAIN = enum.auto()
    """A hard one whose tree is best searched with no cuts or heuristics."""
    GUESS = enum.auto()
    """One of which any good point will do."""
    CHECK = enum.auto()
    """A small one that checks earlier answers, and so should not repeat their mistakes."""


@dataclass(frozen=True, eq=False)
class Outcome:
    stop: Stop
    point: Floats | None = None
    bound: float = -math.inf
    others: tuple[Floats, ...] = ()
    """Worse points found on the way, unchecked."""


class SeemsUnbounded(Inconclusive):
    """A solver found no floor to a program with products, where `ray` cannot tell beforehand."""


class TimeUp(Stopped):
    """The time limit was reached. `outcome` is what the subsolve that met it held."""

    def __init__(self, outcome: Outcome | None = None) -> None:
        self.outcome = outcome or Outcome(Stop.TIME_LIMIT)


INFEASIBLE = Outcome(Stop.INFEASIBLE, bound=math.inf)


class Subtree(NamedTuple):
    """An open node of a tree, by all that was decided on the way to it."""

    bound: float
    limits: tuple[tuple[int, float, bool], ...] = ()
    """A column, a new bound for it, and whether that is its upper one."""
    rows: tuple[Row, ...] = ()
    estimate: float = -math.inf
    """Of its best point; it only orders the search."""


class Forest(NamedTuple):
    subtrees: Sequence[Subtree]
    pseudocosts: Mapping[str, Floats]
    """What each branching rule has learnt, so that the next tree need not learn it again."""
    program: Program | None = None
    """The one that they are nodes of, if the next tree could not tell."""


class Handover(NamedTuple):
    """Lets a tree pass open nodes to another. A solver that cannot searches the whole program."""

    start: Forest | None
    """If there is one, nothing else needs to be searched."""
    is_wanted: Callable[[], bool]
    give: Callable[[Forest], None]


class Watcher(Protocol):
    """Follows one long solve. The solver's callbacks call it, so it must only take note."""

    handover: Handover | None = None

    @property
    def cutoff(self) -> float:
        """It may fall during the solve."""

    def show_bound(self, bound: float) -> None: ...

    def withdraw(self) -> None:
        """The bounds that were shown have turned out to be wrong."""
        return

    def show_point(self, point: Floats) -> None: ...

    def show_relaxed(self, point: Floats) -> None:
        """A node's LP point, from a search that has no heuristics of its own."""


class Backend:
    name: str
    precision: float
    """Relative error of the numbers in a returned point."""
    is_embedded = False
    takes_sos1 = False
    takes_products = False
    """Whether it finds global optima with products of continuous variables."""
    watcher: Watcher | None = None

    def solve(self, program: Program, seconds: float, cutoff: float, effort: Effort) -> Outcome:
        """Solve to a zero gap a program that is known not to be unbounded.

        Points that cost `cutoff` or more may be treated as infeasible. A solver that fails
        raises `SubsolverError`.
        """
        raise NotImplementedError

    def infeasible_or_unbounded(self, program: Program, seconds: float, effort: Effort) -> Outcome:
        """For a solver that did not say which. Without an objective, it can only be the first."""
        if not program.cost.any():
            return INFEASIBLE
        found = self.solve(program.with_cost(0 * program.cost), seconds, math.inf, effort)
        if found.point is not None:
            raise SubsolverError(
                f"{self.name} takes a bounded subproblem for unbounded; look for huge bounds"
            )
        return INFEASIBLE if found.stop is Stop.INFEASIBLE else Outcome(Stop.TIME_LIMIT)

    def second_opinions(self, program: Program, effort: Effort) -> Sequence[Backend]:
        """Others that should look for a better point, if this program invites numerical error."""
        return ()

    def fork(self) -> Backend:
        """One for another task or follower, with a basis of its own."""
        return self

    def has_one_optimum(self) -> bool:
        """Whether the optimum that it has just found is plainly the only one."""
        return False

    def row_duals(self) -> Floats | None:
        """Of the LP that it has just solved: how its value grows with each row's side."""
        return None

    def guess_quadratic(self, program: Program, seconds: float) -> Floats | None:
        """An unchecked optimum of a continuous program with a convex quadratic objective."""
        return None

    def close(self) -> None:
        """Release what the solver holds."""
