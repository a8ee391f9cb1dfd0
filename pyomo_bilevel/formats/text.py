"""Text in and out: compression and encodings are handled here alone."""

from __future__ import annotations

import codecs
import gzip
import io
import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pyomo_bilevel.errors import FormatError
from pyomo_bilevel.formats.output import write_files

_MOST_BYTES = 2**30
_CHUNK = 2**24


def read_text(path: Path) -> str:
    """The file's text with plain newlines, decompressed if it is gzip."""
    return read_text_and_encoding(path)[0]


def read_text_and_encoding(path: Path) -> tuple[str, str]:
    text, encoding = _decoded(read_bytes(path))
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        cause = "this is not text; save the file as UTF-8, or unpack it if it is an archive"
        raise FormatError(path, cause, line)
    return text.replace("\r\n", "\n").replace("\r", "\n"), encoding


def read_bytes(path: Path, unzip: bool = True) -> bytes:
    try:
        return _within_limit(path, unzip)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise FormatError(path, f"damaged gzip data ({error})") from None
    except OSError as error:
        raise FormatError(path, error.strerror or str(error)) from None


def _within_limit(path: Path, unzip: bool) -> bytes:
    chunks, size = [], path.stat().st_size
    with path.open("rb") as file:
        stream: io.BufferedIOBase = file
        if unzip and file.peek(2).startswith(b"\x1f\x8b"):
            stream = gzip.GzipFile(fileobj=file)
        count = 0
        while max(size, count) <= _MOST_BYTES:
            chunks.append(stream.read(_CHUNK))
            if not chunks[-1]:
                return b"".join(chunks)
            count += len(chunks[-1])
    raise FormatError(path, f"it holds over {_MOST_BYTES:,} bytes, which is the limit")


def _decoded(data: bytes) -> tuple[str, str]:
    encodings = ["utf-8-sig", "cp1252"]
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif data[:4].count(0) == 2:
        # UTF-16 without a mark: every format starts with ASCII.
        encodings = ["utf-16-le" if data[0] else "utf-16-be"]
    for encoding in encodings:
        try:
            return data.decode(encoding), encoding
        except UnicodeDecodeError:
            continue
    # Only names can hold such bytes, and they still match between the two files.
    return data.decode("latin-1"), "latin-1"


def read_json(path: Path) -> Any:
    try:
        return json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise FormatError(path, f"this is not JSON: {error.msg}", error.lineno) from None
    except RecursionError:
        raise FormatError(path, "the JSON is nested too deeply") from None


def write_text(path: Path, text: str) -> None:
    write_texts({path: text})


def write_texts(texts: Mapping[Path, str]) -> None:
    """As `write_files`. A name that ends in .gz is compressed."""
    contents = {path: text.encode(errors="backslashreplace") for path, text in texts.items()}
    write_files(
        {
            path: gzip.compress(data, mtime=0) if is_gz(path) else data
            for path, data in contents.items()
        }
    )


def is_gz(path: Path) -> bool:
    return path.name.lower().endswith(".gz")
