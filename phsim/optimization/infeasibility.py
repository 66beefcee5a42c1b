"""Says why no plan keeps the limits."""

from __future__ import annotations

import numpy as np

from phsim.core.errors import SolveError
from phsim.optimization.attempt import Attempt
from phsim.optimization.findings import Hold, holds
from phsim.optimization.guess import Trial
from phsim.optimization.nlp import Floats
from phsim.optimization.problem import Limit, Problem
from phsim.optimization.replay import Verdict


def check_start(problem: Problem, trial: Trial, tolerances: Floats) -> None:
    """Refuse a path limit that is broken at the start, where no plan can act yet."""
    for index, limit in enumerate(problem.path):
        for scenario, verdict in enumerate(trial.verdicts):
            excess = verdict.excess[0, index]
            jumps = problem.scenarios[scenario].timeline.breaks(trial.estimate.plan.decisions)
            fixed = not problem.blocks.first_depends[index] and not any(
                item.jumps and item.time <= problem.start_time for item in jumps
            )
            if fixed and excess > 1e-6 * tolerances[index]:
                raise SolveError(
                    f"The problem is infeasible: the limit {limit} is broken from the start, as "
                    f"{_value(limit, excess)} at t = {problem.start_time:g}"
                    f"{_in_scenario(problem, scenario)}. Relax the limit, or change the start.",
                    time=problem.start_time,
                    variable=limit.quantity.label,
                )


def clash(nearest: Attempt, tolerances: Floats) -> SolveError:
    """Return the error for a problem whose least violation is that of `nearest`."""
    problem, verdicts = nearest.problem, nearest.verdicts
    assert verdicts is not None
    relative = nearest.excess / tolerances
    broken = [int(k) for k in np.argsort(-relative) if relative[k] > 1e-2 * relative.max()]
    breaches = [_breach(problem, verdicts, index) for index in broken]
    others = [_held(hold) for hold in holds(nearest) if hold.limit not in broken]
    message = "The problem is infeasible: no plan was found that keeps all the limits. The nearest "
    message += "; and it ".join(text for text, _ in breaches) + "."
    if others:
        message += f" That clashes with {'; '.join(others)}. Relax one of these."
    else:
        message += " Relax that limit, or give the optimiser more to choose."
    return SolveError(
        message, time=breaches[0][1], variable=problem.limits[broken[0]].quantity.label
    )


def _breach(problem: Problem, verdicts: list[Verdict], index: int) -> tuple[str, float]:
    limit = problem.limits[index]
    signed = [
        verdict.excess[-1:, index] if limit.terminal else verdict.excess[:, index]
        for verdict in verdicts
    ]
    sizes = [values if limit.side else np.abs(values) for values in signed]
    scenario = int(np.argmax([values.max() for values in sizes]))
    t, excess = verdicts[scenario].t[-len(sizes[scenario]) :], sizes[scenario]
    worst, first = int(np.argmax(excess)), int(np.argmax(excess > 1e-6 * excess.max()))
    began = float(t[first])
    if first and np.isfinite(excess[first]):
        began = float(np.interp(0.0, excess[first - 1 : first + 1], t[first - 1 : first + 1]))
    since = "" if limit.terminal else f" from t = {began:.4g}"
    reached = f"{_value(limit, signed[scenario][worst])} at t = {t[worst]:.4g}"
    return f"breaks {limit}{since}{_in_scenario(problem, scenario)} ({reached})", began


def _value(limit: Limit, excess: float) -> str:
    return f"'{limit.quantity.label}' is {limit.bound + (limit.side or 1) * excess:.6g}"


def _in_scenario(problem: Problem, scenario: int) -> str:
    return f" in scenario {scenario + 1}" if len(problem.scenarios) > 1 else ""


def _held(hold: Hold) -> str:
    if hold.start is None:
        return hold.label
    return f"{hold.label} from t = {hold.start:.4g} to {hold.end:.4g}"
