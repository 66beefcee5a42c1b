"""Controllers derived from a compiled model. Each loads on first use."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from phsim.control.comparison import Comparison, compare
    from phsim.control.controller import Controller
    from phsim.control.geometric import exact_linearization, io_linearization
    from phsim.control.growth import (
        exponential_feed,
        flatness_feed,
        growth_rate_feedback,
        invariant_feed,
    )
    from phsim.control.growth_loops import proportional_feed, sliding_feed, two_loop_feed
    from phsim.control.linear import lqr, place
    from phsim.control.passivity import damping_injection, energy_shaping, interconnection
    from phsim.control.passivity_bioreactor import bioreactor_pbc
    from phsim.control.passivity_ida import ida_pbc
    from phsim.control.passivity_power import power_shaping
    from phsim.control.passivity_thermal import availability_control
    from phsim.control.regulator import pid
    from phsim.control.shrinking import shrinking_mpc
    from phsim.control.stepper import Stepper
    from phsim.control.tracking import mpc
    from phsim.control.written import law

_MODULES = {
    "Comparison": "comparison",
    "Controller": "controller",
    "Stepper": "stepper",
    "availability_control": "passivity_thermal",
    "bioreactor_pbc": "passivity_bioreactor",
    "compare": "comparison",
    "damping_injection": "passivity",
    "energy_shaping": "passivity",
    "exact_linearization": "geometric",
    "exponential_feed": "growth",
    "flatness_feed": "growth",
    "growth_rate_feedback": "growth",
    "ida_pbc": "passivity_ida",
    "interconnection": "passivity",
    "invariant_feed": "growth",
    "io_linearization": "geometric",
    "law": "written",
    "lqr": "linear",
    "mpc": "tracking",
    "pid": "regulator",
    "place": "linear",
    "power_shaping": "passivity_power",
    "proportional_feed": "growth_loops",
    "shrinking_mpc": "shrinking",
    "sliding_feed": "growth_loops",
    "two_loop_feed": "growth_loops",
}

__all__ = [
    "Comparison",
    "Controller",
    "Stepper",
    "availability_control",
    "bioreactor_pbc",
    "compare",
    "damping_injection",
    "energy_shaping",
    "exact_linearization",
    "exponential_feed",
    "flatness_feed",
    "growth_rate_feedback",
    "ida_pbc",
    "interconnection",
    "invariant_feed",
    "io_linearization",
    "law",
    "lqr",
    "mpc",
    "pid",
    "place",
    "power_shaping",
    "proportional_feed",
    "shrinking_mpc",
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
