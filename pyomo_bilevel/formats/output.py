"""Put bytes at a path. A regular file is replaced whole, and anything else is written through."""

from __future__ import annotations

import contextlib
import os
import shutil
import stat
import sys
from collections.abc import Mapping
from pathlib import Path

from pyomo_bilevel.errors import FormatError


def write_files(contents: Mapping[Path, bytes]) -> None:
    """No regular file is replaced until everything has been written."""
    files = {path: file for path in contents if (file := file_behind(path))}
    if len(set(files.values())) < len(files):
        cause = "leads to the same file as the output beside it; remove the link"
        raise FormatError(list(files)[-1], cause)
    drafts = {path: file.with_name(f".{os.urandom(12).hex()}.tmp") for path, file in files.items()}
    try:
        for path, draft in drafts.items():
            draft.write_bytes(contents[path])
            # There may be no old file, or no permissions on this file system.
            with contextlib.suppress(OSError):
                shutil.copymode(files[path], draft)
        for path, data in contents.items():
            if path not in files:
                _write_through(path, data)
        for path, draft in drafts.items():
            draft.replace(files[path])
    except OSError as error:
        if isinstance(error, BrokenPipeError) and _descriptor(path) == 1:
            raise
        raise _unwritable(path, error) from None
    finally:
        for draft in drafts.values():
            if draft.is_file():
                draft.unlink()


def file_behind(path: Path) -> Path | None:
    """The regular file, old or new, that the path leads to; None for a pipe, device or descriptor.

    Raises if there can be no output there.
    """
    try:
        try:
            mode = path.stat().st_mode
        except FileNotFoundError:
            file = Path(os.path.realpath(path))
            # A path through a missing folder and '..' can resolve to something that exists.
            if file.exists() or not file.parent.is_dir() or _descriptor(path) is not None:
                raise
            return file
        if stat.S_ISDIR(mode):
            raise FormatError(path, "cannot be written, because it is a folder; name a file")
        is_file = stat.S_ISREG(mode) and _descriptor(path) is None
        return Path(os.path.realpath(path)) if is_file else None
    except OSError as error:
        raise _unwritable(path, error) from None


def _descriptor(path: Path) -> int | None:
    """Which of our open descriptors the path names, as /dev/stdout does.

    The shell may have opened a regular file there, to append to it or to take other output too.
    """
    while True:
        folder = os.path.realpath(path.parent)
        if path.name.isdecimal() and folder == os.path.realpath("/dev/fd"):
            return int(path.name)
        if not path.is_symlink():
            return None
        path = Path(folder, path.readlink())


def _write_through(path: Path, data: bytes) -> None:
    descriptor = _descriptor(path)
    for stream in filter(None, (sys.stdout, sys.stderr) if descriptor in (1, 2) else ()):
        stream.flush()
    with open(
        os.open(path, os.O_WRONLY) if descriptor is None else os.dup(descriptor), "wb"
    ) as out:
        out.write(data)


def _unwritable(path: Path, error: OSError) -> FormatError:
    cause = f"cannot be written ({error.strerror})"
    if isinstance(error, FileNotFoundError | NotADirectoryError):
        cause += "; give a file in a folder that exists"
    return FormatError(path, cause)
