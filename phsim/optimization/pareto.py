"""``ph.pareto``: one objective is optimised while limits on the others move along the front."""

from __future__ import annotations

import contextlib
import itertools
import math
import numbers
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from phsim.compiler.model import Model, require_model
from phsim.core.errors import ModelError, PhsimWarning, SolveError, listing
from phsim.core.progress import counting
from phsim.core.symbols import Bounds, checked_bounds, number
from phsim.optimization import Control, optimize
from phsim.optimization.front import Front, Objective
from phsim.optimization.spacing import Array, Target, on_curve, on_surface

if TYPE_CHECKING:
    from phsim.optimization.optimum import Optimum

MOST_POINTS = 500
# Shares of an objective's range: what breaking a tie may cost, and what it may if that fails.
_SLACKS = (1e-6, 1e-4)


def pareto(
    model: Model,
    *,
    maximize: Any = None,
    minimize: Any = None,
    points: int = 9,
    controls: Mapping[Any, Bounds | Control] | None = None,
    final_time: float | tuple[float, float] | None = None,
    path: Mapping[Any, Any] | None = None,
    terminal: Mapping[Any, Any] | None = None,
    parameters: Mapping[Any, Bounds] | None = None,
    scenarios: Mapping[Any, ArrayLike] | None = None,
    aggregate: Literal["mean", "worst"] = "mean",
    values: Mapping[Any, Any] | None = None,
    start_time: float = 0.0,
    tolerance: float = 1e-4,
    starts: int | None = None,
    seed: int = 0,
    executor: Any = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Front:
    """Find the plans that trade two or three objectives off against each other.

    The keywords that are not listed here are those of ``optimize``. One `PhsimWarning` gathers
    the points that failed or were not confirmed.

    Parameters
    ----------
    maximize, minimize
        Each an expression at the final time or a list of them, two or three in all. ``"time"`` is
        that time.
    points
        How many plans to return, the best in each objective included. There are fewer if the
        front has fewer, as when the objectives do not conflict.
    time_limit
        In seconds, for the whole front. The plans found by then are returned with a warning.

    Returns
    -------
    Front
        ``front[expr]`` is an array over the plans, and ``front.plans`` holds the optima.

    Raises
    ------
    SolveError
        If no plan is found that keeps the limits.
    """
    require_model(model, "pareto")
    objectives = _objectives(model, maximize, minimize, final_time)
    if not isinstance(points, numbers.Integral) or not len(objectives) <= points <= MOST_POINTS:
        raise ModelError(
            f"points must be a whole number from {len(objectives)}, one for each objective, to "
            f"{MOST_POINTS}, not {points!r}."
        )
    seconds = math.inf if time_limit is None else number(time_limit, "time_limit", infinite=True)
    if seconds <= 0:
        raise ModelError(f"time_limit is {seconds:g}, but it must be a positive number of seconds.")
    stated = {
        "controls": controls,
        "final_time": final_time,
        "path": path,
        "terminal": terminal,
        "parameters": parameters,
        "scenarios": scenarios,
        "aggregate": aggregate,
        "values": values,
        "start_time": start_time,
        "tolerance": tolerance,
        "starts": starts,
        "seed": seed,
        "executor": executor,
    }
    with _progress(progress, int(points)) as report:
        search = _Search(model, objectives, stated, int(points), seconds, report)
        search.run()
    found = sorted(search.found, key=lambda point: objectives[0].sense * point.costs[0])
    if caveat := search.caveat(found):
        warnings.warn(caveat, PhsimWarning, stacklevel=2)
    plans = [point.plan for point in found]
    return Front(model, objectives, plans, aggregate == "worst", converged=not caveat)


def _objectives(model: Model, maximize: Any, minimize: Any, final_time: Any) -> list[Objective]:
    objectives = [
        Objective.of(model, expression, sense)
        for given, sense in ((maximize, -1), (minimize, 1))
        if given is not None
        for expression in (given if isinstance(given, list | tuple) else [given])
    ]
    if len(objectives) not in (2, 3):
        hint = " For a single one, use ph.optimize." * (len(objectives) == 1)
        raise ModelError(
            "pareto takes two or three objectives in maximize= and minimize= together, not "
            f"{len(objectives)}.{hint}"
        )
    for first, second in itertools.combinations(objectives, 2):
        if first.stands_for(model, second.expression):
            raise ModelError(f"'{second.label}' is given twice as an objective.")
    for objective in objectives:
        if model[objective.expression].is_constant():
            raise ModelError(
                f"The objective {objective.label} is a constant. Give a name or an expression of "
                "the model."
            )
    timed = any(objective.is_time for objective in objectives)
    if (
        timed
        and isinstance(final_time, numbers.Real)
        and not any(e.stop for e in model.flat.events)
    ):
        raise ModelError(
            "Time is an objective, but final_time is fixed. Give it as (earliest, latest)."
        )
    return objectives


@contextlib.contextmanager
def _progress(wanted: bool | None, points: int) -> Iterator[Callable[[int], None]]:
    """Give a function that shows how many plans there are: always, never, or on a terminal."""
    shown = 0
    bar = contextlib.nullcontext(None) if wanted is False else counting("Tracing the front", points)
    with bar as advance:

        def report(count: int) -> None:
            nonlocal shown
            if advance is not None:
                advance(count - shown)
            if wanted and count != shown and not (sys.stderr and sys.stderr.isatty()):
                print(f"Tracing the front, {count} of {points} plans", file=sys.stderr)
            shown = count

        yield report


class _Point(NamedTuple):
    """A plan, with its cost in each objective.

    A limit holds in every scenario, so it acts on ``worst``. Differences below ``noise`` may be
    the optimiser's error.
    """

    plan: Optimum
    costs: Array
    worst: Array
    noise: Array
    notes: tuple[str, ...]


class _OutOfTime(Exception):
    """Too little of the time limit is left for another solve."""


class _Search:
    """Finds the ends of a front, then fills its widest gaps, so that it may stop at any time."""

    def __init__(
        self,
        model: Model,
        objectives: Sequence[Objective],
        stated: Mapping[str, Any],
        points: int,
        seconds: float,
        report: Callable[[int], None],
    ) -> None:
        self.model, self.objectives, self.stated, self.points = model, objectives, stated, points
        self.report = report
        self.deadline = time.monotonic() + seconds
        self.quickest: float | None = None
        self.axes = range(len(objectives))
        # Soft limits are priced in one objective's unit, and time is better limited than optimised.
        self.order = sorted(self.axes, key=lambda axis: objectives[axis].is_time)
        self.found: list[_Point] = []
        self.troubles: list[str] = []

    def run(self) -> None:
        """Fill `found`."""
        try:
            self._find_ends()
            self._fill()
        except _OutOfTime:
            self.troubles.append(
                f"The time limit passed with {len(self.found)} of {self.points} plans found."
            )

    def caveat(self, found: Sequence[_Point]) -> str:
        """Return all that the user should be warned of; `found` is in the order of the front."""
        places: dict[str, list[str]] = {}
        for index, point in enumerate(found):
            for note in point.notes:
                places.setdefault(note, []).append(str(index))
        lines = [f"In front.plans[{'], ['.join(where)}]: {note}" for note, where in places.items()]
        if len(found) > 1 and len(varying := self._varying()) > 1:
            lines.append(
                f"{listing([self.objectives[axis].label for axis in varying])} differ between the "
                "scenarios, and a limit holds in each scenario, not on their mean. Plans with "
                "better means may exist; aggregate='worst' has no such gap."
            )
        return "\n".join([*self.troubles, *lines])

    def _find_ends(self) -> None:
        ends: dict[int, _Point] = {}
        for done, axis in enumerate(self.order):
            try:
                ends[axis] = self._solve(axis, {}, share=1 / (len(self.order) - done))
            except SolveError as error:
                if not ends:
                    raise
                self.troubles.append(f"The end with the {self._aim(axis)} is missing. {error}")
                continue
            self._admit(ends[axis])
        costs = np.array([point.costs for point in ends.values()])
        noise = np.min([point.noise for point in ends.values()], axis=0)
        if self._agree(ends, noise):
            return
        span = np.maximum(np.ptp(costs, axis=0), noise)
        for axis, point in ends.items():
            others = [(axis + step) % len(self.axes) for step in self.axes[1:]]
            ends[axis] = self._break_ties(point, [axis], others, span)
            self.found = [other for other in self.found if other is not point]
            self._admit(ends[axis])
        # A weak end may have hidden another end, which counts again now that it is gone.
        for point in ends.values():
            self._admit(point)
        self._agree(ends, noise + 2 * _SLACKS[-1] * span)

    def _agree(self, ends: Mapping[int, _Point], margin: Array) -> bool:
        """Keep only an end that is the best in every objective, if there is one."""
        least = np.min([point.costs for point in ends.values()], axis=0)
        for point in ends.values() if len(ends) == len(self.axes) else ():
            if (point.costs <= least + margin).all():
                self.found = [point]
                return True
        return False

    def _break_ties(self, point: _Point, held: list[int], others: list[int], span: Array) -> _Point:
        """Improve the `others` in turn, at no cost to those `held` or to those before."""
        for axis in others:
            if point.costs[axis] > self._scale()[0][axis] + point.noise[axis]:
                point = self._improved(point, held, axis, span)
            held = [*held, axis]
        return point

    def _improved(self, point: _Point, held: list[int], axis: int, span: Array) -> _Point:
        # A batch nears its last gram ever more slowly, so the time for all of it is ill-posed.
        for slack in _SLACKS[self.objectives[axis].is_time :]:
            limits = {index: point.worst[index] + slack * span[index] for index in held}
            if self.objectives[axis].is_time:
                limits[axis] = point.worst[axis]
            try:
                rival = self._solve(axis, limits, share=1 / 3, guess=point)
            except SolveError:
                continue
            change = (rival.costs - point.costs) / span
            loss = max(change[held].max(), 0.0)
            # At a smooth optimum, a loss buys about its square root. That is a trade, not a tie.
            tied = loss < 10 * _SLACKS[-1] and -change[axis] > max(3 * math.sqrt(loss), slack)
            return rival if tied else point
        note = f"The search for an equally good plan with the {self._aim(axis)} failed."
        return point._replace(notes=(*point.notes, note))

    def _fill(self) -> None:
        tried: list[Target] = []
        missed: list[Array] = []
        # Breaks in a front, and fronts of a few points, take solves that find nothing new.
        for _ in range(2 * self.points + 4):
            wanted = self.points - len(self.found) - len(missed)
            if wanted <= 0 or len(self.found) < 2:
                break
            low, span = self._scale()
            known = (np.array([point.costs for point in self.found] + missed) - low) / span
            seen = [target._replace(costs=(target.costs - low) / span) for target in tried]
            if len(self.axes) == 2:
                target = on_curve(known, seen, self._free(), wanted, 0.2 / self.points)
            else:
                target = on_surface(known, seen, self._free(), 0.2 / self.points)
            if target is None:
                break
            aims = [low + span * aim for aim in (target.costs, target.loose) if aim is not None]
            tried.append(Target(target.free, aims[0]))
            try:
                self._visit(target.free, aims, span)
            except SolveError as error:
                missed.append(aims[0])
                place = " and ".join(
                    f"{objective.label} = {objective.sense * aims[0][axis]:.6g}"
                    for axis, objective in enumerate(self.objectives)
                    if axis != target.free
                )
                reason = f" {error}" if len(missed) == 1 else ""
                self.troubles.append(f"The plan at {place} is missing.{reason}")

    def _visit(self, free: int, aims: Sequence[Array], span: Array) -> None:
        """Add the best plan in one objective, within the first of `aims` that can be met."""
        limits = self._limits(free, aims[0], span)
        try:
            point = self._solve(free, limits, guess=self._guess(free, limits, span))
        except SolveError:
            if len(aims) == 1:
                raise
            return self._visit(free, aims[1:], span)
        # Where a limit is not reached, plans that are as good may leave it further behind.
        slack = [axis for axis in limits if point.worst[axis] < limits[axis] - 1e-3 * span[axis]]
        if self._admit(point) and slack:
            held = [axis for axis in self.axes if axis not in slack]
            better = self._break_ties(point, held, slack, span)
            self.found = [other for other in self.found if other is not point]
            self._admit(better)
        return None

    def _limits(self, free: int, aim: Array, span: Array) -> dict[int, float]:
        """Return limits on the worst scenario that bring the costs to about `aim`."""
        near = min(self.found, key=lambda point: np.abs((point.costs - aim) / span).sum())
        least = np.min([point.worst for point in self.found], axis=0) + _SLACKS[-1] * span
        bounds = np.maximum(aim + near.worst - near.costs, least)
        return {axis: float(bounds[axis]) for axis in self.axes if axis != free}

    def _guess(self, free: int, limits: Mapping[int, float], span: Array) -> _Point:
        """Return the best plan that keeps the limits, or else the one that comes nearest."""

        def rank(point: _Point) -> tuple[float, float]:
            excess = max((point.worst[axis] - bound) / span[axis] for axis, bound in limits.items())
            return max(excess, 0.0), point.costs[free]

        return min(self.found, key=rank)

    def _scale(self) -> tuple[Array, Array]:
        """Return the least of each cost, and its range."""
        costs = np.array([point.costs for point in self.found])
        noise = np.min([point.noise for point in self.found], axis=0)
        return costs.min(axis=0), np.maximum(np.ptp(costs, axis=0), noise)

    def _varying(self) -> list[int]:
        """Return the objectives whose mean over the scenarios is not their worst."""
        span = self._scale()[1]
        gaps = np.max([point.worst - point.costs for point in self.found], axis=0)
        return [axis for axis in self.order if gaps[axis] > _SLACKS[-1] * span[axis]]

    def _free(self) -> list[int]:
        """Return the objectives that may be optimised while the others are limited."""
        if any(getattr(point.plan, "penalty", 0.0) for point in self.found):
            return self.order[:1]
        return self._varying()[:1] or self.order

    def _admit(self, point: _Point) -> bool:
        """Add a plan that is new and not dominated, and drop those that it dominates."""
        if self.found:
            span = np.maximum(self._scale()[1], np.abs(point.costs - self._scale()[0]))
            leads = (np.array([other.costs for other in self.found]) - point.costs) / span
            even = 2 * _SLACKS[0]
            if (leads <= even).all(axis=1).any():
                return False
            beaten = (leads >= -even).all(axis=1)
            if (np.abs(leads[~beaten]) < min(1e-3, 0.02 / self.points)).all(axis=1).any():
                return False
            self.found = [self.found[index] for index in np.flatnonzero(~beaten)]
        self.found.append(point)
        self.report(len(self.found))
        return True

    def _aim(self, axis: int) -> str:
        objective = self.objectives[axis]
        return f"{'most' if objective.sense < 0 else 'least'} '{objective.label}'"

    def _solve(
        self,
        free: int,
        limits: Mapping[int, float],
        *,
        share: float = 1.0,
        guess: _Point | None = None,
    ) -> _Point:
        """Optimise one objective with limits on other costs, in a `share` of the time left."""
        began = time.monotonic()
        left = self.deadline - began
        if self.quickest is not None and left <= self.quickest:
            raise _OutOfTime
        objective, problem = self.objectives[free], dict(self.stated)
        problem["maximize" if objective.sense < 0 else "minimize"] = objective.expression
        for axis, bound in limits.items():
            self._limit(problem, self.objectives[axis], float(bound))
        if guess is not None:
            problem["values"] = guess.plan.values
        if math.isfinite(left):
            problem["time_limit"] = max(share * left, 1e-3)
        with _gathered() as notes:
            plan = optimize(self.model, **problem, progress=False)
            point = self._measured(plan)
        self.quickest = min(self.quickest or math.inf, time.monotonic() - began)
        if not (plan.converged or notes):
            notes.append("The plan was not confirmed as an optimum.")
        return point._replace(notes=tuple(dict.fromkeys(notes)))

    def _limit(self, problem: dict[str, Any], objective: Objective, cost: float) -> None:
        """Add a limit on an objective's cost to the keywords of ``optimize``."""
        bound, horizon = objective.sense * cost, problem["final_time"]
        if objective.is_time and objective.sense > 0 and not isinstance(horizon, numbers.Real):
            earliest, latest = checked_bounds(horizon, "final_time")
            if latest is not None and bound >= (earliest or problem["start_time"]):
                problem["final_time"] = (earliest, min(bound, latest))
                return
        terminal, key = dict(problem["terminal"] or {}), objective.expression
        while key in terminal:  # the user's own limit stays, in whatever form it has
            key, bound = 2 * self.model[key], 2 * bound
        terminal[key] = (None, bound) if objective.sense > 0 else (bound, None)
        problem["terminal"] = terminal

    def _measured(self, plan: Optimum) -> _Point:
        each = np.array([objective.costs(plan) for objective in self.objectives])
        for objective, row in zip(self.objectives, each, strict=True):
            if not np.isfinite(row).all():
                raise SolveError(
                    f"'{objective.label}' is not finite at the end of a plan. Add a limit that "
                    "keeps it defined.",
                    variable=objective.label,
                )
        worst = each.max(axis=1)
        costs = worst.copy() if self.stated["aggregate"] == "worst" else each.mean(axis=1)
        # An offset, as that of a temperature in kelvin, says nothing about accuracy.
        courses = [plan.run[objective.expression] for objective in self.objectives]
        travel = np.array([np.ptp(course[np.isfinite(course)]) for course in courses])
        sizes = np.minimum(np.abs(costs), np.where(travel > 0, travel, np.inf))
        noise = min(self.stated["tolerance"], 1e-4) * sizes + 1e-7 * travel + 1e-14
        costs[self.order[0]] += getattr(plan, "penalty", 0.0)
        return _Point(plan, costs, worst, noise, ())


@contextlib.contextmanager
def _gathered() -> Iterator[list[str]]:
    """Collect the text of phsim's warnings, and let others pass."""
    notes: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", PhsimWarning)
        show = warnings.showwarning

        def keep(message: Warning | str, category: type[Warning], *place: Any) -> None:
            if issubclass(category, PhsimWarning):
                notes.append(str(message))
            else:
                show(message, category, *place)

        warnings.showwarning = keep  # type: ignore[assignment]
        yield notes
