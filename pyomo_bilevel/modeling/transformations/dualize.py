"""`bilevel.dualize`: replace the linear followers of a zero-sum game by their duals."""

from __future__ import annotations

import math
from typing import Any

from pyomo.core import TransformationFactory

from pyomo_bilevel.errors import ModelError
from pyomo_bilevel.modeling.transformations.conditions import (
    ConditionsTransformation,
    given_limits,
    record_limits,
)
from pyomo_bilevel.problem.builder import Label, Source
from pyomo_bilevel.problem.structure.interaction import interaction_note
from pyomo_bilevel.problem.structure.zero_sum import rate_of, why_not_opposed
from pyomo_bilevel.reformulation.conditions import Conditions
from pyomo_bilevel.reformulation.convexity import FollowerTerms
from pyomo_bilevel.reformulation.dual import sides_in_products, use_dual_objectives
from pyomo_bilevel.reformulation.limits import limit_multipliers
from pyomo_bilevel.reformulation.multipliers import prove_dual_bounds
from pyomo_bilevel.reformulation.ranges import Prover


@TransformationFactory.register("bilevel.dualize", doc="Replace zero-sum followers by their duals")
class Dualize(ConditionsTransformation):
    NAME = "bilevel.dualize"

    def _transform(self, model: Any, config: Any, prover: Prover) -> None:
        writer, followers = self._followers(model, config)
        builder, problem = writer.builder, writer.builder.source
        levels = [follower.level for follower in followers]
        curved = (f"follower '{f.level.name}' is quadratic" for f in followers if not f.is_linear)
        if (
            cause := interaction_note(problem)
            or why_not_opposed(problem, levels)
            or next(curved, None)
        ):
            raise ModelError(f"bilevel.dualize cannot be used: {cause}; use bilevel.kkt")
        everyone = [Conditions(follower) for follower in followers]
        prove_dual_bounds(everyone, problem.program, prover)
        limits = given_limits(writer, everyone, config.big_m)
        for conditions in everyone:
            needed = sides_in_products(conditions)
            limit_multipliers(conditions, needed, limits)
            for side in needed:
                if math.isinf(side.multiplier_bound.value):
                    name = builder.name(side.source)
                    raise ModelError(
                        f"no bound can be proved for the multiplier of '{name}'; give big_m=, "
                        "or solve the model as it is with SolverFactory('bilevel_bc')"
                    )
            conditions.forget_bounds(keeping=needed)
            _keep_in_model(conditions.follower)
        use_dual_objectives(everyone, [rate_of(problem, level) or 0.0 for level in levels])
        writer.record.lacks_replies = True
        writer.write()
        record_limits(writer, everyone)


def _keep_in_model(follower: FollowerTerms) -> None:
    """A variable that was only in the objectives must still get a value."""
    builder = follower.builder
    in_rows = {j for body in follower.rows.values() for key in body for j in key}
    for j in follower.columns:
        if j not in in_rows and (builder.lower[j], builder.upper[j]) != (-math.inf, math.inf):
            label = Label("bounds", Source("column", j))
            builder.row(label, {(j,): 1.0}, builder.lower[j], builder.upper[j])
