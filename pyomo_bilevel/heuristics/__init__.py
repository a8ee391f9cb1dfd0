"""Ways to find or improve a point. None of them proves anything."""

from pyomo_bilevel.heuristics.alternating import Alternating
from pyomo_bilevel.heuristics.conflict_groups import ConflictGroups
from pyomo_bilevel.heuristics.learned_costs import LearnedCosts
from pyomo_bilevel.heuristics.limited_multipliers import GivenBounds, TrialBounds
from pyomo_bilevel.heuristics.local_search import LocalSearch
from pyomo_bilevel.heuristics.relaxed_follower import RelaxedFollower
from pyomo_bilevel.heuristics.simple_choices import SimpleChoices

HEURISTICS = (
    SimpleChoices(),
    GivenBounds(),
    LocalSearch(),
    Alternating(),
    TrialBounds(),
    RelaxedFollower(),
    ConflictGroups(),
    LearnedCosts(),
)
