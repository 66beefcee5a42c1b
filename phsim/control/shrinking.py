"""Predictive control that optimises the rest of a batch again at every sample."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from phsim.compiler.model import Model
from phsim.control.actuator import Actuator, ranges_of, rates_of
from phsim.control.blueprint import whole
from phsim.control.controller import Controller
from phsim.control.draft import Draft
from phsim.control.limits import changing, read_controls, read_path
from phsim.control.outlook import Planner, Soft
from phsim.control.predictive import finish_predictive
from phsim.core.errors import ModelError
from phsim.core.symbols import Bounds, is_number, positive
from phsim.optimization.control import MOST_PIECES, Control
from phsim.optimization.direct.problem import direct_problem
from phsim.optimization.direct.smoothing import Unsuited
from phsim.optimization.problem import Range
from phsim.optimization.statement.constraints import items_of
from phsim.optimization.statement.reading import read_problem
from phsim.simulation.formula import Array


def shrinking_mpc(
    model: Model,
    *,
    maximize: Any = None,
    minimize: Any = None,
    controls: Mapping[Any, Any],
    final_time: float,
    sample_time: float,
    path: Mapping[Any, Any] | None = None,
    terminal: Mapping[Any, Any] | None = None,
    scenarios: Mapping[Any, Any] | None = None,
    penalty: float = 100.0,
    pieces: int = 30,
    measured: Sequence[Any] = (),
    adapt: Sequence[Any] = (),
    noise: float = 0.01,
    fallback: str | Mapping[str, float] = "plan",
    time_limit: float | None = None,
    values: Any = None,
) -> Controller:
    """Return the controller that solves an ``optimize`` problem again from each measured state.

    From `final_time` on, each control is zero, or the nearest value in its range.

    Parameters
    ----------
    maximize, minimize, controls, final_time, scenarios
        As for ``ph.optimize``; the final time is a number. A ``ph.Control`` may have a ramp, a
        start, and levels or a minimum.
    path, terminal, penalty
        Soft limits. Breaking one by its own size, for one sample or at the end, costs `penalty`
        times the size of the objective, unless it is a ``ph.Limit`` with its own penalty. A limit
        on ``der`` of a control is hard, as a ramp is.
    sample_time, pieces
        The time between samples, and the most steps in a plan. Later steps span several samples.
    time_limit
        The seconds that a sample may take before it falls back.
    measured, adapt, noise, fallback, values
        As for `mpc`. Doses and timed events are foreseen too.
    """
    draft = Draft(model, "Shrinking-horizon MPC", values)
    if (maximize is None) == (minimize is None):
        raise ModelError("Give either maximize= or minimize=: an expression at the final time.")
    if not is_number(final_time) or np.ndim(final_time):
        raise ModelError("final_time= must be one number here. Let ph.optimize choose it first.")
    objective = minimize if maximize is None else maximize
    levers = read_controls(draft, controls)
    draft.parameter("penalty", positive(penalty, "penalty="), bounds=(0, None))
    end = positive(final_time, "final_time")
    sampled = [name for name, _ in items_of(scenarios, "scenarios", "{'mu_max': [0.9, 1.1]}")]
    varied = [*changing(measured, adapt), *sampled]
    limits = read_path(draft, levers, path, terminal, final_time=end, varied=varied)
    goal = Remainder(
        model,
        model.resolve(objective),
        model.label(objective),
        1 if maximize is None else -1,
        levers,
        limits.path,
        limits.terminal,
        scenarios,
        end,
        positive(sample_time, "sample_time"),
        max(2, whole(pieces, "pieces=", MOST_PIECES)),
        None if time_limit is None else positive(time_limit, "time_limit"),
        limits.slopes,
    )
    # Whatever the optimiser would refuse at each sample is refused now.
    problem = read_problem(
        model,
        minimize=objective,
        controls=levers,
        final_time=final_time,
        path=path,
        terminal=terminal,
        scenarios=scenarios,
        values=values,
    )
    try:
        direct_problem(problem)
    except Unsuited as reason:
        raise ModelError(
            f"shrinking_mpc cannot plan from a sample of '{model.name}', as {reason}. Plan the "
            "whole run with ph.optimize, or keep such a condition as a limit in path=."
        ) from None
    quantities = [goal.objective, *(limit.expression for limit in goal.path + goal.terminal)]
    options = {"measured": measured, "adapt": adapt, "noise": noise, "fallback": fallback}
    return finish_predictive(draft, goal, levers, quantities, goal.period, options)


class Remainder(NamedTuple):
    """What `shrinking_mpc` was asked; ``sense * objective`` is minimised."""

    model: Model
    objective: ca.SX
    label: str
    sense: int
    controls: dict[str, Control]
    path: list[Soft]
    terminal: list[Soft]
    scenarios: Mapping[Any, Any] | None
    final_time: float
    period: float
    pieces: int
    time_limit: float | None
    slopes: Mapping[str, Range] = {}

    def planner(self, limits: Mapping[str, Bounds]) -> Planner:
        """Return a planner for one run."""
        from phsim.control.replanner import Replanner

        return Replanner(self, limits)

    def actuators(self, limits: Mapping[str, Bounds]) -> dict[str, Actuator]:
        """Return the hard limits of each control, within these ranges."""
        same = 1e-6 * self.period
        return {
            name: Actuator(
                ranges_of(name, control, limits[name]),
                rates_of(control.ramp, self.slopes.get(name)),
                # As in ``optimize``, a batch begins with any value, and ends at once.
                (same, self.final_time - same),
                -math.inf if control.start is None else control.start - same,
            )
            for name, control in self.controls.items()
        }

    def describe(self) -> list[str]:
        """Return the problem as lines of text."""
        verb = "minimise" if self.sense > 0 else "maximise"
        return [
            f"{verb} {self.label} at t = {self.final_time:g}",
            *(f"keeping {limit} (soft)" for limit in self.path),
            *(f"ending with {limit} (soft)" for limit in self.terminal),
        ]

    def switches(self, now: float) -> Array:
        """Return the later samples at which a plan may step: each at first, then ever fewer."""
        left = math.ceil((self.final_time - now) / self.period - 1e-6)
        count = min(left, self.pieces)
        samples = np.arange(1, count) + (left - count) * (np.arange(count - 1) / count) ** 2
        return np.asarray(now + self.period * np.round(samples))
