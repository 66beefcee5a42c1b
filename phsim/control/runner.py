"""One run of a predictive controller: estimate, plan, and fall back if that fails."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

from phsim.compiler.model import Model
from phsim.compiler.serialization import pack, unpack
from phsim.control.actuator import Actuator
from phsim.control.adaptation import Adaptation
from phsim.control.outlook import Forecast, Goal, Outlook, Planner
from phsim.core.errors import ModelError, PhsimWarning, SolveError
from phsim.core.maths import clip
from phsim.core.symbols import Bounds


class Setup(NamedTuple):
    """All that a run needs besides the controller's values.

    ``copies`` gives the controller's name for each nominal value of the model; ``known`` holds
    the schedules, formulas and doses among the design's values.
    """

    model: Model
    goal: Goal
    sample_time: float
    state: list[str]
    copies: dict[str, str]
    known: dict[str, Any]
    adapted: list[str]
    noise: float
    fallback: str | dict[str, float]


class Runner:
    """One run of a predictive controller; ``memory`` holds what each sample assigns."""

    # When the inputs were last set. A runner that was stored without this has none.
    _acted: float | None = None

    def __init__(
        self, setup: Setup, limits: Mapping[str, Bounds], memory: dict[str, float]
    ) -> None:
        self._setup = setup
        self._limits = limits
        self._planner: Planner | None = None
        self._forecast: Forecast | None = None
        self._last: Outlook | None = None
        self._failing = False
        self._adaptation = None
        if setup.adapted:
            first = {name: memory[f"estimate.{name}"] for name in setup.adapted}
            self._adaptation = Adaptation(setup.model, setup.state, first, setup.noise)
        self.memory = memory

    def __getstate__(self) -> tuple[int, bytes, str]:
        # A solver does not pickle, so a copy plans afresh at its next sample.
        return pack(vars(self) | {"_planner": None})

    def __setstate__(self, state: tuple[int, bytes, str]) -> None:
        vars(self).update(unpack(state))

    def decide(self, time: float, readings: Mapping[str, float], own: Mapping[str, Any]) -> None:
        """Take one sample."""
        setup, memory = self._setup, self.memory
        values = setup.known | {name: own[copy] for name, copy in setup.copies.items()}
        for name, value in readings.items():
            # Noise takes a scarce substrate's reading below zero, where no model can start.
            variable = setup.model.flat.by_name.get(name)
            values[name] = clip(value, *variable.bounds) if variable else value
        actuators = setup.goal.actuators(self._limits)
        applied = {name: memory[f"plan.{name}"] for name in self._limits}
        elapsed = setup.sample_time
        if self._acted is not None:
            elapsed = min(time - self._acted, elapsed)
        outlook = Outlook(time, values, own, applied, elapsed)
        last, self._last = self._last, outlook
        self._planner = self._planner or setup.goal.planner(self._limits)
        try:
            if self._adaptation:
                if last is not None and time > last.time:
                    self._adaptation.update(last, applied, outlook)
                values |= self._adaptation.estimates
                memory |= {f"estimate.{name}": values[name] for name in setup.adapted}
            self._forecast = forecast = self._planner(outlook)
        except (SolveError, ModelError) as error:
            inputs = self._fall_back(outlook, actuators, error)
        else:
            self._failing = False
            memory |= {"cost": forecast.cost, "violation": forecast.violation}
            inputs = {name: float(plan.values[0]) for name, plan in forecast.plan.items()}
        memory |= {f"plan.{k}": v for k, v in _applied(outlook, actuators, inputs).items()}
        self._acted = time

    def _fall_back(
        self, outlook: Outlook, actuators: Mapping[str, Actuator], error: Exception
    ) -> Mapping[str, float]:
        fallback, time = self._setup.fallback, outlook.time
        message = f"At t = {time:g}, the predictive controller found no plan. {error}"
        if fallback == "raise":
            raise SolveError(message, time=time) from None
        inputs, action = outlook.inputs, "holds its inputs"
        if isinstance(fallback, dict):
            inputs, action = fallback, "applies the fallback values"
        elif fallback == "plan" and self._forecast:
            inside = time + 1e-6 * self._setup.sample_time
            inputs = {name: float(plan(inside)) for name, plan in self._forecast.plan.items()}
            action = "follows its last plan"
        if not self._failing:
            if isinstance(fallback, dict) and _applied(outlook, actuators, inputs) != inputs:
                action += ", as far as the limits of its controls allow,"
            message += f" It {action} until a solve succeeds; controller.failures counts samples."
            warnings.warn(message, PhsimWarning, stacklevel=4)
        self._failing = True
        self.memory["failures"] += 1
        return inputs


def _applied(
    outlook: Outlook, actuators: Mapping[str, Actuator], wanted: Mapping[str, float]
) -> dict[str, float]:
    return {
        name: actuator.moved(outlook.time, outlook.inputs[name], outlook.elapsed, wanted[name])
        for name, actuator in actuators.items()
    }
