"""The user's `big_m` argument and `BigM` Suffixes."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from pyomo.core import Suffix

from pyomo_bilevel.errors import ModelError, OptionError
from pyomo_bilevel.followers.policy import ties_matter
from pyomo_bilevel.methods.outer.nonlinear import is_nonlinear
from pyomo_bilevel.modeling.blocks import ANY_BLOCK
from pyomo_bilevel.modeling.extraction import Extraction
from pyomo_bilevel.problem.builder import Builder, Source
from pyomo_bilevel.reformulation.convexity import FollowerTerms
from pyomo_bilevel.reformulation.limits import Limits
from pyomo_bilevel.settings.options import CLASSIC_METHODS, Options


def limits_of(extraction: Extraction, followers: list[int], given: Any) -> Limits:
    """For the constraints and bounded variables of these followers. Empty if there are none."""
    suffixes = extraction.owners.model.model().component_objects(Suffix, descend_into=ANY_BLOCK)
    if given is None and all(found.local_name != "BigM" for found in suffixes):
        return {}
    limits, found, program = UserLimits(given), {}, extraction.problem.program
    is_bounded = np.isfinite(program.lower) | np.isfinite(program.upper)
    for k in followers:
        level, block = extraction.problem.followers[k], extraction.owners.followers[k]
        for i in level.rows.tolist():
            found[Source("row", i)] = limits.find(extraction.constraints[i], block)
        for j in level.columns[is_bounded[level.columns]].tolist():
            found[Source("column", j)] = limits.find(extraction.variables[j], block)
    limits.check_all_used()
    return {source: pair for source, pair in found.items() if min(pair) < math.inf}


def limits_for_solve(extraction: Extraction, given: Any, options: Options) -> Limits:
    """A Suffix may be meant for something else, so it is passed over where it cannot apply."""
    problem = extraction.problem
    if problem.has_three_levels or is_nonlinear(problem):
        if given is not None:
            kind = "has three levels" if problem.has_three_levels else "is nonlinear"
            raise ModelError(f"big_m cannot be used: the model {kind}. Leave it out")
        return {}
    limits = limits_of(extraction, list(range(len(problem.followers))), given)
    cause = _why_no_limits(extraction, options) if limits or given is not None else None
    if cause and given is not None:
        raise ModelError(f"big_m cannot be used: {cause}. Leave it out")
    return {} if cause else limits


def _why_no_limits(extraction: Extraction, options: Options) -> str | None:
    problem = extraction.problem
    if not problem.followers:
        return "the model has no follower left to solve"
    if options.method in CLASSIC_METHODS:
        return f"{options.method} follows its paper"
    if options.policy == "pessimistic" and any(ties_matter(problem)):
        return "optimality conditions leave the choice among ties to the leader"
    for level in problem.followers:
        follower = FollowerTerms(Builder(problem.near(level).problem), 0)
        if cause := follower.why_not_convex() or follower.why_not_integral():
            return f"follower '{level.name}' has no multipliers, since {cause}"
    return None


def pairs_of(given: Any, option: str) -> list[tuple[Any, Any]]:
    """The items of a dict or ComponentMap, or a list of pairs."""
    try:
        return [
            (key, value) for key, value in (given.items() if isinstance(given, Mapping) else given)
        ]
    except (TypeError, ValueError):
        raise OptionError(f"{option} must be a dict, a ComponentMap or a list of pairs") from None


class UserLimits:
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
