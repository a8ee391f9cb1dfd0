"""The two engines, which cut the high-point relaxation down to what the followers would play."""
