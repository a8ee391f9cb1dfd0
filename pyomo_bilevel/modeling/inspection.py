"""`verify` and `describe`."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.errors import ModelError, listing
from pyomo_bilevel.followers.policy import pessimistic
from pyomo_bilevel.followers.verification import Verification, check_point
from pyomo_bilevel.modeling.extraction import Purpose, extract
from pyomo_bilevel.settings.options import Options
from pyomo_bilevel.solving import open_backend
from pyomo_bilevel.solving.description import Description, describe_problem
from pyomo_bilevel.solving.middle_level import with_middle_checked


def verify(
    model: Any, policy: str = "optimistic", *, mip_solver: Any = None, follower_gap: float = 0.0
) -> Verification:
    """Re-solve each follower at the model's current values, and say if they are bilevel feasible.

    The result is true if they are; its `reasons` name what is wrong if they are not. Under the
    pessimistic policy, every optimal reply must meet the coupling constraints. A model that has
    been transformed is judged as it was written. With `follower_gap`, a reply counts if it is
    proved within that relative gap.
    """
    options = Options(policy=policy, mip_solver=mip_solver, follower_gap=follower_gap)
    options.check_together()
    extraction = extract(model, Purpose.VERIFY)
    point = extraction.current_point()
    if not np.isfinite(point).all():
        names = listing(extraction.problem.names_of(np.flatnonzero(~np.isfinite(point))))
        return Verification((f"there is no value for {names}",), None, {})
    problem = pessimistic(extraction.problem) if policy == "pessimistic" else extraction.problem
    if problem.program.functions and any(level.adverse for level in problem.followers):
        raise ModelError("ties cannot be searched in a nonlinear model; use policy='optimistic'")
    with open_backend(options) as backend:
        point, subsolver = extraction.completed(point), Subsolver(backend)
        verdict = check_point(problem, point, subsolver, both_ends=True, follower_gap=follower_gap)
        return with_middle_checked(verdict, problem, point, options, backend)


def describe(model: Any) -> Description:
    """The size of each level, what links them, and the method that `auto` would choose."""
    problem = extract(model).problem
    with open_backend(Options()) as backend:
        return describe_problem(problem, Subsolver(backend))
