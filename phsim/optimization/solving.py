"""Single solves of a problem, with fallbacks, and their check by simulation."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, Literal

import numpy as np

from phsim.core.errors import ModelError, SolveError
from phsim.optimization.choices import value_range
from phsim.optimization.clock import Clock
from phsim.optimization.nlp import NOWHERE, Floats, warm_start
from phsim.optimization.plan import Course, Estimate, Plan, Trace
from phsim.optimization.problem import Lever, Problem
from phsim.optimization.refinement import cut_at_peaks, element_errors, finer_elements
from phsim.optimization.replay import (
    RTOL,
    Verdict,
    fine_times,
    judge,
    run_plan,
    trace_of,
    worst_excess,
)
from phsim.optimization.settings import Settings
from phsim.optimization.transcription import Transcription

ROUGH: dict[str, Any] = {"tol": 1e-3, "max_iter": 60, "mu_init": 1e-2}
FINE: dict[str, Any] = {"tol": 1e-8, "max_iter": 150, "acceptable_iter": 8}
_FROM_DUALS = {
    f"warm_start_{name}": 1e-9
    for name in (
        "bound_push",
        "bound_frac",
        "slack_bound_push",
        "slack_bound_frac",
        "mult_bound_push",
    )
}
TETHER = 1e-2
"""Enough to keep the solver from wandering among kinks, and too little to hold it back."""
_ROUTES: list[dict[str, Any]] = [{"mu_strategy": "adaptive"}, {}]
# Slower, but it copes with programs that are badly conditioned in spite of their scales.
_CAREFUL: dict[str, Any] = {"mumps_scaling": 77}


class Attempt:
    """One solve, and what can be learnt from it on demand.

    If `previous` is given, this only mends it, and starts from its multipliers where they fit.
    """

    def __init__(
        self,
        problem: Problem,
        start: Estimate,
        settings: Settings,
        options: dict[str, Any],
        clock: Clock,
        previous: Attempt | None = None,
    ) -> None:
        self.problem, self.settings = problem, settings
        self.transcription = Transcription(problem, start, settings)
        # Several times what the iterations should take: only a stalled factorisation meets it.
        work = (
            options["max_iter"]
            * len(self.transcription.solver.guess)
            * max(problem.plant.sizes.x, 5)
        )
        options = options | {"max_cpu_time": 5.0 + 1e-5 * work}
        if math.isfinite(clock.left):
            options = options | {"max_wall_time": max(clock.left, 1e-3)}
        solver, duals = self.transcription.solver, None
        if (
            previous
            and previous.solution.converged
            and previous.settings.stretch == settings.stretch
        ):
            old = previous.solution
            if (len(old.values), len(old.rows)) == (len(solver.guess), len(solver.row_lower)):
                duals, options = old, options | _FROM_DUALS
        self.solution = solver.solve(options, duals=duals)
        self._descends = previous is not None and previous.finished
        self._fine = options["tol"] <= FINE["tol"]
        clock.effort += self.solution.iterations * len(self.solution.values)
        self.estimate = self.transcription.estimate(self.solution)
        self.knots = self.solution.values[self.transcription.choices.times]
        self.error: SolveError | None = None
        self._simulated: list[Trace] = []

    @cached_property
    def sound(self) -> bool:
        """Whether the solver stopped at something that can be read as a plan."""
        finite = np.isfinite(self.solution.values).all() and np.isfinite(self.estimate.cost)
        return bool(finite and (np.diff(self.knots) > 0).all())

    @property
    def usable(self) -> bool:
        """Whether the equations and limits hold closely in the program."""
        return self.sound and self.solution.infeasibility < 1e-3 and not self.hopeless

    @property
    def promising(self) -> bool:
        """Whether the program or the simulation is near enough to the limits to go on from here."""
        if self.usable or not self.sound:
            return self.usable
        return math.isfinite(self.cost) and not self.hopeless and self._overstep < 2e-2

    @property
    def hopeless(self) -> bool:
        """Whether the solver found that it cannot reach the limits from here."""
        gave_up = self.solution.converged and not self.settings.elastic and self.slack > 1e-3
        return gave_up or self.solution.status == "Infeasible_Problem_Detected"

    @property
    def finished(self) -> bool:
        """Whether this is an optimum of its program to full accuracy."""
        free = self.settings.tether <= TETHER or self._descends
        return self.solution.converged and self._fine and free

    @property
    def slack(self) -> float:
        """By how much soft limits were relaxed in all, relative to their scales."""
        slacks = self.solution.values[self.transcription.slacks]
        return float((slacks / self.settings.scales.limits).sum()) if slacks.size else 0.0

    @cached_property
    def errors(self) -> list[Floats]:
        """The error of each element in each scenario."""
        return element_errors(self.transcription, self.solution)

    @cached_property
    def plan(self) -> Plan:
        """The plan, with the values that the solver left just inside a bound put on it."""
        problem, plan, scales = self.problem, self.estimate.plan, self.settings.scales
        choices, courses = self.transcription.choices, []
        for index, (control, course) in enumerate(zip(problem.controls, plan.courses, strict=True)):
            if course.shape != "exponential":
                ranges = value_range(control, course.edges)
                values = self._snapped(choices.values[index], *ranges, scales.controls[index])
                course = _within_ramp(control, course._replace(values=values))
            courses.append(course)
        ranges = np.reshape([(d.lower, d.upper) for d in problem.decisions], (-1, 2)).T
        decisions = self._snapped(choices.decisions, *ranges, scales.decisions)
        if any(
            anchor.moves and anchor.breaks for anchor in self.transcription.mesh.anchors.values()
        ):
            decisions = plan.decisions
        return Plan(tuple(courses), decisions, plan.final_time)

    def _snapped(self, variables: Any, lower: Any, upper: Any, scale: Any) -> Floats:
        values = self.solution.values[variables]
        push = np.abs(self.solution.bound_prices[variables]) * scale / self.settings.scales.cost
        reach = scale * np.clip(push, 1e-8, 1e-4)
        return np.where(
            values - lower < reach, lower, np.where(upper - values < reach, upper, values)
        )

    @cached_property
    def verdicts(self) -> list[Verdict] | None:
        """What simulating the plan shows in each scenario; None if that fails, with `error` set."""
        if not self.sound:
            return None
        problem, sizes = self.problem, self.settings.scales.x
        verdicts = []
        for scenario, trace in zip(problem.scenarios, self.estimate.traces, strict=True):
            times = fine_times(self.knots, trace.edges)
            try:
                run = run_plan(
                    problem, self.plan, scenario.values, times, sizes, RTOL if self._fine else 1e-8
                )
            except (SolveError, ModelError) as error:
                self.error = error if isinstance(error, SolveError) else SolveError(str(error))
                return None
            verdicts.append(judge(problem, run))
            self._simulated.append(trace_of(problem, run, trace.edges))
        return verdicts

    def next_start(self, accuracy: float) -> Estimate:
        """Return where the next solve begins, with elements cut that err by more than `accuracy`.

        Simulated states make the better guess, unless an unstable plant has taken them elsewhere.
        An element in which a limit is broken is also cut at the peak, which puts a point there.
        """
        estimate = finer_elements(self.estimate, self.errors, accuracy)
        if self.verdicts is None:
            return estimate
        traces, scales, count = [], self.settings.scales, len(self.problem.path)
        for trace, exact, verdict in zip(
            estimate.traces, self._simulated, self.verdicts, strict=True
        ):
            drift = np.abs(exact.at(exact.x, trace.t) - trace.x).mean(axis=0) / scales.x
            if drift.max() < 2e-2 or not self.solution.converged:
                trace = exact._replace(edges=trace.edges)
            if self.usable and count and not self.settings.elastic:
                excess = (verdict.excess[:, :count] / scales.limits[:count]).max(axis=1)
                trace = trace._replace(
                    edges=cut_at_peaks(trace.edges, verdict.t, excess, 3 * accuracy + self.slack)
                )
            traces.append(trace)
        return estimate._replace(traces=tuple(traces))

    @cached_property
    def cost(self) -> float:
        """The simulated cost."""
        costs = np.array([verdict.cost for verdict in self.verdicts or ()])
        return self.problem.total(costs) if costs.size and np.isfinite(costs).all() else math.inf

    @cached_property
    def excess(self) -> Floats:
        """How far the simulation breaks each limit at its worst."""
        if self.verdicts is None:
            return np.full(len(self.problem.limits), np.inf)
        return worst_excess(self.problem, self.verdicts)

    @property
    def _overstep(self) -> float:
        return float((self.excess.clip(0) / self.settings.scales.limits).sum())

    @cached_property
    def merit(self) -> float:
        """What the solve was to lower, as simulated, plus what it would take to mend violations."""
        if not math.isfinite(self.cost):
            return math.inf
        if self.settings.elastic:
            return self._overstep
        if not self.solution.converged:
            return self.cost + 10 * self._overstep * self.settings.scales.cost
        return self.cost + float(np.abs(self.limit_prices).sum(axis=(0, 1)) @ self.excess.clip(0))

    @property
    def _size(self) -> float:
        return max(100 * self.merit, 1e-3) if self.settings.elastic else self.settings.scales.cost

    def gain_over(self, other: Attempt) -> float:
        """Return by what share the merits of two attempts differ."""
        gain = abs(other.merit - self.merit) / self._size
        return math.inf if math.isnan(gain) else gain

    def beats(self, other: Attempt, allowance: float) -> bool:
        """Tell whether this is better than another attempt, or worse by less than a share."""
        if self.promising != other.promising or math.isinf(other.merit):
            return self.promising >= other.promising
        return self.merit < other.merit + allowance * self._size

    @cached_property
    def limit_prices(self) -> Floats:
        """The limits' multipliers, by scenario, interval and limit; the last row is the end."""
        return self._by_interval(self.solution.row_prices, np.add, 0.0)

    @cached_property
    def predicted_peaks(self) -> Floats:
        """What the program takes `Verdict.peaks` to be, in each scenario."""
        limits, solver = self.problem.limits, self.transcription.solver
        sides = np.array([limit.side or 1 for limit in limits])
        rows = np.where(np.isinf(solver.row_upper), -1.0, 1.0) * self.solution.rows
        return self._by_interval(rows, np.maximum, -np.inf) - sides * [x.bound for x in limits]

    def _by_interval(self, values: Floats, combine: np.ufunc, neutral: float) -> Floats:
        tracks, count = self.transcription.tracks, len(self.problem.path)
        result = np.full((len(tracks), len(self.knots), len(self.problem.limits)), neutral)
        for table, track in zip(result, tracks, strict=True):
            inside = np.where(track.path == NOWHERE, neutral, values[track.path])
            combine.at(table[:, :count], track.elements.interval, combine.reduce(inside, axis=1))
            table[-1] = np.where(track.terminal == NOWHERE, neutral, values[track.terminal])
        return result


