"""Wen and Yang (1990): a binary leader and a continuous follower."""

from __future__ import annotations

import numpy as np

from pyomo_bilevel.methods.classic.price_bound import open_root, priced, solve_leaf
from pyomo_bilevel.methods.classic.walk import Walk


def search(walk: Walk) -> bool:
    """The exact algorithm. Returns whether the search was complete, as all of them do."""
    if (opened := open_root(walk)) is None:  # Steps 1a and 1b
        return True
    (root, _, bound), last = opened, len(walk.leader)

    def children(node: int, fixed: tuple[int, ...]) -> list[tuple[int, tuple[int, ...]]]:
        """Step 2: the first free variable, at 0 and then at 1."""
        return [(node, (*fixed, value)) for value in reversed(bound.values[len(fixed)])]

    live = children(root, ()) if last else []
    while live:  # Steps 5 and 7: back to the newest live node, until there is none
        parent, fixed = live.pop()
        node = walk.visit(parent, bound.branch(fixed))
        if len(fixed) == last:  # Steps 4b and 6: the last level is not bounded
            solve_leaf(walk, node, fixed)
        elif walk.is_beaten(bound(fixed)):  # Steps 3 and 4a
            walk.note(node, "fathomed", bound=bound(fixed))
        else:
            walk.note(node, "branched", bound=bound(fixed))
            live += children(node, fixed)
    return True


def guess(walk: Walk) -> bool:
    """The heuristic: set the variables to 1, one more at a time, by their judgment index."""
    if (opened := open_root(walk)) is None:  # Step 1a
        return True
    (node, start, bound), problem = opened, walk.problem
    _, for_follower = priced(walk, start, walk.level.cost)  # Step 1b
    share = len(walk.leader) / max(problem.program.width, 1)
    index = share * bound.worth + (1 - share) * for_follower  # Step 1c
    walk.figures["L"] = bound.by_name(problem.units.scale * for_follower)
    walk.figures["I"] = bound.by_name(problem.units.scale * index)

    fixed = [values[0] for values in bound.values]
    for j in np.argsort(index, kind="stable").tolist():  # Steps 2 and 3
        fixed[j] = bound.values[j][-1]
        node = walk.visit(node, f"{bound.names[j]} = {fixed[j]}")
        solve_leaf(walk, node, tuple(fixed))  # Steps 4 and 5
    return False
