"""Finds the rates and flows that may be infinite for an instant."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca

from phsim.compiler.matching import Block, match
from phsim.compiler.structure import Structure, incidence
from phsim.core.symbols import column


class Surges(NamedTuple):
    """The highest derivatives that the declared equations leave open, given the states.

    Attributes
    ----------
    keys, balances
        Their keys, and the Jacobian by them of the equations that an impulse must satisfy.
    moved
        For each variable that an impulse moves, by its position, the column of its rate.
    tops, determined
        The highest derivative of every unknown, and the blocks that determine the others.
    """

    keys: list[str]
    balances: ca.SX
    moved: dict[int, int]
    tops: list[str]
    determined: list[Block]


def find_surges(structure: Structure, position: Mapping[str, int]) -> Surges:
    """Return the surges; `position` numbers the variables that could be states."""
    tops = [k + "'" * n for k, n in zip(structure.unknowns, structure.orders, strict=True)]
    pattern = incidence(column(structure.residuals), structure.symbols.column(tops))
    parts = match(*pattern, (len(tops), len(tops)))
    rows, columns = parts.lacking
    keys = [tops[j] for j in columns]
    balances = ca.jacobian(
        column(structure.residuals[i] for i in rows), structure.symbols.column(keys)
    )
    moved = {position[tops[j][:-1]]: k for k, j in enumerate(columns) if structure.orders[j]}
    return Surges(keys, balances, moved, tops, parts.square)
