"""Jacobians, steady states, continuation, port-Hamiltonian forms and Lie geometry."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from phsim.core.errors import suggestion

if TYPE_CHECKING:
    from phsim.analysis.attraction import region_of_attraction as region_of_attraction
    from phsim.analysis.audit import energy_audit as energy_audit
    from phsim.analysis.audit_mass import mass_balance as mass_balance
    from phsim.analysis.branches import Branch as Branch
    from phsim.analysis.branches import continuation as continuation
    from phsim.analysis.coordinates import ControlSystem as ControlSystem
    from phsim.analysis.coordinates import control_system as control_system
    from phsim.analysis.distributions import observability as observability
    from phsim.analysis.distributions import reachability as reachability
    from phsim.analysis.hamiltonian import port_hamiltonian as port_hamiltonian
    from phsim.analysis.jacobians import jacobian as jacobian
    from phsim.analysis.jacobians import jacobian_function as jacobian_function
    from phsim.analysis.jacobians import symbolic_jacobian as symbolic_jacobian
    from phsim.analysis.lie import is_invariant as is_invariant
    from phsim.analysis.lie import lie_bracket as lie_bracket
    from phsim.analysis.lie import lie_derivative as lie_derivative
    from phsim.analysis.linear import LinearModel as LinearModel
    from phsim.analysis.linearization import linearize as linearize
    from phsim.analysis.multiplicity import steady_states as steady_states
    from phsim.analysis.normal_form import relative_degree as relative_degree
    from phsim.analysis.normal_form import zero_dynamics as zero_dynamics
    from phsim.analysis.operating import best_steady_state as best_steady_state
    from phsim.analysis.portrait import phase_portrait as phase_portrait
    from phsim.analysis.steady import SteadyState as SteadyState
    from phsim.analysis.steady import steady_state as steady_state
    from phsim.analysis.stoichiometric import stoichiometry as stoichiometry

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
