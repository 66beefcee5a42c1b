"""Checks the arguments of ``optimize`` and makes a problem of them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from phsim.compiler.model import Model
from phsim.core.errors import ModelError, SolveError, listing
from phsim.core.records import Variable
from phsim.core.schedule import Profile, finite_array
from phsim.core.symbols import check_within, checked_bounds, is_number, number
from phsim.optimization.control import Control
from phsim.optimization.formulation import Formulation
from phsim.optimization.guess import level
from phsim.optimization.nlp import Floats
from phsim.optimization.problem import Lever, Limit, Problem, Quantity, Scenario
from phsim.simulation.case import Case, bind
from phsim.simulation.values import Values, find_settable, merged

MOST_SCENARIOS = 500
MOST_DECISIONS = 500


def read_problem(
    model: Model,
    *,
    maximize: Any = None,
    minimize: Any = None,
    controls: Any = None,
    final_time: Any = None,
    path: Any = None,
    terminal: Any = None,
    parameters: Any = None,
    scenarios: Any = None,
    aggregate: Any = "mean",
    values: Any = None,
    start_time: Any = 0.0,
) -> Problem:
    """Return the problem that these arguments state; see ``optimize``."""
    for note in model.annotations:
        if note.kind == "sampler":
            raise ModelError(
                f"'{note.owner}' is a predictive controller, which runs an optimiser at each "
                "sample, so this closed loop cannot be optimised. Optimise the plant itself, or "
                "compare tunings with ph.ensemble."
            )
    if (maximize is None) == (minimize is None):
        raise ModelError("Give either maximize= or minimize=: an expression at the final time.")
    if aggregate not in ("mean", "worst"):
        raise ModelError(f"aggregate= must be 'mean' or 'worst', not {aggregate!r}.")
    sense = 1 if maximize is None else -1
    objective = _quantity(model, minimize if maximize is None else maximize)
    first = number(start_time, "start_time")
    final_times = _final_times(final_time, first)
    limits = _limits(model, path, terminal=False), _limits(model, terminal, terminal=True)
    given = _by_name(model, values)
    levers = [
        _control(variable, spec, given.pop(variable.name, None), first, final_times[0])
        for variable, spec in _variables(model, controls, "controls")
    ]
    ranges = _variables(model, parameters, "parameters")
    sampled, samples = _samples(model, scenarios)
    names = [
        *(lever.name for lever in levers),
        *(variable.name for variable, _ in ranges),
        *sampled,
    ]
    if twice := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise ModelError(
            f"{listing(twice)} can be only one of a control, a decision in parameters= and a "
            "value in scenarios=."
        )
    if len(names) == len(sampled) and final_times[0] == final_times[1]:
        raise ModelError(
            "There is nothing to choose. Give controls=, parameters= or a range as final_time."
        )
    if len(ranges) > MOST_DECISIONS:
        raise ModelError(f"parameters= has {len(ranges)} entries; the most is {MOST_DECISIONS}.")

    rows = [dict(zip(sampled, row.tolist(), strict=True)) for row in samples]
    bound = merged(given, {lever.name: level(lever, 0.1) for lever in levers} | rows[0])
    case = bind(model, bound, first)
    decisions = [_decision(case, variable, spec) for variable, spec in ranges]
    if decisions:
        case = bind(model, merged(bound, {d.name: _inside(d) for d in decisions}), first)
    path_terms, terminal_terms = ([model[x.quantity.expression] for x in side] for side in limits)
    formulation = Formulation(
        case,
        levers,
        decisions,
        sampled,
        samples,
        final_times[1],
        (sense * model[objective.expression], path_terms, terminal_terms),
    )
    return Problem(
        model,
        formulation.plant,
        formulation.unknowns,
        objective,
        sense,
        tuple(levers),
        tuple(decisions),
        *limits,
        first,
        final_times,
        given,
        tuple(
            Scenario(merged(given, row), sample, timeline)
            for row, sample, timeline in zip(rows, samples, formulation.timelines, strict=True)
        ),
        aggregate,
    )


def _quantity(model: Model, expression: Any) -> Quantity:
    resolved = model[expression]
    if not ca.symvar(resolved):
        raise ModelError(
            f"{expression!r} is a constant. Give a name or an expression of the model."
        )
    kept = expression if isinstance(expression, str) else resolved
    return Quantity(kept, model.label(expression), model.unit(expression))


def _items(given: Any, keyword: str, example: str) -> list[tuple[Any, Any]]:
    if given is not None and not isinstance(given, Mapping):
        raise ModelError(f"{keyword}= must be a dict such as {example}, not {repr(given)[:60]}.")
    return list((given or {}).items())


def _variables(model: Model, given: Any, keyword: str) -> list[tuple[Variable, Any]]:
    items = _items(given, keyword, "{name: (lo, hi)}")
    return [(find_settable(model.dynamics, name), spec) for name, spec in items]


def _by_name(model: Model, values: Any) -> Values:
    """Return `values` under the model's own spelling of each name, so that one can be replaced."""
    given = merged(values, None)
    for name in [name for name in given if not (isinstance(name, str) and name in given.inherited)]:
        own = find_settable(model.dynamics, name).name
        given[own] = given.pop(name)
        given.inherited -= {own}
    return given


