"""Simulates a plan with its derivatives by the variables, across every event.

A simulation differentiates by parameters. So each control becomes a variable that an event sets at
each of its edges, and both the values and the edges are written in terms of new parameters.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from phsim.compiler.extension import with_component, with_laws
from phsim.compiler.pipeline import compile_flat
from phsim.core.maths import der
from phsim.optimization.evaluation import Evaluator
from phsim.optimization.nlp import Floats, Indices
from phsim.optimization.problem import Problem
from phsim.optimization.replay import Trajectory, trajectory
from phsim.optimization.shooting.variables import FIXED, Variables
from phsim.optimization.statement.additions import new_part
from phsim.simulation.values import merged

_RTOL = 1e-7


class _Parametrised:
    """A model whose controls follow any plan with the structure of some variables.

    Attributes
    ----------
    numbers, weights, changes
        The names of the parameters that stand for those of `Variables`, by place, and for a change
        in each variable that the controls read.
    events
        The names of the events that only carry the plan out.
    """

    def __init__(self, problem: Problem, variables: Variables) -> None:
        self.model = problem.model
        self.numbers: dict[int, str] = {}
        self.weights: dict[int, str] = {}
        self.changes: dict[int, str] = {}
        self.events: set[str] = set()
        self._part, self._index = new_part(problem.model, "plan"), variables.index
        laws = {}
        for count, (control, places) in enumerate(
            zip(problem.controls, variables.controls, strict=True)
        ):
            edges, values = (list(map(self._number, own.tolist())) for own in places)
            laws[control.name] = self._law(count, edges, values, linear=control.shape == "linear")
        if laws:
            self.model = compile_flat(
                with_laws(with_component(problem.model.flat, self._part), laws)
            )

    def _parameter(self, names: dict[int, str], place: int, kind: str) -> ca.SX:
        name = f"{kind}{place}"
        if place not in names:
            names[place] = f"{self._part._label}.{name}"
            self._part.parameter(name, 0.0)
        return ca.SX(self._part[name])

    def _number(self, place: int) -> ca.SX:
        number = self._parameter(self.numbers, place, "number")
        if self._index[place] == FIXED:
            return number
        change = self._parameter(self.changes, int(self._index[place]), "change")
        return number + self._parameter(self.weights, place, "weight") * change

    def _law(self, count: int, edges: list[ca.SX], values: list[ca.SX], *, linear: bool) -> ca.SX:
        part, pieces = self._part, len(edges) - 1
        level = (part.state if linear else part.discrete)(f"level{count}", values[0])
        settings = {level: values[:pieces]}
        if linear:
            slopes = [
                (values[k + 1] - values[k]) / (edges[k + 1] - edges[k]) for k in range(pieces)
            ]
            slope = part.discrete(f"slope{count}", slopes[0])
            part.equation(der(level), slope)
            settings[slope] = slopes
        if pieces > 1:
            piece = part.discrete(f"piece{count}", 0.0)
            assign: dict[Any, Any] = {piece: piece + 1}
            for target, options in settings.items():
                chosen = (
                    ca.if_else(piece == k, option, 0.0) for k, option in enumerate(options[1:])
                )
                assign[target] = sum(chosen)
            # As a schedule's steps do, these come before the model's own events.
            name = f"switch{count}"
            part.event(
                at=edges[1:-1], assign=assign, name=name, priority=1e30, evaluate="execution"
            )
            self.events.add(f"{part._label}.{name}")
        return level


class Derivatives:
    """A run of one scenario, and the derivatives of its quantities by the variables.

    Attributes
    ----------
    path
        The run.
    firings
        The row before each of the model's own events, with the event's name.
    """

    def __init__(
        self, evaluator: Evaluator, variables: Variables, at: Floats, scenario: int, times: Floats
    ) -> None:
        problem, numbers = evaluator.problem, variables.numbers(at)
        structure = tuple(c.shape for c in problem.controls), variables.index.tobytes()
        key = "parametrised", structure, tuple(len(places.values) for places in variables.controls)
        if key not in evaluator.cache:
            evaluator.cache[key] = _Parametrised(problem, variables)
        own: _Parametrised = evaluator.cache[key]
        values = {name: numbers[place] for place, name in own.numbers.items()}
        values |= {name: variables.weights[place] for place, name in own.weights.items()}
        columns = [(name, index, 1.0) for index, name in own.changes.items()]
        for decision, place in zip(problem.decisions, variables.decisions, strict=True):
            values[decision.name] = numbers[place]
            if variables.index[place] != FIXED:
                columns.append((decision.name, variables.index[place], variables.weights[place]))
        names = [name for name, _, _ in columns]
        given = merged(problem.scenarios[scenario].values, values)
        self.path: Trajectory = trajectory(own.model, given, times, evaluator.start, _RTOL, names)
        run, sides = self.path.run, self.path.sides
        evaluator.clock.count_run(len(run.events) + int((sides > 0).sum()), len(names))
        self._to_variables = np.zeros((len(columns), variables.count))
        for row, (_, index, weight) in zip(self._to_variables, columns, strict=True):
            row[index] = weight
        self._ending = np.zeros(variables.count + 1)
        if run.t[-1] >= times[-1]:
            self._ending[variables.index[variables.final_time]] = variables.weights[
                variables.final_time
            ]
        before = np.flatnonzero(sides < 0)
        self.firings = [
            (int(before[min(run.t[before].searchsorted(time), len(before) - 1)]), name)
            for time, name in run.events
            if name not in own.events
        ]
        self._rates = evaluator.cache.setdefault("rates", {})

    def rows_at(self, times: Floats, sides: Indices) -> Indices:
        """Return the rows that stand for those of another run of the same plan."""
        t, own = self.path.run.t, self.path.sides
        distances = np.abs(times[:, None] - t) + 1e-4 * np.ptp(t) * (sides[:, None] != own)
        return np.asarray(distances.argmin(axis=1))

    def of(self, quantity: Any, rows: Indices) -> Floats:
        """Return the derivatives at some rows. The last row follows the final time."""
        run = self.path.run
        slopes = np.zeros((len(rows), self._to_variables.shape[1]))
        if len(rows) and len(self._to_variables):
            slopes = run._slopes(quantity, rows) @ self._to_variables
        last = rows == len(run.t) - 1
        if last.any() and self._ending[:-1].any():
            key = quantity if isinstance(quantity, str) else quantity.element_hash()
            if key not in self._rates:
                self._rates[key] = der(run.model[quantity]), quantity
            slopes[last] += run.final[self._rates[key][0]] * self._ending[:-1]
        return slopes
