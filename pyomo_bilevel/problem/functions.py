"""Functions of one column: exp, log, abs and powers. A row defines the argument."""

from __future__ import annotations

import math
from typing import Literal, NamedTuple

import numpy as np

Kind = Literal["exp", "log", "abs", "power"]
_USUAL_SIZE = 16
_WIDEST_SHIFT = 200.0


class Function(NamedTuple):
    """z[column] = f(z[argument])"""

    column: int
    argument: int
    kind: Kind
    exponent: float = 1.0

    @property
    def is_one_sided(self) -> bool:
        """Whether its argument must not be negative."""
        return self.kind == "log" or self.exponent % 1 != 0

    @property
    def has_pole(self) -> bool:
        """At zero."""
        return self.kind == "log" or self.exponent < 0

    def at(self, value: float) -> float:
        value = max(value, 0.0) if self.is_one_sided else value
        with np.errstate(all="ignore"):
            if self.kind == "power":
                return float(np.float64(value) ** self.exponent)
            return float(getattr(np, self.kind)(value))

    def range(self, low: float, high: float) -> tuple[float, float]:
        """Each is monotone on either side of zero, so the ends and zero are all that count."""
        points = [low or 0.0, high or -0.0] + [0.0, -0.0] * bool(low < 0 < high)
        values = [self.at(point) for point in points]
        return min(values), max(values)

    def recentred(self, low: float, high: float) -> tuple[float, float, float, float]:
        """(a, b, c, d) with f(t) = c f(a t + b) + d, for which a t + b and its value are moderate.

        The range moves only until it reaches 1, or 0 for exp, so loose bounds do no harm.
        """
        if self.kind == "exp":
            nearest = min(max(0.0, low), high)
            if math.log(_USUAL_SIZE) < abs(nearest) < _WIDEST_SHIFT:
                return 1.0, -nearest, math.exp(nearest), 0.0
            return 1.0, 0.0, 1.0, 0.0
        nearest = min(max(1.0, low, -high), max(-low, high))
        shift = math.log(nearest) * max(1.0, abs(self.exponent)) if nearest > 0 else 0.0
        if self.kind == "abs" or not math.log(_USUAL_SIZE) < abs(shift) < _WIDEST_SHIFT:
            return 1.0, 0.0, 1.0, 0.0
        unit = 2.0 ** round(math.log2(nearest))
        if self.kind == "log":
            return 1 / unit, 0.0, 1.0, math.log(unit)
        return 1 / unit, 0.0, unit**self.exponent, 0.0

    def curvature(self, low: float, high: float) -> int:
        """Over this range: 1 if it is convex, -1 if concave, 0 if neither."""
        if self.kind != "power":
            return -1 if self.kind == "log" else 1
        if low >= 0:
            return -1 if 0 < self.exponent < 1 else 1
        is_even = self.exponent % 2 == 0
        if high <= 0:
            return 1 if is_even else -1
        return int(is_even and self.exponent > 0)

    @property
    def domain(self) -> tuple[float, float]:
        return 0.0 if self.is_one_sided else -math.inf, math.inf
