"""Optimal feeding, and other dynamic optimisation, by direct collocation."""

from phsim.optimization.control import Control
from phsim.optimization.task import optimize

__all__ = ["Control", "optimize"]
