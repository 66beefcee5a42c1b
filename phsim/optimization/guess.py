"""Finds where to start: simulates simple plans, and ranks them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phsim.core.errors import ModelError, SolveError
from phsim.core.schedule import Profile
from phsim.optimization.choices import value_range
from phsim.optimization.clock import Clock
from phsim.optimization.mesh import build_mesh, even_edges, set_times, split, window_of, windows
from phsim.optimization.nlp import Floats
from phsim.optimization.plan import Course, Estimate, Plan
from phsim.optimization.problem import Lever, Problem
from phsim.optimization.replay import (
    Verdict,
    judge,
    run_plan,
    trace_of,
    with_left_limits,
    worst_excess,
)

INTERVALS = 25
# Feeds are usually far below the pump's capacity, so the shares crowd towards zero.
_SHARES = (0.01, 0.03, 0.1, 0.3, 0.6, 0.9)
_DURATIONS = (0.25, 0.5, 0.75)
_TRACE_POINTS = 200


class Trial(NamedTuple):
    """A simulated plan, with each limit's worst excess and the largest size of its expression."""

    estimate: Estimate
    verdicts: list[Verdict]
    excess: Floats
    sizes: Floats


def level(lever: Lever, share: float) -> float:
    """Return the value at a share of a range. An open range is covered in powers of ten."""
    if np.isfinite(lever.upper - lever.lower):
        return lever.lower + share * (lever.upper - lever.lower)
    usual = lever.usual.values.mean() if isinstance(lever.usual, Profile) else lever.usual
    finite = [side for side in (lever.lower, lever.upper) if np.isfinite(side)]
    size = max(abs(value) for value in (usual, *finite)) or 1.0
    if not finite:
        return float(usual + size * (2 * share - 1))
    return float(finite[0] + (1 if np.isfinite(lever.lower) else -1) * size * 100 * share**2)


def simple_plan(
    problem: Problem, controls: Sequence[float | Profile], decisions: Floats, final_time: float
) -> Plan:
    """Return the plan whose controls follow these values or profiles, as far as they may."""
    ranges = windows(problem, decisions)
    final_time = float(np.clip(final_time, *ranges[window_of(ranges, final_time)]))
    first, courses = problem.start_time, []
    for control, wanted in zip(problem.controls, controls, strict=True):
        inner = [time for time in set_times(control) if first < time < final_time]
        edges = np.array([first, *inner, final_time])
        if control.pieces:
            edges = np.append(edges[:-2], np.linspace(edges[-2], final_time, control.pieces + 1))
        elif control.refines and isinstance(wanted, Profile):
            edges = even_edges(edges, INTERVALS)
        times = (edges[:-1] + edges[1:]) / 2 if control.shape == "step" else edges
        values = wanted(times) if isinstance(wanted, Profile) else np.full(len(times), wanted)
        courses.append(Course(edges, np.clip(values, *value_range(control, edges)), control.shape))
    return Plan(tuple(courses), decisions, final_time)


