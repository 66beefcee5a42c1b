"""Judges a plan for a generated process with SciPy alone, and holds the best plans known."""

import json
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

from benchmarks.process_draws import draw
from benchmarks.process_equations import EQUATIONS, SETTINGS

REFERENCES = Path(__file__).with_name("process_references.json")


class Plan(NamedTuple):
    """The decisions in the units of the draw. Each of the flows holds from its time on."""

    parameters: dict
    times: list
    flows: list
    final_time: float


class Verdict(NamedTuple):
    """The violation is the most by which a limit is broken, as a share of that limit."""

    objective: float
    violation: float


class Reference(NamedTuple):
    """The best plan known, the limits that it reaches, and how many searches came within 0.01 %."""

    objective: float
    plan: Plan
    active: list
    agreed: int
    searches: int
    evaluations: int


def reference(name):
    stored = json.loads(REFERENCES.read_text(encoding="utf-8"))[name]
    return Reference(**stored | {"plan": Plan(**stored["plan"])})


def summit(gauge, times, values):
    """Return the largest value of a function, refined around the largest of its samples."""
    top = values.argmax()
    around = times[max(top - 1, 0)], times[min(top + 1, len(times) - 1)]
    found = minimize_scalar(lambda t: -gauge(t), bounds=around, options={"xatol": 1e-9})
    return max(values[top], -found.fun)


def advance(equations, method, y, k, t, end, peaks):
    np.maximum(peaks, equations.gauges(y, k), out=peaks)
    if end <= t:
        return t, -1
    events = [
        lambda _, y, i=i: equations.triggers(y, k)[i] for i in range(len(equations.triggers(y, k)))
    ]
    for event in events:
        event.terminal, event.direction = True, 1
    path = solve_ivp(
        lambda _, y: equations.rates(y.tolist(), k),
        (t, end),
        y.copy(),
        method,
        dense_output=True,
        events=events,
        rtol=1e-11,
        atol=1e-13,
    )
    if not path.success:
        raise RuntimeError(f"SciPy failed at t = {path.t[-1]:g}: {path.message}")
    times = np.union1d(path.t, np.linspace(t, path.t[-1], 50))
    samples = np.array([equations.gauges(state, k) for state in path.sol(times).T.tolist()])
    for i, values in enumerate(samples.T):
        top = summit(lambda t, i=i: equations.gauges(path.sol(t), k)[i], times, values)
        peaks[i] = max(peaks[i], top)
    y[:] = path.y[:, -1]
    return path.t[-1], next((i for i, hits in enumerate(path.t_events) if len(hits)), -1)


def simulate(name, plan, method="LSODA"):
    """Return the objective, and by what share each limit is exceeded; negative if it is kept."""
    drawn = draw(name)
    equations = EQUATIONS[drawn.family]
    k = SimpleNamespace(**drawn.constants | plan.parameters | dict.fromkeys(SETTINGS, 0.0))
    peaks = np.zeros(len(equations.gauged))
    steps = np.array(plan.times, dtype=float), np.array(plan.flows, dtype=float)
    objective = equations.recipe(
        partial(advance, equations, method), k, *steps, plan.final_time, peaks
    )
    reached = dict(zip(equations.gauged, peaks.tolist(), strict=True))
    return float(objective), {key: reached[key] / most - 1 for key, most in drawn.limits.items()}


def judge(name, plan):
    """Return the verdict on a plan. The ranges of the decisions count as limits."""
    drawn = draw(name)
    objective, excess = simulate(name, plan)
    ranges = [(plan.parameters[key], *sides) for key, sides in drawn.parameters.items()]
    ranges += [(flow, 0.0, drawn.pump.most) for flow in plan.flows]
    ranges.append((plan.final_time, *np.broadcast_to(drawn.final_time, 2).tolist()))
    outside = [max(lo - value, value - hi) / hi for value, lo, hi in ranges]
    return Verdict(objective, max(0.0, *excess.values(), *outside))
