"""Rounding to whole numbers that forgives the error in a computed value."""

from __future__ import annotations

import numpy as np

from pyomo_bilevel.problem.sparse import Floats
from pyomo_bilevel.settings import tolerances

EXACT_INTEGERS = 2.0**53


def floor(values: Floats | float, slack: Floats | float = tolerances.FEASIBILITY) -> Floats:
    """Round down, but not past a whole number that is missed only by `slack` or by roundoff.

    Values that were divided by a coefficient need their slack divided too.
    """
    size = np.minimum(np.abs(values), EXACT_INTEGERS)
    return np.asarray(np.floor(values + np.minimum(slack + tolerances.ROUNDOFF * size, 0.25)))


def ceil(values: Floats | float, slack: Floats | float = tolerances.FEASIBILITY) -> Floats:
    return np.asarray(0.0 - floor(-values, slack))
