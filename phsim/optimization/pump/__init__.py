"""Turns an optimum into a table that a pump can run."""
