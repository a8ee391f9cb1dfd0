"""Hocking (2001): a binary leader and a binary follower, branching toward the better bound."""

from __future__ import annotations

from pyomo_bilevel.methods.classic.price_bound import open_root, solve_leaf
from pyomo_bilevel.methods.classic.walk import Walk


def search(walk: Walk) -> bool:
    if (opened := open_root(walk)) is None:  # Steps 1 and 2
        return True
    (root, _, bound), last = opened, len(walk.leader)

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
