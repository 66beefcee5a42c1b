"""Turns a system into a model, one pass a file; `pipeline` runs them in order."""
