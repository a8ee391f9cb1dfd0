"""An instance's files as bytes, so that workers need no shared disk."""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from pyomo_bilevel.formats.instance import locate
from pyomo_bilevel.formats.text import read_bytes


class Parcel(NamedTuple):
    """The matrix file comes first."""

    names: tuple[str, str]
    contents: tuple[bytes, bytes]

    @classmethod
    def of(cls, path: Path) -> Parcel:
        matrix, marks = locate(path)
        contents = read_bytes(matrix, unzip=False), read_bytes(marks.path, unzip=False)
        return cls((matrix.name, marks.path.name), contents)

    @contextlib.contextmanager
    def opened(self) -> Iterator[tuple[Path, Path]]:
        with tempfile.TemporaryDirectory() as folder:
            matrix, aux = (Path(folder, name) for name in self.names)
            matrix.write_bytes(self.contents[0])
            aux.write_bytes(self.contents[1])
            yield matrix, aux
