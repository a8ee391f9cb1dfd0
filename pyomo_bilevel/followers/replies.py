"""Solve a follower's program of any shape, which may have products and may be unbounded."""

from __future__ import annotations

import enum
import math

from pyomo_bilevel.backends.base import Effort, SeemsUnbounded, TimeUp
from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.reformulation.preparation import linearized


class NoReply(enum.Enum):
    """Each value completes the sentence "the follower ..."."""

    INFEASIBLE = "has no feasible reply to this leader choice"
    UNBOUNDED = "is unbounded at this leader choice"
    SEEMS_UNBOUNDED = "seems to be unbounded at this leader choice"
    NONLINEAR = "is not at an optimum that this mip_solver can confirm"


def best_reply(
    own: Program, subsolver: Subsolver, effort: Effort = Effort.SMALL, cutoff: float = math.inf
) -> Floats | NoReply:
    """Points that cost `cutoff` or more may be treated as infeasible."""
    given = own
    if own.products:
        own, cutoff = linearized(own, subsolver), math.inf
    backend = subsolver.backend
    if (own.open_products and not backend.takes_products) or (
        own.functions and not backend.is_embedded
    ):
        return NoReply.NONLINEAR
    try:
        endless = not own.is_spatial and subsolver.ray(own) is not None
        best = (
            subsolver.feasible_point(own) if endless else subsolver.solve(own, cutoff, effort).point
        )
    except SeemsUnbounded:
        return NoReply.SEEMS_UNBOUNDED
    except TimeUp:
        raise TimeUp from None
    if best is None:
        return NoReply.INFEASIBLE
    return NoReply.UNBOUNDED if endless else given.rounded(best[: given.width])
