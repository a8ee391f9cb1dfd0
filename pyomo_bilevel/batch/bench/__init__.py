"""Solve a folder of instances, each in its own process, and check them against known optima."""

from pyomo_bilevel.batch.bench.cases import find_cases, input_files
from pyomo_bilevel.batch.bench.runner import run_all
from pyomo_bilevel.batch.bench.tables import family_table

__all__ = ["family_table", "find_cases", "input_files", "run_all"]
