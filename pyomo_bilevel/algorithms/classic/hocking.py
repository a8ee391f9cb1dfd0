"""Hocking (2001): a binary leader and a binary follower, branching toward the better bound."""

from __future__ import annotations

from pyomo_bilevel.algorithms.classic.price_bound import PriceBound, first_choice, solve_leaf
from pyomo_bilevel.algorithms.classic.walk import Walk


def search(walk: Walk) -> bool:
    root = walk.visit()
    if (start := first_choice(walk, root)) is None:  # Step 1
        walk.note(root, "infeasible")
        return True
    bound, last = PriceBound(walk, start), len(walk.leader)  # Step 2
    walk.note(root, "branched", bound=bound(()))
    walk.raise_bound(bound(()))

    def children(node: int, fixed: tuple[int, ...]) -> list[tuple[int, tuple[int, ...]]]:
        """Step 3: the better bound is taken first, and on a tie the value 1."""
        both = [(*fixed, value) for value in bound.values[len(fixed)]]
        return [(node, child) for child in sorted(both, key=lambda child: -bound(child))]

    live = children(root, ()) if last else []
    while live:  # Steps 6 and 7
        parent, fixed = live.pop()
        node = walk.visit(parent, bound.branch(fixed))
        walk.note(node, bound=bound(fixed))
        if walk.is_beaten(bound(fixed)):  # Step 4: a sibling that still waits is no better
            walk.note(node, "fathomed")
            if live and live[-1][0] == parent:
                live.pop()
        elif len(fixed) == last:  # Step 5
            solve_leaf(walk, node, fixed)
        else:
            walk.note(node, "branched")
            live += children(node, fixed)
    return True
