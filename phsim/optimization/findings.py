"""Reads from a solution which limits hold it back, when, and what each of them costs."""

from __future__ import annotations

import itertools
from typing import Literal, NamedTuple

import numpy as np

from phsim.optimization.attempt import Attempt
from phsim.optimization.choices import value_range
from phsim.optimization.nlp import Floats
from phsim.optimization.plan import Course
from phsim.optimization.problem import Lever

_NEAR = 1e-4
_CLOSE = 1e-2
_NEGLIGIBLE = 1e-5


class Arc(NamedTuple):
    """A stretch of time in which one thing decides a control.

    ``kind`` is ``"lower"`` or ``"upper"`` at a bound, ``"off"`` before the control's start,
    ``"ramp"`` at its ramp limit, ``"constraint"`` while it holds the path limit ``limit``, and
    ``"singular"`` where it lies between its bounds because that is best.
    """

    kind: Literal["lower", "upper", "off", "ramp", "constraint", "singular"]
    start: float
    end: float
    limit: str | None = None


class Hold(NamedTuple):
    """A limit that holds the solution back, from `start` to `end` if it applies in time.

    ``price`` is the fall in the cost when the bound rises by one. ``limit`` is its place among
    the problem's limits; bounds on controls, decisions and the final time have none.
    """

    label: str
    price: float
    start: float | None = None
    end: float | None = None
    limit: int | None = None


def holds(attempt: Attempt) -> list[Hold]:
    """Return the active limits: the problem's own, then those of controls and decisions."""
    problem, scales, knots = attempt.problem, attempt.settings.scales, attempt.knots
    solution, choices = attempt.solution, attempt.transcription.choices
    found: list[Hold] = []

    def add(
        label: str, prices: Floats, scale: float, edges: Floats | None, index: int | None = None
    ) -> None:
        if abs(prices.sum()) * scale > _NEGLIGIBLE * scales.cost:
            strong = np.flatnonzero(np.abs(prices) > 1e-3 * np.abs(prices).max())
            start = end = None
            if edges is not None:
                start, end = edges[[strong[0], min(strong[-1] + 1, len(edges) - 1)]].tolist()
            found.append(Hold(label, float(prices.sum()), start, end, index))

    def add_range(
        name: str, lever: Lever, values: Floats, prices: Floats, scale: float, edges: Floats | None
    ) -> None:
        for sign, bound, side in ((">=", lever.lower, -1), ("<=", lever.upper, 1)):
            there = (np.abs(values - bound) < _NEAR * scale) & (side * prices > 0)
            add(f"{name} {sign} {bound:g}", prices * there, scale, edges)

    reached = attempt.clearances.min(axis=0, initial=np.inf) < _NEAR
    for index, limit in enumerate(problem.limits):
        prices = attempt.limit_prices[..., index].sum(axis=0)
        if reached[index] or not limit.side:
            add(str(limit), prices, scales.limits[index], None if limit.terminal else knots, index)
    for index, (control, course) in enumerate(
        zip(problem.controls, attempt.plan.courses, strict=True)
    ):
        lower, upper = value_range(control, course.edges)
        on = (lower == control.lower) & (upper == control.upper)
        prices, scale = solution.bound_prices[choices.values[index]] * on, scales.controls[index]
        add_range(control.name, control, course.values, prices, scale, course.edges)
        if control.ramp:
            prices = solution.row_prices[choices.ramps[index]].sum(axis=0)
            prices *= np.diff(course.edges)[: len(prices)]
            add(f"ramp of {control.name} <= {control.ramp:g}", prices, control.ramp, course.edges)
    for index, decision in enumerate(problem.decisions):
        prices = solution.bound_prices[choices.decisions[[index]]]
        values = attempt.plan.decisions[[index]]
        add_range(decision.name, decision, values, prices, scales.decisions[index], None)
    if problem.free_final_time:
        horizon = knots[-1] - knots[0]
        prices = solution.bound_prices[choices.times[-1:]]
        prices = prices + attempt.settings.haste * scales.cost / horizon
        lever = Lever("final time", *problem.final_times, None, 0.0)
        add_range(lever.name, lever, knots[-1:], prices, horizon, None)
    return found


