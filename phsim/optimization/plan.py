"""What the optimiser chooses, and its present idea of what follows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from phsim.optimization.nlp import Floats
from phsim.optimization.plant import Shape


class Course(NamedTuple):
    """One control from the start to the final time, which are its first and last edge.

    Steps have a value between each two edges, the other shapes one at each edge.
    """

    edges: Floats
    values: Floats
    shape: Shape

    def at(self, t: ArrayLike) -> Floats:
        """Return the values at these times."""
        times = np.asarray(t, dtype=float)
        if self.shape == "step":
            return np.asarray(self.values[np.searchsorted(self.edges[1:-1], times, side="right")])
        if self.shape == "linear":
            return np.asarray(np.interp(times, self.edges, self.values))
        logarithms = np.log(np.maximum(self.values, np.finfo(float).tiny))
        return np.asarray(np.exp(np.interp(times, self.edges, logarithms)))

    def on(self, edges: Floats) -> Course:
        """Return a course with other edges; a step keeps the amount fed over it."""
        if self.shape != "step":
            return Course(edges, self.at(edges), self.shape)
        totals = np.concatenate([[0.0], np.cumsum(self.values * np.diff(self.edges))])
        means = np.diff(np.interp(edges, self.edges, totals)) / np.diff(edges)
        first = np.searchsorted(self.edges[1:-1], edges[:-1], side="right")
        last = np.searchsorted(self.edges[1:-1], edges[1:], side="left")
        return Course(edges, np.where(first == last, self.values[first], means), self.shape)


class Plan(NamedTuple):
    """A course for each control, a value for each scalar decision, and the final time."""

    courses: tuple[Course, ...]
    decisions: Floats
    final_time: float


class Trace(NamedTuple):
    """One scenario's ``x``, ``z`` and ``held``, a row for each time, and its elements' edges."""

    t: Floats
    x: Floats
    z: Floats
    held: Floats
    edges: Floats

    def at(self, values: Floats, t: ArrayLike) -> Floats:
        """Interpolate rows of values; the result has one more axis than `t`."""
        times = np.asarray(t, dtype=float)
        result = np.empty((*times.shape, values.shape[1]))
        for index, column in enumerate(values.T):
            result[..., index] = np.interp(times, self.t, column)
        return result


class Estimate(NamedTuple):
    """A plan with its trace in each scenario, and its cost."""

    plan: Plan
    traces: tuple[Trace, ...]
    cost: float
