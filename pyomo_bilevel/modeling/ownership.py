"""Who owns each component of a model: a follower, or the leader (None)."""

from __future__ import annotations

from typing import Any

import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.set import SetOf

from pyomo_bilevel.errors import ModelError
from pyomo_bilevel.modeling.blocks import (
    ANY_BLOCK,
    is_standard_pair,
    pair_types,
    unconditional_types,
)
from pyomo_bilevel.modeling.follower import FollowerData, handed_over, is_released
from pyomo_bilevel.modeling.generated import Generated

_UNDERSTOOD = {
    pyo.Block,
    pyo.BooleanVar,
    pyo.BuildAction,
    pyo.BuildCheck,
    pyo.Constraint,
    pyo.Expression,
    pyo.ExternalFunction,
    pyo.Objective,
    pyo.Param,
    pyo.RangeSet,
    pyo.Set,
    pyo.Suffix,
    pyo.Var,
    SetOf,
}
_LEADERS_ONLY = ("Complementarity", "SOSConstraint")
_WAY_OUT = {
    "Arc": "apply the 'network.expand_arcs' transformation first",
    "Complementarity": "apply the 'mpec.simple_disjunction' and 'gdp.bigm' transformations first",
    "ContinuousSet": "discretise the model with Pyomo.DAE first",
    "DerivativeVar": "discretise the model with Pyomo.DAE first",
    "Disjunct": "apply the 'gdp.bigm' or 'gdp.hull' transformation first",
    "Disjunction": "apply the 'gdp.bigm' or 'gdp.hull' transformation first",
    "Integral": "discretise the model with Pyomo.DAE first",
    "LogicalConstraint": "apply 'contrib.logical_to_disjunctive' and 'gdp.bigm' first",
    "PiecewiseLinearFunction": "apply the 'contrib.piecewise.multiple_choice' transformation first",
    "SOSConstraint": "write it with binary variables",
}


