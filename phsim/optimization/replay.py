"""Simulates a plan. Every figure that a user is told comes from here, never from collocation."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from phsim.core.symbols import time
from phsim.optimization.mesh import split
from phsim.optimization.nlp import Floats
from phsim.optimization.plan import Course, Plan, Trace
from phsim.optimization.problem import Lever, Problem
from phsim.simulation.simulate import simulate
from phsim.simulation.values import merged
from phsim.tables.schedule import Schedule

if TYPE_CHECKING:
    from phsim.simulation.run import Run

RTOL = 1e-10
_POINTS_PER_INTERVAL = 24
_POINTS_PER_ELEMENT = 16
_JUST_BEFORE = 1e-9
_LAYER = np.append(1.5, 0.6 ** np.arange(1, 12))


def schedule(control: Lever, course: Course, time_unit: str | None) -> Schedule:
    """Return a course as users see it. Steps that change nothing are left out if they may be."""
    times, values = course.edges, course.values
    if course.shape == "step":
        kept = (np.diff(values, prepend=np.nan) != 0) | (not control.refines)
        times, values = times[:-1][kept], values[kept]
    kind: Any = "step" if course.shape == "step" else "linear"
    return Schedule(times, values, kind, unit=control.unit, time_unit=time_unit)


def plan_values(problem: Problem, plan: Plan) -> dict[str, Any]:
    """Return what a plan adds to ``values``."""
    values: dict[str, Any] = {
        decision.name: float(value)
        for decision, value in zip(problem.decisions, plan.decisions, strict=True)
    }
    for control, course in zip(problem.controls, plan.courses, strict=True):
        if course.shape == "exponential":
            values[control.name] = _exponential(course, control.start is not None)
        else:
            values[control.name] = schedule(control, course, problem.model.time_unit)
    return values


def _exponential(course: Course, delayed: bool) -> Any:
    (start, end), (first, last) = course.edges[-2:], np.maximum(course.values[-2:], 1e-100)
    curve = float(first) * float(last / first) ** ((time - start) / float(end - start))
    return (time >= float(start)) * curve if delayed else curve


def absolute_tolerance(sizes: Floats, rtol: float) -> float:
    """Return a tolerance that suits states of these sizes, however small their units."""
    return rtol * float(np.abs(sizes[np.abs(sizes) > 1e-20]).min(initial=1.0)) / 100


def run_plan(
    problem: Problem,
    plan: Plan,
    values: Mapping[Any, Any],
    times: Floats,
    sizes: Floats,
    rtol: float,
) -> Run:
    """Simulate a plan in one scenario; `sizes` are those of the states, for the tolerance."""
    return simulate(
        problem.model,
        times,
        values=merged(values, plan_values(problem, plan)),
        rtol=rtol,
        atol=absolute_tolerance(sizes, rtol),
    )


def with_left_limits(times: Floats, knots: Floats) -> Floats:
    """Add a time just before each knot, where a run still shows the state before an event."""
    early = knots[1:] - np.minimum(_JUST_BEFORE * (knots[-1] - knots[0]), 1e-3 * np.diff(knots))
    return np.union1d(times, early)


def fine_times(knots: Floats, edges: Floats) -> Floats:
    """Return times at which to check the limits, dense in each interval and each element."""
    interval = np.searchsorted(knots, (edges[:-1] + edges[1:]) / 2) - 1
    share = np.diff(edges) / np.diff(knots)[interval]
    parts = np.maximum(2 * np.ceil(share * _POINTS_PER_INTERVAL / 2 - 1e-6), _POINTS_PER_ELEMENT)
    times = split(edges, parts.astype(np.intp))
    # A fast state answers a step within a small part of the interval, and may peak there.
    starts = np.searchsorted(times, knots[:-1] - 1e-12 * np.ptp(knots))
    layers = times[starts, None] + np.diff(times)[starts, None] * _LAYER
    return with_left_limits(np.union1d(times, layers), knots)


class Verdict(NamedTuple):
    """What a simulation of one scenario shows.

    ``excess`` has a row for each time and a column for each limit: how far the limit is broken,
    with its sign if it is an equality, and minus infinity where it does not apply.
    """

    cost: float
    t: Floats
    excess: Floats

    def peaks(self, knots: Floats) -> Floats:
        """Return the largest excess in each interval, and that at the final time."""
        return np.maximum.reduceat(self.excess, np.searchsorted(self.t, knots), axis=0)


def judge(problem: Problem, run: Run) -> Verdict:
    """Read the cost and the limits from a run."""
    excess = np.full((len(run.t), len(problem.limits)), -np.inf)
    for index, limit in enumerate(problem.limits):
        beyond = (limit.side or 1) * (run[limit.quantity.expression] - limit.bound)
        beyond[np.isnan(beyond)] = np.inf
        if limit.terminal:
            excess[-1, index] = beyond[-1]
        else:
            excess[:, index] = _with_summits(run.t, beyond)
    return Verdict(problem.sense * float(run[problem.objective.expression][-1]), run.t, excess)


def _with_summits(t: Floats, y: Floats) -> Floats:
    """Raise each smooth local maximum to the top of the parabola through its neighbours."""
    if len(t) < 5 or not np.isfinite(y).all():
        return y
    before, after = np.diff(t)[:-1], np.diff(t)[1:]
    rise, fall = (y[1:-1] - y[:-2]) / before, (y[1:-1] - y[2:]) / after
    # Very uneven steps mark the knots, where a maximum is a corner and has been sampled.
    top = (rise > 0) & (fall > 0) & (before < 4 * after) & (after < 4 * before)
    before, after, rise, fall = (array[top] for array in (before, after, rise, fall))
    raised = y.copy()
    raised[1:-1][top] += (rise * after - fall * before) ** 2 / (
        4 * (rise + fall) * (before + after)
    )
    return raised


def trace_of(problem: Problem, run: Run, edges: Floats) -> Trace:
    """Read the plant's unknowns from a run."""
    x, z, held = (
        np.reshape([run[name] for name in names], (-1, len(run.t))).T for names in problem.unknowns
    )
    return Trace(run.t, x, z, held, edges)


def worst_excess(problem: Problem, verdicts: list[Verdict]) -> Floats:
    """Return how far each limit is broken at its worst; negative if it is never reached."""
    worst = np.full(len(problem.limits), -np.inf)
    equal = np.array([limit.side == 0 for limit in problem.limits], dtype=bool)
    for verdict in verdicts:
        peak = verdict.excess.max(axis=0)
        worst = np.maximum(worst, np.where(equal, np.abs(peak), peak))
    return worst


def violation(problem: Problem, excess: Floats) -> float:
    """Return the largest excess, each relative to its bound or, if that is below 1, absolute."""
    sizes = [max(1.0, abs(limit.bound)) for limit in problem.limits]
    return float((excess / sizes).max(initial=0.0))
