"""Follows the dynamics, without events and with time held, to wherever they come to rest."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np

from phsim.analysis.balance import Balance
from phsim.analysis.probing import typical
from phsim.core.quiet import Quiet
from phsim.simulation.formula import Array

_STAGES = 24
_GROWTH = 8.0
# An oscillation uses up this many steps in one stage, and so ends the search.
_MAX_STEPS = 5000


def trajectory(balance: Balance, unknowns: Array, rtol: float = 1e-7) -> Iterator[Array]:
    """Yield the values of ``balance.symbols`` at ever later times, until integration fails."""
    dynamics, vector = balance.dynamics, balance.extended(unknowns)
    x, z = dynamics.slices["x"], dynamics.slices["z"]
    if not dynamics.x_keys:
        return

    def build() -> ca.Function:
        span, sizes = ca.SX.sym("span"), ca.SX.sym("size", dynamics.x.numel())
        rest = ca.vertcat(span, sizes, dynamics.t, dynamics.vector[z.stop :, 0])
        ode, alg = ca.substitute([dynamics.ode, dynamics.alg], [dynamics.x], [dynamics.x * sizes])
        dae = {"x": dynamics.x, "z": dynamics.z, "p": rest, "ode": span * ode / sizes, "alg": alg}
        options: dict[str, Any] = {
            "reltol": rtol,
            "abstol": 1e-4 * rtol,
            "linear_solver": "csparse",
            "max_num_steps": _MAX_STEPS,
            "show_eval_warnings": False,
            "disable_internal_warnings": True,
        }
        if dynamics.z_keys:
            options["suppress_algebraic"] = True
        inner = ca.integrator("settle", "idas" if dynamics.z_keys else "cvodes", dae, 0, 1, options)
        # Wrapped, it may be called from several threads.
        return inner.wrap()

    integrate = dynamics.cached(("settle", rtol), build)
    rows, columns, slopes = balance.jacobian(unknowns)
    own = np.abs(slopes[(rows == columns) & np.isin(rows, balance.moving)])
    span = 1 / (own[np.isfinite(own)].max(initial=0.0) or 1.0)
    sizes = typical(vector[x])
    for _ in range(_STAGES):
        rest = np.concatenate([[span], sizes, vector[:1], vector[z.stop : len(dynamics.keys)]])
        try:
            with Quiet():
                end = integrate(x0=vector[x] / sizes, z0=vector[z], p=rest)
        except RuntimeError:
            return
        vector = vector.copy()
        vector[x], vector[z] = end["xf"].full().ravel() * sizes, end["zf"].full().ravel()
        if not (np.abs(vector) < 1e100).all():
            return
        yield vector
        span *= _GROWTH
