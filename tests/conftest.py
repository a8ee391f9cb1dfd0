import gc
import os
import signal

os.environ["MPLBACKEND"] = "agg"
# A shell starts background jobs with Ctrl-C ignored, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish():
    """Otherwise every full collection of garbage walks through all that was imported."""
    gc.freeze()
    gc.set_threshold(20_000)
