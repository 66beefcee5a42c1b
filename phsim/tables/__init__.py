"""Reading and writing tabular files."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from phsim.tables.reading import read_table
    from phsim.tables.table import Table

__all__ = ["Table", "read_table"]

# Every simulation imports this package to write its results, so the reader loads on first use.
_LAZY = {"Table": "table", "read_table": "reading"}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"phsim.tables has nothing named '{name}'.")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)
