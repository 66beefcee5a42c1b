"""Jacobians, steady states, continuation, port-Hamiltonian forms and Lie geometry."""

from __future__ import annotations

import importlib
from typing import Any

from phsim.core.errors import suggestion

# The module of each public name. They load on first use.
_HOME = {
    "ControlSystem": "coordinates",
    "LinearModel": "linear",
    "SteadyState": "steady",
    "control_system": "coordinates",
    "energy_audit": "audit",
    "port_hamiltonian": "hamiltonian",
    "linearize": "linearization",
    "steady_state": "steady",
}

__all__ = list(_HOME)


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"phsim.analysis has nothing named '{name}'.{suggestion(name, _HOME)}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOME[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(_HOME)