def _final_times(final_time: Any, start_time: float) -> tuple[float, float]:
    if final_time is None:
        raise ModelError("Give final_time=: a number, or (earliest, latest) to have it chosen.")
    if is_number(final_time) and np.ndim(final_time) == 0:
        earliest = latest = number(final_time, "final_time")
    else:
        lower, upper = checked_bounds(final_time, "final_time")
        if upper is None:
            raise ModelError("A range for final_time needs a latest time, such as (1, 100).")
        earliest, latest = start_time if lower is None else max(lower, start_time), upper
    if latest <= start_time:
        raise ModelError(
            f"final_time is {latest:g}, but it must come after the start, {start_time:g}. "
            "It is a time on the model's clock, not a duration."
        )
    return max(earliest, min(start_time + 1e-6 * (latest - start_time), latest)), latest


def _limits(model: Model, given: Any, *, terminal: bool) -> tuple[Limit, ...]:
    keyword, limits = "terminal" if terminal else "path", []
    for expression, bounds in _items(given, keyword, "{'tank.volume': (None, 3)}"):
        quantity = _quantity(model, expression)
        lower, upper = checked_bounds(bounds, f"'{quantity.label}' in {keyword}=")
        if lower == math.inf or upper == -math.inf:
            raise ModelError(f"No value of '{quantity.label}' lies within {bounds!r}.")
        sides = [(lower, 0)] if terminal and lower == upper else [(lower, -1), (upper, 1)]
        limits += [Limit(quantity, b, side, terminal) for b, side in sides if b is not None]
    return tuple(limits)


def _range(variable: Variable, bounds: Any) -> tuple[float, float]:
    """Return a range inside the declared bounds, which also close its open sides."""
    what = f"'{variable.name}'"
    sides = []
    for asked, declared, far in zip(
        checked_bounds(bounds, what), variable.bounds, (-math.inf, math.inf), strict=True
    ):
        if asked is not None:
            check_within(number(asked, f"A bound of {what}"), variable.bounds, f"A bound of {what}")
        sides.append(next(side for side in (asked, declared, far) if side is not None))
    return sides[0], sides[1]


def _control(variable: Variable, spec: Any, given: Any, first: float, earliest: float) -> Lever:
    name = variable.name
    if variable.kind != "input":
        raise ModelError(
            f"'{name}' is not an input, so it cannot be a control. To choose one value for it, "
            "put it in parameters=; to vary it in time, declare it with input()."
        )
    if not isinstance(spec, Control):
        if spec is None:
            raise ModelError(f"The control '{name}' needs (lo, hi) or a ph.Control, not None.")
        spec = Control(*checked_bounds(spec, f"the control '{name}'"))
    lower, upper = _range(variable, (spec.lo, spec.hi))
    start = spec.start if spec.start is not None and spec.start > first else None
    if start is not None:
        check_within(0.0, variable.bounds, f"Before its start, '{name}'")
        if start >= earliest:
            raise ModelError(
                f"'{name}' starts at {start:g}, which is not before the final time, {earliest:g}."
            )
        if spec.kind == "linear" and not lower <= 0 <= upper:
            raise ModelError(
                f"A linear '{name}' rises from zero at its start, so its range must include zero."
            )
        leap = max(lower, -upper)
        if spec.ramp and leap > spec.ramp * (start - first):
            raise SolveError(
                f"The problem is infeasible: '{name}' must change by at least {leap:g} at its "
                f"start, t = {start:g}, but its ramp allows {spec.ramp * (start - first):g}. "
                "Relax the ramp, or let the range include zero.",
                time=start,
                variable=name,
            )
    usual = given if isinstance(given, Profile) else given if is_number(given) else variable.value
    return Lever(
        name,
        lower,
        upper,
        variable.unit,
        usual if isinstance(usual, Profile) else number(usual, f"'{name}'"),
        spec.kind,
        spec.pieces,
        spec.times,
        spec.ramp,
        start,
    )


def _decision(case: Case, variable: Variable, bounds: Any) -> Lever:
    if bounds is None or isinstance(bounds, Control):
        raise ModelError(f"'{variable.name}' in parameters= needs a range, (lo, hi).")
    (key,) = case.keys_of([variable.name])
    return Lever(variable.name, *_range(variable, bounds), variable.unit, case.value_of(key))


def _inside(decision: Lever) -> float:
    usual = float(np.asarray(decision.usual))
    return usual if decision.lower < usual < decision.upper else level(decision, 0.5)


def _samples(model: Model, scenarios: Any) -> tuple[list[str], Floats]:
    items = _items(scenarios, "scenarios", "{'mu_max': [0.9, 1.0, 1.1]}")
    if not items:
        return [], np.zeros((1, 0))
    variables = [find_settable(model.dynamics, name) for name, _ in items]
    names = [variable.name for variable in variables]
    columns = [
        finite_array(values, f"The scenarios of '{name}'")
        for name, (_, values) in zip(names, items, strict=True)
    ]
    if len({len(values) for values in columns}) > 1:
        counts = ", ".join(f"'{n}' has {len(v)}" for n, v in zip(names, columns, strict=True))
        raise ModelError(
            f"Each name in scenarios= needs one value for each scenario, but {counts}."
        )
    if not 1 <= len(columns[0]) <= MOST_SCENARIOS:
        raise ModelError(
            f"There are {len(columns[0])} scenarios, but optimize takes 1 to {MOST_SCENARIOS}. "
            "Plan on a few extreme ones, and test the plan on many with check()."
        )
    for variable, values in zip(variables, columns, strict=True):
        for extreme in (values.min(), values.max()):
            check_within(extreme, variable.bounds, f"A scenario's '{variable.name}'")
    return names, np.column_stack(columns)
