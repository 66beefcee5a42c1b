"""The best constant and the best exponential feed, against which an optimum is measured."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from phsim.core.errors import SolveError
from phsim.optimization.clock import Clock
from phsim.optimization.problem import Lever, Problem
from phsim.optimization.replay import plan_values
from phsim.optimization.strategy import Options, find_plan


class Baseline(NamedTuple):
    """The best plan of a simple form, under the same limits.

    ``gain`` is how much better the optimum is, as a share of ``objective``. ``values`` holds the
    plan as ``simulate`` takes it.
    """

    objective: float
    gain: float
    final_time: float
    values: dict[str, Any]


def baseline(problem: Problem, cost: float, *, exponential: bool) -> Baseline | None:
    """Return the best constant or exponential plan, or None if none keeps the limits."""

    def simple(control: Lever) -> Lever:
        grows = exponential and 0 <= control.lower < control.upper
        shape: Any = "exponential" if grows else "step"
        return control._replace(shape=shape, pieces=1, times=None, ramp=None)

    simpler = problem.with_controls([simple(control) for control in problem.controls])
    try:
        attempt = find_plan(simpler, Options(), Clock()).attempt
    except SolveError:
        return None
    better = attempt.cost - cost
    gain = better / abs(attempt.cost) if attempt.cost else math.inf * better if better else 0.0
    values = plan_values(simpler, attempt.plan)
    return Baseline(problem.sense * attempt.cost, gain, attempt.plan.final_time, values)
