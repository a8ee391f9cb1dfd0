"""The options of a solve, checked once for every way of passing them."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Any

from pyomo_bilevel.errors import OptionError, suggestion

CONDITION_METHODS = ("kkt", "strong_duality")
UNARY_METHODS = ("follower_optimality", "no_good")
CLASSIC_METHODS = ("moore_bard", "wen_yang", "wen_yang_heuristic", "hocking")
METHODS = (
    "auto",
    "value_function",
    "branch_and_cut",
    "enumeration",
    "dualize",
    "knapsack",
    "covering",
    "decision_diagram",
    "column_and_constraint",
    *CONDITION_METHODS,
    *UNARY_METHODS,
    *CLASSIC_METHODS,
)
POLICIES = ("optimistic", "pessimistic")


@dataclasses.dataclass(frozen=True)
class Options:
    """See docs/options.md for the meaning of each field."""

    method: str = "auto"
    policy: str = "optimistic"
    mip_solver: Any = None
    time_limit: float = math.inf
    rel_gap: float = 0.0
    abs_gap: float = 0.0
    epsilon: float | None = None
    variant: int | None = None
    node_limit: int | None = None
    threads: int = 1
    seed: int = 0
    tee: bool = False
    load_solutions: bool = True
    warmstart: bool = False
    mip_options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    follower_gap: float = 0.0

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_choice("policy", self.policy, POLICIES)
        if self.epsilon is not None:
            check_number("epsilon", self.epsilon, numbers.Real, 0, math.inf)
        for name in ("time_limit", "rel_gap", "abs_gap"):
            check_number(name, getattr(self, name), numbers.Real, 0, math.inf)
        check_number("follower_gap", self.follower_gap, numbers.Real, 0, 1)
        if self.variant is not None:
            check_number("variant", self.variant, numbers.Integral, 1, 8)
        if self.node_limit is not None:
            check_number("node_limit", self.node_limit, numbers.Integral, 0, math.inf)
        check_number("threads", self.threads, numbers.Integral, 1, 1024)
        check_number("seed", self.seed, numbers.Integral, 0, 2**31 - 1)
        for name in ("tee", "load_solutions", "warmstart"):
            if getattr(self, name) not in (True, False):
                raise OptionError(f"{name} must be True or False, not {getattr(self, name)!r}")
        if not isinstance(self.mip_options, Mapping) or not all(
            isinstance(name, str) for name in self.mip_options
        ):
            raise OptionError(
                f"mip_options must be a dict of names and values, not {self.mip_options!r}"
            )

    def check_together(self, has_executor: bool = False) -> None:
        """For the options as they finally stand, since each may come from another place."""
        if self.variant is not None and self.method != "moore_bard":
            raise OptionError("variant applies only to method='moore_bard'")
        is_classic = self.method in CLASSIC_METHODS
        if self.node_limit is not None and not is_classic:
            raise OptionError(
                f"node_limit applies only to {', '.join(CLASSIC_METHODS)}; use time_limit"
            )
        if is_classic and (self.threads > 1 or self.warmstart):
            raise OptionError(
                f"{self.method} follows its paper, so it takes no threads or warmstart"
            )
        fixed = {
            f"method='{self.method}', which follows its paper": is_classic,
            "mip_solver, whose solves cannot be stopped early": self.mip_solver is not None,
        }
        if self.follower_gap:
            is_wary = self.policy == "pessimistic"
            _refuse(
                "follower_gap",
                fixed | {"policy='pessimistic', which needs all optimal replies": is_wary},
            )
        if has_executor:
            _refuse(
                "executor", fixed | {"threads, since all its workers are used": self.threads > 1}
            )

    @property
    def is_heuristic(self) -> bool:
        return self.method == "wen_yang_heuristic" or (self.variant or 1) > 1

    @property
    def scip_options(self) -> dict[str, Any]:
        """The `mip_options` for the embedded SCIP, whose names all hold a slash."""
        embedded = self.mip_solver is None
        return {name: value for name, value in self.mip_options.items() if embedded and "/" in name}

    def updated(self, given: Mapping[str, Any]) -> Options:
        """These options with `given` laid over them. None restores a default."""
        known = [field.name for field in dataclasses.fields(self)]
        changes = dict(given)
        alias = changes.pop("timelimit", None)
        if alias is not None:
            if changes.get("time_limit") not in (None, alias):
                raise OptionError("time_limit and timelimit disagree; give only one of them")
            changes["time_limit"] = alias
        for name, value in changes.items():
            if name not in known:
                raise OptionError(f"unknown option '{name}'; {suggestion(str(name), known)}")
            if value is None:
                changes[name] = getattr(Options(), name)
        return dataclasses.replace(self, **changes)


def _refuse(name: str, obstacles: dict[str, bool]) -> None:
    for obstacle, is_there in obstacles.items():
        if is_there:
            raise OptionError(f"{name} cannot be used with {obstacle}; leave one out")


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise OptionError(f"{name} {value!r} is not available; {suggestion(str(value), choices)}")


def check_number(name: str, value: Any, kind: type, least: float, most: float) -> None:
    typed = isinstance(value, kind) and not isinstance(value, bool)
    if not (typed and least <= float(value) <= most):
        noun = "a whole number" if kind is numbers.Integral else "a number"
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise OptionError(f"{name} must be {noun} {span}, not {value!r}")
