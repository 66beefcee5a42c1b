"""Local optimisation on the exact simulator, with its sensitivities."""
