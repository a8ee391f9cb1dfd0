"""What the leader should do, and what the buyers then do."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from pyomo_bilevel.formats.table import write_table
from pyomo_bilevel.pricing.market import Market
from pyomo_bilevel.problem.sparse import Floats, Ints, Mask
from pyomo_bilevel.reporting.result import Result, as_html, number

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """`bought` and `tax` are by good; `baskets` says whether each buyer takes each good."""

    market: Market
    bought: Ints
    tax: Floats
    baskets: Mask
    result: Result = field(repr=False)

    @property
    def sold(self) -> Ints:
        return self.market.sold(self.bought, self.baskets.sum(axis=0))

    @property
    def profit(self) -> float:
        return self.market.profit(self.bought, self.tax, self.baskets.sum(axis=0))

    @property
    def status(self) -> str:
        """As in `results.bilevel`. If it is "unknown", time ran out before any basket was found."""
        return self.result.status

    @property
    def bound(self) -> float:
        return self.result.bound

    @property
    def table(self) -> pd.DataFrame:
        """A row for each good. Buyers are numbered from 0, group after group."""
        import pandas as pd  # Slow to import, and a solve does not need it.

        baskets = {f"buyer_{k}": basket.astype(int) for k, basket in enumerate(self.baskets)}
        return pd.DataFrame(
            {"bought": self.bought, "tax": self.tax, "sold": self.sold, **baskets},
            index=pd.Index(self.market.names, name="commodity", tupleize_cols=False),
        )

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `table`, such that no name can act as a formula in a spreadsheet."""
        table = self.table.rename(index=str).reset_index()
        write_table(Path(path), [table.columns, *table.itertuples(index=False)])

    def _repr_html_(self) -> str:
        facts = {"status": self.status, "profit": number(self.profit), "bound": number(self.bound)}
        table = self.table
        return as_html(facts, table[table.any(axis="columns")])

    def __repr__(self) -> str:
        lines = [f"{self.status} plan: profit {self.profit:.10g}, bound {self.bound:.10g}"]
        for j in self.bought.nonzero()[0]:
            name, tax = self.market.names[j], self.tax[j]
            lines.append(f"  {name}: buy {self.bought[j]}, tax {tax:.6g}, sell {self.sold[j]}")
        return "\n".join(lines)
