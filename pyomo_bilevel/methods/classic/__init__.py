"""The classic enumeration algorithms, as their papers give them, with no presolve and no cuts."""

from __future__ import annotations

from pyomo_bilevel.methods.classic import hocking, moore_bard, wen_yang
from pyomo_bilevel.methods.classic.walk import Walk

ALGORITHMS = {
    "moore_bard": moore_bard.search,
    "wen_yang": wen_yang.search,
    "wen_yang_heuristic": wen_yang.guess,
    "hocking": hocking.search,
}
__all__ = ["ALGORITHMS", "Walk"]
