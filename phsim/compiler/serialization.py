"""Pickles structures that hold CasADi expressions, which do not pickle by themselves."""

from __future__ import annotations

import io
import pickle
from typing import Any

import casadi as ca

from phsim.core.errors import DataError

FORMAT = 1


def pack(value: object) -> tuple[int, bytes, str]:
    """Return plain data from which `unpack` restores `value`, shared subexpressions included."""
    expressions: list[ca.SX] = []

    class Packer(pickle.Pickler):
        def persistent_id(self, item: object) -> int | None:
            if not isinstance(item, ca.SX):
                return None
            expressions.append(item)
            return len(expressions) - 1

    stream = io.BytesIO()
    Packer(stream).dump(value)
    # A function is stored in sorted order, so even a very deep expression needs no recursion.
    whole = ca.veccat(*expressions) if expressions else ca.SX(0, 1)
    symbols = ca.symvar(whole)
    function = ca.Function("packed", [ca.vcat(symbols) if symbols else ca.SX(0, 1)], expressions)
    return FORMAT, stream.getvalue(), function.serialize()


def require_format(version: int, newest: int, what: str) -> None:
    """Refuse a pickle whose format is later than the newest that this release reads."""
    if version > newest:
        raise DataError(f"This {what} was saved by a newer phsim. Upgrade phsim to open it.")


def unpack(packed: tuple[int, bytes, str]) -> Any:
    """Restore what `pack` was given."""
    version, data, graph = packed
    require_format(version, FORMAT, "model")
    function = ca.Function.deserialize(graph)
    expressions = function.call(function.sx_in())

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, index: int) -> ca.SX:
            return ca.SX(expressions[index])

    return Unpacker(io.BytesIO(data)).load()
