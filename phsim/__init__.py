"""Acausal modelling, simulation, control and optimal feeding of bioreactors."""

from __future__ import annotations

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

from phsim.compatibility import MovedModules
from phsim.core.component import Component
from phsim.core.errors import DataError, ModelError, PhsimError, PhsimWarning, SolveError
from phsim.core.maths import (
    all_of,
    any_of,
    clip,
    cos,
    der,
    exp,
    log,
    maximum,
    minimum,
    sin,
    sqrt,
    tan,
    tanh,
    where,
)
from phsim.core.ports import Domain
from phsim.core.schedule import Doses
from phsim.core.symbols import time
from phsim.core.system import System

if TYPE_CHECKING:
    from phsim import analysis, components, control, estimation, models, sbml
    from phsim.analysis import (
        continuation,
        energy_audit,
        jacobian,
        linearize,
        port_hamiltonian,
        steady_state,
        steady_states,
    )
    from phsim.compiler.model import Model
    from phsim.estimation import Experiment, fit
    from phsim.loading import load
    from phsim.optimization import Control, Limit, optimize
    from phsim.optimization.tradeoff.task import pareto
    from phsim.simulation.ensemble import ensemble
    from phsim.simulation.simulate import simulate
    from phsim.tables import read_table
    from phsim.tables.schedule import Schedule

__version__ = "0.1.0"

# In a checkout, components/ and models/ lie beside this package instead of inside it.
if not os.path.isdir(os.path.join(__path__[0], "components")):
    __path__.append(os.path.dirname(__path__[0]))

sys.meta_path.append(MovedModules())

# Where each task lives. They load on first use, which keeps `import phsim` quick.
_LAZY = {
    "Control": "optimization",
    "Experiment": "estimation",
    "Limit": "optimization",
    "Model": "compiler.model",
    "Schedule": "tables.schedule",
    "continuation": "analysis",
    "energy_audit": "analysis",
    "ensemble": "simulation.ensemble",
    "fit": "estimation",
    "jacobian": "analysis",
    "linearize": "analysis",
    "load": "loading",
    "optimize": "optimization",
    "pareto": "optimization.tradeoff.task",
    "port_hamiltonian": "analysis",
    "read_table": "tables",
    "simulate": "simulation.simulate",
    "steady_state": "analysis",
    "steady_states": "analysis",
}
_SUBPACKAGES = ("analysis", "components", "control", "estimation", "models", "sbml")

__all__ = [
    "Component",
    "Control",
    "DataError",
    "Domain",
    "Doses",
    "Experiment",
    "Limit",
    "Model",
    "ModelError",
    "PhsimError",
    "PhsimWarning",
    "Schedule",
    "SolveError",
    "System",
    "all_of",
    "analysis",
    "any_of",
    "clip",
    "components",
    "continuation",
    "control",
    "cos",
    "der",
    "energy_audit",
    "ensemble",
    "estimation",
    "exp",
    "fit",
    "jacobian",
    "linearize",
    "load",
    "log",
    "maximum",
    "minimum",
    "models",
    "optimize",
    "pareto",
    "port_hamiltonian",
    "read_table",
    "sbml",
    "simulate",
    "sin",
    "sqrt",
    "steady_state",
    "steady_states",
    "tan",
    "tanh",
    "time",
    "where",
]


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"phsim.{name}")
    if name not in _LAZY:
        from phsim.core.errors import suggestion

        raise AttributeError(f"phsim has nothing named '{name}'.{suggestion(name, __all__)}")
    globals()[name] = getattr(importlib.import_module(f"phsim.{_LAZY[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
