"""Moves a plan's steps and doses to round times, and rounds them, keeping what they deliver."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phsim.core.schedule import Doses, Profile
from phsim.tables.setpoints import Array, delivered, multiples, rounded_values

# Times and set-points that the user chose keep this many digits.
_OWN_DIGITS = 10


def significant(value: float, digits: int = _OWN_DIGITS) -> float:
    """Round to a number of significant digits."""
    return float(f"{value:.{digits}g}") + 0.0


class Pump(NamedTuple):
    """What an input can be set to, as in ``ph.Control``; ``own_times`` are the user's."""

    lo: float = -math.inf
    hi: float = math.inf
    minimum: float | None = None
    levels: tuple[float, ...] = ()
    dwell: float | None = None
    ramp: float | None = None
    own_times: tuple[float, ...] = ()
    starts_off: bool = False

    @property
    def stops(self) -> bool:
        """Whether this is a flow, which is zero when the run is over."""
        return self.starts_off or self.lo <= 0 <= self.hi

    @property
    def exact(self) -> Array:
        """The set-points that rounding leaves as they are."""
        special = [0.0] * bool(self.stops) + [self.lo] * bool(self.lo == self.hi)
        return np.array(self.levels or special + [self.minimum] * bool(self.minimum), dtype=float)

    @property
    def span(self) -> tuple[float, float]:
        """The range of the other set-points."""
        return max(self.lo, self.minimum or -math.inf), self.hi

    def rounded(
        self, values: Array, digits: int, steps: tuple[Array, Array] | None = None
    ) -> Array:
        """Round within the range; with the steps' (edges, volumes), so that the total follows."""
        kept = np.isin(values, self.exact)
        if self.levels:
            return np.asarray(self.exact[np.abs(values[:, None] - self.exact).argmin(axis=1)])
        if kept.all():
            return values
        low, high = self.span
        inside = np.where(kept, values, np.clip(values, low, high))
        # A narrow range far from zero, such as one in kelvin, needs more digits.
        sizes = np.minimum(np.abs(inside), 10 * (high - low))
        resolution = 10.0 ** (np.floor(np.log10(np.maximum(sizes, 1e-200))) + 1 - digits)
        edges, volumes = steps or (np.zeros(0), None)
        targets = None if volumes is None else np.append(0.0, np.cumsum(volumes))
        if low == high:
            return np.where(kept, values, low)
        return rounded_values(edges, inside, resolution, (low, high), targets, kept)


class Grid:
    """The times that a row may have: ``pins``, and multiples of ``step`` that keep clear of them.

    The first and the last pin are the start and the end.
    """

    def __init__(self, step: float, pins: Sequence[float]) -> None:
        self.step, self.pins = step, np.unique(pins)
        self.start, self.end = float(self.pins[0]), float(self.pins[-1])

    def around(self, time: float) -> tuple[float, float]:
        """Return the nearest such times on either side."""
        time = min(max(time, self.start), self.end)
        even = multiples(math.floor(time / self.step) + np.arange(-2.0, 4.0), self.step)
        clear = np.abs(even[:, None] - self.pins).min(axis=1) > 0.999 * self.step
        times = np.append(even[clear], self.pins)
        hair = 1e-9 * abs(time)
        return float(times[times <= time + hair].max()), float(times[times >= time - hair].min())

    def nearest(self, time: float, to: float | None = None) -> float:
        """Return that one of the two which is nearer to `time`, or else to `to`."""
        return min(self.around(time), key=lambda side: abs(side - (time if to is None else to)))


def staircase(edges: Array, means: Array, change: float, breaks: Array) -> Profile:
    """Join short steps until their level has moved by the share `change`, or until a break."""
    sizes = np.abs(means[1:]) + 0.05 * np.abs(means).max() + np.finfo(float).tiny
    moved = np.floor(np.cumsum(np.abs(np.diff(means)) / sizes) / change)
    cuts = (np.diff(moved, prepend=0.0) > 0) | np.diff(means == 0) | np.isin(edges[1:-1], breaks)
    first = np.flatnonzero(np.append(True, cuts))
    lengths = np.diff(edges)
    levels = np.add.reduceat(means * lengths, first) / np.add.reduceat(lengths, first)
    return Profile(edges[first], levels)


def on_grid(plan: Profile, end: float, pump: Pump, grid: Grid, digits: int) -> Profile:
    """Return steps on the grid, with few digits, that deliver what `plan` does until `end`."""
    times = np.append(grid.start, plan.times[(plan.times > grid.start) & (plan.times < end)])
    values, lengths = plan(times), np.diff(times, append=end)
    varying = values - np.clip(0.0, values.min(), values.max())
    negligible = float(np.abs(varying) @ lengths) * 10.0 ** -(digits + 1)
    plan = _cleaned(times, _snapped(values, lengths, pump, negligible), end, grid, negligible)
    edges = _moved_edges(plan, end, pump, grid, negligible)
    alive = np.diff(edges) > 0
    edges, old = np.append(edges[:-1][alive], grid.end), plan.values[alive]
    lengths, exact = np.diff(edges), np.isin(old, pump.exact)

    # An exact set-point leaves what it delivers too much or too little to its neighbours.
    cuts = np.minimum(np.append(edges[:-1], end), end)
    halves = np.column_stack([cuts[:-1], (cuts[:-1] + cuts[1:]) / 2]).ravel()
    parts = np.diff(delivered(plan, np.append(halves, end))).reshape(-1, 2)
    spill = (parts - (old * lengths / 2)[:, None]) * exact[:, None]
    volumes = parts.sum(axis=1) + np.append(0.0, spill[:-1, 1]) + np.append(spill[1:, 0], 0.0)
    values = np.where(exact, old, _snapped(volumes / lengths, lengths, pump, negligible))
    values = pump.rounded(values, digits, (edges, values * lengths))
    if pump.ramp:
        values = _within_ramp(values, lengths, pump, digits)
    changes = np.append(True, np.diff(values) != 0)
    return Profile(edges[:-1][changes], values[changes])


