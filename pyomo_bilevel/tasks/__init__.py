"""Threads, processes and Ctrl-C."""
