"""Writes a plan as a table that a pump can run, and checks the table by simulation."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from phsim.compiler.model import Model
from phsim.core.errors import PhsimWarning, SolveError, listing
from phsim.core.files import FilePath
from phsim.core.schedule import Doses, Profile
from phsim.core.symbols import checked_bounds
from phsim.simulation.simulate import solve_run
from phsim.simulation.values import find_settable, merged
from phsim.tables.pumping import Grid, Pump, doses_on_grid, on_grid, significant, staircase
from phsim.tables.schedule import Schedule
from phsim.tables.setpoints import Array, delivered
from phsim.tables.units import SECONDS
from phsim.tables.writing import heading, write_csv

if TYPE_CHECKING:
    from phsim.optimization.optimum import Optimum
    from phsim.simulation.run import Run

# Significant digits of the set-points, and of a time as long as the run, from the roundest up.
_DIGITS = ((4, 4), (4, 5), (5, 5), (6, 6), (8, 7), (10, 8))
# Shares by which the table may differ from the plan: with no more digits, and with no warning.
_CLOSE, _NOTICEABLE = 2e-4, 1e-3
_SAMPLES = 2001


def write_pump_table(
    best: Optimum, path: FilePath, stated: Mapping[str, Any], *, stacklevel: int = 2
) -> dict[str, Any]:
    """Write a plan with few digits, round times and a last row that stops the flows.

    The table is simulated, and gets more digits until it does what the plan does. A
    `PhsimWarning` says if its objective, a limit or a volume still differs by more than 0.1 %.

    Parameters
    ----------
    stated
        The keywords that ``optimize`` was given. The objective, the ranges, the limits and the
        scenarios are read from them.
    stacklevel
        As for ``warnings.warn``.

    Returns
    -------
    dict
        The ``values`` that simulate the table.
    """
    plan = _Plan(best, stated)
    table = _roundest(plan)
    steps = {name: _stopped(step, plan.pumps[name], table) for name, step in table.steps.items()}
    model, times = plan.model, table.times
    columns: dict[str, Array] = {name: step(times) for name, step in steps.items()}
    for name, doses in table.doses.items():
        columns[name] = np.zeros(len(times))
        columns[name][np.searchsorted(times, doses.times)] = doses.volumes
    columns |= {name: np.full(len(times), value) for name, value in table.constants.items()}
    names = [*best.controls, *plan.recorded, *best.parameters]
    headings = [heading(name, plan.units[name]) for name in names]
    write_csv(
        path,
        [heading("time", model.time_unit), *headings],
        [times, *(columns[name] for name in names)],
    )
    for caveat in _caveats(plan, table):
        warnings.warn(caveat, PhsimWarning, stacklevel=stacklevel)
    schedules = {
        name: Schedule(step.times, step.values, unit=plan.units[name], time_unit=model.time_unit)
        for name, step in steps.items()
    }
    return plan.values_with(schedules | table.doses | table.constants)


class _Limit(NamedTuple):
    """A range for an expression from one time to another; None is the end of the run."""

    expression: Any
    lo: float | None
    hi: float | None
    during: tuple[float, float] | None

    def values(self, run: Run) -> Array:
        if self.during is None:
            return np.array([run.final[self.expression]])
        first, last = self.during
        return run[self.expression][(run.t >= first) & (run.t <= last)]


class _Table(NamedTuple):
    """A rounded plan, without its last row, and how it differs: by what share, and in words."""

    steps: dict[str, Profile]
    doses: dict[str, Doses]
    constants: dict[str, float]
    times: Array
    faults: list[tuple[float, str]]
    keeps_volumes: bool

    @property
    def worst(self) -> float:
        return max((share for share, _ in self.faults), default=0.0)


class _Plan:
    """An optimum, with what was asked of it."""

    def __init__(self, best: Optimum, stated: Mapping[str, Any]) -> None:
        self.best, self.stated = best, stated
        self.model = model = best.run.model
        self.start = float(best.run.t[0])
        # Where an event ends the run, the table must last for the slowest scenario.
        self.end = max(best.final_time, *(float(run.t[-1]) for run in best.runs))
        specs = {
            find_settable(model.dynamics, name).name: spec
            for keyword in ("controls", "parameters")
            for name, spec in (stated.get(keyword) or {}).items()
        }
        self.chosen: dict[str, Any] = {**best.controls, **best.parameters}
        self.pumps: dict[str, Pump] = {}
        self.units: dict[str, str | None] = {}
        for name, value in self.chosen.items():
            variable = find_settable(model.dynamics, name)
            self.pumps[name] = _pump(specs.get(variable.name), variable.bounds)
            self.units[name] = variable.unit
            if name in best.parameters and variable.kind == "input":
                self.chosen[name] = Profile([self.start], [value])
        self.recorded: dict[str, Any] = {}
        if not any(isinstance(value, Profile | Doses) for value in self.chosen.values()):
            self._record_recipe()
        self.limits = [*_limits(stated.get("path"), True), *_limits(stated.get("terminal"), False)]
        draws = stated.get("scenarios") or {}
        rows = zip(*(np.ravel(column).tolist() for column in draws.values()), strict=True)
        self.scenarios = [dict(zip(draws, row, strict=True)) for row in rows] or [{}]

    def _record_recipe(self) -> None:
        """Note the feeds and doses that the model gives by itself under the plan."""
        model = self.model
        inflows = [
            note
            for note in model.annotations
            if note.kind in ("stream", "portion") and note.data["source"] is None
        ]
        if not inflows:
            return
        events = [event.time for event in self.best.run.events]
        times = np.union1d(np.linspace(self.start, self.end, _SAMPLES), events)
        run = self.simulate(self.best.values, times)
        for note in inflows:
            total = f"{note.owner}.total"
            if total not in model or not np.ptp(run[total]):
                continue
            unit = model.unit(total)
            if note.kind == "portion":
                name, moments = note.owner, sorted({event.time for event in run.events})
                sizes = [max(run.at(t)[total] - run.before(t)[total], 0.0) for t in moments]
                self.recorded[name] = Doses(moments, sizes)
            else:
                name = model.label(note.data["flow"])
                name = name if name in model and name not in self.chosen else f"{note.owner}.flow"
                if name in self.chosen:
                    continue
                unit = model.unit(name) or (
                    unit and model.time_unit and f"{unit}/{model.time_unit}"
                )
                self.recorded[name] = _recorded_flow(run, total)
            self.pumps[name], self.units[name] = Pump(0.0), unit

    def values_with(self, chosen: Mapping[str, Any]) -> dict[str, Any]:
        """Return the plan's ``values`` with other controls and decisions."""
        return merged(self.best.values, {name: chosen[name] for name in self.chosen})

    def simulate(self, values: Mapping[Any, Any], times: Array) -> Run:
        return solve_run(self.model, times, values, 1e-8, 1e-10)[0]

    @property
    def instant(self) -> float:
        """How close two rows may be: a round time of a second or more, unless the run is short."""
        second = 1 / SECONDS.get((self.model.time_unit or "").lower(), math.nan)
        if not self.end - self.start >= 60 * second:
            return 10.0 ** (math.floor(math.log10(self.end - self.start) + 1e-9) - 5)
        decade = 10.0 ** math.floor(math.log10(second))
        return next(size * decade for size in (1, 2, 5, 10) if size * decade >= second)


