"""Finds classes that pickles of earlier releases name under modules or names that are gone."""

from __future__ import annotations

import functools
import importlib
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def _all_in(module: str, *names: str) -> dict[str, str]:
    return {name: f"{module}.{name}" for name in names}


# By the old module and name, below ``phsim``: where each is now.
_MOVED: dict[str, dict[str, str]] = {
    "optimization.findings": {
        "Arc": "optimization.active_set.Arc",
        "Hold": "optimization.active_set.ActiveConstraint",
    },
    "optimization.plant": _all_in("optimization.direct.plant", "Arguments", "Plant"),
    "optimization.problem": {
        "Lever": "optimization.problem.DecisionVariable",
        "Limit": "optimization.problem.Constraint",
    },
    "optimization.timeline": _all_in(
        "optimization.direct.timeline", "Break", "Scheduled", "Timeline"
    ),
}


def moved(module: str, name: str) -> Any:
    """Return what a module once held under a name; it serves as a module's ``__getattr__``."""
    place = _MOVED[module.removeprefix("phsim.")].get(name)
    if place is None:
        raise AttributeError(f"module '{module}' has no attribute '{name}'")
    home, _, own = place.rpartition(".")
    return getattr(importlib.import_module(f"phsim.{home}"), own)


class MovedModules:
    """The last finder on ``sys.meta_path``: it stands in for the modules that are gone."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """Claim a module only if it is one of those."""
        known = name.startswith("phsim.") and name.removeprefix("phsim.") in _MOVED
        return ModuleSpec(name, self) if known else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python to make the module."""

    def exec_module(self, module: ModuleType) -> None:
        """Let the module look its names up."""
        vars(module)["__getattr__"] = functools.partial(moved, module.__name__)
