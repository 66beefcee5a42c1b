"""Jacobians, steady states, continuation, port-Hamiltonian forms and Lie geometry."""

from __future__ import annotations

import importlib
from typing import Any

from phsim.core.errors import suggestion

# The module of each public name. They load on first use.
_HOME = {
    "Branch": "branches",
    "ControlSystem": "coordinates",
    "LinearModel": "linear",
    "SteadyState": "steady",
    "best_steady_state": "operating",
    "continuation": "branches",
    "control_system": "coordinates",
    "energy_audit": "audit",
    "is_invariant": "lie",
    "jacobian": "jacobians",
    "jacobian_function": "jacobians",
    "lie_bracket": "lie",
    "lie_derivative": "lie",
    "linearize": "linearization",
    "mass_balance": "audit_mass",
    "observability": "distributions",
    "phase_portrait": "portrait",
    "port_hamiltonian": "hamiltonian",
    "reachability": "distributions",
    "region_of_attraction": "attraction",
    "relative_degree": "normal_form",
    "steady_state": "steady",
    "steady_states": "multiplicity",
    "stoichiometry": "stoichiometric",
    "symbolic_jacobian": "jacobians",
    "zero_dynamics": "normal_form",
}

__all__ = list(_HOME)


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"phsim.analysis has nothing named '{name}'.{suggestion(name, _HOME)}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOME[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(_HOME)
