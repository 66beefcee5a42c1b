"""Chooses where searches start, and what to do when one fails."""

from __future__ import annotations

import contextlib
import itertools
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from phsim.core.errors import ModelError, PhsimWarning, SolveError
from phsim.core.schedule import Profile
from phsim.optimization.attempt import Attempt
from phsim.optimization.clock import Clock, OutOfTime
from phsim.optimization.guess import Trial, first_trials, random_plan, simple_plan, try_plan
from phsim.optimization.infeasibility import check_start, clash
from phsim.optimization.mesh import window_of, windows
from phsim.optimization.pieces import coarsened, relaxed
from phsim.optimization.plan import Estimate, Plan
from phsim.optimization.problem import Problem
from phsim.optimization.search import COARSE, Search
from phsim.simulation.parallel import run_all

_USUAL_STARTS = 3
_AGREEMENT = 3e-4
# Effort is iterations times variables. Past this much, a further start is not tried unasked.
_CURIOSITY = 3e5
_TOLERATED = 1e-5


class Options(NamedTuple):
    """How hard to search; see ``optimize``."""

    tolerance: float = 1e-4
    starts: int | None = None
    seed: int = 0
    executor: Any = None


class Outcome(NamedTuple):
    """The best plan, and what the user should be warned of."""

    attempt: Attempt
    caveat: str | None = None


