"""Switches for the ablation benchmark. None of them changes an answer, only its speed."""

import os

from pyomo_bilevel.errors import OptionError, suggestion

VARIABLE = "PYOMO_BILEVEL_WITHOUT"
NAMES = (
    "sign_fixing",
    "dominance",
    "redundant_rows",
    "hidden_products",
    "direction_clauses",
    "interdiction_cuts",
    "adaptive_cuts",
    "fractional_cuts",
    "projection",
    "reply_pool",
    "heuristics",
    "simple_choices",
    "rounding",
    "local_search",
    "alternating",
    "trial_bounds",
    "settled_choices",
    "benders_cuts",
    "worst_first",
    "rounded_choices",
    "big_m_by_variable",
    "many_followers",
    "independent_parts",
    "whole_vertices",
    "pair_branching",
    "plain_branching",
    "screening",
    "probing",
    "path_enumeration",
    "vertex_tables",
    "knapsack",
    "subset_sums",
    "covering",
    "decision_diagram",
    "early_stop",
    "relaxed_follower",
    "conflict_groups",
    "learned_costs",
)


def uses(technique: str) -> bool:
    """False if the environment variable lists it, among others separated by commas."""
    without = [name for name in os.environ.get(VARIABLE, "").split(",") if name]
    for name in without:
        if name not in NAMES:
            raise OptionError(f"{VARIABLE} holds '{name}'; {suggestion(name, NAMES)}")
    return technique not in without
