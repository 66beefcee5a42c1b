"""Integrators, events, trajectories and ensembles."""
