"""Starts `pyomo-bilevel`.

It stands outside the package so that the package can tell it is running as a command, and skip
registering the Pyomo plugins: importing Pyomo takes longer than solving a small file.
"""

import gc
import os
import sys
import threading


def main() -> None:
    # Starting a pool of BLAS threads costs more than it saves on arrays this small.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make no garbage worth collecting, now or at exit.
    gc.disable()
    try:
        from pyomo_bilevel import cli
        from pyomo_bilevel.backends.interrupts import SOLVER_THREAD
    except KeyboardInterrupt:
        raise SystemExit(130) from None

    gc.freeze()
    gc.enable()
    code = cli.main()
    if any(thread.name == SOLVER_THREAD for thread in threading.enumerate()):
        # The answer is out, so there is no need to wait for a solver that ignored Ctrl-C.
        sys.stdout.flush()
        os._exit(code)
    raise SystemExit(code)
