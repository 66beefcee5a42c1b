"""What a predictive controller knows at a sample, and what its planner answers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import casadi as ca

from phsim.control.draft import Draft
from phsim.core.errors import ModelError
from phsim.core.schedule import Profile
from phsim.core.symbols import Bounds, checked_bounds
from phsim.optimization.control import Control


class Outlook(NamedTuple):
    """One sample.

    ``values`` is for the design model: the measured state, the parameters and the other inputs.
    ``own`` holds the controller's weights and set-points, and ``inputs`` what it applied last.
    """

    time: float
    values: dict[str, Any]
    own: Mapping[str, Any]
    inputs: Mapping[str, float]


class Forecast(NamedTuple):
    """A plan for each input, its cost, and the largest relative violation that it expects."""

    plan: dict[str, Profile]
    cost: float
    violation: float


class Planner(Protocol):
    """Plans again and again within one run, and raises SolveError when it cannot."""

    def __call__(self, outlook: Outlook) -> Forecast:
        """Return the plan from this sample on."""


class Goal(Protocol):
    """A problem to solve at each sample. It is picklable, and no run changes it."""

    def planner(self, limits: Mapping[str, Bounds]) -> Planner:
        """Return a planner for one run."""

    def describe(self) -> list[str]:
        """Return the problem as lines of text."""


class Soft(NamedTuple):
    """One side of a soft limit: ``side * (expression - bound)`` should not be positive."""

    expression: ca.SX
    label: str
    bound: float
    side: int

    def __str__(self) -> str:
        return f"{self.label} {'<=' if self.side > 0 else '>='} {self.bound:g}"


def read_soft(draft: Draft, limits: Any, option: str) -> list[Soft]:
    """Return each side of ``{expression: (lower, upper)}``."""
    if limits is not None and not isinstance(limits, Mapping):
        raise ModelError(f"{option}= must be a dict such as {{'tank.c.S': (None, 2)}}.")
    sides = []
    for quantity, pair in (limits or {}).items():
        value, label = draft.model.resolve(quantity), draft.model.label(quantity)
        bounds = zip(checked_bounds(pair, f"'{label}' in {option}="), (-1, 1), strict=True)
        sides += [Soft(value, label, bound, side) for bound, side in bounds if bound is not None]
    return sides


def read_controls(draft: Draft, controls: Any) -> dict[str, Control]:
    """Return each control's range, within the input's bounds, with its ramp and start."""
    if not isinstance(controls, Mapping) or not controls:
        raise ModelError(f"controls= must be a dict such as {{'F': (0, 2)}}, not {controls!r}.")
    result = {}
    for given, spec in controls.items():
        name = draft.input_name(given)
        if not isinstance(spec, Control):
            spec = Control(*checked_bounds(spec, f"the control '{name}'"))
        if spec.pieces or spec.times is not None or spec.kind != "step":
            raise ModelError(
                f"A predictive controller steps '{name}' at its samples, so that control cannot "
                "have pieces=, times= or kind=."
            )
        bounds = narrowed((spec.lo, spec.hi), draft.model.flat.by_name[name].bounds, name)
        result[name] = Control(*bounds, ramp=spec.ramp, start=spec.start)
    return result


def narrowed(first: Bounds, second: Bounds, name: str) -> Bounds:
    """Return the part that two ranges share."""
    lowers, uppers = (
        [b for b in pair if b is not None] for pair in zip(first, second, strict=True)
    )
    return checked_bounds((max(lowers, default=None), min(uppers, default=None)), f"'{name}'")
