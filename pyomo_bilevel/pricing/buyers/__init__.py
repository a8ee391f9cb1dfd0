"""The buyers' replies to a plan."""
