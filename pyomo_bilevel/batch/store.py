"""A folder with a JSON file for each result, found again by a digest of all that went into it."""

from __future__ import annotations

import dataclasses
import json
import re
from pathlib import Path
from typing import Any

from pyomo_bilevel.errors import FormatError
from pyomo_bilevel.formats.text import read_json, write_text
from pyomo_bilevel.problem.digest import KEY_LENGTH
from pyomo_bilevel.settings.options import Options

Record = dict[str, Any]
_FORMAT, _VERSION = "pyomo-bilevel result", 1


def option_parts(options: Options) -> list[str]:
    """Defaults are left out, so that a new option does not orphan old results."""
    usual = dataclasses.asdict(Options(load_solutions=options.load_solutions))
    changed = {k: v for k, v in dataclasses.asdict(options).items() if v != usual[k]}
    return [json.dumps(changed, sort_keys=True, default=float)]


class Store:
    def __init__(self, folder: Path) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise FormatError(folder, f"cannot be used as a folder ({error.strerror})") from None
        self.folder = folder
        self._paths = {path.stem[-KEY_LENGTH:]: path for path in folder.glob("*.json")}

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