def _recorded_flow(run: Run, total: str) -> Profile:
    apart = np.append(True, np.diff(run.t) > 1e-9 * np.ptp(run.t))
    times, totals = run.t[apart], run[total][apart]
    return staircase(times, np.maximum(np.diff(totals), 0.0) / np.diff(times), 0.05, np.zeros(0))


def _pump(spec: Any, declared: tuple[float | None, float | None]) -> Pump:
    """Return what a range or a ``ph.Control`` allows, with the declared bounds for open sides."""
    asked = (spec.lo, spec.hi) if hasattr(spec, "lo") else checked_bounds(spec, "a control")
    lo, hi = (
        next(side for side in sides if side is not None)
        for sides in zip(asked, declared, (-math.inf, math.inf), strict=True)
    )
    levels, times, start = (getattr(spec, name, None) for name in ("levels", "times", "start"))
    own_times = [*(() if times is None else times), *(() if start is None else [start])]
    return Pump(
        lo,
        hi,
        minimum=getattr(spec, "minimum", None),
        levels=() if levels is None else (*map(float, levels), *[0.0] * (start is not None)),
        dwell=getattr(spec, "dwell", None),
        # The short steps that stand for a ramp follow its slope only on average.
        ramp=spec.ramp if getattr(spec, "kind", None) == "step" else None,
        own_times=tuple(map(float, own_times)),
        starts_off=start is not None,
    )


def _limits(given: Mapping[Any, Any] | None, throughout: bool) -> Iterator[_Limit]:
    usual = (-math.inf, math.inf) if throughout else None
    for expression, spec in (given or {}).items():
        several = isinstance(spec, list | tuple) and all(hasattr(item, "lo") for item in spec)
        for limit in spec if several else [spec]:
            if not hasattr(limit, "lo"):
                yield _Limit(expression, *checked_bounds(limit, "a limit"), usual)
            elif limit.at is not None:
                yield _Limit(expression, limit.lo, limit.hi, (limit.at, limit.at))
            elif limit.during is not None:
                first, last = checked_bounds(limit.during, "a limit")
                window = (-math.inf if first is None else first, math.inf if last is None else last)
                yield _Limit(expression, limit.lo, limit.hi, window)
            else:
                yield _Limit(expression, limit.lo, limit.hi, usual)


