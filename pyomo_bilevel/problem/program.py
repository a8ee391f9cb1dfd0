"""A single-level mixed-integer program: the thing that a backend solves."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pyomo_bilevel.problem.functions import Function
from pyomo_bilevel.problem.polynomial import monomial_range
from pyomo_bilevel.problem.sparse import Floats, Ints, Mask, Matrix, marked, positions, union
from pyomo_bilevel.settings import tolerances
from pyomo_bilevel.tasks.caching import cached_property


class Row(NamedTuple):
    """lower <= values . z[columns] <= upper"""

    columns: Ints
    values: Floats
    lower: float = -np.inf
    upper: float = np.inf


class Product(NamedTuple):
    """z[column] is the product of z[factors]. Keeping it in a column leaves every row linear."""

    column: int
    factors: tuple[int, ...]
    enforced: bool = False
    """Whether linear rows already say so."""


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise cost . z over row_lower <= matrix z <= row_upper, bounds and integrality.

    The arrays are shared between programs and never written to.
    """

    cost: Floats
    lower: Floats
    upper: Floats
    integer: Mask
    matrix: Matrix
    row_lower: Floats
    row_upper: Floats
    products: tuple[Product, ...] = ()
    """A product that is a factor of another comes before it."""
    sos1: tuple[tuple[int, ...], ...] = ()
    """Sets of columns of which at most one is nonzero."""
    functions: tuple[Function, ...] = ()
    """Only `methods.outer` and the checks take these."""

    @property
    def width(self) -> int:
        return len(self.cost)

    @property
    def height(self) -> int:
        return len(self.row_lower)

    @property
    def binary(self) -> Mask:
        return self.integer & (self.lower == 0) & (self.upper == 1)

    @property
    def reach(self) -> Floats:
        """Each column's greatest size."""
        return np.maximum(np.abs(self.lower), np.abs(self.upper))

    @property
    def open_products(self) -> list[Product]:
        return [product for product in self.products if not product.enforced]

    @property
    def is_spatial(self) -> bool:
        """Whether it takes a global nonlinear solver."""
        return bool(self.functions or self.open_products)

    @property
    def nonlinear(self) -> Mask:
        """Columns in products, sets and functions. Their rows do not tell the whole story."""
        groups = [*self.sos1, *((column, *factors) for column, factors, _ in self.products)]
        groups += [function[:2] for function in self.functions]
        return marked(np.array([j for group in groups for j in group], np.intp), self.width)

    def relaxed(self) -> Program:
        """The linear relaxation."""
        real = np.zeros(self.width, dtype=bool)
        return replace(self, integer=real, products=(), sos1=(), functions=())

    def functions_among(self, columns: Ints) -> tuple[Function, ...]:
        """Numbered by their places among these columns."""
        if not self.functions:
            return ()
        place = positions(columns, self.width).tolist()
        return tuple(
            f._replace(column=place[f.column], argument=place[f.argument])
            for f in self.functions
            if min(place[f.column], place[f.argument]) >= 0
        )

    def with_cost(self, cost: Floats) -> Program:
        return replace(self, cost=cost)

    def with_products_units(self, unit: Floats) -> Floats:
        """These units, with that of each product set to the product of its factors'."""
        unit = unit.copy()
        for column, factors, _ in self.products:
            unit[column] = unit[list(factors)].prod()
        return unit

    def in_units(self, unit: Floats) -> Program:
        """Its point z stands for unit * z. A product's unit must be that of its factors."""
        matrix = self.matrix.with_values(self.matrix.values * unit[self.matrix.columns])
        lower, upper = self.lower / unit, self.upper / unit
        return replace(self, cost=self.cost * unit, lower=lower, upper=upper, matrix=matrix)

    def with_bounds(self, columns: Ints, lower: ArrayLike, upper: ArrayLike) -> Program:
        new_lower, new_upper = self.lower.copy(), self.upper.copy()
        new_lower[columns], new_upper[columns] = lower, upper
        return replace(self, lower=new_lower, upper=new_upper)

    def fixing(self, columns: Ints, values: Floats) -> Program:
        return self.with_bounds(columns, values, values)

    def with_columns(self, lower: ArrayLike, upper: ArrayLike, integer: ArrayLike) -> Program:
        """With new columns of no cost at the end."""
        count = np.size(lower)
        return replace(
            self,
            cost=np.append(self.cost, np.zeros(count)),
            lower=np.append(self.lower, lower),
            upper=np.append(self.upper, upper),
            integer=np.append(self.integer, np.broadcast_to(np.asarray(integer, bool), count)),
            matrix=self.matrix.widened(self.width + count),
        )

    def with_rows(self, rows: Sequence[Row]) -> Program:
        added = Matrix.of_rows([(row.columns, row.values) for row in rows], self.width)
        return replace(
            self,
            matrix=Matrix.stack([self.matrix, added]),
            row_lower=np.append(self.row_lower, [row.lower for row in rows]),
            row_upper=np.append(self.row_upper, [row.upper for row in rows]),
        )

    def take_rows(self, chosen: Ints) -> Program:
        return replace(
            self,
            matrix=self.matrix.take_rows(chosen),
            row_lower=self.row_lower[chosen],
            row_upper=self.row_upper[chosen],
        )

    def freeing(self, rows: Ints) -> Program:
        """With no sides to these rows."""
        lower, upper = self.row_lower.copy(), self.row_upper.copy()
        lower[rows], upper[rows] = -np.inf, np.inf
        return replace(self, row_lower=lower, row_upper=upper)

    def take_columns(self, chosen: Ints, point: Floats) -> Program:
        """The linear part in the chosen columns, with the others at their values in `point`."""
        others = point.copy()
        others[chosen] = 0
        shift = self.matrix @ others
        return Program(
            self.cost[chosen],
            self.lower[chosen],
            self.upper[chosen],
            self.integer[chosen],
            self.matrix.take_columns(chosen),
            self.row_lower - shift,
            self.row_upper - shift,
        )

    def restricted(self, rows: Ints, also: Ints) -> tuple[Program, Ints]:
        """The linear part on these rows alone, in the columns that they use and `also`."""
        part = self.take_rows(rows)
        columns = union(part.matrix.columns, also)
        return part.take_columns(columns, np.zeros(self.width)), columns

    def each_row(self) -> Iterator[Row]:
        """The rows that have a side."""
        for i in np.flatnonzero(np.isfinite(self.row_lower) | np.isfinite(self.row_upper)):
            yield Row(*self.matrix.row(i), self.row_lower[i], self.row_upper[i])

    def product_bounds(self) -> Iterator[Row]:
        """Bounds on open products that do not follow from the bounds on their factors."""
        for column, factors, _ in self.open_products:
            low, high = monomial_range(factors, self.lower, self.upper)
            lower = self.lower[column] if self.lower[column] > low else -np.inf
            upper = self.upper[column] if self.upper[column] < high else np.inf
            if np.isfinite(lower) or np.isfinite(upper):
                yield Row(np.array([column]), np.ones(1), lower, upper)

    def one_sided(self) -> tuple[Matrix, Floats, Ints]:
        """The rows as `matrix z <= rhs`, and the row that each came from."""
        above = np.flatnonzero(np.isfinite(self.row_upper))
        below = np.flatnonzero(np.isfinite(self.row_lower))
        source = np.concatenate([above, below])
        sign = np.repeat([1.0, -1.0], [len(above), len(below)])
        matrix = self.matrix.take_rows(source)
        rhs = np.concatenate([self.row_upper[above], -self.row_lower[below]])
        return matrix.with_values(matrix.values * sign[matrix.rows]), rhs, source

    @cached_property
    def _layers(self) -> list[tuple[Ints, Ints]]:
        """Products of one length whose factors are all in earlier layers, with those factors."""
        depths: dict[int, int] = {}
        layers: dict[tuple[int, int], list[tuple[int, ...]]] = {}
        for column, factors, _ in self.products:
            depths[column] = 1 + max(depths.get(j, 0) for j in factors)
            layers.setdefault((depths[column], len(factors)), []).append((column, *factors))
        tables = (np.array(layers[key], np.intp) for key in sorted(layers))
        return [(table[:, 0], table[:, 1:]) for table in tables]

    def rounded(self, point: Floats) -> Floats:
        """`point` with whole numbers in the integer columns, and exact functions and products."""
        point = np.where(self.integer, np.rint(point), point)
        for function in self.functions:
            point[function.column] = function.at(point[function.argument])
        for columns, factors in self._layers:
            point[columns] = point[factors].prod(axis=1)
        return point + 0.0

    def clipped(self, point: Floats | float) -> Floats:
        return np.minimum(np.maximum(point, self.lower), self.upper)

    def broken_rows(self, point: Floats, tolerance: float = tolerances.FEASIBILITY) -> Ints:
        terms = self.matrix.values * point[self.matrix.columns]
        activity = self.matrix.row_sums(terms)
        excess = np.maximum(self.row_lower - activity, activity - self.row_upper)
        if (excess <= tolerance).all():
            return np.empty(0, dtype=np.intp)
        size = np.abs(terms)
        inexact = self.matrix.row_sums(size * ~self.integer[self.matrix.columns])
        allowed = tolerance * np.maximum(1, inexact)
        allowed += tolerances.ROUNDOFF * self.matrix.row_sums(size)
        return np.flatnonzero(~(excess <= allowed))

    def broken_bounds(self, point: Floats, tolerance: float = tolerances.FEASIBILITY) -> Ints:
        excess = np.maximum(self.lower - point, point - self.upper)
        if (excess <= tolerance).all():
            return np.empty(0, dtype=np.intp)
        allowed = tolerance * np.where(self.integer, 1, np.maximum(1, np.abs(point)))
        return np.flatnonzero(~(excess <= allowed))

    def broken_sets(
        self, point: Floats, tolerance: float = tolerances.FEASIBILITY
    ) -> list[tuple[int, ...]]:
        """The SOS1 sets with two nonzero members, the worst first."""
        size = np.abs(point).tolist() if self.sos1 else []
        second = [
            (sorted([0.0] + [size[j] for j in members])[-2], members) for members in self.sos1
        ]
        return [members for value, members in sorted(second, reverse=True) if value > tolerance]

    def admits(self, point: Floats, tolerance: float = tolerances.FEASIBILITY) -> bool:
        """Whether an already rounded point meets every bound, row and set."""
        checks = (self.broken_bounds, self.broken_rows, self.broken_sets)
        return not any(len(check(point, tolerance)) for check in checks)

    def zeroing(self, columns: Sequence[int]) -> Program:
        """With these columns held at zero; infeasible if their bounds do not allow that."""
        at = np.array(columns, dtype=np.intp)
        return self.with_bounds(at, np.maximum(self.lower[at], 0), np.minimum(self.upper[at], 0))

    def around(self, column: int, value: float) -> list[Program]:
        """The program split by an integer column: at `value`, below it and above it."""
        low, high, at = self.lower[column], self.upper[column], np.array([column])
        spans = [(value, value), (low, value - 1), (value + 1, high)]
        return [self.with_bounds(at, start, end) for start, end in spans if start <= end]

    def apart(self, members: tuple[int, ...], point: Floats) -> list[Program]:
        """The program split by a set: its largest member at `point` stands alone, or is zero."""
        *others, largest = sorted(members, key=lambda column: abs(point[column]))
        return [self.zeroing(others), self.zeroing([largest])]

    def value(self, point: Floats) -> float:
        return float(self.cost @ point[: self.width])

    def admitting(self, point: Floats) -> Program:
        """With each row widened just enough for this point."""
        activity = self.matrix @ point
        lower, upper = np.minimum(self.row_lower, activity), np.maximum(self.row_upper, activity)
        return replace(self, row_lower=lower, row_upper=upper)

    def value_tolerance(self, point: Floats) -> float:
        """Objective values closer than this to the value at `point` count as equal to it."""
        size = np.abs(self.cost * point[: self.width])
        inexact = tolerances.RELATIVE_OPTIMALITY * size[~self.integer].sum()
        return float(tolerances.OPTIMALITY + inexact + tolerances.ROUNDOFF * size.sum())

    @property
    def has_integral_value(self) -> bool:
        return is_integral(self.cost, self.integer)


def is_integral(values: Floats, integer: Mask) -> bool:
    """Whether a linear form takes only whole values."""
    return bool(((values == 0) | (integer & (values == np.round(values)))).all())
