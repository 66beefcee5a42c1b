"""Optimal feeding, and other dynamic optimisation."""

from phsim.optimization.control import Control
from phsim.optimization.limit import Limit
from phsim.optimization.task import optimize

__all__ = ["Control", "Limit", "optimize"]
