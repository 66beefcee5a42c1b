"""Reading and writing SBML, the exchange format of biochemical models."""

from phsim.sbml.reading import read
from phsim.sbml.writing import write

__all__ = ["read", "write"]
