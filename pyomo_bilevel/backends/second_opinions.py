"""Which programs are solved again, and how. A bound cannot be checked as a point can."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_bilevel.backends.base import Backend, Effort
from pyomo_bilevel.backends.highs import Highs
from pyomo_bilevel.backends.rescaled import Rescaled
from pyomo_bilevel.problem.program import Program
from pyomo_bilevel.settings import tolerances

_FEW_ENTRIES = 2000


def second_opinions(
    program: Program,
    effort: Effort,
    seed: int,
    scip_options: Mapping[str, Any],
    is_doubted: bool = False,
) -> Sequence[Backend]:
    """Every solver sometimes cuts off the optimum of a program with big-Ms or many digits."""
    if effort is Effort.GUESS:
        return ()
    is_discrete = program.integer.any() or program.sos1
    if not (is_discrete or is_doubted) or not len(program.matrix.values) or program.is_spatial:
        return ()
    size = np.abs(program.matrix.values)
    reach = max(size.max(), size.max() / size.min())
    is_small_and_mixed = len(size) <= _FEW_ENTRIES and not program.integer.all()
    if effort is Effort.SMALL:
        is_delicate = reach > tolerances.LARGEST_BIG_M
    else:
        is_delicate = reach > tolerances.LARGE_COEFFICIENT or (
            is_small_and_mixed and effort is not Effort.CHECK
        )
    if not (is_delicate or is_doubted or effort is Effort.CHECK):
        return ()
    plain = Highs(seed, {"presolve": "off"})
    if not (is_delicate and is_discrete):
        return (plain,)
    if program.sos1:
        return Rescaled(plain), plain
    from pyomo_bilevel.backends.scip import Scip

    return Rescaled(plain), Scip(seed, scip_options)
