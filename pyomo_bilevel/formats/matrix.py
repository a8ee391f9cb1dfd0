"""Load an MPS or LP file, catching what HiGHS would misread or report without a line."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

from pyomo_bilevel.backends.highs_reader import MatrixFile, UnreadableMatrix, read_matrix
from pyomo_bilevel.errors import FormatError
from pyomo_bilevel.formats.notes import Notes, find_notes
from pyomo_bilevel.formats.text import read_text

_SECTION = re.compile(
    r"^(NAME|OBJSENSE|ROWS|COLUMNS|RHS|RANGES|BOUNDS|ENDATA)\b[ \t]*(.*)$", re.M | re.I
)
_SENSE = re.compile(r"(MIN|MAX)(IMI[SZ]E)?", re.I)
_BOUNDS_WITHOUT_VALUE = ("FR", "MI", "PL", "BV")
_BOUND_TYPES = ("UP", "LO", "FX", "LI", "UI", "SC", "SI", *_BOUNDS_WITHOUT_VALUE)


def is_lp(path: Path) -> bool:
    return path.name.lower().removesuffix(".gz").endswith(".lp")


def load_matrix(path: Path) -> tuple[MatrixFile, bool, Notes]:
    """The matrix, whether free rows were dropped from it ahead of other rows, and its notes."""
    text = read_text(path)
    mps = None if is_lp(path) else _Mps(path, text)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "matrix.lp" if mps is None else "matrix.mps")
        copy.write_text((text if mps is None else mps.normalised()) + "\n", encoding="utf-8")
        try:
            matrix = read_matrix(copy)
        except UnreadableMatrix as error:
            raise _located(path, str(error), mps) from None
    return matrix, mps is not None and mps.has_inner_free_row(), find_notes(text)


def _located(path: Path, complaint: str, mps: _Mps | None) -> FormatError:
    if mps is not None:
        mps.check_entries()
    place = re.search(r" --> the file:(\d+)", complaint)
    if place:
        return FormatError(path, complaint[: place.start()], int(place[1]))
    return FormatError(path, complaint)


class _Mps:
    """A light reading of the sections, enough to name a faulty line."""

    def __init__(self, path: Path, text: str) -> None:
        self.path, self.text = path, text
        heads = list(_SECTION.finditer(text))
        ends = [head.start() for head in heads[1:]] + [len(text)]
        self.sections = {
            head[1].upper(): (head, end) for head, end in zip(heads, ends, strict=False)
        }
        for name in ("ROWS", "COLUMNS", "ENDATA"):
            if name not in self.sections:
                cause = f"no {name} line; the file is cut short or is not in MPS format"
                raise FormatError(path, cause, text.rstrip().count("\n") + 1)
        self.rows = list(self.lines("ROWS"))

    def lines(self, section: str) -> Iterator[tuple[int, list[str]]]:
        if section in self.sections:
            head, end = self.sections[section]
            first = self.text.count("\n", 0, head.start()) + 1
            for number, line in enumerate(self.text[head.end() : end].split("\n"), start=first):
                if (words := line.split()) and not line.startswith("*"):
                    yield number, words

    def normalised(self) -> str:
        """The text with its objective sense in the one spelling that HiGHS always honours."""
        self.check_bound_columns()
        if "OBJSENSE" not in self.sections:
            return self.text
        head, end = self.sections["OBJSENSE"]
        words = head[2].split() + [word for _, line in self.lines("OBJSENSE") for word in line]
        if len(words) != 1 or not _SENSE.fullmatch(words[0]):
            line = self.text.count("\n", 0, head.start()) + 1
            raise FormatError(self.path, "OBJSENSE must be followed by MIN or MAX", line)
        return f"{self.text[: head.start()]}OBJSENSE\n {words[0][:3].upper()}\n{self.text[end:]}"

    def has_inner_free_row(self) -> bool:
        return re.search("N.*N.*[^N]", "".join(w[0][0].upper() for _, w in self.rows)) is not None

    def check_bound_columns(self) -> None:
        """HiGHS takes a misspelt name under BOUNDS for a new column."""
        head, end = self.sections["COLUMNS"]
        known = set(re.findall(r"\n[ \t]*(\S+)", self.text[head.end() : end]))
        for line, words in self.lines("BOUNDS"):
            if words[0].upper() in _BOUND_TYPES and known.isdisjoint(words[1:3]):
                raise FormatError(self.path, f"'{' '.join(words)}' bounds an unknown column", line)

    def check_entries(self) -> None:
        """Raise for the first line that is plainly wrong, if there is one."""
        rows = set()
        for line, words in self.rows:
            if len(words) != 2 or words[0] not in ("N", "L", "G", "E"):
                raise FormatError(self.path, "expected N, L, G or E and a row's name", line)
            if words[1] in rows:
                raise FormatError(self.path, f"row '{words[1]}' is declared twice", line)
            rows.add(words[1])
        for section in ("COLUMNS", "RHS", "RANGES"):
            self.check_pairs(section, rows)
        for line, words in self.lines("BOUNDS"):
            if words[0] not in _BOUND_TYPES:
                raise FormatError(self.path, f"unknown bound type or section '{words[0]}'", line)
            if words[0] not in _BOUNDS_WITHOUT_VALUE:
                self.check_number(words[-1], line)

    def check_pairs(self, section: str, rows: set[str]) -> None:
        seen = set()
        for line, words in self.lines(section):
            if "'MARKER'" in words:
                continue
            named = len(words) % 2
            if not 2 <= len(words) <= 5 or (section == "COLUMNS" and not named):
                raise FormatError(self.path, "expected a name, then rows with their values", line)
            for row, value in zip(words[named::2], words[named + 1 :: 2], strict=True):
                if row not in rows:
                    raise FormatError(self.path, f"row '{row}' is not declared under ROWS", line)
                self.check_number(value, line)
                entry = (words[0] if section == "COLUMNS" else section, row)
                if entry in seen:
                    raise FormatError(self.path, f"'{entry[0]}' has two values in '{row}'", line)
                seen.add(entry)

    def check_number(self, word: str, line: int) -> None:
        try:
            float(word.upper().replace("D", "E"))
        except ValueError:
            raise FormatError(self.path, f"'{word}' is not a number", line) from None
