"""Controllers derived from a compiled model. Each loads on first use."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from phsim.control.controller import Controller
    from phsim.control.stepper import Stepper
    from phsim.control.written import law

_MODULES = {
    "Controller": "controller",
    "Stepper": "stepper",
    "law": "written",
}

__all__ = [
    "Controller",
    "Stepper",
    "law",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        from phsim.core.errors import suggestion

        raise AttributeError(f"phsim.control has no '{name}'.{suggestion(name, _MODULES)}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(_MODULES)
