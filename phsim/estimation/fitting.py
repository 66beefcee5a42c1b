"""``ph.fit``."""

from __future__ import annotations

import copy
import math
import operator
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from phsim.compiler.model import Model, require_model
from phsim.core.errors import ModelError, PhsimWarning, SolveError
from phsim.core.progress import counting
from phsim.core.symbols import number
from phsim.estimation.estimate import checked_count, seeded
from phsim.estimation.experiment import Experiment
from phsim.estimation.problem import Problem
from phsim.estimation.result import Fit
from phsim.estimation.search import Array, Minimum, minimize, spread_starts
from phsim.estimation.uncertainty import information
from phsim.simulation.parallel import run_all

MAX_STARTS = 10_000
_RESCUE_STARTS = 8
# Points are drawn this many times over, and searches start from the best of them.
_SCREENED = 5
# A fit that leaves more of the data's variation than this may be a poor local minimum.
_POOR_FIT = 0.1
_REWEIGHTINGS = 20
_NEAR = 1e-3
_cost = operator.attrgetter("cost")


def fit(
    model: Model,
    experiments: Experiment | Sequence[Experiment],
    parameters: Mapping[Any, Any] | None = None,
    *,
    values: Mapping[Any, Any] | None = None,
    guess: Mapping[Any, float] | None = None,
    starts: int | None = None,
    seed: int = 0,
    executor: Any = None,
    scale_errors: bool | None = None,
    rtol: float = 1e-8,
    atol: float | None = None,
) -> Fit:
    """Find the parameters and start values with which a model best repeats measured runs.

    It minimises the sum of squared residuals, with exact sensitivities. A `PhsimWarning` names
    any unknown that the data cannot determine.

    Parameters
    ----------
    parameters
        The unknowns that all experiments share, as ``{name: (lo, hi)}`` with None for no bound:
        parameters, constant inputs and start values.
    values
        What all experiments have in common; each one's own ``values`` come on top.
    guess
        Where the search begins. By default at the values that the model and ``values`` give, or
        in the middle of the bounds if those are outside.
    starts, seed
        How many searches to make; all but the first begin at seeded random points. By default
        one, and eight more if it fails, fits poorly or leaves an unknown undetermined.
    executor
        A ``concurrent.futures`` executor or a Dask client for those further searches. By
        default they use all cores if they take long.
    scale_errors
        Whether the uncertainty follows from the size of the residuals rather than from the
        given ``sigma``. By default it does if they are significantly larger than that.
    rtol, atol
        The integrator's tolerances. By default `atol` is 1e-10, or less for very small data.

    Raises
    ------
    SolveError
        If the model cannot be simulated from any start, or no search converges.
    """
    require_model(model, "fit")
    runs: list[Any] = list(experiments) if isinstance(experiments, list | tuple) else [experiments]
    if not runs or not all(isinstance(run, Experiment) for run in runs):
        raise ModelError(
            "fit needs a ph.Experiment(table, columns=...) or a list of them, not "
            f"{repr(experiments)[:60]}."
        )
    if starts is not None and checked_count(starts, "starts=") > MAX_STARTS:
        raise ModelError(f"starts= is {starts:,}, but at most {MAX_STARTS:,} are allowed.")
    generator = seeded(seed)
    absolute = None if atol is None else number(atol, "atol")
    shared = {} if parameters is None else parameters
    problem = Problem(model, runs, shared, values, number(rtol, "rtol"), absolute)
    start = problem.first_guess(guess)
    found = _searches(problem, start, starts, generator, executor)
    best = _best(found, problem)
    rivals = [other for other in found if other.converged]
    if problem.has_relative or problem.estimates_sigma:
        best = _reweighted(problem, best)
    result = Fit(problem, best, start, rivals, scale_errors)
    for concern in result._concerns:
        warnings.warn(concern, PhsimWarning, stacklevel=2)
    return result


def _search(problem: Problem, start: Array) -> Minimum:
    """Get near a minimum with rough integration, and finish with the accuracy asked for."""
    rough, exact = problem.rough(), copy.copy(problem)
    is_hasty = not problem.tolerances.patient
    near = minimize(rough, start, problem.box, rough.noise, _NEAR, early=True)
    for point in (start,) if near is None else (near.point, start):
        found = minimize(exact, point, problem.box, problem.noise)
        if is_hasty and exact.failure and (last := found or near):
            return last._replace(converged=False)  # with patience, it may get further
        if found is not None:
            return found
    assert exact.failure is not None
    raise exact.failure


def _finished(problem: Problem, minimum: Minimum) -> Minimum:
    """Go on patiently from where a hasty search stopped short."""
    if minimum.converged:
        return minimum
    return minimize(problem, minimum.point, problem.box, problem.noise) or minimum


def _screen(problem: Problem, point: Array) -> float:
    trial = problem(point, slopes=False)
    return math.inf if trial is None else float(trial[0] @ trial[0])


