"""Parse an AUX file, in any of its dialects, without looking at the matrix."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from pyomo_bilevel.errors import FormatError, suggestion
from pyomo_bilevel.formats.notes import Notes, find_notes
from pyomo_bilevel.formats.text import read_text

_INDEX_KEYS = ("N", "M", "LC", "LR", "LO", "OS", "IC", "IB")
_SPELLINGS = {
    "@NUMCONSTR": "@NUMCONSTRS",
    "@CONSTRBEGIN": "@CONSTRSBEGIN",
    "@CONSTREND": "@CONSTRSEND",
}
_VALUE_KEYS = ("@NUMVARS", "@NUMCONSTRS", "@OBJSENSE", "@NAME", "@MPS", "@LP")
_LIST_ENDS = {"@VARSBEGIN": "@VARSEND", "@CONSTRSBEGIN": "@CONSTRSEND"}
_NAME_KEYS = (*_VALUE_KEYS, *_LIST_ENDS, *_LIST_ENDS.values())
_SENSES = {"1": 1, "+1": 1, "-1": -1} | {
    stem + ending: sign
    for stem, sign in (("MIN", 1), ("MAX", -1))
    for ending in ("", "IMIZE", "IMISE")
}


class Word(NamedTuple):
    text: str
    line: int


@dataclass
class Auxiliary:
    path: Path
    by_index: bool
    columns: list[Word] = field(default_factory=list)
    rows: list[Word] = field(default_factory=list)
    costs: list[float] = field(default_factory=list)
    sense: int = 1
    name: str | None = None
    matrix_file: Word | None = None
    interdiction_costs: list[float] = field(default_factory=list)
    budget: float | None = None
    budget_line: int = 0
    notes: Notes = field(default_factory=list)


_Lines = Iterator[tuple[int, list[str]]]


def read_auxiliary(path: Path) -> Auxiliary:
    text = read_text(path)
    lines = [
        (number, words)
        for number, line in enumerate(text.split("\n"), start=1)
        if (words := line.split()) and not words[0].startswith(("#", "*"))
    ]
    if not lines:
        raise FormatError(path, "the file is empty; it should list the follower's variables", 1)
    by_index = not lines[0][1][0].startswith("@")
    parser = _Parser(Auxiliary(path, by_index, notes=find_notes(text)), lines[-1][0])
    return parser.by_index(iter(lines)) if by_index else parser.by_name(iter(lines))


class _Parser:
    def __init__(self, result: Auxiliary, last_line: int) -> None:
        self.result, self.last_line = result, last_line
        self.once: dict[str, Word] = {}

    def fault(self, cause: str, line: int) -> FormatError:
        return FormatError(self.result.path, cause, line)

    def by_index(self, lines: _Lines) -> Auxiliary:
        result = self.result
        for line, words in lines:
            key = words[0].upper()
            if key not in _INDEX_KEYS:
                hint = suggestion(key, _INDEX_KEYS)
                raise self.fault(f"unknown keyword '{words[0][:40]}'; {hint}", line)
            if len(words) != 2:
                raise self.fault(f"{key} takes one value, but has {len(words) - 1}", line)
            word = Word(words[1], line)
            if key in ("LC", "LR"):
                (result.columns if key == "LC" else result.rows).append(word)
            elif key in ("LO", "IC"):
                (result.costs if key == "LO" else result.interdiction_costs).append(self.real(word))
            else:
                self.record(key, word)
        self.check_count("N", len(result.columns), "LC lines")
        self.check_count("N", len(result.costs), "LO lines")
        self.check_count("M", len(result.rows), "LR lines")
        if result.interdiction_costs or "IB" in self.once:
            budget = self.required("IB")
            result.budget, result.budget_line = self.real(budget), budget.line
        result.sense = self.sense("OS")
        return result

    def by_name(self, lines: _Lines) -> Auxiliary:
        result = self.result
        for line, words in lines:
            key = self.keyword(words[0], line)
            if key in _LIST_ENDS:
                self.record(key, Word(key, line))
                self.no_more(words, line)
                self.read_list(key, line, lines)
            elif key in _VALUE_KEYS:
                at, value = (line, words[1:]) if words[1:] else next(lines, (line, ["@"]))
                if value[0].startswith("@"):
                    raise self.fault(f"{key} has no value", line)
                self.record(key, Word(" ".join(value), at))
            else:
                raise self.fault(f"{key} closes a list that was not opened", line)
        self.check_count("@NUMVARS", len(result.columns), "variables listed")
        self.check_count("@NUMCONSTRS", len(result.rows), "constraints listed")
        result.sense = self.sense("@OBJSENSE")
        result.name = self.once["@NAME"].text if "@NAME" in self.once else None
        result.matrix_file = self.once.get("@MPS") or self.once.get("@LP")
        return result

    def read_list(self, key: str, opened: int, lines: _Lines) -> None:
        end = _LIST_ENDS[key]
        for line, words in lines:
            if words[0].startswith("@"):
                if self.keyword(words[0], line) != end:
                    raise self.fault(f"expected {end} before {words[0]}", line)
                self.no_more(words, line)
                return
            if key == "@CONSTRSBEGIN":
                self.result.rows.extend(Word(word, line) for word in words)
            elif len(words) == 2:
                self.result.columns.append(Word(words[0], line))
                self.result.costs.append(self.real(Word(words[1], line)))
            else:
                raise self.fault("expected a variable's name and its follower cost", line)
        raise self.fault(f"{key} is never closed by {end}", opened)

    def keyword(self, text: str, line: int) -> str:
        key = _SPELLINGS.get(text.upper(), text.upper())
        if key not in _NAME_KEYS:
            raise self.fault(f"unknown keyword '{text[:40]}'; {suggestion(key, _NAME_KEYS)}", line)
        return key

    def no_more(self, words: list[str], line: int) -> None:
        if words[1:]:
            raise self.fault(f"{words[0]} must stand alone on its line", line)

    def record(self, key: str, word: Word) -> None:
        if key in self.once:
            raise self.fault(f"{key} was already given on line {self.once[key].line}", word.line)
        self.once[key] = word

    def required(self, key: str) -> Word:
        if key not in self.once:
            raise self.fault(f"the file ends without {key}", self.last_line)
        return self.once[key]

    def real(self, word: Word) -> float:
        try:
            value = math.nan if "_" in word.text else float(word.text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.fault(f"'{word.text[:40]}' is not a finite number", word.line)
        return value

    def check_count(self, key: str, found: int, what: str) -> None:
        claimed = self.required(key)
        if self.real(claimed) != found:
            raise self.fault(f"{key} is {claimed.text}, but there are {found} {what}", claimed.line)

    def sense(self, key: str) -> int:
        word = self.once.get(key, Word("1", 0))
        text = word.text.upper().removesuffix(".0")
        if text not in _SENSES:
            raise self.fault(f"{key} must be MIN, MAX, 1 or -1, not '{word.text[:40]}'", word.line)
        return _SENSES[text]
