"""`bilevel.kkt`: replace followers by stationarity and complementarity."""

from __future__ import annotations

import logging
from typing import Any

from pyomo.common.config import ConfigValue
from pyomo.core import TransformationFactory

from pyomo_bilevel.errors import OptionError, listing
from pyomo_bilevel.modeling.transformations.conditions import (
    ConditionsTransformation,
    given_limits,
    record_limits,
)
from pyomo_bilevel.reformulation.complementarity import MODES, impose
from pyomo_bilevel.reformulation.cones import cones_of
from pyomo_bilevel.reformulation.convexity import FollowerTerms
from pyomo_bilevel.reformulation.limits import limit_pairs
from pyomo_bilevel.reformulation.ranges import Prover
from pyomo_bilevel.settings.options import check_choice

logger = logging.getLogger("pyomo.bilevel")


@TransformationFactory.register("bilevel.kkt", doc="Replace followers by their KKT conditions")
class Kkt(ConditionsTransformation):
    NAME = "bilevel.kkt"
    CONFIG = ConditionsTransformation.CONFIG()
    CONFIG.declare(
        "complementarity",
        ConfigValue(
            "auto",
            description="'big_m', 'sos1', 'mpec', or 'auto': big-M where both bounds are known, "
            "and SOS1 elsewhere.",
        ),
    )

    def _check(self, follower: FollowerTerms, assume_integral: bool) -> None:
        has_multipliers = not (follower.why_not_integral() or follower.level.duals)
        if not has_multipliers or isinstance(cones_of(follower), str):
            super()._check(follower, assume_integral)

    def _transform(self, model: Any, config: Any, prover: Prover) -> None:
        mode = config.complementarity
        check_choice("complementarity", mode, MODES)
        takes_limits = mode in ("auto", "big_m")
        if config.big_m is not None and not takes_limits:
            raise OptionError(f"big_m has no use with complementarity='{mode}'; leave one out")
        writer, everyone = self._derive(model, config, prover)
        limits = given_limits(writer, everyone, config.big_m) if takes_limits else {}
        for conditions in everyone:
            limit_pairs(conditions, limits)
            impose(conditions, mode)
        writer.write(mpec=mode == "mpec")
        record_limits(writer, everyone)
        if mode == "auto" and (sets := writer.builder.sets):
            names = listing(
                dict.fromkeys(writer.builder.name(label.source) for label, _ in sets), 3
            )
            logger.warning(
                f"bilevel.kkt used SOS1 for {names}, where it could prove no usable big-M. HiGHS "
                "and GLPK lack SOS1, and Cbc's is unreliable. Solve with 'bilevel_bc' or "
                "'scip_direct'; or bound the variables, or give big_m=, and transform again."
            )
