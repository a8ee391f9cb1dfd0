"""The data of a market, checked once."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pyomo_bilevel.errors import FormatError, ModelError, listing, suggestion
from pyomo_bilevel.formats.table import read_table
from pyomo_bilevel.problem.sparse import Floats, Ints, Mask
from pyomo_bilevel.settings import tolerances

if TYPE_CHECKING:
    import pandas as pd

_Order = tuple[Any, ...]


def _numbers(name: str, given: Any, dimensions: int) -> Floats:
    shape = ("a number", "a list of numbers", "a list of equally long lists of numbers")[dimensions]
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{name} must be {shape}") from None
    if values.ndim != dimensions:
        raise ModelError(f"{name} must be {shape}")
    values.flags.writeable = False
    return values


def _whole(name: str, given: Any, least: int) -> int:
    value = float(_numbers(name, given, 0))
    if not (least <= value < math.inf and value == round(value)):
        raise ModelError(f"{name} must be a whole number of at least {least}, not {given!r}")
    return int(value)


def _order_of(given: Any) -> _Order:
    """The labels that a Series, or a DataFrame's columns, give the goods."""
    return tuple(given.axes[-1]) if hasattr(given, "axes") else ()


def _check_orders(orders: Mapping[str, _Order]) -> None:
    """Numbers are matched by position, which the same labels in another order would belie."""
    first: dict[frozenset[Any], str] = {}
    for name, order in orders.items():
        other = first.setdefault(frozenset(order), name)
        if order != orders[other]:
            raise ModelError(
                f"{name} lists the goods in another order than {other}; reindex it to match them "
                "by label, or pass its .to_numpy() to match them by position"
            )


@dataclass(frozen=True, init=False, eq=False)
class BuyerGroup:
    """`size` identical buyers. Each takes at most one unit of a good: a binary y with A y <= b."""

    A: Floats
    b: Floats
    size: int
    _order: _Order = field(init=False, repr=False)

    def __init__(self, A: ArrayLike, b: ArrayLike, size: int = 1) -> None:
        rows, sides = _numbers("A", A, 2), _numbers("b", b, 1)
        if len(rows) != len(sides):
            raise ModelError(f"A has {len(rows)} rows, but b has {len(sides)} entries")
        if not (np.isfinite(rows).all() and np.isfinite(sides).all()):
            raise ModelError(
                "A and b must hold finite numbers; leave out a row that limits nothing"
            )
        self.__dict__.update(A=rows, b=sides, size=_whole("size", size, 1), _order=_order_of(A))

    @staticmethod
    def squad(
        count: int,
        rating: ArrayLike,
        min_rating: float,
        category: Sequence[Any] | None = None,
        most_per_category: int | None = None,
        size: int = 1,
    ) -> BuyerGroup:
        """Each buyer takes exactly `count` goods, whose ratings add up to `min_rating` or more."""
        ratings, count = _numbers("rating", rating, 1), _whole("count", count, 1)
        rows = [np.ones(len(ratings)), -np.ones(len(ratings)), -ratings]
        sides = [count, -count, -float(_numbers("min_rating", min_rating, 0))]
        if (category is None) != (most_per_category is None):
            raise ModelError("give both category and most_per_category, or neither")
        labels = [] if category is None else list(category)
        if category is not None and len(labels) != len(ratings):
            raise ModelError(f"there are {len(ratings)} ratings, but {len(labels)} categories")
        for label in dict.fromkeys(labels):
            rows.append(np.array([other == label for other in labels], float))
            sides.append(_whole("most_per_category", most_per_category, 0))
        _check_orders({"rating": _order_of(rating), "category": _order_of(category)})
        group = BuyerGroup(rows, sides, size)
        group.__dict__["_order"] = _order_of(rating)
        return group


# No market tells more from this much, and it still fits an integer.
_ENDLESS_SUPPLY = 2.0**52
Groups = Sequence[BuyerGroup] | Callable[["pd.DataFrame"], Sequence[BuyerGroup]]


