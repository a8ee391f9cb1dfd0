"""Components that are Blocks under another name. Pyomo's own searches do not look inside them."""

from __future__ import annotations

import sys
from typing import Any

from pyomo.core import Block
from pyomo.core.base.block import SubclassOf

ANY_BLOCK = SubclassOf(Block)


def pair_types() -> tuple[type, ...]:
    """`Complementarity`, if a model can hold one. It is slow to import."""
    module = sys.modules.get("pyomo.mpec.complementarity")
    return () if module is None else (module.Complementarity,)


def unconditional_types() -> tuple[type, ...]:
    """The blocks whose contents always hold, unlike those of a Disjunct."""
    return (Block, *pair_types())


def is_standard_pair(block: Any) -> bool:
    """'mpec.standard_form' and 'mpec.nl' make a pair a plain Block, and only mark its condition."""
    if block.ctype is not Block or not isinstance(block.parent_component(), pair_types()):
        return False
    row = block.component("c")
    is_marked = hasattr(row, "_complementarity_type") or hasattr(row, "_complementarity")
    return is_marked and row.active
