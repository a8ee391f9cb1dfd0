"""One solve on several processes: the caller's `crew` hands out the parts of each `job`."""
