"""What `bilevel.kkt` and `bilevel.strong_duality` share."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator
from typing import Any

from pyomo.common.config import ConfigValue
from pyomo.core import Suffix, value

from pyomo_bilevel.errors import OptionError
from pyomo_bilevel.modeling.blocks import ANY_BLOCK
from pyomo_bilevel.modeling.extraction import Purpose, extract
from pyomo_bilevel.modeling.generated import BigM, Record, Unproved, binding, generated_blocks
from pyomo_bilevel.modeling.transformations.base import (
    BilevelTransformation,
    chosen_followers,
    pairs_of,
)
from pyomo_bilevel.modeling.transformations.writer import Writer
from pyomo_bilevel.problem.builder import Builder
from pyomo_bilevel.problem.polynomial import Polynomial
from pyomo_bilevel.reformulation.conditions import USER, Bound, Conditions
from pyomo_bilevel.reformulation.convexity import FollowerTerms
from pyomo_bilevel.reformulation.ranges import Prover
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

    def _derive(self, model: Any, config: Any, prover: Prover) -> tuple[Writer, list[Conditions]]:
        extraction = extract(model, Purpose.EXTEND)
        builder = Builder(extraction.problem)
        chosen = chosen_followers(extraction.owners, config.targets)
        followers = [FollowerTerms(builder, k) for k in chosen]
        for follower in followers:
            check_replaceable(follower, config.assume_integral)
        record = Record(self.NAME)
        if config.assume_integral:
            record.vouched = [f.level.name for f in followers if f.why_not_integral()]
        return Writer(extraction, builder, record), derive_conditions(builder, followers, prover)


def apply_limits(writer: Writer, everyone: list[Conditions], given: Any, slacks: bool) -> None:
    """Take the user's limits where they are tighter than the proved ones.

    With `slacks` they go on the two sides of each inequality, and otherwise on every multiplier.
    """
    model = writer.extraction.owners.model.model()
    suffixes = model.component_objects(Suffix, descend_into=ANY_BLOCK)
    if given is None and all(found.local_name != "BigM" for found in suffixes):
        return
    limits = _Limits(given)
    for conditions in everyone:
        follower = writer.extraction.owners.followers[conditions.follower.number]
        for side in conditions.sides:
            multiplier, slack = limits.find(writer.component(side.source), follower)
            if slacks and (side.name == "equal" or not side.needs_a_choice):
                continue
            conditions.bound_multiplier(side, multiplier, USER)
            if slacks and slack < side.slack_bound.value:
                side.slack_bound = Bound(slack, USER)
    limits.check_all_used()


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


class _Limits:
    """The argument comes before a `BigM` Suffix, and in each the most specific entry first."""

    def __init__(self, given: Any) -> None:
        is_single = isinstance(given, numbers.Real | tuple) and not (
            isinstance(given, tuple) and any(isinstance(item, tuple) for item in given)
        )
        pairs = [] if given is None else [(None, given)] if is_single else pairs_of(given, "big_m")
        self._given = {id(key): _checked(limit) for key, limit in pairs}
        self._unused = {id(key): key for key, _ in pairs if key is not None}

    def find(self, component: Any, follower: Any) -> tuple[float, float]:
        keys = [*_with_containers(component), *_with_containers(follower), None]
        matches = [id(key) for key in keys if id(key) in self._given]
        for key in matches:
            self._unused.pop(key, None)
        if matches:
            return self._given[matches[0]]
        suffixes = [
            suffix
            for block in keys
            if isinstance(suffix := getattr(block, "BigM", None), Suffix) and suffix.active
        ]
        found = (suffix[key] for key in keys for suffix in suffixes if key in suffix)
        return _checked(next(found, None))

    def check_all_used(self) -> None:
        for key in self._unused.values():
            raise OptionError(
                f"big_m has an entry for '{key}', which is not a transformed follower or one of "
                "its constraints or bounded variables; remove it"
            )


def _with_containers(component: Any) -> Iterator[Any]:
    while component is not None:
        yield component
        yield component.parent_component()
        component = component.parent_block()


def _checked(limit: Any) -> tuple[float, float]:
    pair = limit if isinstance(limit, tuple) else (limit, limit)
    if len(pair) != 2 or not all(
        m is None or (isinstance(m, numbers.Real) and float(m) > 0) for m in pair
    ):
        raise OptionError(f"a big-M must be a positive number or a pair of them, not {limit!r}")
    multiplier, slack = (math.inf if m is None else float(m) for m in pair)
    return multiplier, slack
