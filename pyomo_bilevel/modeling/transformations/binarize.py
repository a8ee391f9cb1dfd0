"""`bilevel.binarize`: tie bounded integers to binaries."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.common.config import ConfigValue
from pyomo.core import TransformationFactory

from pyomo_bilevel.modeling.extraction import Purpose, extract
from pyomo_bilevel.modeling.generated import Record
from pyomo_bilevel.modeling.transformations.base import BilevelTransformation, Targets
from pyomo_bilevel.modeling.transformations.writer import Writer
from pyomo_bilevel.problem.builder import LEADER, Builder
from pyomo_bilevel.reformulation.binarization import SCHEMES, binarize, check_total
from pyomo_bilevel.reformulation.ranges import Prover
from pyomo_bilevel.settings.options import check_choice


@TransformationFactory.register("bilevel.binarize", doc="Expand bounded integers into binaries")
class Binarize(BilevelTransformation):
    NAME = "bilevel.binarize"
    CONFIG = BilevelTransformation.CONFIG()
    CONFIG.declare(
        "scheme",
        ConfigValue(
            "log",
            description="'log': a binary for each power of two. 'unary': an ordered binary for "
            "each step. 'full': a binary for each value.",
        ),
    )

    def _transform(self, model: Any, config: Any, prover: Prover) -> None:
        check_choice("scheme", config.scheme, SCHEMES)
        extraction = extract(model, Purpose.EXTEND)
        problem, builder = extraction.problem, Builder(extraction.problem)
        whole = [v if v is not None and v.is_integer() else None for v in extraction.variables]
        chosen = Targets(model, config.targets).select(whole, "integer variable that is in use")
        program = builder.problem().program
        chosen = [j for j in chosen if not program.binary[j]]
        everyones, followers = prover.boxes(
            problem.with_program(program), np.array(chosen, np.intp)
        )
        spans = {}
        for j in chosen:
            box = everyones if builder.column_owner[j] == LEADER else followers
            # Declared bounds come first, so that the binaries are the ones the user expects.
            low = program.lower[j] if np.isfinite(program.lower[j]) else box.lower[j]
            high = program.upper[j] if np.isfinite(program.upper[j]) else box.upper[j]
            spans[j] = float(low), float(high)
        check_total(builder, config.scheme, spans)
        for j, span in spans.items():
            binarize(builder, j, *span, config.scheme, builder.column_owner[j])
        Writer(extraction, builder, Record(self.NAME)).write()