def _within_ramp(control: Lever, course: Course) -> Course:
    """Remove the round-off by which a course exceeds its ramp limit."""
    if control.ramp is None:
        return course
    values = course.values.copy()
    for index, most in enumerate(control.ramp * np.diff(course.edges)[: len(values) - 1]):
        most *= 1 - 1e-12
        values[index + 1] = np.clip(values[index + 1], values[index] - most, values[index] + most)
    return course._replace(values=values)


def solve_roughly(
    problem: Problem, start: Estimate, settings: Settings, clock: Clock, variant: int
) -> Attempt:
    """Solve from a distant guess. The result serves even if it has not converged."""
    attempt = Attempt(problem, start, settings, ROUGH | _ROUTES[variant % 2], clock)
    if attempt.promising or attempt.solution.converged:
        return attempt
    clock.check("retrying on a finer mesh")
    options = ROUGH | _CAREFUL | _ROUTES[1 - variant % 2] | {"max_iter": 150}
    return Attempt(problem, _refined(start, attempt), settings, options, clock)


def solve_quickly(
    problem: Problem, start: Estimate, settings: Settings, clock: Clock, variant: int
) -> Attempt:
    """Solve roughly from a near guess."""
    options = ROUGH | warm_start(1e-3) | _ROUTES[variant % 2]
    return Attempt(problem, start, settings, options, clock)


