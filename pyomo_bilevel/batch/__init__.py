"""Many solves, each in a process of its own, on any executor."""