def doses_on_grid(plan: Doses, pump: Pump, grid: Grid, digits: int) -> Doses:
    """Return doses on the grid, with few digits. Those that meet are one, if the range allows."""
    planned = np.asarray(plan.volumes, dtype=float)
    given = planned > planned.sum() * 10.0 ** -(digits + 1)
    volumes: dict[float, float] = {}
    for time, volume in zip(plan.times[given], planned[given], strict=True):
        time = grid.nearest(time)
        while time in volumes and (pump.levels or volumes[time] + volume > pump.hi):
            later = grid.around(time + 1e-3 * grid.step)[1]
            if later == time:
                break
            time = later
        volumes[time] = volumes.get(time, 0.0) + volume
    times = sorted(volumes)
    sizes = np.array([volumes[time] for time in times])
    return Doses(times, pump.rounded(sizes, digits, (np.arange(len(sizes) + 1.0), sizes)))


def _snapped(values: Array, lengths: Array, pump: Pump, negligible: float) -> Array:
    """Make the optimiser's nearly zero a zero, and so on."""
    marks = np.append(pump.exact, [] if pump.levels else [pump.lo, pump.hi])
    nearest = marks[np.abs(values[:, None] - marks).argmin(axis=1)]
    near = np.abs(values - nearest) <= np.maximum(negligible / lengths, 1e-12 * np.abs(values))
    return np.where(near | bool(pump.levels), nearest, values)


def _cleaned(times: Array, values: Array, end: float, grid: Grid, negligible: float) -> Profile:
    """Drop the steps that change nothing, and the slivers that deliver nothing of note."""
    values, lengths = values.copy(), np.diff(times, append=end)
    for row in np.flatnonzero(lengths < grid.step) if len(values) > 1 else ():
        beside = values[row - 1 if row else 1]
        if abs(values[row] - beside) * lengths[row] <= negligible:
            values[row] = beside
    changes = np.append(True, np.diff(values) != 0)
    return Profile(times[changes], values[changes])


def _moved_edges(plan: Profile, end: float, pump: Pump, grid: Grid, negligible: float) -> Array:
    """Return where each step begins on the grid, and the end. Some steps may vanish."""
    times, values, lengths = plan.times, plan.values, np.diff(plan.times, append=end)
    exact = np.isin(values, pump.exact)
    jumps = np.diff(values)
    peaks = np.append(1.0, jumps) * np.append(jumps, -1.0) < 0
    # An edge moves into the step that ranks higher, which then keeps its value. The other takes
    # the mean, which is in range. So a short pulse is widened, and never lost.
    ranks = np.where(peaks & (lengths < grid.step), -1, np.isin(values, (pump.lo, pump.hi)))
    ranks[exact] = 2
    edges, owed = np.append(times, grid.end), 0.0
    for row, jump in enumerate(jumps, 1):
        time = times[row]
        edges[row] = grid.nearest(time)
        if exact[row - 1] and exact[row]:  # only the time can keep the volume
            edges[row] = grid.nearest(time, to=time - owed / jump)
            owed += (edges[row] - time) * jump
        elif ranks[row - 1] != ranks[row] and abs((edges[row] - time) * jump) > negligible:
            edges[row] = grid.around(time)[int(ranks[row] > ranks[row - 1])]
    edges = np.maximum.accumulate(edges)
    if pump.dwell:
        holds = np.where(lengths > 0.999 * pump.dwell, pump.dwell, 0.0)
        for row in range(1, len(times)):
            edges[row] = max(edges[row], grid.around(edges[row - 1] + holds[row - 1])[1])
        for row in range(len(times) - 1, 0, -1):
            edges[row] = min(edges[row], grid.around(edges[row + 1] - holds[row])[0])
    return edges


def _within_ramp(values: Array, lengths: Array, pump: Pump, digits: int) -> Array:
    """Hold back the steps that rounding has made steeper than the ramp."""
    assert pump.ramp is not None
    values = values.copy()
    for row in range(1, len(values)):
        before, reach = values[row - 1], pump.ramp * lengths[row - 1]
        low, high = max(pump.span[0], before - reach), min(pump.span[1], before + reach)
        if values[row] not in pump.exact and low < high:
            values[row : row + 1] = Pump(low, high).rounded(values[row : row + 1], digits)
    return values
