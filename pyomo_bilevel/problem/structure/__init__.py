"""Recognise what kind of problem this is."""
