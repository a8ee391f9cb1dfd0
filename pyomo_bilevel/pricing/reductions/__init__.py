"""Simplify a market and keep its best profit."""
