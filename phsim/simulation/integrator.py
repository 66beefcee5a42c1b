"""Calls CVODES or IDAS over one stretch of time in which nothing jumps."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from phsim.compiler.dynamics import Dynamics
from phsim.compiler.tape import depends
from phsim.core.quiet import Quiet
from phsim.core.symbols import column, entries
from phsim.simulation.formula import Array, buffered
from phsim.simulation.kernel import Kernel

# Few enough that a hopeless stretch fails quickly. A long one is cut up and tried again.
_MAX_STEPS = 5000
_MAX_CACHED = 400
# Small enough to have no say in the error control.
_ALARM = 1e-100
_BELOW_ZERO = -1e-7


class Accuracy(NamedTuple):
    """The settings of the integrator."""

    rtol: float
    atol: float
    max_step: float | None = None
    native: bool = False


class Trace(NamedTuple):
    """The rows that were reached, their tangents, and whether an alarm had rung by each.

    ``left_bounds`` tells that some step put a state below zero although its bound forbids that.
    """

    points: Array
    tangents: Array
    alarms: Array
    failure: str | None
    left_bounds: bool = False


class Integrator:
    """One DAE on a scaled time, so that the same solver object serves any start and length.

    The solver is restarted at each call; its own handling of jumps and events is unreliable.
    A quadrature rings an alarm if any step, however far from an output time, breaks a requirement
    or, with `watching`, crosses a margin. With `live`, the switches are not frozen.
    """

    def __init__(self, kernel: Kernel, *, watching: bool, live: bool) -> None:
        self._kernel = kernel
        dynamics = kernel.dynamics
        ode, alg = (dynamics.ode, dynamics.alg) if live else (kernel.ode, kernel.alg)
        self._x, self._z = dynamics.slices["x"], dynamics.slices["z"]
        moving = ca.vertcat(dynamics.t, dynamics.x, dynamics.z, dynamics.u)
        requirements = kernel.requirements.expressions
        varying = zip(entries(requirements), depends(requirements, moving), strict=True)
        alarms = [ca.logic_not(condition) for condition, varies in varying if varies]
        # Integrating these makes the steps short enough to follow them.
        followed = entries(dynamics.z)
        if watching:
            alarms += [kernel.crossed.expressions[k] for k in kernel.watched]
            margins = column(kernel.margins.expressions[k] for k in kernel.watched)
            followed += entries(ca.fmin(ca.fmax(margins, -1e30), 1e30))
        self._follows = bool(followed)
        bounded = _bounded_states(dynamics) if any(c.warn for c in dynamics.flat.checks) else []
        below = ca.mmin(column([0.0, *bounded])) < _BELOW_ZERO
        quad = column([_ALARM * ca.sum1(column(alarms)), _ALARM * below, *followed])
        quad = quad if alarms or bounded or followed else ca.SX(0, 1)
        self._quadratures = quad.numel()

        s, start, unit = ca.SX.sym("s"), ca.SX.sym("start"), ca.SX.sym("unit")
        slopes = column(kernel.vector[int(k)] for k in kernel.slopes)
        ode, alg, quad = ca.substitute(
            [ode, alg, quad],
            [dynamics.t, dynamics.u],
            [start + unit * s, dynamics.u + slopes * (unit * s)],
        )
        x = dynamics.x
        if not x.numel():  # SUNDIALS needs a state
            x, ode = ca.SX.sym("none"), ca.SX(0.0)
        self._states = x.numel()
        constants = ca.vertcat(start, unit, kernel.vector[self._z.stop :, 0])
        self._dae = ca.Function(
            "dae",
            [s, x, dynamics.z, constants, ca.SX(0, 1)],
            [ca.densify(unit * ode), alg, ca.densify(unit * quad), ca.SX(0, 1)],
            ["t", "x", "z", "p", "u"],
            ["ode", "alg", "quad", "zero"],
        )
        self._parts: dict[tuple[int, bool], dict[str, ca.Function]] = {}
        self._solvers: dict[Any, ca.Function] = {}

    def _solver(self, grid: Array, count: int, accuracy: Accuracy) -> ca.Function:
        key = (grid.tobytes(), count, accuracy)
        solver = self._solvers.get(key)
        if solver is not None:
            return solver
        is_dae = self._z.stop > self._z.start
        options: dict[str, Any] = {
            "reltol": accuracy.rtol,
            "abstol": accuracy.atol,
            "linear_solver": "csparse",  # the default, QR, underflows to NaN near empty tanks
            "max_num_steps": _MAX_STEPS,
            "quad_err_con": self._follows,
            "show_eval_warnings": False,
            "disable_internal_warnings": True,
        }
        if is_dae:
            options |= {"suppress_algebraic": True, "first_time": float(grid[0])}
        if count:
            options |= {"nfwd": count, "second_order_correction": False}
        if accuracy.max_step is not None:
            options["max_step_size"] = accuracy.max_step

        def build(parts: dict[str, ca.Function]) -> ca.Function:
            plugin = "idas" if is_dae else "cvodes"
            return ca.integrator("run", plugin, self._dae, 0.0, grid, options | {"cache": parts})

        parts = self._parts.get((count, accuracy.native))
        solver = build(parts or {})
        if parts is None:
            parts = {name: solver.get_function(name) for name in solver.get_function()}
            self._parts[count, accuracy.native] = parts
        if len(self._solvers) >= _MAX_CACHED:
            self._solvers.clear()
        self._solvers[key] = solver
        return solver

    def run(self, point: Array, tangents: Array, times: Array, accuracy: Accuracy) -> Trace:
        """Integrate from `point` to each of the later `times`, as far as that succeeds."""
        kernel, x, z = self._kernel, self._x, self._z
        count = len(tangents)
        grid, unit = _scaled_grid(times - point[0])
        if accuracy.max_step is not None:
            steps = accuracy.max_step / unit
            rounded = None if steps >= grid[-1] else 2.0 ** math.floor(math.log2(steps))
            accuracy = accuracy._replace(max_step=rounded)
        solver = self._solver(grid, count, accuracy)

        stacked = np.vstack([point, tangents]) if count else point[None]
        constants = np.zeros((1 + count, 2 + len(point) - z.stop))
        constants[:, 2:] = stacked[:, z.stop :]
        constants[0, :2] = point[0], unit
        states = stacked[:, x].copy() if x.stop > x.start else np.zeros((1 + count, 1))
        arguments = (states, stacked[:, z].copy(), constants)
        sizes = (self._states, z.stop - z.start, self._quadratures)
        results = [np.full((len(times), 1 + count, size), np.nan) for size in sizes]
        _buffer, evaluate = buffered(solver, arguments, results)
        failure = None
        with Quiet() as chatter:
            try:
                evaluate()
            except RuntimeError as error:
                failure = str(error)
                chatter.write(failure)

        reached = len(times)
        if failure is not None or not np.isfinite(results[0][-1]).all():
            finite = np.isfinite(results[0]).all(axis=(1, 2))
            reached = int(np.argmin(finite)) if not finite.all() else reached - 1
            failure = failure or "the solution is not finite"
        points = kernel.carried(point, times[:reached])
        moved = np.empty((reached, count, len(point)))
        moved[:] = tangents
        for part, result in zip((x, z), results, strict=False):
            if part.stop > part.start:
                points[:, part], moved[:, :, part] = result[:reached, 0], result[:reached, 1:]
        if sizes[1]:
            kernel.algebraic.polish(points)
            repeated = np.repeat(points, count, axis=0)
            kernel.algebraic.complete(repeated, moved.reshape(-1, len(point)))
        alarms = results[2][:reached, 0] if sizes[2] else np.zeros((reached, 2))
        return Trace(points, moved, alarms[:, 0], failure, bool(alarms[:, 1].any()))


def _bounded_states(dynamics: Dynamics) -> list[ca.SX]:
    declared = map(dynamics.flat.by_key.get, dynamics.x_keys)
    return [variable.symbol for variable in declared if variable and variable.bounds[0] == 0]


def _scaled_grid(offsets: Array) -> tuple[Array, float]:
    """Return output times in units of their smallest gap; CasADi ignores gaps below 1e-9."""
    unit = float(offsets[-1]) / len(offsets)
    even = np.arange(1.0, len(offsets) + 1)
    if len(offsets) == 1 or np.abs(offsets - unit * even).max() <= 1e-11 * unit:
        return even, unit
    unit = float(min(offsets[0], np.diff(offsets).min()))
    return offsets / unit, unit


def integrator(kernel: Kernel, *, watching: bool = False, live: bool = False) -> Integrator:
    """Return an integrator of a kernel."""
    watching = watching and bool(kernel.watched)
    return kernel.dynamics.cached(
        ("integrator", watching, live), lambda: Integrator(kernel, watching=watching, live=live)
    )
