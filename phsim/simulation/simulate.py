"""``ph.simulate``."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from phsim.compiler.dynamics import Dynamics
from phsim.compiler.model import Model, require_model
from phsim.core.errors import ModelError, PhsimWarning, SolveError
from phsim.core.records import Check
from phsim.core.schedule import increasing_times
from phsim.core.symbols import positive
from phsim.simulation.case import bind
from phsim.simulation.engine import Engine
from phsim.simulation.formula import Array, Formula
from phsim.simulation.integrator import Accuracy
from phsim.simulation.magnitudes import magnitudes
from phsim.simulation.recorder import Recorder, Rows
from phsim.simulation.run import Request, Run
from phsim.simulation.values import merged

DEFAULT_POINTS = 201
_FINE_POINTS = 2001


def simulate(
    model: Model,
    times: ArrayLike,
    *,
    values: Mapping[Any, Any] | None = None,
    rtol: float = 1e-8,
    atol: float = 1e-10,
    sensitivities: Sequence[Any] = (),
    max_step: float | None = None,
    seed: int = 0,
) -> Run:
    """Simulate a model with CVODES, or IDAS if it has algebraic unknowns.

    Parameters
    ----------
    times
        The output times, the first being the start; or an end time, for 201 even times from zero
        and the time of each event and input step.
    values
        Parameters, inputs and start values by name, or a point of an earlier result. An input
        takes a number, a ``ph.Schedule`` or an expression; a dose takes ``ph.Doses``.
    rtol, atol
        The solver's relative and absolute tolerance.
    sensitivities
        Parameters, inputs and start values to differentiate by; see `Run.sensitivity`. For an
        input on a schedule, the derivative is by an offset to all its values.
    max_step
        The longest solver step. By default there is no limit, or 1/200 of the run if the
        equations are smooth functions of time or of a ramp, which may hide a pulse.
    seed
        Decides between simultaneous events of equal priority.

    Raises
    ------
    SolveError
        With the time and the variable at fault, and the run so far as ``error.run``.
    """
    run, advice = solve_run(model, times, values, rtol, atol, sensitivities, max_step, seed)
    for message in advice:
        warnings.warn(message, PhsimWarning, stacklevel=2)
    return run


def solve_run(
    model: Model,
    times: ArrayLike,
    values: Mapping[Any, Any] | None,
    rtol: float,
    atol: float,
    sensitivities: Any = (),
    max_step: float | None = None,
    seed: int = 0,
    *,
    patient: bool = True,
    advise: bool = True,
) -> tuple[Run, list[str]]:
    """Simulate, and return the warnings with the run instead of giving them.

    Unless `patient`, the solver's first failure is final and gets no diagnosis. Unless `advise`,
    there are no warnings, which may take another run to find.
    """
    require_model(model, "simulate")
    grid = output_times(times)
    accuracy = read_accuracy(model, rtol, atol, max_step)._replace(patient=patient)
    given = merged(values, None)
    case = bind(model, given, float(grid[0]))
    several = isinstance(sensitivities, Iterable) and not isinstance(sensitivities, str | ca.SX)
    names = list(sensitivities) if several else [] if sensitivities is None else [sensitivities]
    keys = list(dict.fromkeys(case.keys_of(names)))
    # Tangents are carried per relative change, so that atol suits them as it suits the states.
    sizes = {model.flat.name_of(key): abs(case.value_of(key)) or 1.0 for key in keys}
    tangents = case.tangents(keys) * np.array([*sizes.values()])[:, None]
    request = Request(
        model, given, {"rtol": rtol, "atol": atol, "max_step": max_step, "seed": seed}
    )

    def attempt(accuracy: Accuracy, scales: Array) -> tuple[Run, bool]:
        recorder = Recorder(grid, at_instants=_is_end_time(times))
        engine = Engine(case, recorder, accuracy, scales, tangents, seed)
        try:
            engine.run()
        except SolveError as error:
            engine.finish()
            error.run = Run(
                request, recorder.rows(), recorder.instants, engine.agenda.firings, sizes
            )
            raise
        run = Run(request, recorder.rows(), recorder.instants, engine.agenda.firings, sizes)
        return run, engine.stepper.left_bounds

    judge = magnitudes(case.dynamics)
    scales = judge.at_start(case.point)
    run, left_bounds = attempt(accuracy, scales)
    if (finer := judge.after_run(case.point, scales, run._rows[0].points)) is not None:
        # If the finer run fails, what stayed so small was round-off, and the first run stands.
        with contextlib.suppress(SolveError):
            run, left_bounds = attempt(accuracy._replace(patient=False), finer)
    if not advise:
        return run, []
    advice = _advice(run._rows) if model.flat.checks else []
    if left_bounds and not advice and len(grid) < _FINE_POINTS:
        # A state dipped below zero between the output times; a finer grid shows the cause.
        fine = np.linspace(grid[0], grid[-1], _FINE_POINTS)
        advice = solve_run(model, fine, given, rtol, atol, (), max_step, seed)[1]
    return run, advice


def read_accuracy(
    model: Model, rtol: float, atol: float, max_step: float | None = None
) -> Accuracy:
    """Return the integrator's settings, checked."""
    step = None if max_step is None else positive(max_step, "max_step")
    accuracy = Accuracy(positive(rtol, "rtol"), positive(atol, "atol"), step, model.native)
    if not 1e-15 <= accuracy.rtol < 1:
        raise ModelError(f"rtol is {rtol:g}, but it must lie between 1e-15 and 1.")
    return accuracy


def output_times(times: Any) -> Array:
    """Return the output times that `times` stands for."""
    if _is_end_time(times):
        return np.linspace(0.0, positive(times, "The end time"), DEFAULT_POINTS)
    grid = increasing_times(times, "The output times")
    if not len(grid):
        raise ModelError("There are no output times. Give an end time, or a list from the start.")
    return grid


def _is_end_time(times: Any) -> bool:
    return not isinstance(times, list | tuple) and np.ndim(times) == 0


def _advice(pieces: list[Rows]) -> list[str]:
    """Return the message of each advisory requirement that fails in some row."""
    checks = [check for check in pieces[0].dynamics.flat.checks if check.warn]
    messages: dict[int, str] = {}
    for dynamics, points, _ in pieces if checks else ():
        holds = _advisory(dynamics, checks).over(points) != 0
        for k in np.flatnonzero(~holds.all(axis=0)).tolist():
            time = points[int(np.argmin(holds[:, k])), 0]
            messages.setdefault(k, f"{checks[k].message.rstrip('.')} (by t = {time:.6g}).")
    return list(messages.values())


def _advisory(dynamics: Dynamics, checks: list[Check]) -> Formula:
    return dynamics.cached(
        "advice",
        lambda: Formula(
            dynamics.reduce([check.condition for check in checks], held=False), dynamics.vector
        ),
    )
