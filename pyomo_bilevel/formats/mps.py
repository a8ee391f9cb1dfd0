"""Read an MPS file, in free or fixed format."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from pyomo_bilevel.errors import FormatError
from pyomo_bilevel.formats.matrix import SMALLEST_ENTRY, USER_CUTS, MatrixFile, MatrixReader
from pyomo_bilevel.formats.mps_layout import (
    BLANK,
    UNSUPPORTED,
    Section,
    split_sections,
    with_fixed_names,
)
from pyomo_bilevel.settings.tolerances import INFINITE

_OBJECTIVE, _DROPPED = -1, -2
_SENSE = re.compile(r"(MIN|MAX)(IMI[SZ]E|IMUM)?", re.I)
_FORTRAN = re.compile(r"([+-]?[\d.]+)[dD]([+-]?\d+)", re.A)
_BOUNDS_WITHOUT_VALUE = {
    "FR": (-math.inf, math.inf),
    "MI": (-math.inf, None),
    "PL": (None, math.inf),
    "BV": (0.0, 1.0),
}
_BOUND_TYPES = ("UP", "LO", "FX", "LI", "UI", *_BOUNDS_WITHOUT_VALUE)


def read_mps(path: Path, text: str) -> MatrixFile:
    try:
        return _MpsReader(path).read(text)
    except FormatError as error:
        as_free = error
    # Only the fixed format allows blanks in names, and nothing in a file announces it.
    if (fixed := with_fixed_names(text)) == text:
        raise as_free
    try:
        found = _MpsReader(path).read(fixed)
    except FormatError as error:
        as_fixed = FormatError(path, error.cause.replace(BLANK, " "), error.line)
        raise max(as_free, as_fixed, key=lambda fault: fault.line or 0) from None
    return replace(
        found,
        column_names=[name.replace(BLANK, " ") for name in found.column_names],
        row_names=[name.replace(BLANK, " ") for name in found.row_names],
    )


class _MpsReader(MatrixReader):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.declared: dict[str, int] = {}
        """Every row's index, or for an N row `_OBJECTIVE` or `_DROPPED`."""
        self.objective: str | None = None
        self.kinds: list[str] = []
        self.vectors: dict[str, str] = {}

    def read(self, text: str) -> MatrixFile:
        sections = split_sections(self.path, text)
        for key, section in sections.items():
            if key in (*UNSUPPORTED, "USERCUTS") and any(section.lines()):
                if key == "USERCUTS":
                    raise self.fault(USER_CUTS, section.line)
                raise self.unsupported(UNSUPPORTED[key], section.line)
        empty = Section(0, [], "")
        for line, _ in sections.get("NAME", empty).lines():
            cause = "data follows NAME; put a name on its line, and do not indent a keyword"
            raise self.fault(cause, line)
        if "OBJSENSE" in sections:
            self.read_sense(sections["OBJSENSE"])
        self.read_rows(sections["ROWS"])
        if any(sections.get("LAZYCONS", empty).lines()):
            self.doubt_later_rows("lazy constraints")
            self.read_rows(sections["LAZYCONS"], lazy=True)
        if "OBJNAME" in sections:
            self.check_objective_name(sections["OBJNAME"])
        self.read_columns(sections["COLUMNS"])
        self.read_sides(sections.get("RHS", empty))
        self.read_ranges(sections.get("RANGES", empty))
        self.read_bounds(sections.get("BOUNDS", empty))
        return self.finished()

    def read_sense(self, section: Section) -> None:
        words = _all_words(section)
        if len(words) != 1 or not _SENSE.fullmatch(words[0]):
            raise self.fault("OBJSENSE must be followed by MIN or MAX", section.line)
        self.maximises = words[0].upper().startswith("MAX")

    def check_objective_name(self, section: Section) -> None:
        name = " ".join(_all_words(section))
        if self.declared.get(name) == _DROPPED:
            cause = f"some solvers take '{name}' as the objective, and some '{self.objective}'"
            raise self.fault(f"{cause}; make '{name}' the first N row", section.line)
        if name != self.objective:
            cause = f"OBJNAME gives '{name[:60]}', which is not an N row; correct or delete it"
            raise self.fault(cause, section.line)

    def read_rows(self, section: Section, lazy: bool = False) -> None:
        kinds = ("L", "G", "E") if lazy else ("N", "L", "G", "E")
        for line, words in section.lines():
            kind, extra = words[0].upper(), _uncommented(words, 2)[2:]
            # Gurobi writes four numbers after each of its objectives.
            is_ranked = kind == "N" and len(extra) == 4
            if kind not in kinds or len(words) < 2 or (extra and not is_ranked):
                raise self.malformed(f"{', '.join(kinds[:-1])} or E and a row's name", words, line)
            name = words[1]
            if name in self.declared:
                raise self.fault(f"row '{name}' is declared twice; delete or rename one", line)
            if name.startswith("$"):
                raise self.fault(f"some solvers take '{name}' for a comment; rename it", line)
            if is_ranked and (self.objective is not None or self.number(extra[1], line) != 1):
                raise self.unsupported("weighted or ranked objectives", line)
            if kind != "N":
                self.declared[name] = self.rows[name] = len(self.rows)
                self.kinds.append(kind)
                self.row_lower.append(-math.inf if kind == "L" else 0.0)
                self.row_upper.append(math.inf if kind == "G" else 0.0)
            elif self.objective is None:
                self.declared[name], self.objective = _OBJECTIVE, name
            else:
                self.declared[name] = _DROPPED
                self.doubt_later_rows("extra N rows")

    def read_columns(self, section: Section) -> None:
        """Nearly all of a file is here, so the usual entry takes no further call."""
        declared, add_row = self.declared, self.entry_rows.append
        add_column, add_value = self.entry_columns.append, self.entry_values.append
        name, column, whole = "", -1, False
        seen: set[str] = set()
        for line, words in section.lines():
            count = len(words)
            if count > 1 and words[1] == "'MARKER'":
                whole = self.opens_integers(words, line)
                continue
            if count != 3 and (count != 5 or words[3][0] == "$"):
                count = len(_uncommented(words, 3))
                if count not in (3, 5):
                    raise self.malformed("a column, then one or two rows with values", words, line)
            if words[0] != name:
                name, seen = words[0], set()
                column = self.new_column(name, whole, line)
            for at in (1,) if count == 3 else (1, 3):
                row, word = words[at], words[at + 1]
                try:
                    index, value = declared[row], float(word)
                except (KeyError, ValueError):
                    index, value = self.row(row, line), self.number(word, line)
                if row in seen:
                    raise self.fault(f"'{name}' has two values in '{row}'; keep one", line)
                seen.add(row)
                if not SMALLEST_ENTRY < abs(value) < INFINITE or "_" in word:
                    self.number(word, line)
                    if (index >= 0 and value) or (index == _OBJECTIVE and abs(value) > 1):
                        raise self.bad_coefficient(name, value, line)
                if index >= 0:
                    add_row(index)
                    add_column(column)
                    add_value(value)
                elif index == _OBJECTIVE:
                    self.cost[column] = value

    def opens_integers(self, words: list[str], line: int) -> bool:
        if _uncommented(words, 3)[2:] not in (["'INTORG'"], ["'INTEND'"]):
            raise self.fault(
                "bad marker; end the line with 'INTORG' or 'INTEND', with quotes", line
            )
        return words[2] == "'INTORG'"

    def new_column(self, name: str, whole: bool, line: int) -> int:
        if name in self.columns:
            cause = f"column '{name}' comes again after others; put its lines together"
            raise self.fault(cause, line)
        column = self.columns[name] = len(self.columns)
        if whole:
            self.integer.add(column)
        return column

    def read_sides(self, section: Section) -> None:
        for line, name, row, value in self.values_by_row("RHS", section):
            if row == _OBJECTIVE:
                if math.isinf(value):
                    raise self.fault("the objective's constant is infinite; correct it", line)
                self.constant = -value
            elif row >= 0:
                if self.kinds[row] != "L":
                    self.row_lower[row] = value
                if self.kinds[row] != "G":
                    self.row_upper[row] = value
                self.check_limits(name, self.row_lower[row], self.row_upper[row], line)

    def read_ranges(self, section: Section) -> None:
        for line, name, row, width in self.values_by_row("RANGES", section):
            if row < 0:
                continue
            low, high = self.row_lower[row], self.row_upper[row]
            if self.kinds[row] == "L" or (self.kinds[row] == "E" and width < 0):
                side, low = high, high - abs(width)
            else:
                side, high = low, low + abs(width)
            if abs(side) >= INFINITE and not (low <= -INFINITE and high >= INFINITE):
                cause = f"the range of '{name}' is measured from an infinite side; delete it"
                raise self.fault(cause, line)
            self.row_lower[row], self.row_upper[row] = low, high

    def values_by_row(self, key: str, section: Section) -> Iterator[tuple[int, str, int, float]]:
        """The line, row name, row index and value of each entry under RHS or RANGES."""
        given: dict[str, float] = {}
        for line, words in section.lines():
            if not 2 <= len(words := _uncommented(words, 2)) <= 5:
                raise self.malformed("a name, then one or two rows with values", words, line)
            named = len(words) % 2
            for name, word in zip(words[named::2], words[named + 1 :: 2], strict=True):
                row, value = self.row(name, line), self.number(word, line)
                self.check_vector(key, words[0] if named else "", line)
                # SCIP adds up repeated ranges and constants, but not sides.
                if name in given and (given[name] != value or key != "RHS" or row == _OBJECTIVE):
                    raise self.fault(f"'{key}' has two values in '{name}'; keep one", line)
                given[name] = value
                yield line, name, row, value

    def check_vector(self, key: str, name: str, line: int) -> None:
        if (first := self.vectors.setdefault(key, name)) != name:
            cause = f"{key} has the vectors '{first}' and '{name}', and some solvers read only one"
            raise self.fault(f"{cause}; give all its lines one name, or delete a vector", line)

    def read_bounds(self, section: Section) -> None:
        between_markers = set(self.integer)
        negative: dict[int, tuple[str, int]] = {}
        for line, words in section.lines():
            kind, name, low, high = self.bound(words, line)
            column = self.columns[name]
            if high is None and column in between_markers and self.upper.get(column, 2) <= 1:
                cause = f"SCIP drops the upper bound of the integer '{name}' at this line"
                if column not in self.lower:
                    raise self.fault(f"{cause}; put the lower bound first", line)
            for side, known, value in (("lower", self.lower, low), ("upper", self.upper, high)):
                if value is not None:
                    if column in known:
                        cause = f"'{name}' gets a second {side} bound, and solvers differ on which"
                        raise self.fault(f"{cause} counts; keep one", line)
                    known[column] = value
            self.check_limits(name, low or 0.0, high or 0.0, line)
            if kind in ("BV", "LI", "UI"):
                self.integer.add(column)
            if high is not None and high < 0:
                negative[column] = name, line
        for column, (name, line) in negative.items():
            if column not in self.lower:
                cause = (
                    f"'{name}' has a negative upper bound and no lower one, which is then 0 in "
                    "some solvers and -inf in others; put an MI or LO line before this one"
                )
                raise self.fault(cause, line)
        self.upper |= dict.fromkeys(between_markers.difference(self.lower, self.upper), 1.0)

    def bound(self, words: list[str], line: int) -> tuple[str, str, float | None, float | None]:
        """The line's type and column, and the lower and upper bound that it sets."""
        kind, *fields = _uncommented(words, 3)
        kind = kind.upper()
        if kind in ("SC", "SI"):
            raise self.unsupported("semi-continuous variables", line)
        has_value = kind not in _BOUNDS_WITHOUT_VALUE
        if kind not in _BOUND_TYPES or not 1 + has_value <= len(fields) <= 3:
            wanted = f"a type ({', '.join(_BOUND_TYPES)}), a name, a column and a value"
            raise self.malformed(wanted, words, line)
        if len(fields) == 1 + has_value:
            if has_value and fields[1] in self.columns:
                raise self.fault(f"the bound on '{fields[1]}' has no value; add one", line)
            fields.insert(0, "")
        vector, name = fields[:2]
        if name not in self.columns:
            cause = f"'{name[:60]}' is an unknown column; correct it, or delete the line"
            raise self.fault(cause, line)
        if name.startswith("$"):
            raise self.fault(f"some solvers take '{name}' for a comment; rename it", line)
        self.check_vector("BOUNDS", vector, line)
        if not has_value:
            return kind, name, *_BOUNDS_WITHOUT_VALUE[kind]
        value = self.number(fields[2], line)
        low, high = kind in ("LO", "LI", "FX"), kind in ("UP", "UI", "FX")
        return kind, name, value if low else None, value if high else None

    def row(self, name: str, line: int) -> int:
        if name not in self.declared:
            cause = f"row '{name[:60]}' is not declared under ROWS; correct it, or declare it"
            if name.strip("'").upper() == "MARKER":
                cause = "write a marker as 'MARKER' 'INTORG' or 'MARKER' 'INTEND', with quotes"
            raise self.fault(cause, line)
        return self.declared[name]

    def number(self, word: str, line: int) -> float:
        if fortran := _FORTRAN.fullmatch(word):
            if int(fortran[2][:9]):
                raise self.fault(f"some solvers skip the exponent of '{word}'; write E for D", line)
            word = fortran[1]
        try:
            value = math.nan if "_" in word else float(word)
        except ValueError:
            value = math.nan
        if math.isnan(value):
            raise self.fault(f"'{word[:40]}' is not a number; write one like -1234.5 or 2e-3", line)
        return value

    def malformed(self, wanted: str, words: list[str], line: int) -> FormatError:
        if words[0].startswith("*"):
            return self.fault("the * of a comment must be the first character of its line", line)
        hint = "; if this is a section's keyword, do not indent it" if len(words) == 1 else ""
        return self.fault(f"expected {wanted}{hint}", line)


def _all_words(section: Section) -> list[str]:
    return section.arguments + [word for _, words in section.lines() for word in words]


def _uncommented(words: list[str], first: int) -> list[str]:
    """From the place `first` on, a word that starts with $ opens a comment."""
    for place in range(first, len(words)):
        if words[place][0] == "$":
            return words[:place]
    return words
