"""Plot instances solved against time: python benchmarks/plot.py RUNS.csv PICTURE.png"""

import sys

import pandas as pd

from pyomo_bilevel import plots

LIMIT = 30

runs = pd.read_csv(sys.argv[1])
solvers = {
    "pyomo-bilevel": (runs.seconds, (runs.status == "optimal") & runs.fault.isna()),
    "MibS": (runs.mibs_seconds, runs.mibs_solved),
}
tables = {
    name: pd.DataFrame(
        {"seconds": seconds, "status": (solved & (seconds <= LIMIT)).map({True: "optimal"})}
    )
    for name, (seconds, solved) in solvers.items()
}
axes = plots.comparison(tables)
axes.set(xlabel="seconds, as a whole process", xlim=(0.01, LIMIT))
axes.figure.savefig(sys.argv[2], dpi=110)
