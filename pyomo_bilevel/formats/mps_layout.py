"""Cut an MPS file into its sections. A keyword starts its line, and a line of data is indented."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from pyomo_bilevel.errors import FormatError

# Sections of one rank may come in any order.
_RANKS = {
    **dict.fromkeys(("NAME", "OBJSENSE"), 0),
    "OBJNAME": 1,
    "ROWS": 2,
    **dict.fromkeys(("USERCUTS", "LAZYCONS"), 3),
    "COLUMNS": 4,
    "RHS": 5,
    "RANGES": 6,
    "BOUNDS": 7,
}
UNSUPPORTED = {
    **dict.fromkeys(("SOS", "SETS"), "SOS constraints"),
    **dict.fromkeys(("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "CSECTION"), "quadratic terms"),
    "INDICATORS": "indicator constraints",
    **dict.fromkeys(("GENCONS", "PWLOBJ", "PWLNAM", "PWLCON"), "nonlinear functions"),
}
_UNINDENTED = re.compile(r"\n([^\s*].*)")
_FIXED = re.compile(r"( .. )(.{8})(  )(.{8})(  .{12}   )(.{8})(  .*)")
BLANK = "\0"
"""Stands for a blank inside a name; the text itself never holds one."""


class Section(NamedTuple):
    line: int
    arguments: list[str]
    """The words after the keyword on its line."""
    body: str
    """Starts with the end of the keyword's line."""

    def lines(self) -> Iterator[tuple[int, list[str]]]:
        for number, line in enumerate(self.body.split("\n"), start=self.line):
            if (words := line.split()) and line[0] != "*":
                yield number, words


def split_sections(path: Path, text: str) -> dict[str, Section]:
    """By keyword, in the file's order."""
    text = "\n" + text
    heads = list(_UNINDENTED.finditer(text))
    ends = [*(head.start() for head in heads), len(text)]
    for line, _ in Section(0, [], text[: ends[0]]).lines():
        cause = "data comes before any section; write keywords such as NAME and ROWS unindented"
        raise FormatError(path, cause, line)
    sections: dict[str, Section] = {}
    line, at, last = 0, 0, ""
    for head, end in zip(heads, ends[1:], strict=True):
        line, at = line + text.count("\n", at, head.start(1)), head.start(1)
        word, *arguments = head[1].split()
        key, body = word.upper().removesuffix(":"), text[head.end() : end]
        if key == "ENDATA":
            return _complete(path, sections, line)
        if last == "OBJSENSE" and key.startswith(("MIN", "MAX")):
            before = sections[last]
            sections[last] = before._replace(body=f"{before.body}\n {head[1]}{body}")
            continue
        _check_place(path, key, sections, line)
        if _RANKS.get(key, 0) >= _RANKS["ROWS"] and len(arguments) > 1:
            cause = f"solvers skip what follows {key} on its line; move it to an indented line"
            raise FormatError(path, cause, line)
        sections[key], last = Section(line, arguments, body), key
    raise _missing(path, "ENDATA", sections, text.rstrip().count("\n") or 1)


def _check_place(path: Path, key: str, earlier: dict[str, Section], line: int) -> None:
    if key in UNSUPPORTED and key not in earlier:
        return
    if key in earlier:
        cause = f"{key} already began on line {earlier[key].line}; join the two, and indent data"
    elif key not in _RANKS:
        cause = (
            f"'{key[:40]}' is not a section of MPS; correct it, indent it if it is data, "
            "or start it with * if it is a comment"
        )
        if not earlier:
            cause += "; the name of an LP file must end in .lp"
    elif later := [other for other in earlier if _RANKS.get(other, 0) > _RANKS[key]]:
        cause = f"{key} comes after {later[0]}, where solvers refuse or skip it; move it before"
    else:
        return
    raise FormatError(path, cause, line)


def _complete(path: Path, sections: dict[str, Section], line: int) -> dict[str, Section]:
    for key in ("ROWS", "COLUMNS"):
        if key not in sections:
            raise _missing(path, key, sections, line)
    return sections


def _missing(path: Path, key: str, sections: dict[str, Section], line: int) -> FormatError:
    for section in sections.values():
        for number, words in section.lines():
            if [word.upper() for word in words] == [key]:
                return FormatError(path, f"{key} is indented; start the line with it", number)
    cause = f"no {key} line; the file is cut short or is not in MPS format"
    return FormatError(path, cause, line)


def with_fixed_names(text: str) -> str:
    """On lines that keep to the columns of the fixed format, each name becomes one word."""

    def joined(line: str) -> str:
        fields = _FIXED.fullmatch(line.ljust(61))
        if fields is None:
            return line
        parts = list(fields.groups())
        names = [name.strip() for name in parts[1::2]]
        if not any(" " in name for name in names):
            return line
        parts[1::2] = (name.replace(" ", BLANK) for name in names)
        return "".join(parts)

    return "\n".join(map(joined, text.split("\n")))