def _further_searches(problem: Problem, points: Array, count: int, executor: Any) -> list[Minimum]:
    """Search from the `count` points that have the least sums of squares."""
    costs = run_all(_screen, problem.rough(), [*points], executor=executor, label="Screening")
    ranked = sorted((c, k) for k, c in enumerate(costs) if isinstance(c, float) and c < math.inf)
    chosen = [points[k] for _, k in ranked[:count]]
    results = run_all(_search, problem, chosen, executor=executor, label="Searching")
    return [result for result in results if isinstance(result, Minimum)]


def _searches(
    problem: Problem,
    start: Array,
    starts: int | None,
    generator: np.random.Generator,
    executor: Any,
) -> list[Minimum]:
    """Search in haste, since the solver can grind for minutes at a hopeless trial point.

    Patience is for a model that needs it at the first guess, and for finishing the best search.
    """
    found, failure, trials = [], None, problem.hasty()
    with counting("Fitting", None):
        for attempt in (trials, problem):
            try:
                found, trials = [_finished(problem, _search(attempt, start))], attempt
                break
            except (SolveError, ModelError) as error:
                failure = error
    if starts is None:
        more = 0 if found and _is_sound(problem, found[0], start) else _RESCUE_STARTS
    else:
        more = starts - 1
    if more:
        largest = float(np.abs(problem.measured).max())
        drawn = spread_starts(start, problem.box, _SCREENED * more, generator, largest)
        further = _further_searches(trials, drawn, more, executor)
        if not (further or found):
            further = _further_searches(problem, drawn, more, executor)
        found += further
        if further and min(further, key=_cost) is (least := min(found, key=_cost)):
            found = [_finished(problem, m) if m is least else m for m in found]
    if failure is None or found:
        return found
    if isinstance(failure, ModelError):
        raise failure
    raise SolveError(
        f"The model cannot be simulated at the first guess{', nor at any other' * bool(more)}. "
        f"{failure} Check values=, or give a better guess=.",
        time=failure.time,
        variable=failure.variable,
    )


def _is_sound(problem: Problem, minimum: Minimum, start: Array) -> bool:
    """Return whether a minimum is so good that looking for another is not worth the time."""
    weights = problem.sigma**-2
    means = np.bincount(problem.owner, weights * problem.measured) / np.bincount(
        problem.owner, weights
    )
    variation = weights @ (problem.measured - means[problem.owner]) ** 2
    sizes = np.abs(np.where(minimum.point != 0, minimum.point, start))
    known = information(minimum.jacobian, np.where(sizes > 0, sizes, 1.0), problem.noise)
    return minimum.converged and minimum.cost <= _POOR_FIT * variation and not known.groups


def _best(found: list[Minimum], problem: Problem) -> Minimum:
    """Return the first converged search that is as good as any."""
    least = min(found, key=_cost)
    for minimum in found:
        if minimum.converged and _is_as_good(minimum.cost, least.cost, problem.noise):
            return minimum
    raise _unconverged(problem, least)


def _is_as_good(cost: float, least: float, noise: float) -> bool:
    """Return whether a sum of squares is no worse than the least, as far as can be told."""
    return cost <= least * (1 + 1e-5) + (100 * noise) ** 2


def _unconverged(problem: Problem, last: Minimum) -> SolveError:
    pairs = zip(problem.unknowns, last.point, strict=True)
    where = ", ".join(f"{unknown.label} = {value:.6g}" for unknown, value in pairs)
    return SolveError(
        f"The fit did not converge. It stopped at {where}, with a sum of squares of "
        f"{last.cost:.6g}. Narrow the bounds, or give a better guess= or more starts=."
    )


def _reweighted(problem: Problem, best: Minimum) -> Minimum:
    """Refit until the weights agree with the fit.

    Relative errors are taken of the model's values. Taken of the measured ones, they would
    favour those that happen to be low.
    """
    for _ in range(_REWEIGHTINGS):
        misfit = best.residuals * problem.sigma
        if problem.estimates_sigma:
            sigma = _estimated_sigma(problem, best, misfit)
        else:
            sigma = problem.deviations(problem.measured + misfit)
        if np.allclose(sigma, problem.sigma, rtol=1e-3, atol=0):
            break
        problem.sigma = sigma
        again = minimize(problem, best.point, problem.box, problem.noise)
        if again is None or not again.converged:
            raise _unconverged(problem, again or best)
        best = again
    return best


def _estimated_sigma(problem: Problem, best: Minimum, misfit: Array) -> Array:
    """Return the spread of each quantity's residuals, pooled over the experiments."""
    labels, groups = np.unique([series.label for series in problem.series], return_inverse=True)
    group = groups[problem.owner]
    leverage = information(best.jacobian, np.ones(len(best.point)), 0.0).leverage
    freedom = np.bincount(group, 1 - leverage)
    if freedom.min() < 1:
        raise ModelError(
            f"'{labels[np.argmin(freedom)]}' has too few measurements to estimate their scatter. "
            "Give sigma= as numbers."
        )
    size = np.sqrt(np.bincount(group, problem.measured**2) / np.bincount(group))
    floor = 1e3 * (problem.tolerances.rtol * size + problem.tolerances.atol)
    return np.asarray(np.maximum(np.sqrt(np.bincount(group, misfit**2) / freedom), floor)[group])