def _roundest(plan: _Plan) -> _Table:
    """Return the table with the fewest digits that is close to the plan, or else the closest."""
    decade = math.floor(math.log10(plan.end - plan.start) + 1e-9)
    tables: list[_Table] = []
    # Rows come closer than an instant only if a pump that cannot run slower would lose volume.
    for shortest in (plan.instant, 0.0):
        for digits, time_digits in _DIGITS:
            step = max(10.0 ** (decade + 1 - time_digits), shortest)
            tables.append(_rounded(plan, digits, step, 0.05 / 2 ** (time_digits - 4)))
            if tables[-1].worst <= _CLOSE:
                return tables[-1]
        if sound := [table for table in tables if table.keeps_volumes]:
            tables = sound
            break
    enough = max(_NOTICEABLE, 1.5 * min(table.worst for table in tables))
    quiet = [table for table in tables if table.worst <= _NOTICEABLE]
    return (quiet or [table for table in tables if table.worst <= enough])[0]


def _rounded(plan: _Plan, digits: int, step: float, change: float) -> _Table:
    start, end = significant(plan.start), _round_end(plan, digits)
    own = [significant(time) for pump in plan.pumps.values() for time in pump.own_times]
    grid = Grid(step, [start, end, *(time for time in own if start < time < end)])
    steps, doses, constants, faults = {}, {}, {}, []
    for name, value in (plan.chosen | plan.recorded).items():
        pump = plan.pumps[name]
        if isinstance(value, Doses):
            due = value.times <= plan.end
            value = Doses(value.times[due], np.asarray(value.volumes)[due])
            doses[name] = doses_on_grid(value, pump, grid, digits)
            wanted, given = value.volumes.sum(), doses[name].volumes.sum()
            size = wanted
        elif isinstance(value, Profile):
            value = _stepped(value, plan, change)
            steps[name] = on_grid(value, plan.end, pump, grid, digits)
            (wanted,) = delivered(value, np.array([plan.end]))
            (given,) = delivered(steps[name], np.array([end]))
            (size,) = delivered(Profile(value.times, np.abs(value.values)), np.array([plan.end]))
        else:
            constants[name] = float(pump.rounded(np.array([value]), digits)[0])
            continue
        if size:
            text = f"'{name}' delivers {given:.6g} in place of {wanted:.6g}"
            faults.append((abs(given - wanted) / size, text))
    keeps_volumes = all(share <= _NOTICEABLE for share, _ in faults)
    for name, profile in steps.items():
        faults += _pump_faults(name, profile, plan.pumps[name])
    columns: list[Profile | Doses] = [*steps.values(), *doses.values()]
    times = np.unique(np.concatenate([[start, end], *(column.times for column in columns)]))
    faults += _run_faults(plan, steps | doses | constants, times)
    return _Table(steps, doses, constants, times, faults, keeps_volumes)


def _round_end(plan: _Plan, digits: int) -> float:
    """Return a fixed final time as it is, and a chosen one with a digit more than a set-point."""
    if np.any(np.asarray(plan.stated.get("final_time")) == plan.end):
        return significant(plan.end)
    return round(plan.end, digits - math.floor(math.log10(plan.end - plan.start)))


def _stepped(profile: Profile, plan: _Plan, change: float) -> Profile:
    """Return a ramp as short steps: a table of ramps could not stop the pump at once."""
    if profile.kind == "step":
        return profile
    corners = profile.times[(profile.times > plan.start) & (profile.times < plan.end)]
    ends = np.concatenate([[plan.start], corners, [plan.end]])
    counts = np.maximum(np.ceil(_SAMPLES * np.diff(ends) / np.ptp(ends)), 4).astype(int)
    pieces = map(np.linspace, ends[:-1], ends[1:], counts + 1)
    edges = np.unique(np.concatenate(list(pieces)))
    return staircase(edges, profile((edges[:-1] + edges[1:]) / 2), change, corners)


def _pump_faults(name: str, steps: Profile, pump: Pump) -> Iterator[tuple[float, str]]:
    holds = np.diff(steps.times)
    if pump.dwell and len(holds):
        # The wait until a control's start is no set-point of its own.
        least = holds[int(pump.starts_off) :].min(initial=pump.dwell)
        yield 1 - least / pump.dwell, f"'{name}' is held for {least:g}, less than its dwell"
    if pump.ramp and len(holds):
        slope = (np.abs(np.diff(steps.values)) / holds).max()
        yield slope / pump.ramp - 1, f"'{name}' changes at {slope:.6g}, faster than its ramp"