@contextlib.contextmanager
def _hushed() -> Iterator[None]:
    """Plans that are only tried may overflow or trip advisory checks; the last is run again."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", PhsimWarning)
        yield


def find_plan(problem: Problem, options: Options, clock: Clock) -> Outcome:
    """Return a checked optimum, or raise an error that says why there is none."""
    search = None
    with _hushed():
        try:
            trials = first_trials(problem, clock).ranked()
            search = Search(problem, trials, options.tolerance, clock)
            check_start(problem, trials[0], search.scaler.tolerances)
            return _pursue(search, trials, options)
        except OutOfTime:
            if search and search.best and _keeps_limits(search, search.best):
                caveat = (
                    "The time limit cut the search short. The plan keeps the limits, but may not "
                    "be the best."
                )
                return Outcome(search.best, caveat)
            raise SolveError(
                "The time limit passed before a plan was found that keeps the limits. Raise "
                "time_limit, or ask for less with tolerance=1e-3."
            ) from None


def _keeps_limits(search: Search, attempt: Attempt) -> bool:
    sizes = np.maximum(search.scaler.tolerances, 1e-2 * attempt.settings.scales.limits)
    return bool((attempt.excess <= _TOLERATED * sizes).all() and np.isfinite(attempt.cost))


def _pursue(search: Search, trials: list[Trial], options: Options) -> Outcome:
    problem = search.problem
    starts = _varied([trial.estimate for trial in trials])
    guided = _guided(search, trials, options)
    sketch = _explore(search, [*guided, *starts], options, least=max(len(guided), 1))
    if sketch.promising and (outcome := _finish(search, sketch)):
        return outcome

    search.set_floors(room=True)
    nearest = _least_violation(search, [sketch.estimate] * sketch.solution.converged + starts)
    caveat = None
    if not nearest.usable and (left := search.floors.lift()):
        caveat = f"The model takes '{left}' outside its declared range under every plan tried."
        sketch = _explore(search, starts, options)
        if sketch.promising and (outcome := _finish(search, sketch)):
            return outcome._replace(caveat=outcome.caveat or caveat)
        nearest = _least_violation(search, starts)
    if nearest.promising and nearest.slack < 1e-5:
        sketch = _climb(search, search.sketch(nearest.estimate, 1, penalty=0.0))
        if outcome := _finish(search, sketch if sketch.promising else nearest):
            return outcome._replace(caveat=outcome.caveat or caveat)
    if (
        nearest.usable
        and nearest.verdicts
        and problem.limits
        and nearest.slack > 1e-7
        and nearest.excess.max() > 0
    ):
        raise clash(nearest, search.scaler.tolerances)
    raise _failure(search, sketch)


def _varied(estimates: list[Estimate]) -> list[Estimate]:
    """Return the two best estimates, then the one whose plan is least like theirs."""
    plans = [estimate.plan for estimate in estimates]
    levels = np.array([[*(c.values.mean() for c in p.courses), *p.decisions] for p in plans])
    # Ranks, since the levels that were tried crowd towards zero.
    ranks = np.array([np.unique(column, return_inverse=True)[1] for column in levels.T])
    ranks = ranks.reshape(-1, len(plans))
    distance = np.abs(ranks[:, :, None] - ranks[:, None, :2]).sum(axis=0).min(axis=1)
    far = 2 + np.argsort(-distance[2:], kind="stable")[:1]
    return [*estimates[:2], *(estimates[index] for index in far)]


def _finish(search: Search, sketch: Attempt) -> Outcome | None:
    search.polish(search.refine(sketch))
    if search.best is None or not _keeps_limits(search, search.best):
        return None
    if search.clock.is_late:
        raise OutOfTime
    if search.best.finished and search.settled:
        return Outcome(search.best)
    return Outcome(
        search.best,
        "The solver did not confirm that this plan is an optimum. Simulation shows that it keeps "
        "the limits and gives the objective reported; starts=8 may find a better one.",
    )


def _explore(search: Search, starts: list[Estimate], options: Options, least: int = 1) -> Attempt:
    """Sketch from several starts, since fed-batch problems have local optima."""
    if options.starts is not None and options.starts > 1:
        starts = [*_multistart(search, starts, options), *starts]
    most = least if options.starts or search.tolerance >= COARSE else _USUAL_STARTS
    best = None
    for count, start in enumerate(starts[:_USUAL_STARTS]):
        attempt = search.sketch(start, count)
        agree = best is not None and best.promising and attempt.gain_over(best) < _AGREEMENT
        best = attempt if best is None or attempt.beats(best, _sooner(attempt, best)) else best
        enough = count + 1 >= most or search.clock.effort > _CURIOSITY or search.clock.is_late
        agree = agree and search.clock.effort > _CURIOSITY / 4
        if agree or best.hopeless or (enough and best.promising):
            break
    assert best is not None
    return _climb(search, best)


def _sooner(attempt: Attempt, other: Attempt) -> float:
    """Return the share of the cost that it is worth to finish this much sooner."""
    if not (attempt.sound and other.sound):
        return 0.0
    return 2e-3 * float(np.log(np.ptp(other.knots) / np.ptp(attempt.knots)))


def _multistart(search: Search, starts: list[Estimate], options: Options) -> list[Estimate]:
    """Return the best of many sketches, which may be made side by side."""
    assert options.starts is not None
    random = np.random.default_rng(options.seed)
    plans = [start.plan for start in starts[: min(_USUAL_STARTS, options.starts)]]
    plans += [random_plan(search.problem, random) for _ in range(options.starts - len(plans))]
    search.clock.check(f"sketching from {len(plans)} starts")
    shared = search.problem, search.trials, search.tolerance, search.clock.silent()
    jobs = list(enumerate(plans))
    found = run_all(_sketch_from, shared, jobs, executor=options.executor, label="Sketching")
    sketches = [item for item in found if isinstance(item, tuple)]
    return [min(sketches, key=lambda item: item[0])[1]] if sketches else []


def _sketch_from(
    shared: tuple[Problem, list[Trial], float, Clock], job: tuple[int, Plan]
) -> tuple[float, Estimate] | None:
    problem, trials, tolerance, clock = shared
    with _hushed(), contextlib.suppress(OutOfTime):
        trial = try_plan(problem, job[1])
        attempt = Search(problem, trials, tolerance, clock).sketch(trial.estimate, job[0])
        return (attempt.merit, attempt.estimate) if attempt.promising else None
    return None


def _guided(search: Search, trials: list[Trial], options: Options) -> list[Estimate]:
    """Return starts for controls with few pieces, from the problem without that limit."""
    problem, loose = search.problem, relaxed(search.problem)
    if loose is None:
        return []
    guide = Search(loose, trials, max(search.tolerance, 1e-4), search.clock)
    starts = _simulated(loose, [trial.estimate.plan for trial in trials[:_USUAL_STARTS]])
    sketch = _explore(guide, starts, options._replace(starts=None)) if starts else None
    if sketch is None or not sketch.promising:
        return []
    return _simulated(
        problem, [coarsened(problem, sketch.plan, even=even) for even in (False, True)]
    )


def _simulated(problem: Problem, plans: list[Plan]) -> list[Estimate]:
    estimates = []
    for plan in plans:
        with contextlib.suppress(SolveError, ModelError):
            estimates.append(try_plan(problem, plan).estimate)
    return estimates


def _climb(search: Search, best: Attempt) -> Attempt:
    """Carry a free final time past events and set switching times, for as long as that pays."""
    problem = search.problem
    ranges = windows(problem, best.estimate.plan.decisions)
    for direction in (1, -1) if best.sound else ():
        origin = best
        for index in itertools.count(
            window_of(ranges, best.plan.final_time) + direction, direction
        ):
            if not 0 <= index < len(ranges):
                break
            plan = best.plan
            profiles = [Profile(c.edges[: len(c.values)], c.values) for c in plan.courses]
            moved = simple_plan(problem, profiles, plan.decisions, float(np.mean(ranges[index])))
            attempts = [search.sketch(start) for start in _simulated(problem, [moved])]
            if not (attempts and attempts[0].promising and attempts[0].beats(best, -1e-6)):
                break
            best = attempts[0]
        if best is not origin:
            break
    return best


def _least_violation(search: Search, starts: list[Estimate]) -> Attempt:
    """Return the plan that comes nearest to keeping the limits."""
    search.elastic = True
    try:
        best = None
        for count, start in enumerate(starts[:_USUAL_STARTS]):
            attempt = search.sketch(start, count)
            agree = best is not None and best.usable and attempt.gain_over(best) < 1e-2
            best = attempt if best is None or attempt.beats(best, 0.0) else best
            if agree or (best.usable and best.slack < 1e-4):
                break
        assert best is not None
        if best.usable and best.slack > 1e-4:
            best = _climb(search, best)
        return search.refine(best) if best.sound else best
    finally:
        search.elastic = False


def _failure(search: Search, sketch: Attempt) -> SolveError:
    attempt = search.best or sketch
    if attempt.sound and attempt.verdicts is None and attempt.error:
        return SolveError(
            f"The best plan found cannot be simulated. {attempt.error} Add a limit in path= that "
            "keeps the model away from there.",
            time=attempt.error.time,
            variable=attempt.error.variable,
        )
    status = sketch.solution.status.replace("_", " ").lower()
    return SolveError(
        f"The optimiser found no plan that keeps the limits in simulation (IPOPT: {status}). Try "
        "starts=8, narrower ranges for the controls, or a schedule in values= as a first guess."
    )
