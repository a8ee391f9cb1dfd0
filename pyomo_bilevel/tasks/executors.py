"""The user's `concurrent.futures` executor or Dask cluster."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any

from pyomo_bilevel.errors import OptionError
from pyomo_bilevel.tasks.children import usable_cores

_SECONDS_TO_CONNECT = 10


@contextlib.contextmanager
def dask_cluster(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise OptionError("--scheduler needs Dask: pip install 'pyomo-bilevel[dask]'") from None
    try:
        client = Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OptionError(f"no Dask scheduler answers at '{address}': {error}") from None
    with client:
        yield client


def as_executor(given: Any) -> Executor:
    if hasattr(given, "get_executor"):
        # Dask would otherwise run equal calls only once.
        return given.get_executor(pure=False)
    if not hasattr(given, "submit"):
        raise OptionError(f"executor must be a concurrent.futures executor, not {given!r}")
    return given


def size_of(given: Any) -> int:
    """How many calls it can run at once. The standard interface does not tell."""
    if hasattr(client := getattr(given, "_client", given), "nthreads"):
        return sum(client.nthreads().values())
    return getattr(given, "_max_workers", None) or usable_cores()
