"""Simplify a problem and keep its optimum."""
