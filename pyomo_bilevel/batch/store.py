"""A folder with a JSON file for each result, found again by a digest of all that went into it."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_bilevel.errors import FormatError
from pyomo_bilevel.formats.text import read_json, write_text
from pyomo_bilevel.options import Options
from pyomo_bilevel.problem.problem import Problem

Record = dict[str, Any]
_FORMAT, _VERSION = "pyomo-bilevel result", 1
_KEY_LENGTH = 24


def key_of(parts: Iterable[bytes | str]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        data = part if isinstance(part, bytes) else part.encode(errors="backslashreplace")
        digest.update(hashlib.sha256(data).digest())
    return digest.hexdigest()[:_KEY_LENGTH]


def option_parts(options: Options) -> list[str]:
    """Defaults are left out, so that a new option does not orphan old results."""
    usual = dataclasses.asdict(Options(load_solutions=options.load_solutions))
    changed = {k: v for k, v in dataclasses.asdict(options).items() if v != usual[k]}
    return [json.dumps(changed, sort_keys=True, default=float)]


def problem_parts(problem: Problem) -> Iterator[bytes | str]:
    p = problem.program
    arrays: list[Any] = [p.cost, p.lower, p.upper, p.integer, p.row_lower, p.row_upper]
    arrays += [p.matrix.rows, p.matrix.columns, p.matrix.values, dataclasses.astuple(problem.units)]
    for level in problem.followers:
        arrays += [level.columns, level.rows, level.cost, level.duals]
        arrays.append(dataclasses.astuple(level.units))
    yield from (np.asarray(array, "<f8").tobytes() for array in arrays)
    names = [list(problem.column_names), [level.name for level in problem.followers]]
    yield json.dumps([p.products, p.sos1, *names], default=int)


class Store:
    def __init__(self, folder: Path) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise FormatError(folder, f"cannot be used as a folder ({error.strerror})") from None
        self.folder = folder
        self._paths = {path.stem[-_KEY_LENGTH:]: path for path in folder.glob("*.json")}

    def read(self, key: str) -> Record | None:
        if (path := self._paths.get(key)) is None:
            return None
        try:
            stored = read_json(path)
        except FormatError as error:
            raise FormatError(path, f"{error.cause}; delete it to solve again") from None
        is_ours = isinstance(stored, dict) and stored.get("format") == _FORMAT
        if is_ours and stored.get("version") != _VERSION:
            raise FormatError(path, "a later release wrote it; upgrade, or use another folder")
        if not (is_ours and isinstance(stored.get("result"), dict)):
            raise FormatError(path, "this is not a stored result; delete it to solve again")
        return stored["result"]

    def write(self, key: str, label: str, record: Record) -> None:
        name = re.sub(r"[^A-Za-z0-9_]+", "-", label)[-60:].strip("-") or "result"
        path = self._paths.setdefault(key, self.folder / f"{name}-{key}.json")
        stored = {"format": _FORMAT, "version": _VERSION, "label": label, "result": record}
        write_text(path, json.dumps(stored, indent=1, allow_nan=False) + "\n")