def _run_faults(plan: _Plan, chosen: Mapping[str, Any], rows: Array) -> list[tuple[float, str]]:
    """Simulate the plan and the table in each scenario, and compare them."""
    windows = [time for limit in plan.limits for time in limit.during or ()]
    corners = [column.times for column in plan.best.controls.values()]
    marks = np.concatenate([rows, windows, *corners])
    # A limit may be broken just before a step or a dose.
    marks = np.append(marks, marks - 1e-9 * (plan.end - plan.start))
    sides = []
    for values, end in ((plan.best.values, plan.end), (plan.values_with(chosen), rows[-1])):
        inner = marks[(marks > plan.start) & (marks < end)]
        times = np.union1d(np.linspace(plan.start, end, _SAMPLES), inner)
        try:
            sides.append([plan.simulate(merged(values, row), times) for row in plan.scenarios])
        except SolveError as error:
            return [(math.inf, f"it cannot be simulated ({str(error).rstrip('.')})")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PhsimWarning)  # the plan's own run has said what is NaN
        faults = [_objective_fault(plan, *sides)]
        faults += [
            fault for limit in plan.limits for fault in _limit_faults(plan.model, limit, *sides)
        ]
    return [(math.inf if math.isnan(share) else share, text) for share, text in faults]


def _objective_fault(plan: _Plan, before: list[Run], after: list[Run]) -> tuple[float, str]:
    maximized = plan.stated.get("maximize") is not None
    objective = plan.stated["maximize" if maximized else "minimize"]
    total: Any = (
        (np.min if maximized else np.max) if plan.stated.get("aggregate") == "worst" else np.mean
    )
    old, new = (total([run.final[objective] for run in runs]) for runs in (before, after))
    # An objective that ends near zero is judged by how far it has come.
    course = before[0][objective]
    size = max(abs(old), 1e-2 * np.abs(course[np.isfinite(course)]).max(initial=0.0), 1e-12)
    label = plan.model.label(objective)
    return abs(new - old) / size, f"'{label}' is {new:.6g} in place of {old:.6g}"


def _limit_faults(
    model: Model, limit: _Limit, before: list[Run], after: list[Run]
) -> Iterator[tuple[float, str]]:
    old, new = (np.concatenate([limit.values(run) for run in runs]) for runs in (before, after))
    for bound, side, word in ((limit.lo, -1, "below"), (limit.hi, 1, "above")):
        if bound is not None and len(old) and len(new):
            worst = side * np.max(side * new)
            further = side * (worst - bound) - max(np.max(side * (old - bound)), 0.0)
            size = abs(bound) or np.nanmax(np.abs(before[0][limit.expression])) or 1.0
            label = model.label(limit.expression)
            yield further / size, f"'{label}' reaches {worst:.6g}, {word} its limit of {bound:g}"


def _stopped(steps: Profile, pump: Pump, table: _Table) -> Profile:
    if not pump.stops:
        return steps
    return Profile(np.append(steps.times, table.times[-1]), np.append(steps.values, 0.0))


def _caveats(plan: _Plan, table: _Table) -> Iterator[str]:
    if faults := [text for share, text in table.faults if share > _NOTICEABLE]:
        yield (
            f"The pump table differs from the plan, even with more digits: {'; '.join(faults)}. "
            "Plan with a little room, or with fewer or fixed switching times."
        )
    closest = np.diff(table.times).min()
    if closest < 0.4 * plan.instant:
        apart = f"{closest:.3g} {plan.model.time_unit or ''}".strip()
        yield (
            f"Two rows of the pump table are only {apart} apart. Check that the pump can follow "
            "them, or plan with a dwell time."
        )
    flows = [
        name
        for name, steps in table.steps.items()
        if not plan.pumps[name].stops and _is_flow(plan.units[name])
    ]
    if flows:
        yield (
            f"The last row of the pump table leaves {listing(flows)} running, because zero is "
            "outside the range that was given."
        )
    if plan.recorded:
        yield (
            "The plan has no controls, so the pump table records what the model's own recipe does "
            f"with {listing(list(plan.recorded))} in simulation. Its triggers are not in the "
            "table: a real culture reaches them at other times."
        )
    elif not (table.steps or table.doses):
        yield "The plan has no controls, so the pump table holds only constants and the final time."


def _is_flow(unit: str | None) -> bool:
    amount, _, per = (unit or "").rpartition("/")
    return per.strip() in SECONDS and amount.strip().lower().endswith(("l", "g", "m3", "m^3"))
