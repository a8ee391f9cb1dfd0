"""Read a CSV file as a spreadsheet may have saved it, and write one that it can safely open."""

from __future__ import annotations

import csv
import io
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from pyomo_bilevel.errors import FormatError, OptionError, listing
from pyomo_bilevel.formats.text import read_text_and_encoding, write_text

if TYPE_CHECKING:
    import pandas as pd

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_MAY_BE_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_TOTAL = re.compile(r"(grand )?(totals?|sum)\W*", re.I)
# An accented letter in UTF-8, read as Windows-1252 because of a stray byte elsewhere.
_GARBLED = re.compile("[\xc2-\xc5][\xa1-\xbf]")
# Western words have no such run of accented letters; other scripts, read as Windows-1252, do.
_OTHER_SCRIPT = re.compile(r"[^\x00-\x7f]{4}")
_Line = tuple[int, list[str]]


def read_table(
    path: str | os.PathLike[str], numeric: Sequence[str], text: Sequence[str]
) -> pd.DataFrame:
    """The header is the first line that names the `numeric` columns. Its names become lower case.

    Other columns, except those in `text`, are read as numbers if they hold nothing else.
    """
    import pandas as pd  # Slow to import, and most solves never ask.

    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"expected the path of a CSV file, not a {type(path).__name__}")
    content, encoding = read_text_and_encoding(Path(path))
    if garbled := _GARBLED.search(content):
        cause = f"'{garbled[0]}' shows a mix of encodings; retype it, and save the file as UTF-8"
        raise FormatError(path, cause, content.count("\n", 0, garbled.start()) + 1)
    separator, header, lines = _split(path, content, numeric)
    for number, cells in lines:
        if not encoding.startswith("utf") and any(map(_OTHER_SCRIPT.search, cells)):
            cause = "the encoding of its text cannot be told; save the file as UTF-8"
            raise FormatError(path, cause, number)
        if any(cells[len(header) :]) or len(cells) < len(header):
            is_split = separator == "," and len(cells) > len(header)
            hint = "; put quotes around a number with a decimal comma" if is_split else ""
            cause = f"it has {len(cells)} fields, but the header has {len(header)}{hint}"
            raise FormatError(path, cause, number)
    if len(lines) > 1 and any(map(_TOTAL.fullmatch, lines[-1][1])):
        raise FormatError(
            path, "this looks like a row of totals; delete or rename it", lines[-1][0]
        )
    columns = {
        name: [(number, cells[place]) for number, cells in lines]
        for place, name in enumerate(header)
        if name
    }
    for name in numeric:
        for number, cell in columns[name]:
            if not _NUMBER.fullmatch(cell):
                cause = f"'{cell}' is not a plain number, but the column '{name}' needs one"
                raise FormatError(path, cause, number)
    for name in set(text).intersection(columns):
        for number, cell in columns[name]:
            if not cell:
                cause = f"its '{name}' is empty; fill it in, or delete a row of totals"
                raise FormatError(path, cause, number)
    counted = {
        name: cells
        for name, cells in columns.items()
        if name not in text and all(_NUMBER.fullmatch(cell) for _, cell in cells)
    }
    # Another column may hold lists or version numbers, so it cannot settle a needed one.
    for names in (numeric, counted):
        _check_decimal_mark(path, [item for name in names for item in counted[name]], separator)
    return pd.DataFrame(
        {
            name: [float(cell.replace(",", ".")) if name in counted else cell for _, cell in cells]
            for name, cells in columns.items()
        }
    )


def write_table(path: Path, rows: Iterable[Iterable[object]]) -> None:
    """A spreadsheet runs text that starts like a formula, so such text gets a leading quote."""

    def inert(cell: object) -> object:
        is_live = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if is_live else cell

    text = io.StringIO()
    # Quoted, text stays in one cell whichever separator the spreadsheet expects.
    csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC).writerows(
        map(inert, row) for row in rows
    )
    write_text(path, text.getvalue())


def _split(path: object, content: str, wanted: Sequence[str]) -> tuple[str, list[str], list[_Line]]:
    for separator in ",;\t":
        reader = csv.reader(io.StringIO(content, newline=""), delimiter=separator)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise FormatError(path, f"it is not CSV: {error}", reader.line_num) from None
        for place, (number, cells) in enumerate(rows):
            header = [cell.lower() for cell in cells]
            while header and not header[-1]:
                header.pop()
            if set(wanted) <= set(header):
                if twice := {name for name in header if name and header.count(name) > 1}:
                    raise FormatError(path, f"{listing(sorted(twice))} names two columns", number)
                below = [row for row in rows[place + 1 :] if any(row[1])]
                # A name may start with "#", so only a line that is no row counts as a comment.
                kept = [r for r in below if not r[1][0].startswith("#") or len(r[1]) >= len(header)]
                return separator, header, kept
    raise FormatError(path, f"no line names the columns {listing(wanted)}; add such a header")


def _check_decimal_mark(path: object, cells: list[tuple[int, str]], separator: str) -> None:
    """1.200 is 1200 where commas mark decimals, and 1,200 is 1200 where points do."""
    marked = {mark: [item for item in cells if mark in item[1]] for mark in ".,"}
    if marked["."] and marked[","]:
        (_, first), (number, second) = sorted(found[0] for found in marked.values())
        raise FormatError(path, f"'{first}' and '{second}' differ in their decimal mark", number)
    doubtful = marked[","] or (marked["."] if separator == ";" else [])
    if doubtful and all(_MAY_BE_GROUPED.fullmatch(cell) for _, cell in doubtful):
        number, cell = doubtful[0]
        cause = f"'{cell}' may have decimals or thousands; drop the mark, or add a final 0"
        raise FormatError(path, cause, number)
