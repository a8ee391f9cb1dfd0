"""Start a child process that imports what this one does, and ends when this one does.

A child's standard input is a pipe from its parent, which closes however the parent ends.
"""

from __future__ import annotations

import inspect
import os
import subprocess
import sys
import threading
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import IO

# The path alone would not do: it, or the working folder, may have changed since a module was found.
_PRELUDE = """\
import sys
from importlib.machinery import PathFinder
sys.path[:] = {path!a}
class AsInParent:
    homes = {{name: [home] for home, names in {homes!a}.items() for name in names}}
    @classmethod
    def find_spec(cls, name, path=None, target=None):
        return PathFinder.find_spec(name, cls.homes[name]) if name in cls.homes else None
sys.meta_path.insert(0, AsInParent)
"""


def python(code: str, *arguments: str) -> list[str]:
    """The command that runs `code` with this process's modules."""
    entries = [entry for entry in sys.path if isinstance(entry, str)]
    path = sorted(entries, key=lambda entry: not os.path.isabs(entry))
    flags = ["-P", *["-E"] * sys.flags.ignore_environment]
    prelude = _PRELUDE.format(path=path, homes=_homes())
    return [sys.executable, *flags, "-c", prelude + code, *arguments]


def _homes() -> dict[str, list[str]]:
    """The top-level modules that are loaded, by the folder that they came from."""
    homes = {str(Path(__file__).parents[2]): ["_pyomo_bilevel_command"]}
    for name, module in sys.modules.copy().items():
        # Plain attribute access would load a lazy module.
        spec = None if "." in name else inspect.getattr_static(module, "__spec__", None)
        if isinstance(spec, ModuleSpec) and spec.name == name and spec.has_location and spec.origin:
            home = os.path.dirname(spec.origin)
            is_package = spec.submodule_search_locations is not None
            homes.setdefault(os.path.dirname(home) if is_package else home, []).append(name)
    return homes


def start(
    command: Sequence[str], stdout: int | IO[str], stderr: int | IO[str]
) -> subprocess.Popen[bytes]:
    environment = dict(os.environ)
    if "PYTHONPATH" in environment:
        # Python reads it before the prelude runs, and would take "." for the present folder.
        entries = environment["PYTHONPATH"].split(os.pathsep)
        environment["PYTHONPATH"] = os.pathsep.join(filter(os.path.isabs, entries))
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=stdout, stderr=stderr, env=environment
    )


def take_parents_pipe() -> int:
    """In a child: move the pipe from standard input to a descriptor of its own.

    On Windows, loading an extension module inspects standard input, and hangs for as long as
    another thread is waiting to read it.
    """
    pipe = os.dup(0)
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    return pipe


def die_with_parent() -> None:
    """In a child to which the parent sends nothing."""
    pipe = take_parents_pipe()

    def wait() -> None:
        os.read(pipe, 1)
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


def usable_cores() -> int:
    """Those that this process, and so its children, may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return getattr(os, "process_cpu_count", os.cpu_count)() or 1
