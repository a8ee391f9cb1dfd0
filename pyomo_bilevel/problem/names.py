"""The names of columns and rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyomo_bilevel.problem.sparse import Ints


class Names(Sequence[str]):
    """Names made on request, since few are ever needed."""

    def __init__(self, count: int, name_of: Any) -> None:
        self._count, self._name_of = count, name_of

    @staticmethod
    def among(names: Sequence[str], chosen: Ints) -> Names:
        return Names(len(chosen), lambda k: names[int(chosen[k])])

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        return self._name_of(range(self._count)[index])

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)
