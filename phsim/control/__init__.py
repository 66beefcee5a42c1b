"""Controllers derived from a compiled model. Each loads on first use."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from phsim.control.controller import Controller
    from phsim.control.growth import (
        exponential_feed,
        flatness_feed,
        growth_rate_feedback,
        invariant_feed,
    )
    from phsim.control.growth_loops import proportional_feed, sliding_feed, two_loop_feed
    from phsim.control.stepper import Stepper
    from phsim.control.written import law

_MODULES = {
    "Controller": "controller",
    "Stepper": "stepper",
    "exponential_feed": "growth",
    "flatness_feed": "growth",
    "growth_rate_feedback": "growth",
    "invariant_feed": "growth",
    "law": "written",
    "proportional_feed": "growth_loops",
    "sliding_feed": "growth_loops",
    "two_loop_feed": "growth_loops",
}

__all__ = [
    "Controller",
    "Stepper",
    "exponential_feed",
    "flatness_feed",
    "growth_rate_feedback",
    "invariant_feed",
    "law",
    "proportional_feed",
    "sliding_feed",
    "two_loop_feed",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        from phsim.core.errors import suggestion

        raise AttributeError(f"phsim.control has no '{name}'.{suggestion(name, _MODULES)}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(_MODULES)
