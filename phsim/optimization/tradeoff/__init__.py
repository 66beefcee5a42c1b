"""Trade-offs between objectives: ``ph.pareto`` and its front."""
