"""`bilevel.mccormick`: replace products of variables by their envelopes."""

from __future__ import annotations

from typing import Any

from pyomo.common.config import ConfigValue
from pyomo.core import Constraint, Objective, TransformationFactory

from pyomo_bilevel.errors import ModelError
from pyomo_bilevel.modeling.extraction import Purpose, extract
from pyomo_bilevel.modeling.follower import duals_of
from pyomo_bilevel.modeling.generated import Record
from pyomo_bilevel.modeling.transformations.base import BilevelTransformation, Targets
from pyomo_bilevel.modeling.transformations.writer import Writer
from pyomo_bilevel.problem.builder import LEADER, Builder
from pyomo_bilevel.problem.structure.interaction import interaction_note
from pyomo_bilevel.reformulation.binarization import SCHEMES
from pyomo_bilevel.reformulation.mccormick import Linearizer
from pyomo_bilevel.reformulation.ranges import Prover
from pyomo_bilevel.reformulation.summation import FORMS, gather_sums
from pyomo_bilevel.settings.options import check_choice


@TransformationFactory.register("bilevel.mccormick", doc="Replace products by their envelopes")
class McCormick(BilevelTransformation):
    NAME = "bilevel.mccormick"
    CONFIG = BilevelTransformation.CONFIG()
    CONFIG.declare(
        "form",
        ConfigValue(
            "auto",
            description="'direct': an envelope for each product. 'summation': integers that share "
            "a factor are added up first. 'auto': summation where it halves the envelopes.",
        ),
    )
    CONFIG.declare(
        "scheme", ConfigValue("log", description="How integers are binarized: log, unary or full.")
    )
    CONFIG.declare(
        "relax",
        ConfigValue(
            False, description="Accept the relaxation of products of continuous variables."
        ),
    )

    def _transform(self, model: Any, config: Any, prover: Prover) -> None:
        check_choice("form", config.form, FORMS)
        check_choice("scheme", config.scheme, SCHEMES)
        extraction = extract(model, Purpose.REWRITE)
        builder = Builder(extraction.problem)
        writer = Writer(extraction, builder, Record(self.NAME))
        targets = Targets(model, config.targets)
        targets.select([*extraction.constraints, *extraction.objectives], "constraint or objective")
        sources = [s for s in builder.expressions() if targets.covering(writer.component(s))]
        if not sources:
            return
        link = interaction_note(extraction.problem)
        for source in sources:
            component, owner = writer.component(source), builder.owner(source)
            if component.ctype not in (Constraint, Objective):
                raise ModelError(
                    f"'{component.name}' holds a product; use a new variable there, and set it "
                    "equal to the product in a constraint"
                )
            if owner != LEADER and link:
                # One follower's new variables would be taken as given by another.
                raise ModelError(
                    f"'{component.name}' cannot get envelopes while {link}; apply bilevel.kkt "
                    "first, or solve the model as it is with SolverFactory('bilevel_bc')"
                )
            if owner != LEADER and duals_of(extraction.owners.followers[owner]):
                raise ModelError(
                    f"envelopes for '{component.name}' would change its follower's multipliers; "
                    "apply bilevel.kkt or bilevel.strong_duality first"
                )
        linearizer = Linearizer(builder, prover, config.scheme, config.relax)
        gather_sums(linearizer, sources, config.form)
        for source in sources:
            terms = builder.terms(source)
            for column in terms:
                linearizer.linearize(column, builder.owner(source))
            builder.rewritten[source] = terms
        writer.record.exact = not linearizer.relaxed
        writer.write(linearizer.done)
