"""What the transformations that add multipliers share."""

from __future__ import annotations

from typing import Any

from pyomo.common.config import ConfigValue
from pyomo.core import value

from pyomo_bilevel.modeling.big_m import limits_of
from pyomo_bilevel.modeling.extraction import Purpose, extract
from pyomo_bilevel.modeling.generated import BigM, Record, Unproved, binding, generated_blocks
from pyomo_bilevel.modeling.transformations.base import (
    BilevelTransformation,
    chosen_followers,
)
from pyomo_bilevel.modeling.transformations.writer import Writer
from pyomo_bilevel.problem.builder import Builder
from pyomo_bilevel.problem.polynomial import Polynomial
from pyomo_bilevel.reformulation.conditions import USER, Conditions
from pyomo_bilevel.reformulation.cones import qualified_conditions
from pyomo_bilevel.reformulation.convexity import FollowerTerms
from pyomo_bilevel.reformulation.limits import Limits
from pyomo_bilevel.reformulation.ranges import Prover
from pyomo_bilevel.reformulation.restatement import with_objectives_written_out
from pyomo_bilevel.reformulation.single_level import check_replaceable, derive_conditions


class ConditionsTransformation(BilevelTransformation):
    CONFIG = BilevelTransformation.CONFIG()
    CONFIG.declare(
        "big_m",
        ConfigValue(
            description="Your own limit on multipliers and slacks: a number, a pair (multiplier, "
            "slack), or a map to those from followers, constraints and variables."
        ),
    )
    CONFIG.declare(
        "assume_integral",
        ConfigValue(False, description="Vouch that an integer follower's relaxation is integral."),
    )

    def get_big_m(self, source: Any) -> list[BigM]:
        """For each side of a follower's constraint or variable: its bounds, and their reasons."""
        found = (entry for record in self._records(source) for entry in record.big_ms)
        return [entry for entry in found if entry.component is source]

    def binding_big_m(self, model: Any) -> tuple[str, ...]:
        """The user's unproved limits that the model's current values reach."""
        return binding(generated_blocks(model), value)

    def _followers(self, model: Any, config: Any) -> tuple[Writer, list[FollowerTerms]]:
        extraction = extract(model, Purpose.EXTEND)
        builder = Builder(with_objectives_written_out(extraction.problem))
        chosen = chosen_followers(extraction.owners, config.targets)
        followers = [FollowerTerms(builder, k) for k in chosen]
        for follower in followers:
            self._check(follower, config.assume_integral)
        record = Record(self.NAME)
        if config.assume_integral:
            record.vouched = [f.level.name for f in followers if f.why_not_integral()]
        return Writer(extraction, builder, record), followers

    def _check(self, follower: FollowerTerms, assume_integral: bool) -> None:
        check_replaceable(follower, assume_integral)

    def _derive(self, model: Any, config: Any, prover: Prover) -> tuple[Writer, list[Conditions]]:
        writer, followers = self._followers(model, config)
        plain = [follower for follower in followers if not follower.why_not_convex()]
        curved = [follower for follower in followers if follower not in plain]
        everyone = derive_conditions(writer.builder, plain, prover)
        return writer, everyone + [qualified_conditions(f, prover.subsolver) for f in curved]


def given_limits(writer: Writer, everyone: list[Conditions], given: Any) -> Limits:
    return limits_of(writer.extraction, [own.follower.number for own in everyone], given)


def record_limits(writer: Writer, everyone: list[Conditions]) -> None:
    record = writer.record
    for side in (side for conditions in everyone for side in conditions.sides):
        component = writer.component(side.source)
        record.big_ms.append(BigM(component, side.name, side.multiplier_bound, side.slack_bound))
        bodies: dict[str, Polynomial] = {}
        if side.multiplier_bound.reason == USER:
            bodies["multiplier"] = {(side.multiplier,): 1.0}
        if side.slack_bound.reason == USER:
            bodies["slack"] = side.slack
        for what, body in bodies.items():
            limit = (side.slack_bound if what == "slack" else side.multiplier_bound).value
            name = f"{what} of {component.name}, {side.name} side"
            record.unproved.append(Unproved(name, writer.expression(body), limit))
