"""Read a file in CPLEX's LP format. Columns are numbered in the order of their first mention."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from pyomo_bilevel.errors import FormatError
from pyomo_bilevel.formats.matrix import SMALLEST_ENTRY, USER_CUTS, MatrixFile, MatrixReader
from pyomo_bilevel.settings.tolerances import INFINITE

# Each section's rank in the file's order, and its spellings.
_SECTIONS = {
    "minimize": (0, r"min(?:imi[sz]e|imum)?"),
    "maximize": (0, r"max(?:imi[sz]e|imum)?"),
    "rows": (1, r"subject[ \t]+to|such[ \t]+that|s\.t\.|st\.?"),
    "lazy": (2, r"lazy[ \t]+constraints"),
    "cuts": (2, r"user[ \t]+cuts"),
    "bounds": (3, r"bounds?"),
    "functions": (4, r"general[ \t]+constraints?"),
    "general": (4, r"gen(?:erals?)?"),
    "integer": (4, r"integers?"),
    "binary": (4, r"bin(?:ary|aries)?"),
    "semi": (4, r"semi(?:s|-continuous)?"),
    "sos": (4, r"sos"),
    "end": (5, r"end"),
}
_UNSUPPORTED = {
    "functions": "nonlinear functions",
    "semi": "semi-continuous variables",
    "sos": "SOS constraints",
}
_KEYWORD = "|".join(f"(?P<{key}>{spelling})" for key, (_, spelling) in _SECTIONS.items())
_HEAD = re.compile(rf"\n[ \t]*+(?=[a-z])(?:{_KEYWORD})(?!\S)(?![ \t]*:)", re.I)
_RESERVED = re.compile(rf"{_KEYWORD}|inf|infinity|nan", re.I)
# Keywords to one solver, and only where a section could start.
_RARE = r"bins|gens|ints?|pwl|pwlobj|scenario"
_RARE_NAME = re.compile(_RARE, re.I)
_RARE_LINE = re.compile(rf"\n[ \t]*+({_RARE})[ \t]*$", re.I | re.M)
_LAST_END = re.compile(r"(?<!\S)end\s*\Z", re.I)

_NAME = r"[^\s\d.+\-*^<>=:\[\]][^\s+\-*^<>=:\[\]]*+"
_NUMBER = r"(?>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
_LIMIT = rf"(?:[+-][ \t]*)?(?:{_NUMBER}|(?i:infinity|inf)\b)"
_LABEL = re.compile(r"\s*+([^\s+\-*^<>=:\[\]]++)[ \t]*:")
# Whatever is no term lands in the last group.
_TERM = re.compile(rf"\s*+(?:([+-]?)\s*+(?:([+-]?{_NUMBER})\s++)?({_NAME})(?!\S)|(\S+))")
_CONSTANT = re.compile(rf"(?<![^\s:])(?:([+-])\s*)?([+-]?{_NUMBER})\Z")
_SENSE = re.compile(r"[<>=](?:=|(?<==)[<>])?")
_SIDE = re.compile(rf"\s*+({_LIMIT})")
_BOUND = re.compile(
    rf"(?:({_LIMIT})\s*([<>]=?|==?)\s*)?({_NAME})(?:\s*([<>]=?|==?)\s*({_LIMIT})|\s+((?i:free)))?"
)
_WORD = re.compile(r"\S+")
# AUX files and models may refer to rows by this name.
_UNNAMED = "HiGHS_R{}"


class _Section(NamedTuple):
    key: str
    start: int
    end: int


def read_lp(path: Path, text: str, is_ours: bool) -> MatrixFile:
    """`is_ours` says that `write_instance` wrote the file, so that its words are not in doubt."""
    return _LpReader(path, text, is_ours).read()


class _LpReader(MatrixReader):
    def __init__(self, path: Path, text: str, is_ours: bool) -> None:
        super().__init__(path)
        self.text, self.is_ours = "\n" + re.sub(r"\\.*", "", text), is_ours
        self.binary: set[int] = set()

    def line(self, at: int) -> int:
        """Of the first word from this place on, or of the last word."""
        word = _WORD.search(self.text, at)
        return self.text.count("\n", 0, word.start() if word else len(self.text.rstrip())) or 1

    def fault_at(self, cause: str, at: int) -> FormatError:
        return self.fault(cause, self.line(at))

    def read(self) -> MatrixFile:
        for key, start, end in self.sections():
            if key in ("minimize", "maximize"):
                self.maximises = key == "maximize"
                self.read_objective(start, end)
            elif not _WORD.search(self.text, start, end):
                continue
            elif key in ("rows", "lazy"):
                if key == "lazy":
                    self.doubt_later_rows("lazy constraints")
                self.read_rows(start, end)
            elif key == "bounds":
                self.read_bounds(start, end)
            elif key == "cuts":
                raise self.fault_at(USER_CUTS, start)
            elif key in _UNSUPPORTED:
                raise self.unsupported(_UNSUPPORTED[key], self.line(start))
            else:
                self.read_integers(key, start, end)
        for column in self.binary:
            self.upper.setdefault(column, 1.0)
        return self.finished()

    def sections(self) -> Iterator[_Section]:
        text, heads = self.text, list(_HEAD.finditer(self.text))
        last = _LAST_END.search(text, max(0, len(text.rstrip()) - 3))
        if self.is_ours and not any(head["end"] for head in heads):
            raise self.fault_at("the file is cut short of 'end'; write it again", len(text))
        if not self.is_ours and (rare := _RARE_LINE.search(text)):
            cause = f"some solvers take '{rare[1]}' for a keyword; rename it if it is a variable"
            raise self.fault_at(f"{cause}, or else write 'general' or 'binary'", rare.start())
        if not heads or heads[0].lastgroup not in ("minimize", "maximize", "rows"):
            raise self.fault_at("an LP file must start with 'minimize' or 'maximize'", 0)
        if text[: heads[0].start()].strip():
            cause = "expected 'minimize' or 'maximize'; start a comment with a backslash"
            raise self.fault_at(cause, 0)
        ends = [*(head.start() for head in heads[1:]), last.start() if last else len(text)]
        for place, (head, end) in enumerate(zip(heads, ends, strict=True)):
            self.check_head(head, heads[place - 1] if place else None)
            if head["end"]:
                if any(later["end"] for later in heads[place + 1 :]):
                    cause = "the file goes on to another 'end'; delete or rename this one"
                    raise self.fault_at(cause, head.start())
                return
            yield _Section(str(head.lastgroup), head.end(), end)

    def check_head(self, head: re.Match[str], before: re.Match[str] | None) -> None:
        word, rank = head[0].strip(), _SECTIONS[str(head.lastgroup)][0]
        rest = self.text[head.end() : head.end() + 80].partition("\n")[0].strip().lower()
        if rank > 0 and (rest.startswith(("<", ">", "=")) or (rank > 1 and rest[:1] in ("+", "-"))):
            raise self.reserved(word, head.start())
        if word.lower().endswith("ise"):
            cause = f"SCIP drops an objective under '{word}'; spell it with z"
        elif before is not None and rank < max(1, _SECTIONS[str(before.lastgroup)][0]):
            cause = (
                f"'{word}' comes after '{before[0].strip()}', where solvers differ; keep to one "
                "objective, then rows, bounds and integers, and name no variable like a keyword"
            )
        elif rest and head.lastgroup in ("bounds", "end"):
            cause = f"'{word}' must stand alone on its line; if it is a variable, rename it"
        else:
            return
        raise self.fault_at(cause, head.start())

    def reserved(self, name: str, at: int) -> FormatError:
        return self.fault_at(f"some solvers take '{name}' for a keyword; rename the variable", at)

    def read_objective(self, start: int, end: int) -> None:
        if label := _LABEL.match(self.text, start, end):
            start = label.end()
        end = start + len(self.text[start:end].rstrip())
        constant = _CONSTANT.search(self.text, max(start, end - 200), end)
        if constant and (constant[1] or not self.text[start : constant.start()].strip()):
            value, end = float(constant[2]), constant.start()
            self.constant += -value if constant[1] == "-" else value
            if math.isinf(value):
                raise self.fault_at("the objective's constant is infinite; correct it", end)
        for column, value in zip(*self.terms(start, end, least=0.0), strict=True):
            self.cost[column] = self.cost.get(column, 0.0) + value

    def read_rows(self, at: int, end: int) -> None:
        text = self.text
        while _WORD.search(text, at, end):
            label, row = _LABEL.match(text, at, end), len(self.rows)
            name, start = (label[1], label.end()) if label else (_UNNAMED.format(row), at)
            if name in self.rows:
                raise self.fault_at(f"row '{name}' is declared twice; delete or rename one", at)
            sense = _SENSE.search(text, start, end)
            stop = sense.start() if sense else end
            columns, values = self.plain_terms(start, stop) or self.terms(
                start, stop, SMALLEST_ENTRY
            )
            side = sense and _SIDE.match(text, sense.end(), end)
            if not (sense and side):
                cause = "a row ends in <=, >= or = and a number; move all variables to the left"
                raise self.fault_at(cause, sense.start() if sense else at)
            at = side.end()
            self.check_line_ends(at, end)
            low, high = _interval(sense[0], side[1])
            low, high = -math.inf if low is None else low, math.inf if high is None else high
            if low >= INFINITE or high <= -INFINITE:
                self.check_limits(name, low, high, self.line(side.start()))
            self.rows[name] = row
            self.row_lower.append(low)
            self.row_upper.append(high)
            self.entry_rows += [row] * len(columns)
            self.entry_columns += columns
            self.entry_values += values

    def check_line_ends(self, at: int, end: int) -> None:
        word = _WORD.search(self.text, at, end)
        if word and self.text.find("\n", at, word.start()) < 0:
            if word[0].startswith("->"):
                raise self.unsupported("indicator constraints", self.line(at))
            cause = (
                f"'{word[0][:40]}' follows a row's side; end the line with one number, "
                "and move all variables to the left"
            )
            raise self.fault_at(cause, at)

    def plain_terms(self, start: int, end: int) -> tuple[list[int], list[float]] | None:
        """A faster `terms`, for a row in which each is a sign, a number and a known column."""
        words = self.text[start:end].split()
        if len(words) % 3 or not {"+", "-"}.issuperset(words[::3]):
            return None
        try:
            columns = list(map(self.columns.__getitem__, words[2::3]))
            return columns, list(map(_coefficient, words[::3], words[1::3]))
        except (KeyError, ValueError):
            return None

    def terms(self, start: int, end: int, least: float) -> tuple[list[int], list[float]]:
        known = self.columns
        columns: list[int] = []
        values: list[float] = []
        for sign, number, name, _ in _TERM.findall(self.text, start, end):
            if not name or (columns and not sign):
                raise self.bad_term(self.term_at(start, end, len(columns)), end)
            value = float(number) if number else 1.0
            if sign == "-":
                value = -value
            if value and not least < abs(value) < INFINITE:
                line = self.line(self.term_at(start, end, len(columns)))
                raise self.bad_coefficient(name, value, line)
            if name not in known:
                if _RESERVED.fullmatch(name):
                    raise self.reserved(name, self.term_at(start, end, len(columns)))
                known[name] = len(known)
            columns.append(known[name])
            values.append(value)
        return columns, values

    def term_at(self, start: int, end: int, place: int) -> int:
        return [term.start() for term in _TERM.finditer(self.text, start, end)][place]

    def bad_term(self, at: int, end: int) -> FormatError:
        words = self.text[at : min(end, at + 200)].strip().split("\n")[0].split()
        term = " ".join(re.split(r" (?=[+-] )", " ".join(words))[0].split()[:3])
        if re.search(r"(?<![\w)])\[|\^", term):
            return self.unsupported("quadratic terms", self.line(at))
        if ":" in term:
            hint = "finish the row before it, under 'subject to', and keep + - * [ ] out of names"
        elif _CONSTANT.fullmatch(term):
            hint = "move a constant to the row's right side or to the end of the objective, "
            hint += "and write a range as two rows"
        elif "[" in term:
            hint = "use round brackets in names"
        else:
            hint = "write each like '+ 2.5 x', with blanks between sign, number and variable"
        return self.fault_at(f"expected a term, not '{term[:40]}'; {hint}", at)

    def read_bounds(self, start: int, end: int) -> None:
        first = self.text.count("\n", 0, start)
        for line, text in enumerate(map(str.strip, self.text[start:end].split("\n")), start=first):
            if not text:
                continue
            name, low, high = self.bound(text, line)
            column = self.columns.get(name)
            if column is None:
                raise self.unknown(name, line)
            self.check_limits(name, low or 0.0, high or 0.0, line)
            # SCIP skips a bound that is the default, even if it would replace another.
            if (low == 0 and self.lower.get(column)) or (
                high in (INFINITE, math.inf) and self.upper.get(column, math.inf) < INFINITE
            ):
                cause = f"this undoes an earlier bound on '{name}', which some solvers keep"
                raise self.fault(f"{cause}; give each bound once", line)
            if low is not None:
                self.lower[column] = low
            if high is not None:
                self.upper[column] = high

    def bound(self, text: str, line: int) -> tuple[str, float | None, float | None]:
        """The line's column, and the lower and upper bound that it sets."""
        if found := _BOUND.fullmatch(text):
            left, before, name, after, right, free = found.groups()
            if before and after:
                if before[0] == after[0] == "<":
                    return name, _limit(left), _limit(right)
            elif before and not free:
                high, low = _interval(before, left)
                return name, low, high
            elif after:
                return name, *_interval(after, right)
            elif free and not before:
                return name, -math.inf, math.inf
        cause = "expected one bound; write it like 'x <= 5', 'x >= 1', '1 <= x <= 5' or 'x free'"
        raise self.fault(cause, line)

    def read_integers(self, key: str, start: int, end: int) -> None:
        for word in _WORD.finditer(self.text, start, end):
            name, at = word[0], word.start()
            if name not in self.columns:
                raise self.unknown(name, self.line(at))
            if not self.is_ours and _RARE_NAME.fullmatch(name):
                raise self.reserved(name, at)
            column = self.columns[name]
            is_bounded = column in self.lower or column in self.upper
            if key == "binary":
                self.binary.add(column)
                low, high = self.lower.get(column, 0.0), self.upper.get(column, math.inf)
                if is_bounded and (low < 0 or high > 1):
                    cause = (
                        f"'{name}' is binary but has bounds of {low:g} and {high:g}, where solvers "
                        "differ; give both within 0 and 1, or list it under 'general' alone"
                    )
                    raise self.fault_at(cause, at)
            is_settled = column in self.binary or (is_bounded and column not in self.integer)
            if key == "integer" and not is_settled:
                cause = f"under 'integer', '{name}' is binary to CPLEX but not to others"
                raise self.fault_at(f"{cause}; list it under 'general' or 'binary'", at)
            self.integer.add(column)

    def unknown(self, name: str, line: int) -> FormatError:
        if _RARE_NAME.fullmatch(name) or _RESERVED.fullmatch(name):
            cause = "start a new line with 'general', 'binary' or 'bounds' to open a section"
        else:
            cause = f"correct it, or add '+ 0 {name[:60]}' to the objective"
        return self.fault(f"'{name[:60]}' is in no row and not in the objective; {cause}", line)


@functools.lru_cache(maxsize=2**14)
def _coefficient(sign: str, number: str) -> float:
    value = float(sign + number)
    if "_" in number or not number.isascii() or not SMALLEST_ENTRY < abs(value) < INFINITE:
        raise ValueError(number)
    return value


@functools.lru_cache(maxsize=2**14)
def _limit(text: str) -> float:
    return float("".join(text.split()))


def _interval(sense: str, limit: str) -> tuple[float | None, float | None]:
    """The lower and upper limit that this sets on what stands to its left."""
    value = _limit(limit)
    return None if "<" in sense else value, None if ">" in sense else value
