"""Write an integer variable in [l, u] as l + sum_k w_k b_k, with binaries b_k.

log    w_k = 2^k
unary  w_k = 1, with b_1 >= b_2 >= ...
full   w_k = k, with at most one b_k at 1
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping

from pyomo_bilevel.errors import ModelError, listing
from pyomo_bilevel.problem.builder import Builder, Label, Source
from pyomo_bilevel.problem.polynomial import Polynomial

SCHEMES = ("log", "unary", "full")
_WIDEST = {"log": 2**30, "unary": 100_000, "full": 100_000}
_MOST_BITS = 1_000_000


def bit_count(scheme: str, low: float, high: float) -> float:
    if high - low > _WIDEST[scheme]:
        return math.inf
    span = max(round(high - low), 0)
    return span.bit_length() if scheme == "log" else span


def check_total(builder: Builder, scheme: str, spans: Mapping[int, tuple[float, float]]) -> None:
    """Refuse, before any is made, too many binaries for these columns together."""
    counts = {j: bit_count(scheme, *span) for j, span in spans.items()}
    added = len(builder.lower) - builder.source.program.width
    total = added + sum(count for count in counts.values() if count < math.inf)
    if total > _MOST_BITS:
        widest = sorted(counts, key=lambda j: -counts[j])
        raise ModelError(
            f"the {scheme} scheme needs {total:,} binaries, but the limit is {_MOST_BITS:,}; "
            f"tighten the bounds of {listing(builder.name(Source('column', j)) for j in widest)}"
        )


def binarize(
    builder: Builder, column: int, low: float, high: float, scheme: str, owner: int
) -> dict[int, float]:
    """Add the binaries and their rows, and return the weight of each."""
    source, count = Source("column", column), bit_count(scheme, low, high)
    if math.isinf(high - low):
        raise ModelError(f"'{builder.name(source)}' cannot be binarized; give it finite bounds")
    if math.isinf(count):
        raise ModelError(
            f"'{builder.name(source)}' spans {high - low:g} values, but the {scheme} scheme "
            f"takes at most {_WIDEST[scheme]:,}; tighten its bounds"
            + ("" if scheme == "log" else ", or use scheme='log'")
        )
    check_total(builder, scheme, {column: (low, high)})
    weights = {
        builder.column(Label("bit", source, (k,)), 0.0, 1.0, True, owner): float(
            {"log": 2**k, "unary": 1, "full": k + 1}[scheme]
        )
        for k in range(int(count))
    }
    body: Polynomial = {(column,): 1.0} | {(bit,): -weight for bit, weight in weights.items()}
    builder.row(Label("expansion", source), body, low, low, owner)
    if scheme == "unary":
        for k, (bit, after) in enumerate(itertools.pairwise(weights)):
            builder.row(
                Label("order", source, (k,)), {(after,): 1, (bit,): -1}, upper=0, owner=owner
            )
    if scheme == "full" and count > 1:
        builder.row(
            Label("one_value", source), {(bit,): 1 for bit in weights}, upper=1, owner=owner
        )
    return weights
