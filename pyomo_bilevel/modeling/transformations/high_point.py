"""`bilevel.high_point`: drop the followers' objectives and keep all constraints."""

from __future__ import annotations

from typing import Any

from pyomo.core import TransformationFactory

from pyomo_bilevel.errors import ModelError
from pyomo_bilevel.modeling.extraction import objectives_of
from pyomo_bilevel.modeling.follower import duals_of
from pyomo_bilevel.modeling.generated import Record
from pyomo_bilevel.modeling.ownership import Ownership
from pyomo_bilevel.modeling.transformations.base import BilevelTransformation, chosen_followers
from pyomo_bilevel.modeling.transformations.two_sided import split_two_sided
from pyomo_bilevel.modeling.transformations.writer import add_block, stand_in
from pyomo_bilevel.reformulation.ranges import Prover


@TransformationFactory.register("bilevel.high_point", doc="The high-point relaxation")
class HighPoint(BilevelTransformation):
    NAME = "bilevel.high_point"

    def _transform(self, model: Any, config: Any, prover: Prover) -> None:
        owners = Ownership(model)
        owners.check_two_levels()
        objectives, chosen = objectives_of(owners), chosen_followers(owners, config.targets)
        refuse_duals([owners.followers[k] for k in chosen], self.NAME)
        block = add_block(model, Record(self.NAME, exact=False))
        for k in chosen:
            stand_in(block, owners.followers[k], objectives[k])
        split_two_sided(block, owners)


def refuse_duals(followers: list[Any], transformation: str) -> None:
    for follower in followers:
        for _, variable in duals_of(follower):
            raise ModelError(
                f"{transformation} would leave the multiplier '{variable.name}' free; "
                "use bilevel.kkt or bilevel.strong_duality"
            )
