"""Runs one member of an ensemble."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from phsim.compiler.model import Model
from phsim.core.arithmetic import product
from phsim.core.errors import PhsimError
from phsim.core.symbols import entries
from phsim.simulation.case import Case, bind
from phsim.simulation.formula import Array, Formula
from phsim.simulation.integrator import Accuracy, integrator
from phsim.simulation.kernel import kernel
from phsim.simulation.magnitudes import magnitudes
from phsim.simulation.simulate import solve_run
from phsim.simulation.starts import start_plan
from phsim.simulation.values import find_settable, merged


@dataclass
class Study:
    """What all the members share. ``first`` is a sample: one value for each of ``names``."""

    model: Model
    times: Array
    values: Mapping[Any, Any]
    names: list[str]
    first: tuple[Any, ...]
    outputs: list[Any]
    accuracy: Accuracy

    def values_for(self, sample: tuple[Any, ...]) -> Mapping[Any, Any]:
        """Return the ``values`` of one member."""
        return merged(self.values, dict(zip(self.names, sample, strict=True)))

    @cached_property
    def shortcut(self) -> _Shortcut | None:
        """The quick way to run members, if the model and the values are plain enough for it."""
        try:
            case = bind(self.model, self.values_for(self.first), float(self.times[0]))
            return _Shortcut(self, case) if len(self.times) > 1 and _is_plain(case) else None
        except PhsimError:
            return None

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


def run_member(study: Study, sample: tuple[Any, ...]) -> tuple[Array, list[str]]:
    """Return a row of values for each output, and the run's warnings."""
    if study.shortcut and (rows := study.shortcut.run(sample)) is not None:
        return rows, []
    run, advice = solve_run(study.model, study.times, study.values_for(sample), *study.accuracy[:2])
    # A run that an event stopped ends with a row of its own, off the shared times.
    count = len(run.t) - (run.t[-1] != study.times[len(run.t) - 1])
    return np.array([run[output][:count] for output in study.outputs]), advice


def _is_plain(case: Case) -> bool:
    """Tell whether a run is one call of the integrator, from starts that cannot conflict."""
    dynamics, settings = case.dynamics, case.settings
    plan, functions = start_plan(dynamics), kernel(dynamics)
    timed = any(event.impulse is None for event in dynamics.flat.events)
    jumps = timed or settings.doses or settings.schedules or functions.switches.modes
    solved = dynamics.z_keys or dynamics.reduction.offsets.reduced
    direct = all(
        not plan.handles_of(k) and (plan.slots[k].kind != "state" or key in dynamics.position)
        for key in settings.explicit
        for k in [plan.index[key]]
    )
    return direct and not (jumps or solved or functions.has_clock or functions.drifts)


class _Shortcut:
    """Skips the checks that are the same for every member, which take longer than a native run.

    It gives up on a member at the first irregularity, and the ordinary run then explains it.
    """

    def __init__(self, study: Study, case: Case) -> None:
        dynamics = case.dynamics
        self._study = study
        self._integrator = integrator(kernel(dynamics))
        self._judge = magnitudes(dynamics)
        limits = (find_settable(dynamics, name).bounds for name in study.names)
        self._limits = [
            (-math.inf if low is None else low, math.inf if high is None else high)
            for low, high in limits
        ]
        sample = ca.SX.sym("sample", len(study.names))
        start = ca.vertcat(case.start_time, *case.start_function(study.names).call([sample]))
        slopes = ca.SX.zeros(len(dynamics.keys) - start.numel())
        self._start = Formula(ca.vertcat(start, slopes), sample)
        conditions = dynamics.reduce([check.condition for check in dynamics.flat.checks])
        outputs = dynamics.reduce([study.model.resolve(output) for output in study.outputs])
        self._rows = Formula(ca.vertcat(outputs, product(entries(conditions))), dynamics.vector)
        self._no_tangents = np.zeros((0, len(dynamics.keys)))
        self._x = dynamics.slices["x"]
        self._usual = case.x.tobytes(), self._judge.at_start(case.point)

    def run(self, sample: tuple[Any, ...]) -> Array | None:
        """Return a row for each output, or None."""
        for value, (low, high) in zip(sample, self._limits, strict=True):
            if not (
                isinstance(value, float | int) and low <= value <= high and math.isfinite(value)
            ):
                return None
        study, point = self._study, self._start(np.array(sample, dtype=float))
        same_start = point[self._x].tobytes() == self._usual[0]
        scales = self._usual[1] if same_start else self._judge.at_start(point)
        trace = self._integrator.run(
            point, self._no_tangents, study.times[1:], study.accuracy, scales
        )
        if trace.failure or trace.left_bounds or trace.alarms[-1]:
            return None
        points = np.concatenate([point[None], trace.points])
        rows = self._rows.over(points).T
        regular = rows[-1].all() and math.isfinite(rows.sum())
        return (
            rows[:-1] if regular and self._judge.after_run(point, scales, points) is None else None
        )
