"""The conformance checks at length: python -m benchmarks.conformance [PROBLEMS] [INTERFACE ...]

Prints a line for each installed interface, and exits with 1 after a wrong answer or an error.
"""

import contextlib
import io
import itertools
import sys
import time

import pytest

from tests.backends.conformance import ALL, CHECKS, is_usable


def failures(name, problems):
    pairs = ((kind, seed) for seed in itertools.count() for kind in CHECKS)
    for kind, seed in itertools.islice(pairs, problems):
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                CHECKS[kind](seed, name)
        except (Exception, pytest.fail.Exception) as error:
            yield f"  {kind}, seed {seed}: {error!r}"


if __name__ == "__main__":
    problems, has_failed = int(sys.argv[1]) if sys.argv[1:] else 555, False
    for name in filter(is_usable, sys.argv[2:] or ALL):
        started = time.perf_counter()
        found = list(failures(name, problems))
        seconds = time.perf_counter() - started
        print(f"{name}: {len(found)} of {problems} failed, {seconds:.0f} s", *found, sep="\n")
        sys.stdout.flush()
        has_failed |= bool(found)
    sys.exit(has_failed)
