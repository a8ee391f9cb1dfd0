"""Restate `low <= body <= high` as two rows where a side is variable, as other solvers need it."""

from __future__ import annotations

from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Constraint
from pyomo.core.expr.relational_expr import InequalityExpression

from pyomo_bilevel.modeling.expressions import has_variable_side
from pyomo_bilevel.modeling.generated import Generated
from pyomo_bilevel.modeling.ownership import Ownership


def split_two_sided(block: Generated, owners: Ownership) -> None:
    """For the leader's rows, and those of the followers that `block` stands in for."""
    ours, rows, sources = {id(None), *map(id, block.record.followers)}, {}, []
    for constraint in owners.components(Constraint):
        if has_variable_side(constraint) and id(owners.of(constraint)) in ours:
            low, body, high = constraint.expr.args
            halves: dict[str, Any] = {"lower": (low, body), "upper": (body, high)}
            for side, (less, more) in halves.items():
                if less is not None and more is not None:
                    rows[constraint.name, side] = InequalityExpression((less, more), False)
                    sources.append((constraint,))
            constraint.deactivate()
            block.record.replaced.append(constraint)
    if rows:
        split = Constraint(list(rows), rule=rows)
        block.add_component(unique_component_name(block, "split"), split)
        block.record.generated += [split[key] for key in rows]
        block.record.sources += sources
