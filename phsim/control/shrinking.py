"""Predictive control that optimises the rest of a batch again at every sample."""

from __future__ import annotations

import contextlib
import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from phsim.compiler.extension import with_component
from phsim.compiler.model import Model
from phsim.compiler.pipeline import compile_flat
from phsim.control.blueprint import whole
from phsim.control.controller import Controller
from phsim.control.draft import Draft
from phsim.control.outlook import Forecast, Outlook, Planner, Soft, read_controls, read_soft
from phsim.control.predictive import finish_predictive
from phsim.core.component import Component
from phsim.core.errors import ModelError, PhsimWarning, SolveError
from phsim.core.maths import clip, where
from phsim.core.schedule import Profile
from phsim.core.symbols import Bounds, is_number, positive, time
from phsim.optimization.clock import Clock, OutOfTime
from phsim.optimization.control import MOST_PIECES, Control
from phsim.optimization.direct.problem import direct_problem
from phsim.optimization.direct.smoothing import Unsuited
from phsim.optimization.driver.outcome import find_plan
from phsim.optimization.driver.replanning import improve
from phsim.optimization.driver.sampling import first_plans
from phsim.optimization.driver.strategy import Options
from phsim.optimization.evaluation import Evaluation, Evaluator
from phsim.optimization.plan import plan_of
from phsim.optimization.problem import Problem
from phsim.optimization.statement.reading import read_problem
from phsim.simulation.formula import Array

_TOLERANCE = 1e-3
# A soft limit may be broken by this many times its size.
_MOST_SLACK = 1e3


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
        As for ``ph.optimize``; the final time is a number.
    path, terminal, penalty
        Soft limits. Breaking one by its own size, for one sample or at the end, costs `penalty`
        times the size of the objective.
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
    goal = Remainder(
        model,
        model.resolve(objective),
        model.label(objective),
        1 if maximize is None else -1,
        levers,
        read_soft(draft, path, "path"),
        read_soft(draft, terminal, "terminal"),
        scenarios,
        positive(final_time, "final_time"),
        positive(sample_time, "sample_time"),
        max(2, whole(pieces, "pieces=", MOST_PIECES)),
        None if time_limit is None else positive(time_limit, "time_limit"),
    )
    # Whatever the optimiser would refuse at each sample is refused now.
    problem = read_problem(
        model,
        minimize=objective,
        controls=levers,
        final_time=final_time,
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

    def planner(self, limits: Mapping[str, Bounds]) -> Planner:
        """Return a planner for one run."""
        return _Replanner(self, limits)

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


class _Replanner:
    """Plans on a copy of the model in which each limit has a slack that is paid for."""

    def __init__(self, goal: Remainder, limits: Mapping[str, Bounds]) -> None:
        self._goal, self._limits = goal, limits
        part = Component("slack" + "_" * any(k.startswith("slack") for k in goal.model.flat.names))
        self._path = [part.input(f"path{k}") for k in range(len(goal.path))]
        self._terminal = [part.parameter(f"end{k}", 0.0) for k in range(len(goal.terminal))]
        self._paid = sum(self._terminal, ca.SX(0.0))
        if self._path:
            self._paid += part.integral("paid", sum(self._path) / goal.period)
        self._model = compile_flat(with_component(goal.model.flat, part))
        self._forecast: Forecast | None = None
        self._size = 1.0

    def __call__(self, outlook: Outlook) -> Forecast:
        goal, now = self._goal, outlook.time
        if now > goal.final_time - 1e-6 * goal.period:
            off = {k: Profile([now], [clip(0.0, *pair)]) for k, pair in self._limits.items()}
            return self._forecast._replace(plan=off) if self._forecast else Forecast(off, 0.0, 0.0)
        clock, found = Clock(goal.time_limit), None
        # Plans that are only tried may overflow or trip the model's advisory checks.
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", PhsimWarning)
            if self._forecast is None:
                with contextlib.suppress(SolveError):
                    found = self._cold(self._problem(outlook, soft=False), clock)
                self._size = self._objective_size(outlook, found)
            if found is None:
                problem = self._problem(outlook, soft=True)
                found = self._warm(problem, clock) or self._cold(problem, clock)
        plan, count = found.plan, len(goal.controls)
        steps = [Profile(course.edges[:-1], course.values) for course in plan.courses]
        slacks = [*(course.values.max() for course in plan.courses[count:]), *plan.decisions]
        paid = sum(c.values @ np.diff(c.edges) for c in plan.courses[count:]) / goal.period
        paid += plan.decisions.sum()
        self._forecast = Forecast(
            dict(zip(goal.controls, steps[:count], strict=True)),
            float(goal.sense * (found.cost - outlook.own["penalty"] * self._size * paid)),
            float(max(slacks)) if max(slacks, default=0.0) > 1e-6 else 0.0,
        )
        return self._forecast

    def _objective_size(self, outlook: Outlook, found: Evaluation | None) -> float:
        if found is not None:
            return abs(found.cost) or 1.0
        evaluator = Evaluator(self._problem(outlook, soft=False), Clock(), _TOLERANCE)
        return max(abs(found.cost) for found in itertools.chain(*first_plans(evaluator))) or 1.0

    def _problem(self, outlook: Outlook, *, soft: bool) -> Problem:
        goal, now = self._goal, outlook.time
        times = goal.switches(now)
        steps: dict[str, Any] = {"times": times} if len(times) else {"pieces": 1}
        controls: dict[Any, Control] = {
            name: Control(*self._limits[name], ramp=c.ramp, start=c.start, **steps)
            for name, c in goal.controls.items()
        }
        limits: list[dict[Any, Bounds]] = [{}, {}]
        slacks = self._path + self._terminal
        for k, limit in enumerate(goal.path + goal.terminal):
            excess = limit.side * (limit.expression - limit.bound) / (abs(limit.bound) or 1.0)
            # Stated around one, so that the optimiser's tolerances are relative ones.
            limits[k >= len(goal.path)][1 + excess - soft * slacks[k]] = None, 1.0
        for name, control in goal.controls.items():
            if control.ramp is not None and self._forecast is not None:
                move = (self._model[name] - outlook.inputs[name]) / (control.ramp * goal.period)
                limits[0][where(time < now + goal.period / 2, move, 0.0)] = -1.0, 1.0
        cost = goal.sense * goal.objective
        if soft:
            controls |= dict.fromkeys(self._path, Control(0.0, _MOST_SLACK, **steps))
            cost += outlook.own["penalty"] * self._size * self._paid
        return read_problem(
            self._model,
            minimize=cost,
            controls=controls,
            final_time=goal.final_time,
            path=limits[0],
            terminal=limits[1],
            parameters=dict.fromkeys(self._terminal if soft else (), (0.0, _MOST_SLACK)),
            scenarios=goal.scenarios,
            values=outlook.values,
            start_time=now,
        )

    def _warm(self, problem: Problem, clock: Clock) -> Evaluation | None:
        """Improve on the rest of the last plan; None if that leads nowhere."""
        if self._forecast is None:
            return None
        shapes = [*self._forecast.plan.values(), *[0.0] * len(self._path)]
        ends, final_time = np.zeros(len(self._terminal)), self._goal.final_time
        plans = [plan_of(problem, own, ends, final_time) for own in (shapes, [0.0] * len(shapes))]
        with contextlib.suppress(SolveError, OutOfTime):
            return improve(problem, plans, _TOLERANCE, clock)
        return None

    def _cold(self, problem: Problem, clock: Clock) -> Evaluation:
        return find_plan(problem, Options(_TOLERANCE), clock).evaluation
