"""The tree that a classic method searched, in the user's units."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import pandas as pd

_MOST_LINES = 200


class TreeNode(NamedTuple):
    """A figure that was not computed at the node is NaN."""

    number: int
    parent: int | None
    branch: str
    bound: float
    relaxed: float
    """The optimum of the relaxed bilevel problem."""
    value: float
    """Of the bilevel-feasible point found here."""
    outcome: str

    def figures(self) -> list[str]:
        pairs = (("bound", self.bound), ("relaxed", self.relaxed), ("value", self.value))
        return [f"{name} {figure + 0.0:.7g}" for name, figure in pairs if not math.isnan(figure)]


@dataclass(frozen=True, repr=False)
class SearchTree:
    """Node 0 is the root, and the others are numbered as they were made."""

    nodes: tuple[TreeNode, ...]
    best_node: int | None
    figures: dict[str, float | dict[str, float]] = field(default_factory=dict)
    """What the method worked out before it branched, under the paper's names."""

    @property
    def table(self) -> pd.DataFrame:
        import pandas as pd  # Slow to import, and most solves never ask.

        frame = pd.DataFrame(list(self.nodes), columns=list(TreeNode._fields))
        return frame.astype({"parent": "Int64"}).set_index("number")

    def depths(self) -> Iterator[int]:
        known: list[int] = []
        for node in self.nodes:
            known.append(0 if node.parent is None else known[node.parent] + 1)
            yield known[-1]

    def __repr__(self) -> str:
        lines = [
            f"{'  ' * depth}{node.number}: "
            + ", ".join(filter(None, [node.branch, *node.figures(), node.outcome]))
            + " *" * (node.number == self.best_node)
            for node, depth in zip(self.nodes[:_MOST_LINES], self.depths(), strict=False)
        ]
        rest = len(self.nodes) - len(lines)
        return "\n".join([*lines, *[f"... and {rest} more nodes"] * (rest > 0)])
