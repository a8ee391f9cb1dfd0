"""Replace products by linear rows.

For a in [l, u] and b in [L, U], the four inequalities (a - l or u - a)(b - L or U - b) >= 0 are
linear in a, b and z = a b. They force z = a b whenever a is at one of its bounds, so they are
exact if a takes only two values. A wider integer is binarized first, and a longer product is
taken two factors at a time. For two continuous factors they are a relaxation. Where b lacks a
bound, SOS1 sets say the same.

Rows added to a follower use only bounds that the follower itself cannot leave, so they take
none of its replies away.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from pyomo_bilevel.errors import ModelError
from pyomo_bilevel.problem.builder import LEADER, Builder, Label, Source
from pyomo_bilevel.problem.polynomial import Monomial, Polynomial, add_to, monomial_range
from pyomo_bilevel.reformulation.binarization import binarize, bit_count
from pyomo_bilevel.reformulation.ranges import Prover


class Linearizer:
    """Products wanted by followers must be linearised before those wanted by the leader.

    `relax` is None where the user has no such option.
    """

    def __init__(
        self, builder: Builder, prover: Prover, scheme: str = "log", relax: bool | None = None
    ) -> None:
        self.builder, self.scheme, self._relax = builder, scheme, relax
        self.may_branch = False
        """Whether SOS1 sets may stand in for the bounds that a continuous factor lacks."""
        self.done: set[int] = set()
        self.relaxed: list[int] = []
        self._bits: dict[int, tuple[float, dict[int, float]]] = {}

        factors = np.array(
            sorted({j for c in builder.products for j in builder.factors(c)}), np.intp
        )
        self._everyones, self._followers = (
            (box.lower.tolist(), box.upper.tolist())
            for box in prover.boxes(builder.problem(), factors)
        )

    def range(self, monomial: Monomial, owner: int) -> tuple[float, float]:
        """As far as `owner` may rely on it."""
        builder = self.builder
        for lower, upper in (self._everyones, self._followers):
            lower += builder.lower[len(lower) :]
            upper += builder.upper[len(upper) :]
        lower, upper = self._everyones if owner == LEADER else self._followers
        flat = sorted(j for column in monomial for j in builder.factors(column))
        return monomial_range(tuple(flat), lower, upper)

    def obstacle(self, column: int, owner: int) -> str | None:
        """Why a product cannot be linearised as asked, with the way out."""
        builder, factors = self.builder, self.builder.factors(column)
        real = [j for j in factors if not builder.integer[j]]
        if len(real) > 1 and not (self._relax and self.home(factors, owner) == LEADER):
            if self._relax is None:
                way_out = "make one a bounded integer"
                if self.home(factors, owner) == LEADER:
                    way_out = "give the leader a variable equal to it, and use that in the follower"
            elif self.home(factors, owner) == LEADER:
                way_out = "pass relax=True to accept a relaxation"
            else:
                way_out = (
                    "relaxing it would change the follower's choice, so apply bilevel.kkt first "
                    "and pass relax=True, or make one a bounded integer"
                )
            return f"it has two continuous factors; {way_out}"
        for j in factors:
            low, high = self.range((j,), self.home(factors, owner))
            if math.isinf(high - low) and (builder.integer[j] or not self.may_branch):
                name = builder.name(Source("column", j))
                how = ""
                if ".multiplier[" in name:
                    # bilevel.kkt limits only the multipliers that are in a complementarity pair.
                    maker = " by bilevel.strong_duality" * name.endswith("equal]")
                    how = f", with big_m= when the conditions are made{maker}"
                return f"'{name}' has no proved bounds; give it some{how}"
        return None

    def home(self, factors: Iterable[int], owner: int) -> int:
        """Who owns what is added for these factors, when `owner` wants it."""
        theirs = (self._owner(j) for column in factors for j in self.builder.factors(column))
        return owner if owner in theirs else LEADER

    def linearize(self, column: int, owner: int) -> None:
        """Add rows that define a product column; anything else is left as it is."""
        builder = self.builder
        if column in self.done or column not in builder.products:
            return
        obstacle = self.obstacle(column, owner)
        if obstacle:
            name = builder.name(Source("column", column))
            raise ModelError(f"the product '{name}' cannot be linearised: {obstacle}")
        owner = self.home((column,), owner)
        halves = self._halves(column, owner)
        first, second = sorted(halves, key=lambda half: self._bits_needed(half, owner))
        self._define(column, first, second, owner)

    def _define(self, column: int, first: int, second: int, owner: int) -> None:
        builder = self.builder
        low, high = self.range((first,), owner)
        direct = not builder.integer[first] or high - low <= 1
        (self._envelope if direct else self._expansion)(column, first, second, owner)
        if not builder.integer[first]:
            self.relaxed.append(column)
        low, high = self.range((column,), owner)
        # Left free, a sum of pieces can be substituted out again by `recover_products`.
        if direct or builder.integer[column]:
            builder.lower[column], builder.upper[column] = low, high
        self.done.add(column)
        if owner == LEADER:
            builder.products[column] = builder.products[column]._replace(enforced=True)
            return
        # From here on it is one of the follower's variables like any other.
        del builder.products[column]
        builder.column_owner[column] = owner
        for lower, upper in (self._everyones, self._followers):
            lower[column], upper[column] = low, high

    def _halves(self, column: int, owner: int) -> tuple[int, int]:
        """Two defined columns whose product this is; if it can, the owner's part and the rest."""
        builder, factors = self.builder, self.builder.factors(column)
        first = [j for j in factors if owner != LEADER and self._owner(j) == owner]
        if len(first) in (0, len(factors)):
            first = [min(factors, key=lambda j: self._bits_needed(j, owner))]
        rest = list(factors)
        for j in first:
            rest.remove(j)
        pair = builder.product(tuple(first)), builder.product(tuple(rest))
        for half in pair:
            self.linearize(half, owner)
        return pair

    def _owner(self, column: int) -> int:
        return self.builder.owner(Source("column", column))

    def _bits_needed(self, column: int, owner: int) -> tuple[bool, float]:
        return not self.builder.integer[column], bit_count(
            self.scheme, *self.range((column,), owner)
        )

    def _envelope(self, column: int, first: int, second: int, owner: int) -> None:
        corners = [
            (sign_a * sign_b, a, b)
            for sign_a, a in zip((1, -1), self.range((first,), owner), strict=True)
            for sign_b, b in zip((1, -1), self.range((second,), owner), strict=True)
        ]
        for k, (sign, a, b) in enumerate(corners):
            if math.isinf(b):
                continue
            body: Polynomial = {(column,): 1.0, (first,): -b}
            add_to(body, {(second,): -a})
            sides = (-a * b, math.inf) if sign > 0 else (-math.inf, -a * b)
            self.builder.row(Label("envelope", Source("column", column), (k,)), body, *sides, owner)

        if any(math.isinf(b) for _, _, b in corners):
            self._disjunction(column, first, second)

    def _disjunction(self, column: int, first: int, second: int) -> None:
        """At each of its two values, `first` is away from the other, and z = value * second."""
        builder, source = self.builder, Source("column", column)
        low, high = self.range((first,), LEADER)
        for k, (value, other, way) in enumerate([(low, high, -1.0), (high, low, 1.0)]):
            reach = math.inf if low < high else 0.0
            error = builder.column(Label("product_error", source, (k,)), -reach, reach)
            away = builder.column(Label("at_value", source, (k,)), 0.0, 1.0)
            body: Polynomial = {(column,): 1.0, (second,): -value, (error,): -1.0}
            builder.row(Label("product_error", source, (k,)), body, 0.0, 0.0)
            body = {(first,): way, (away,): -1.0, (): -way * other}
            builder.row(Label("at_value", source, (k,)), body, 0.0, 0.0)
            builder.sets.append((Label("either_value", source, (k,)), (away, error)))

    def _expansion(self, column: int, whole: int, other: int, owner: int) -> None:
        builder, home = self.builder, self.home((whole,), owner)
        if whole not in self._bits:
            low, high = self.range((whole,), home)
            self._bits[whole] = low, binarize(builder, whole, low, high, self.scheme, home)
        low, weights = self._bits[whole]
        body: Polynomial = {(column,): 1.0, (other,): -low}
        for bit, weight in weights.items():
            piece = builder.product((bit, *builder.factors(other)))
            if piece not in self.done:
                self._define(piece, bit, other, owner)
            body[piece,] = -weight
        builder.row(Label("sum_of_bits", Source("column", column)), body, 0.0, 0.0, owner)
