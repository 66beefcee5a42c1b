"""Five published feeding problems as plain equations, and a replay that does not use phsim.

The equations take their ``exp`` as an argument, so that every tool can use them. The volume is
the last state, and the objective is the first state times the volume. Sources are in the
catalogue's entries of the same names.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp


class Problem(NamedTuple):
    rates: Callable
    start: dict
    feeds: dict
    final_time: float | tuple
    path: dict
    terminal: dict
    record: float


def park_ramirez(x, u, exp):
    secreted, total, cells, s, v = x
    mu, d = 21.87 * s / ((s + 0.4) * (s + 62.5)), u[0] / v
    return [
        4.75 * mu / (0.12 + mu) * (total - secreted) - d * secreted,
        s * exp(-5 * s) / (0.1 + s) * cells - d * total,
        (mu - d) * cells,
        -7.3 * mu * cells + d * (20 - s),
        u[0],
    ]


def lee_ramirez(x, u, exp):
    p, cells, s, inducer, shock, recovery, v = x
    uptake, d = s / (14.35 + s + s**2 / 111.5), (u[0] + u[1]) / v
    mu = uptake * (shock + 0.22 * recovery / (0.22 + inducer))
    k = 0.09 * inducer / (0.034 + inducer)
    return [
        0.233 * uptake * (0.0005 + inducer) / (0.022 + inducer) * cells - d * p,
        (mu - d) * cells,
        100 * u[0] / v - d * s - mu * cells / 0.51,
        4 * u[1] / v - d * inducer,
        -k * shock,
        k * (1 - recovery),
        u[0] + u[1],
    ]


def ethanol(x, u, exp):
    p, cells, s, v = x
    mu, d = 0.408 / (1 + p / 16) * s / (0.22 + s), u[0] / v
    q = s / (0.44 + s) / (1 + p / 71.5)
    return [q * cells - d * p, (mu - d) * cells, -10 * mu * cells + d * (150 - s), u[0]]


def penicillin(x, u, exp):
    p, cells, s, v = x
    mu, d = 0.11 * s / (0.006 * cells + s), u[0] / 500 / v
    q = 0.0055 * s / (0.0001 + s + 10 * s**2)
    uptake = mu / 0.47 + q / 1.2 + 0.029 * s / (0.0001 + s)
    return [q * cells - (0.01 + d) * p, (mu - d) * cells, d * (500 - s) - uptake * cells, d * v]


def haldane(x, u, exp):
    cells, s, v = x
    mu, d = 0.5 * s / (1 + s + s**2 / 4), u[0] / v
    return [(mu - d) * cells, -2 * mu * cells + d * (20 - s), u[0]]


PROBLEMS = {
    "park-ramirez": Problem(
        park_ramirez, {"Pm": 0, "Pt": 0, "X": 1, "S": 5, "V": 1}, {"u": 2}, 15, {}, {}, 32.69519
    ),
    "lee-ramirez": Problem(
        lee_ramirez,
        {"P": 0, "X": 0.1, "S": 40, "I": 0, "a": 1, "b": 0, "V": 1},
        {"u1": 1, "u2": 1},
        10,
        {},
        {},
        6.151601,
    ),
    "ethanol": Problem(
        ethanol, {"P": 0, "X": 1, "S": 150, "V": 10}, {"u": 12}, (20, 100), {}, {"V": 200}, 20842.27
    ),
    "penicillin": Problem(
        penicillin,
        {"P": 0, "X": 1.5, "S": 0, "V": 7},
        {"u": 50},
        132,
        {"X": 40, "S": 25, "V": 10},
        {},
        88.04049,
    ),
    "haldane-fed-batch": Problem(
        haldane, {"X": 0.5, "S": 0, "V": 5}, {"u": 1.5}, 12, {"V": 10}, {}, 48.786516
    ),
}


def replay(problem, times, feeds, final_time):
    """Return the objective and the violation of stepped feeds, a row for each of the times."""
    names, x, violation = list(problem.start), list(problem.start.values()), 0.0
    for span, u in zip(pairwise([*times, final_time]), feeds, strict=True):
        path = solve_ivp(
            lambda _, x, u=u: problem.rates(x, u, np.exp),
            span,
            x,
            "LSODA",
            np.linspace(*span, 21),
            rtol=1e-10,
            atol=1e-12,
        ).y
        x = path[:, -1]
        for name, most in problem.path.items():
            violation = max(violation, (path[names.index(name)].max() - most) / max(1, most))
    for name, most in problem.terminal.items():
        violation = max(violation, (x[names.index(name)] - most) / max(1, most))
    return x[0] * x[-1], violation


def steps(best):
    """Return phsim's plan as `replay` takes it."""
    schedules = list(best.controls.values())
    times = np.unique(np.concatenate([schedule.times for schedule in schedules]))
    return times, np.column_stack([schedule(times) for schedule in schedules]), best.final_time


def in_units(problem, per_hour=1.0, per_litre=1.0):
    """Return a model of the plain equations and the arguments of ``ph.optimize``, in other units.

    The objective keeps its unit. No state is declared to be positive.
    """
    import phsim as ph

    m = ph.System("plain")
    factors = dict.fromkeys(problem.start, 1 / per_litre) | {"V": per_litre}
    x = [m.state(name, value * factors[name]) for name, value in problem.start.items()]
    flow = per_litre / per_hour
    u = [m.input(name) / flow for name in problem.feeds]
    rates = problem.rates([m[name] / factor for name, factor in factors.items()], u, ph.exp)
    for state, rate, factor in zip(x, rates, factors.values(), strict=True):
        m.equation(ph.der(state), rate * factor / per_hour)
    return m.compile(), {
        "maximize": x[0] * x[-1],
        "controls": {name: (0, most * flow) for name, most in problem.feeds.items()},
        "final_time": np.multiply(problem.final_time, per_hour).tolist(),
        "path": {name: (None, most * factors[name]) for name, most in problem.path.items()},
        "terminal": {name: (None, most * factors[name]) for name, most in problem.terminal.items()},
    }
