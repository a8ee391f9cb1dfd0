"""The instances of a benchmark, and what is known about them."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pyomo_bilevel.errors import FormatError, OptionError, listing
from pyomo_bilevel.formats.instance import AUX_ENDINGS, MATRIX_ENDINGS, stem
from pyomo_bilevel.formats.text import read_text

# Published optima are rounded, to as few as six digits.
_RELATIVE_MARGIN = 2e-6


@dataclass(frozen=True)
class Reference:
    optimum: float
    sense: int
    peer_solved: bool | None = None
    peer_seconds: float = math.nan

    def fault(self, status: str, objective: float | None, bound: float | None) -> str:
        """How a result contradicts the known optimum, or an empty string."""
        margin = _RELATIVE_MARGIN * max(1.0, abs(self.optimum))
        if status in ("infeasible", "unbounded"):
            return f"reported {status}"
        if objective is not None and self.sense * (self.optimum - objective) > margin:
            return "objective beats the optimum"
        if status == "optimal" and (objective is None or abs(objective - self.optimum) > margin):
            return "wrong optimum"
        if bound is not None and self.sense * (bound - self.optimum) > margin:
            return "invalid bound"
        return ""


@dataclass(frozen=True)
class Case:
    family: str
    name: str
    path: Path
    reference: Reference | None


def find_cases(folder: Path, reference: Path | None, match: str) -> list[Case]:
    """Every AUX file below the folder; its family is the name of the folder that it is in."""
    if not folder.is_dir():
        raise FormatError(folder, "no such folder")
    try:
        pattern = re.compile(match)
    except re.error as error:
        raise OptionError(f"--match is not a regular expression: {error}") from None
    reference = reference or _reference_near(folder)
    known = {} if reference is None else _read_references(reference)
    cases = [
        Case(family, name, path, known.get((family, name)) or known.get(("", name)))
        for path in sorted(folder.rglob("*"))
        if path.name.lower().endswith(AUX_ENDINGS)
        for family, name in [(path.absolute().parent.resolve().name, stem(path))]
        if pattern.search(f"{family}/{name}")
    ]
    if not cases:
        raise FormatError(
            folder, "holds no AUX file" + (f" that matches '{match}'" if match else "")
        )
    return cases


def input_files(folder: Path, reference: Path | None) -> Iterator[Path]:
    """Those that an output must not replace."""
    yield from filter(None, [reference, _reference_near(folder)])
    endings = (*AUX_ENDINGS, *MATRIX_ENDINGS)
    yield from (p for p in folder.rglob("*") if p.name.lower().endswith(endings) and p.exists())


def _reference_near(folder: Path) -> Path | None:
    nearby = (place / "reference.csv" for place in (folder, folder.resolve().parent))
    return next((path for path in nearby if path.is_file()), None)


def _read_references(path: Path) -> dict[tuple[str, str], Reference]:
    """By (family, instance), and by ("", instance) where that name occurs once."""
    reader = csv.DictReader(read_text(path).split("\n"), restval="")
    missing = {"instance", "optimum", "sense"}.difference(reader.fieldnames or ())
    if missing:
        raise FormatError(
            path,
            f"the header lacks {listing(sorted(missing))}; separate the columns with commas",
            1,
        )
    known: dict[tuple[str, str], Reference] = {}
    for row in reader:
        try:
            optimum, sense = float(row["optimum"]), float(row["sense"])
            seconds = float(row.get("mibs_seconds") or "nan")
        except ValueError as error:
            raise FormatError(path, str(error), reader.line_num) from None
        if not math.isfinite(optimum) or sense not in (1, -1):
            raise FormatError(
                path, "expected a finite optimum and a sense of 1 or -1", reader.line_num
            )
        solved = None if math.isnan(seconds) else row.get("mibs_status") == "optimal"
        known[row.get("family", ""), row["instance"]] = Reference(
            optimum, int(sense), solved, seconds
        )
    names = [name for _, name in known]
    return {("", key[1]): value for key, value in known.items() if names.count(key[1]) == 1} | known
