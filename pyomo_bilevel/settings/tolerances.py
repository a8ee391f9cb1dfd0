"""Every numerical tolerance. They apply to scaled rows and objectives.

Integer variables are rounded before anything is checked, so their terms are exact: only the
continuous terms of a row or objective widen its tolerance.
"""

INTEGRALITY = 1e-5
"""How far from a whole number an integer variable may be before it is rounded."""

FEASIBILITY = 1e-6
"""Violation allowed in a row or bound, times the size of its continuous terms if above 1."""

NONLINEAR_FEASIBILITY = 1e-8
"""Asked of SCIP where there are products, since their errors multiply."""

OPTIMALITY = 1e-6
"""Absolute difference below which two objective values count as equal."""

RELATIVE_OPTIMALITY = 1e-7
"""Added to `OPTIMALITY`, times the size of the objective's continuous terms."""

MARGIN = 1e-5
"""The least slack at which a strict inequality counts as met."""

EPSILON = 1e-4
"""The default distance from a bound that may not be attained, times the size of the objective."""

SHARE_OF_EPSILON = 0.1
"""Spent on keeping a point away from the edge, where a follower's answer is delicate."""

NOISE = 1e-9
"""Relative error expected in a vertex that a simplex code returns."""

ROUNDOFF = 1e-12
"""Relative error expected from floating-point sums."""

CANCELLATION = 1e-14
"""Coefficients that cancel to within this share are zero. Scaling would magnify what is left."""

INFINITE = 1e20
"""HiGHS and SCIP take a bound or side of this size for none at all, so we must too."""

LARGEST_LATTICE = 1e6
"""Fractional coefficients are scaled to whole numbers only if none then exceeds this."""

LARGE_COEFFICIENT = 1e4
"""Past this, in size or spread, a solver's own tolerances begin to decide its answers."""

WIDE_SPREAD = 1e5
"""If a follower's costs are further apart, the tolerance on their sum begins to hide the least."""

WIDEST_SPREAD = 1e9
"""Past this, a cut on their sum can remove an optimum, which no check of a point would show."""

LARGEST_BIG_M = 1e6
"""A derived big-M above this is not used: the disjunction is branched on instead."""
