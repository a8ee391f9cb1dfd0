"""The families of cuts, and which of them serve a method and a follower."""

from __future__ import annotations

import numpy as np

from pyomo_bilevel.algorithms.adversary import Adversary
from pyomo_bilevel.algorithms.cuts.directions import DirectionClauses
from pyomo_bilevel.algorithms.cuts.family import Family
from pyomo_bilevel.algorithms.cuts.follower_optimality import (
    OptimalityCuts,
    PessimisticOptimalityCuts,
)
from pyomo_bilevel.algorithms.cuts.interdiction import InterdictionCuts
from pyomo_bilevel.algorithms.cuts.no_good import NoGoodCuts, PessimisticNoGoodCuts
from pyomo_bilevel.algorithms.cuts.threats import ThreatCuts
from pyomo_bilevel.algorithms.cuts.unary import Unary
from pyomo_bilevel.algorithms.cuts.value_function import ValueFunctionCuts
from pyomo_bilevel.algorithms.evaluation import Evaluator
from pyomo_bilevel.algorithms.master import Master
from pyomo_bilevel.algorithms.oracle import Oracle
from pyomo_bilevel.algorithms.search import Search
from pyomo_bilevel.algorithms.tactics import Tactics
from pyomo_bilevel.problem.interdiction import interdiction_of
from pyomo_bilevel.techniques import uses

_UNARY = {
    "follower_optimality": (OptimalityCuts, PessimisticOptimalityCuts),
    "no_good": (NoGoodCuts, PessimisticNoGoodCuts),
}


def cuts_for(
    master: Master, evaluator: Evaluator, search: Search
) -> tuple[list[list[Family]], ThreatCuts | None]:
    """Each follower's families, and the cuts against adverse ties if there are any."""
    method = search.options.method
    adversary = evaluator if isinstance(evaluator, Adversary) else None
    if method not in _UNARY:
        families = [_families_for(master, oracle, search.tactics) for oracle in evaluator.oracles]
        return families, ThreatCuts(master, adversary, search) if adversary else None
    columns = [master.linking]
    if method == "no_good":
        columns += [view.costly for view in master.views]
        columns += [np.flatnonzero(adversary.harm)] if adversary else []
    unary = Unary(master, np.unique(np.concatenate(columns)), search.subsolver)
    optimistic, pessimistic = _UNARY[method]
    families = [[optimistic(master, oracle, unary)] for oracle in evaluator.oracles]
    return families, pessimistic(master, adversary, search, unary) if adversary else None


def _families_for(master: Master, oracle: Oracle, tactics: Tactics) -> list[Family]:
    """The first family alone is enough to exclude any point that the follower would not play."""
    if tactics.family is not None:
        return [tactics.family(master, oracle)]
    shape = interdiction_of(oracle.view, master.program)
    if shape is not None:
        return [InterdictionCuts(master, oracle, shape)]
    families: list[Family] = [ValueFunctionCuts(master, oracle, tactics.branching == "every")]
    if uses("direction_clauses") and DirectionClauses.fits(oracle):
        families.append(DirectionClauses(master, oracle))
    return families
