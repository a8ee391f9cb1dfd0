"""The options of one call to a Pyomo solver: ours, `mip_options`, and those of its object."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any

from pyomo_bilevel.backends.solver_table import Traits
from pyomo_bilevel.errors import OptionError

# Pyomo's newer interfaces hold these apart from the options, and some apply them last.
_IN_CONFIG = ("time_limit", "threads", "rel_gap", "abs_gap", "mip_gap")
_SHORTEST_LIMIT = 0.01


class Settings:
    def __init__(
        self,
        solver: Any,
        name: str,
        traits: Traits,
        threads: int,
        seed: int,
        given: Mapping[str, Any],
    ) -> None:
        self._solver, self._traits = solver, traits
        traits.refuse_gaps(given)
        self._options = dict(traits.safe)
        config = self._config()
        if config.get("threads") is not None and traits.threads is not None:
            self._options[traits.threads] = config["threads"]
        for source in (dict(getattr(solver, "options", {})), given):
            for key, value in source.items():
                if not traits.is_gap(key):
                    self._set(key, value)
        self._options |= traits.exact

        limits = [self._take(traits.time_limit), config.get("time_limit"), math.inf]
        self._own_limit = min(float(limit) for limit in limits if limit is not None)
        asked = (("threads", traits.threads, threads, 1), ("seed", traits.seed, seed, 0))
        for ours, theirs, value, default in asked:
            if value != default:
                if theirs is None:
                    raise OptionError(
                        f"{ours} cannot be passed to {name}; leave it out, or use mip_options"
                    )
                self._set(theirs, value)
        if traits.is_parallel and traits.threads is not None:
            count = self._take(traits.threads)
            self._options[traits.threads] = 1 if count is None else count

    def _take(self, name: str | None) -> Any:
        """Remove an option however it is spelt, and return its value."""
        keys = [key for key in self._options if self._traits.is_same(key, name)]
        return [None, *map(self._options.pop, keys)][-1]

    def _set(self, name: str, value: Any) -> None:
        for key in [key for key in self._options if self._traits.is_same(name, key)]:
            del self._options[key]
        self._options[name] = value

    def _config(self) -> dict[str, Any]:
        config = getattr(self._solver, "config", None)
        return {name: getattr(config, name) for name in _IN_CONFIG if hasattr(config, name)}

    def limit(self, seconds: float) -> float:
        """The user may have given the solver a shorter limit of its own. Zero would mean none."""
        return max(min(seconds, self._own_limit), _SHORTEST_LIMIT)

    @property
    def for_products(self) -> dict[str, Any]:
        """These loosen our zero gaps, but override nothing of the user's."""
        traits, taken = self._traits, self._options.keys() - self._traits.exact.keys()
        return {key: value for key, value in (traits.products or {}).items() if key not in taken}

    @contextlib.contextmanager
    def applied(self, seconds: float, extra: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
        """The keywords of `solve`. Afterwards the solver's object is as its owner left it."""
        solver, traits, options = self._solver, self._traits, {**self._options, **extra}
        keywords: dict[str, Any] = {"options": options}
        if math.isfinite(seconds):
            keywords["timelimit"] = math.ceil(seconds) if traits.kind == "glpk" else seconds
            # Pyomo passes the keyword on to these two; most direct interfaces ignore it.
            if traits.time_limit is not None and traits.kind not in ("cbc", "glpk"):
                options[traits.time_limit] = seconds
        config, own = self._config(), dict(getattr(solver, "options", {}))
        hidden = [key for key in config if key != "threads" or traits.threads is not None]
        try:
            for key in hidden:
                setattr(solver.config, key, None)
            for key in own.keys() - options.keys():
                del solver.options[key]
            yield keywords
        finally:
            for key in hidden:
                setattr(solver.config, key, config[key])
            if hasattr(solver, "options"):
                for key in list(solver.options):
                    del solver.options[key]
                for key, value in own.items():
                    solver.options[key] = value
