"""Reading and writing SBML, the exchange format of biochemical models."""

from phsim.sbml.reading import read

__all__ = ["read"]
