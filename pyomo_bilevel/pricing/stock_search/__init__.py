"""A search over the leader's stocks, and its bound."""
