"""Reads the arguments of ``optimize`` into a problem."""