def try_plan(problem: Problem, plan: Plan) -> Trial:
    """Simulate a plan, and lay a first mesh over it."""
    mesh = build_mesh(problem, plan)
    anchors = mesh.knots[list(mesh.anchors)]
    # The time before any control starts does not count against the intervals.
    first_on = min(
        (-np.inf if c.start is None else c.start for c in problem.controls), default=-np.inf
    )
    active = anchors[max(np.searchsorted(anchors[:-1], first_on, side="right") - 1, 0) :]
    edges = np.union1d(
        even_edges(anchors, INTERVALS).clip(max=active[0]), even_edges(active, INTERVALS)
    )
    times = with_left_limits(
        split(edges, np.full(len(edges) - 1, _TRACE_POINTS // INTERVALS)), anchors
    )
    # Between doses a substrate runs out. On coarse elements that undershoots its floor, so the
    # solver would shun it, and no switching time can move there to help.
    dosed = any(item.jumps for anchor in mesh.anchors.values() for _, item in anchor.breaks)
    parts = 3 if (dosed or not problem.controls) and len(edges) < 2 * INTERVALS else 1
    elements = split(edges, np.full(len(edges) - 1, parts))
    first = [course.values[0] for course in plan.courses]
    traces, verdicts, sizes = [], [], np.zeros(len(problem.limits))
    for scenario in problem.scenarios:
        start = problem.plant.start(plan.decisions, first, scenario.sample)[0].full().ravel()
        run = run_plan(problem, plan, scenario.values, times, start, 1e-7)
        trace = trace_of(problem, run, edges)
        traces.append(trace._replace(edges=_resolving(elements, run.t, trace.x, anchors)))
        verdicts.append(judge(problem, run))
        largest = [np.abs(run[limit.quantity.expression]) for limit in problem.limits]
        sizes = np.fmax(sizes, [values[np.isfinite(values)].max(initial=0) for values in largest])
    cost = problem.total(np.array([verdict.cost for verdict in verdicts]))
    if not np.isfinite(cost):
        raise SolveError(f"The objective, '{problem.objective.label}', is {problem.sense * cost}.")
    courses = tuple(
        course.on(edges) if control.refines else course
        for control, course in zip(problem.controls, plan.courses, strict=True)
    )
    estimate = Estimate(plan._replace(courses=courses), tuple(traces), cost)
    return Trial(estimate, verdicts, worst_excess(problem, verdicts), sizes)


def _resolving(edges: Floats, t: Floats, x: Floats, anchors: Floats) -> Floats:
    """Cut the elements across which a state covers much of its range, jumps aside."""
    changes = np.abs(np.diff(x, axis=0)) / np.maximum(np.abs(x).max(axis=0), 1e-300)
    change = np.where(np.isin(t[1:], anchors), 0.0, changes.max(axis=1))
    across = np.add.reduceat(change, np.searchsorted(t, edges[:-1]))
    return split(edges, np.clip(np.ceil(across / 0.3), 1, 4).astype(np.intp))


class Trials:
    """The simple plans that have been simulated, and why the others could not be."""

    def __init__(self, problem: Problem, clock: Clock) -> None:
        self._problem, self._clock = problem, clock
        self._seen: set[bytes] = set()
        self.done: list[Trial] = []
        self.errors: list[SolveError | ModelError] = []

    def add(self, plan: Plan) -> Trial | None:
        """Simulate a plan, unless that has been done."""
        key = np.hstack([*(c.values for c in plan.courses), plan.decisions, plan.final_time])
        if key.tobytes() in self._seen:
            return None
        self._seen.add(key.tobytes())
        self._clock.check("trying simple plans")
        try:
            self.done.append(try_plan(self._problem, plan))
        except (SolveError, ModelError) as error:
            self.errors.append(error)
            return None
        return self.done[-1]

    def ranked(self) -> list[Trial]:
        """Return the trials, the least infeasible first; ties to 1 % go to the lower cost."""
        problem = self._problem
        sizes = np.max([trial.sizes for trial in self.done], axis=0)
        bounds = np.abs([limit.bound for limit in problem.limits])
        sizes = np.where(bounds > 0, bounds, np.where(sizes > 0, sizes, 1.0))

        def rank(trial: Trial) -> tuple[float, float]:
            worst = (trial.excess / sizes).max(initial=0.0)
            for trace in trial.estimate.traces:
                lower, upper = problem.plant.ranges[:, : trace.x.shape[1]]
                outside = np.maximum(lower - trace.x, trace.x - upper)
                worst = max(worst, (outside / (np.abs(trace.x).max(axis=0) + 1e-9)).max())
            return round(float(worst), 2), trial.estimate.cost

        return sorted(self.done, key=rank)


def first_trials(problem: Problem, clock: Clock) -> Trials:
    """Simulate constant controls across their ranges, for several final times if that is free."""
    trials = Trials(problem, clock)
    levers, count = problem.controls + problem.decisions, len(problem.controls)
    earliest, latest = problem.final_times
    origins: dict[int, tuple[Floats, float]] = {}

    def attempt(shares: Floats, duration: float) -> None:
        levels = [level(lever, share) for lever, share in zip(levers, shares, strict=True)]
        final_time = earliest + duration * (latest - earliest)
        plan = simple_plan(problem, levels[:count], np.array(levels[count:]), final_time)
        if trial := trials.add(plan):
            origins[id(trial)] = shares, duration

    rows = np.outer(_SHARES, np.ones(len(levers)))
    if len(levers) > 1:
        random = np.random.default_rng(0)
        shares = np.linspace(0.03, 0.97, min(4 * len(levers), 12))
        mixed = np.column_stack([random.permutation(shares) for _ in levers])
        rows = np.vstack([rows, mixed ** np.where(np.arange(len(levers)) < count, 2, 1)])
    for row, duration in itertools.product(rows, _DURATIONS):
        attempt(row, duration)
    # A range may be many times too wide: go on down while the smallest share is the best.
    origin = rows[0], _DURATIONS[0]
    for _ in range(6):
        best = trials.ranked()[0] if trials.done else None
        row, duration = origins[id(best)] if best else origin
        origin = row / 5, duration / 3
        if row.max(initial=0.0) <= _SHARES[0]:
            attempt(row / 5, duration)
        if duration <= _DURATIONS[0]:
            attempt(row, duration / 3)
        if best and trials.ranked()[0] is best:
            break
    usual = [control.usual for control in problem.controls]
    if problem.decisions or any(isinstance(value, Profile) for value in usual) or not trials.done:
        decisions = [np.clip(np.asarray(d.usual), d.lower, d.upper) for d in problem.decisions]
        trials.add(simple_plan(problem, usual, np.array(decisions), (earliest + latest) / 2))
    if not trials.done:
        raise _nothing_runs(trials.errors)
    return trials


def _nothing_runs(errors: list[SolveError | ModelError]) -> Exception:
    error = errors[0]
    if isinstance(error, ModelError):
        return error
    return SolveError(
        f"The model could not be simulated under any of {len(errors)} simple plans, so the "
        f"optimiser has nowhere to start. With the first: {error}",
        time=error.time,
        variable=error.variable,
        run=error.run,
    )


def random_plan(problem: Problem, random: np.random.Generator) -> Plan:
    """Draw a plan whose controls wander over their ranges."""
    earliest, latest = problem.final_times
    final_time = earliest + random.uniform(0.1, 0.9) * (latest - earliest)
    times = np.linspace(problem.start_time, final_time, 5)
    controls = []
    for control in problem.controls:
        shares = random.uniform(size=len(times)) * 10 ** random.uniform(-1.5, 0)
        controls.append(Profile(times, [level(control, share) for share in shares], "linear"))
    decisions = [level(decision, random.uniform()) for decision in problem.decisions]
    return simple_plan(problem, controls, np.array(decisions), final_time)