class Ownership:
    """With `as_written`, the model is seen as it was before any bilevel transformation."""

    def __init__(self, model: Any, as_written: bool = False) -> None:
        if not isinstance(model, BlockData):
            raise ModelError(f"expected a Pyomo model or block, not {type(model).__name__}")
        if not model.is_constructed():
            raise ModelError(f"model '{model.name}' is abstract; call create_instance() first")
        self.model = model
        self.blocks = list(
            model.block_data_objects(active=True, descend_into=unconditional_types())
        )
        self._check_no_hidden_follower()
        self.generated = [block for block in self.blocks if isinstance(block, Generated)]
        self._as_written = as_written
        if as_written:
            self.blocks = [block for block in self.blocks if not isinstance(block, Generated)]
        self.followers = [
            block
            for block in self.blocks
            if isinstance(block, FollowerData) and (as_written or not is_released(block))
        ]
        self._by_block: dict[int, FollowerData | None] = {id(f): f for f in self.followers}
        self._handed: dict[int, FollowerData | None] = {}
        for follower in self.followers:
            if (outer := self.outer(follower)) is not None and self.outer(outer) is not None:
                raise ModelError(
                    f"follower '{follower.name}' would be a fourth level, inside '{outer.name}'; "
                    "only three are supported, so move it out or deactivate it"
                )
            for variable in handed_over(follower):
                self._hand_over(variable, follower)
        self._hand_binaries_back()

    def of(self, component: Any) -> FollowerData | None:
        if id(component) in self._handed:
            return self._handed[id(component)]
        return self._of_block(component.parent_block())

    def outer(self, follower: FollowerData) -> FollowerData | None:
        """The follower that it is nested in."""
        return self._of_block(follower.parent_block())

    def check_two_levels(self) -> None:
        for follower in self.followers:
            if (outer := self.outer(follower)) is not None:
                raise ModelError(
                    f"follower '{follower.name}' is nested in '{outer.name}', and transformations "
                    "and files take two levels; solve it with SolverFactory('bilevel_bc')"
                )

    def components(self, ctype: type) -> list[Any]:
        """The active components of a type."""
        inside = unconditional_types()
        found = list(self.model.component_data_objects(ctype, active=True, descend_into=inside))
        if not self._as_written:
            return found
        found += [c for block in self.generated for c in block.record.replaced if c.ctype is ctype]
        return [c for c in found if not isinstance(c.parent_block(), Generated)]

    def pairs(self) -> list[Any]:
        """The active complementarity conditions."""
        declared = [pair for ctype in pair_types() for pair in self.components(ctype)]
        return declared + [block for block in self.blocks if is_standard_pair(block)]

    def check_component_types(self, leaders_too: bool) -> None:
        for block in self.blocks:
            owner = self._of_block(block)
            if owner is None and not leaders_too:
                continue
            if owner is not None and is_standard_pair(block):
                raise ModelError(
                    f"'{block.name}' is a Complementarity, which is not supported in a follower; "
                    "apply 'mpec.simple_disjunction' and 'gdp.bigm' in place of its standard form"
                )
            for ctype in block.collect_ctypes(descend_into=False) - _UNDERSTOOD:
                for component in block.component_objects(ctype, active=True, descend_into=False):
                    if _has_effect(component) and (
                        owner is not None or ctype.__name__ not in _LEADERS_ONLY
                    ):
                        raise ModelError(
                            f"'{component.name}' is a {ctype.__name__}, which is not supported"
                            f"{'' if owner is None else ' in a follower'}; {_way_out(component)}"
                        )

    def _check_no_hidden_follower(self) -> None:
        seen = set(map(id, self.blocks))
        for block in self.model.block_data_objects(active=True, descend_into=ANY_BLOCK):
            if isinstance(block, FollowerData) and id(block) not in seen:
                holder = block.parent_block()
                while holder.ctype in unconditional_types():
                    holder = holder.parent_block()
                raise ModelError(
                    f"follower '{block.name}' is inside the {holder.ctype.__name__} "
                    f"'{holder.name}'; move it to a plain Block, or deactivate it"
                )

    def _of_block(self, block: Any) -> FollowerData | None:
        if block is None:
            return None
        if id(block) not in self._by_block:
            self._by_block[id(block)] = self._of_block(block.parent_block())
        return self._by_block[id(block)]

    def _hand_binaries_back(self) -> None:
        """Pyomo declares a Boolean's binary beside its first use, which may be at another level."""
        for boolean in self.model.component_data_objects(pyo.BooleanVar, descend_into=ANY_BLOCK):
            binary = boolean.get_associated_binary()
            home = None if binary is None else binary.parent_block()
            if home is not None and home.local_name.startswith("_logical_to_disjunctive"):
                self._handed.setdefault(id(binary), self.of(boolean))

    def _hand_over(self, variable: Any, follower: FollowerData) -> None:
        owner = self.of(variable)
        if owner is not None and owner is not follower and owner is not self.outer(follower):
            raise ModelError(
                f"'{variable.name}' is claimed by both '{owner.name}' and '{follower.name}'; "
                "give it to one of them"
            )
        if variable.model() is not follower.model():
            raise ModelError(
                f"'{variable.name}' in variables= of '{follower.name}' is not part of its model"
            )
        self._handed[id(variable)] = follower


def _way_out(component: Any) -> str:
    usual = "write it as linear constraints"
    if isinstance(component, pyo.Block):
        usual = "write what it stands for on a plain Block"
    way_out = _WAY_OUT.get(component.ctype.__name__, usual)
    return way_out + ", or deactivate it" * isinstance(component, ActiveComponent)


def _has_effect(component: Any) -> bool:
    if component.ctype.__name__ == "Port":
        return False
    if component.ctype.__name__ == "ContinuousSet":
        return not component.get_discretization_info()
    return not component.is_indexed() or any(data.active for data in component.values())