@dataclass(frozen=True, init=False, eq=False)
class Market:
    """Goods with a cost and a supply, the leader's limits, and the buyers.

    `supply` and `max_tax` may be one number for all goods. `names` label the plan's rows.
    """

    cost: Floats
    supply: Ints
    budget: float
    max_tax: Floats
    groups: tuple[BuyerGroup, ...]
    names: tuple[Any, ...] = field(repr=False)

    def __init__(
        self,
        cost: ArrayLike,
        supply: ArrayLike,
        budget: float,
        max_tax: ArrayLike,
        groups: Sequence[BuyerGroup],
        names: Sequence[Any] | None = None,
    ) -> None:
        costs = _numbers("cost", cost, 1)
        labels = tuple(range(len(costs)) if names is None else names)
        if not len(costs):
            raise ModelError("the market has no goods; give at least one cost")
        if len(labels) != len(costs) or len(set(labels)) != len(labels):
            raise ModelError(f"names must hold {len(costs)} different names, one for each cost")
        groups = _checked_groups(groups, len(costs))
        given = {"cost": cost, "supply": supply, "max_tax": max_tax}
        orders = {name: _order_of(values) for name, values in given.items()}
        orders |= {f"group {number}": group._order for number, group in enumerate(groups)}
        # Whole numbers as names may be a reordering of a table's row numbers by chance.
        are_words = all(isinstance(label, str) for label in labels)
        _check_orders(({"names": labels} if are_words else {}) | orders)
        supplies = _by_good("supply", supply, labels)
        if (broken := np.flatnonzero(supplies != supplies.round())).size:
            raise ModelError(f"the supply of '{labels[broken[0]]}' must be a whole number")
        money = float(_numbers("budget", budget, 0))
        if not money >= 0:
            raise ModelError(f"budget must not be negative, but is {money:g}")
        self.__dict__.update(
            cost=_by_good("cost", costs, labels),
            supply=np.minimum(supplies, _ENDLESS_SUPPLY).astype(np.intp),
            budget=money,
            max_tax=_by_good("max_tax", max_tax, labels),
            groups=groups,
            names=labels,
        )

    @staticmethod
    def from_dataframe(
        goods: pd.DataFrame, *, budget: float, max_tax: ArrayLike | None = None, groups: Groups
    ) -> Market:
        """A row for each good, with columns `cost` and `supply`, and `name` or else the index.

        `max_tax` is a keyword or a column. `groups` may be a function of the table.
        """
        columns = {str(column).strip().lower(): column for column in goods.columns}
        for wanted in ("cost", "supply"):
            if wanted not in columns:
                raise ModelError(
                    f"the table has no column '{wanted}'; {suggestion(wanted, columns)}"
                )
        if "max_tax" in columns:
            listed = goods[columns["max_tax"]]
            if max_tax is not None and np.ravel(max_tax).tolist() not in (
                listed.tolist(),
                listed.unique().tolist(),
            ):
                raise ModelError("max_tax differs from the table's column; give only one of them")
            max_tax = listed
        if max_tax is None:
            raise ModelError("give max_tax, as a keyword or as a column of the table")
        names = goods[columns["name"]] if "name" in columns else goods.index
        buyers = groups(goods) if callable(groups) else groups
        cost, supply = goods[columns["cost"]], goods[columns["supply"]]
        return Market(cost, supply, budget, max_tax, buyers, names.tolist())

    @staticmethod
    def from_csv(
        path: str | os.PathLike[str],
        *,
        budget: float,
        max_tax: ArrayLike | None = None,
        groups: Groups,
    ) -> Market:
        """As `from_dataframe`. The separator, decimal mark and encoding are found from the file."""
        goods = read_table(path, numeric=("cost", "supply"), text=("name",))
        if goods.empty:
            raise FormatError(path, "it has no row below the header")
        return Market.from_dataframe(goods, budget=budget, max_tax=max_tax, groups=groups)

    def changed(self, **changes: Any) -> Market:
        """A copy with some of the arguments replaced."""
        return Market(**{**self.__dict__, **changes})

    def among(self, goods: Ints) -> Market:
        groups = [BuyerGroup(group.A[:, goods], group.b, group.size) for group in self.groups]
        cost, supply, max_tax = self.cost[goods], self.supply[goods], self.max_tax[goods]
        return Market(cost, supply, self.budget, max_tax, groups, [self.names[j] for j in goods])

    @property
    def buyers(self) -> list[BuyerGroup]:
        """Each buyer's group."""
        return [group for group in self.groups for _ in range(group.size)]

    @property
    def most_sold(self) -> Ints:
        return np.minimum(self.supply, len(self.buyers))

    @property
    def most_bought(self) -> Ints:
        """By the leader, who gains nothing by a good that it cannot tax."""
        with np.errstate(divide="ignore", invalid="ignore"):
            affordable = np.floor(self.budget * (1 + tolerances.ROUNDOFF) / self.cost)
        most = np.fmin(self.supply, affordable).astype(np.intp)
        return np.where((most > self.supply - self.most_sold) & (self.max_tax > 0), most, 0)

    def affordable(self, goods: Ints) -> int:
        """The most units of these goods that the leader can hold together."""
        order = goods[np.argsort(self.cost[goods])]
        cost, most = self.cost[order], self.most_bought[order]
        left = self.budget * (1 + tolerances.NOISE) - (np.cumsum(cost * most) - cost * most)
        with np.errstate(divide="ignore", invalid="ignore"):
            return int(np.fmin(most, np.floor(left / cost)).clip(0).sum())

    def sold(self, bought: ArrayLike, demand: ArrayLike) -> Ints:
        """Buyers turn to the leader only for what the open market lacks."""
        return np.maximum(np.add(demand, bought) - self.supply, 0)

    def profit(self, bought: Ints, tax: Floats, demand: Ints) -> float:
        sold = self.sold(bought, demand)
        return float(tax @ sold - self.cost @ (bought - sold)) + 0.0

    def why_infeasible(self, baskets: Mask) -> str | None:
        for buyer, (group, basket) in enumerate(zip(self.buyers, baskets, strict=True)):
            excess = group.A @ basket - group.b - tolerances.NOISE * (np.abs(group.A) @ basket)
            if (excess > 0).any():
                return f"buyer {buyer} breaks row {excess.argmax()} of its A y <= b"
        over = np.flatnonzero(baskets.sum(axis=0) > self.supply)
        return (
            f"the buyers take more '{self.names[over[0]]}' than the supply" if len(over) else None
        )


def _by_good(name: str, given: Any, labels: tuple[Any, ...]) -> Floats:
    values = _numbers(name, [given] * len(labels) if np.isscalar(given) else given, 1)
    if len(values) != len(labels):
        raise ModelError(f"there are {len(labels)} costs, but {name} has {len(values)} entries")
    if (broken := np.flatnonzero(~np.isfinite(values) | (values < 0))).size:
        names = listing(str(labels[j]) for j in broken)
        raise ModelError(
            f"{name} must be finite and not negative, but is {values[broken[0]]:g} for {names}"
        )
    return values


def _checked_groups(groups: Any, count: int) -> tuple[BuyerGroup, ...]:
    if not isinstance(groups, Sequence) or not groups:
        raise ModelError("groups must be a list of one or more BuyerGroup")
    for number, group in enumerate(groups):
        if not isinstance(group, BuyerGroup):
            raise ModelError(f"group {number} is a {type(group).__name__}, not a BuyerGroup")
        if group.A.shape[1] != count:
            raise ModelError(
                f"there are {count} goods, but A of group {number} has {group.A.shape[1]} columns"
            )
    return tuple(groups)
