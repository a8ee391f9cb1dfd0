"""The process that runs one more engine when `threads` is above 1; see `methods.engines.race`."""

from __future__ import annotations

import os
import pickle
import threading
import time

from pyomo_bilevel.backends.embedded import Embedded
from pyomo_bilevel.backends.subsolver import Subsolver
from pyomo_bilevel.methods.engines.race import Channel
from pyomo_bilevel.methods.engines.run import explore
from pyomo_bilevel.problem.reductions.reduced import Reduced
from pyomo_bilevel.search.state import Search
from pyomo_bilevel.search.subsearch import Subsearch
from pyomo_bilevel.tasks import children


def main() -> None:
    # Whatever a solver prints must not get into the channel.
    outbound = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    inbound = os.fdopen(children.take_parents_pipe(), "rb")
    problem, options = pickle.load(inbound)
    root = Search(problem, options, Subsolver(Embedded(options)), time.perf_counter())
    search = Subsearch(root, Reduced.extending(problem, problem))
    channel = Channel(search, inbound, outbound, lambda job: job())

    def die_with_parent() -> None:
        channel.threads[0].join()
        os._exit(0)

    threading.Thread(target=die_with_parent, daemon=True).start()
    try:
        explore(search, options.method)
    finally:
        channel.close()
        os._exit(0)