def arcs(attempt: Attempt, index: int) -> list[Arc]:
    """Return the arcs of a control."""
    control, course = attempt.problem.controls[index], attempt.plan.courses[index]
    near = _NEAR * attempt.settings.scales.controls[index]
    ends = np.array([course.values] * 2)
    if course.shape != "step":
        ends = np.array([course.values[:-1], course.values[1:]])
    off = course.edges[1:] <= (-np.inf if control.start is None else control.start)
    limits, ramping = _touched(attempt, index), _ramping(control, course)
    kinds: list[tuple[str, str | None]] = []
    for piece in range(len(course.edges) - 1):
        if off[piece]:
            kinds.append(("off", None))
        elif ends[:, piece].max() < control.lower + near:
            kinds.append(("lower", None))
        elif ends[:, piece].min() > control.upper - 10 * near:
            kinds.append(("upper", None))
        else:
            kind = "ramp" if ramping[piece] else "constraint" if limits[piece] else "singular"
            kinds.append((kind, limits[piece] if kind == "constraint" else None))
    if control.refines:
        kinds = _without_transitions(kinds)
    found = []
    for (kind, limit), run in itertools.groupby(enumerate(kinds), key=lambda item: item[1]):
        pieces = [piece for piece, _ in run]
        start, end = course.edges[[pieces[0], pieces[-1] + 1]].tolist()
        found.append(Arc(kind, start, end, limit))
    return found


def _touched(attempt: Attempt, index: int) -> list[str | None]:
    """Return the path limit, if any, that each piece of a control rides along."""
    problem, count, course = attempt.problem, len(attempt.problem.path), attempt.plan.courses[index]
    if not count:
        return [None] * (len(course.edges) - 1)
    scales = attempt.settings.scales
    first = np.searchsorted(attempt.knots, course.edges[:-1] - 1e-9 * np.ptp(course.edges))
    clearances = np.minimum.reduceat(attempt.clearances[:-1, :count], first, axis=0)
    touches = np.column_stack([_riding(column) for column in clearances.T])
    touches &= problem.plant.path_moved_by(index)
    if len(touches) > 1:
        # To reach a limit, as the volume does when the tank is full, is not yet to ride it.
        touches[1:] &= touches[:-1]
        touches[0] &= touches[1]
    # Of several limits that are touched, such as a full tank's volume, the dearest is being held.
    prices = np.abs(attempt.limit_prices).sum(axis=0)[:-1, :count] * scales.limits[:count]
    pressures = np.where(touches, np.add.reduceat(prices, first, axis=0), -1.0)
    return [str(problem.path[int(np.argmax(row))]) if row.max() >= 0 else None for row in pressures]


def _riding(clearances: Floats) -> np.ndarray:
    """Tell which pieces touch a limit, or lie between two that do and stay close to it."""
    riding = clearances < _NEAR
    for before, after in itertools.pairwise(np.flatnonzero(riding)):
        riding[before:after] |= clearances[before:after].max() < _CLOSE
    return riding


def _ramping(control: Lever, course: Course) -> np.ndarray:
    lengths = np.diff(course.edges)
    steps = np.abs(np.diff(course.values))
    at_limit = steps > (1 - 1e-3) * (control.ramp or np.inf) * lengths[: len(steps)]
    return np.append(False, at_limit) if course.shape == "step" else at_limit


def _without_transitions(kinds: list[tuple[str, str | None]]) -> list[tuple[str, str | None]]:
    """Give a lone piece between two arcs to a neighbour, since a switch merely falls inside it."""
    result = list(kinds)
    for piece, (kind, _) in enumerate(kinds):
        beside = result[max(piece - 1, 0) : piece] + kinds[piece + 1 : piece + 2]
        if kind == "singular" and beside and all(other[0] != "singular" for other in beside):
            inner = [other for other in beside if other[0] in ("constraint", "ramp")]
            result[piece] = inner[-1] if inner else result[piece]
    return result