def solve_finely(
    problem: Problem,
    start: Estimate,
    settings: Settings,
    clock: Clock,
    barrier: float = 1e-5,
    *,
    previous: Attempt | None = None,
    retry: Literal["unless converged", "unless better", "never"] = "unless converged",
) -> Attempt:
    """Solve from a near guess; retry with the times frozen and the plan tethered ever tighter."""
    attempts = [Attempt(problem, start, settings, FINE | warm_start(barrier), clock, previous)]
    for tether, options in ((TETHER, warm_start(1e-5)), (1.0, _CAREFUL | warm_start(1e-3))):
        last = attempts[-1]
        if last.solution.converged or retry == "never" or (len(attempts) > 1 and last.hopeless):
            break
        if retry == "unless better" and last.usable and last.merit < start.cost:
            break
        clock.check("retrying")
        gained = last.promising and last.merit < start.cost + 1e-2 * settings.scales.cost
        if gained:
            start = last.next_start(1e-3)
        elif not last.usable and len(attempts) > 1:
            start = _refined(start, last)
        settings = settings._replace(stretch=False, tether=max(tether, settings.tether))
        attempts.append(Attempt(problem, start, settings, FINE | options, clock))
        attempts[-1]._descends = attempts[0]._descends
    return max(attempts, key=lambda a: (a.solution.converged, a.usable, -a.solution.infeasibility))


def _refined(start: Estimate, failed: Attempt) -> Estimate:
    """Return the start of a failed solve, with the elements cut in which that went astray."""
    transcription = failed.transcription
    traces = tuple(
        trace._replace(edges=track.elements.edges(transcription.mesh.knots))
        for trace, track in zip(start.traces, transcription.tracks, strict=True)
    )
    errors = [np.minimum(error, 1.0) for error in failed.errors]
    return finer_elements(start._replace(traces=traces), errors, 2e-2)
