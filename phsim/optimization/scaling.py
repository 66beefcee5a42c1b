"""Reads sizes and signs from trajectories, so that no unit and no scale is ever asked for."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from phsim.optimization.guess import Trial
from phsim.optimization.nlp import Floats
from phsim.optimization.plan import Estimate
from phsim.optimization.plant import Arguments
from phsim.optimization.problem import Lever, Problem
from phsim.optimization.settings import Scales

_SHRINK = 1e-2
"""A scale falls no further than this below its first value, as a quantity may vanish."""
_SIGN_SAMPLES = 300


class Scaler:
    """Gives the scales for each estimate, within bounds that the first trials set.

    Attributes
    ----------
    tolerances
        For each limit, the excess that counts as a violation of one.
    """

    def __init__(self, problem: Problem, trials: Sequence[Trial]) -> None:
        self._problem = problem
        estimates = [trial.estimate for trial in trials]
        sizes = [self._sizes(estimate) for estimate in estimates]
        self._floors = [_SHRINK * _first_size(np.array(each)) for each in zip(*sizes, strict=True)]
        costs = np.array([estimate.cost for estimate in estimates])
        self._costs = costs.min(), costs.max(), float(_first_size(np.abs(costs)[:, None])[0])
        magnitudes = _first_size(np.array([trial.sizes for trial in trials]))
        bounds = np.abs([limit.bound for limit in problem.limits])
        self._limits = np.maximum(bounds, np.where(bounds > 0, _SHRINK, 1.0) * magnitudes)
        self.tolerances = np.minimum(self._limits, np.maximum(bounds, 1.0))
        self.tolerances = np.where(bounds > 0, bounds, self.tolerances)
        self._crossed = np.zeros(problem.plant.sizes.widths, dtype=bool)
        self._kinks = np.zeros(len(self._crossed))
        for estimate in reversed(estimates):
            self._watch_kinks(estimate)

    def scales(self, estimate: Estimate) -> Scales:
        """Return the scales for a solve that starts from this estimate."""
        problem = self._problem
        x, z, held, controls, decisions = map(np.maximum, self._sizes(estimate), self._floors)
        self._watch_kinks(estimate)
        lowest, highest, first = self._costs
        cost = max(abs(estimate.cost), 1e-3 * first)
        # An objective with a large offset, such as a temperature, is as large as its spread.
        spread = max(highest, estimate.cost) - min(lowest, estimate.cost)
        return Scales(
            x,
            z,
            self._residuals(estimate, z),
            held,
            _lever_scales(problem.controls, controls),
            _lever_scales(problem.decisions, decisions),
            self._limits,
            self._kinks * self._crossed,
            float(np.clip(10 * spread, 1e-2 * cost, cost)) if spread > 1e-9 * cost else cost,
        )

    def _residuals(self, estimate: Estimate, z: Floats) -> Floats:
        if not z.size:
            return z
        slopes = self._problem.plant.residual_slopes(*_along(self._problem, [estimate]), z).full()
        sizes = np.median(np.nan_to_num(slopes, posinf=0.0), axis=1)
        return np.where(sizes > 0, sizes, 1.0)

    def _sizes(self, estimate: Estimate) -> list[Floats]:
        states = [
            np.abs(np.vstack([getattr(trace, name) for trace in estimate.traces])).max(axis=0)
            for name in ("x", "z", "held")
        ]
        controls = np.array([np.abs(course.values).max() for course in estimate.plan.courses])
        return [*states, controls, np.abs(estimate.plan.decisions)]

    def _watch_kinks(self, estimate: Estimate) -> None:
        """Note which kinks are passed. One that only guards against round-off stays sharp."""
        problem = self._problem
        if not self._crossed.size:
            return
        along = _along(problem, [estimate])
        a, b = (
            np.nan_to_num(side.full(), posinf=0, neginf=0) for side in problem.plant.kinks(*along)
        )
        sizes = np.array([np.abs(a).max(axis=1), np.abs(b).max(axis=1)])
        size = np.where(sizes.min(axis=0) > 0, sizes.min(axis=0), sizes.max(axis=0))
        gap = (a - b) / np.where(size > 0, size, 1.0)[:, None]
        self._crossed |= (gap.min(axis=1) < -1e-5) & (gap.max(axis=1) > 1e-5)
        self._crossed |= (sizes.min(axis=0) > 0) & (np.abs(gap).min(axis=1) < 1e-3)
        self._kinks = np.where(size > 0, np.maximum(size, _SHRINK * self._kinks), self._kinks)


def _first_size(sizes: Floats) -> Floats:
    """Return each column's first size that is not mere round-off, or else one."""
    real = sizes > 1e-6 * np.median(sizes, axis=0)
    first = sizes[np.argmax(real, axis=0), np.arange(sizes.shape[1])]
    return np.where(first > 1e-30, first, 1.0)


def _lever_scales(levers: Sequence[Lever], sizes: Floats) -> Floats:
    """Scale by the range, unless little of it is used."""
    spans = np.array([lever.upper - lever.lower for lever in levers])
    return np.where(
        spans > 0, np.minimum(spans, np.where(np.isfinite(spans), 10, 1) * sizes), sizes
    )


def _along(problem: Problem, estimates: Sequence[Estimate]) -> Arguments:
    parts = [
        problem.arguments(estimate.plan, scenario, trace)
        for estimate in estimates
        for scenario, trace in zip(problem.scenarios, estimate.traces, strict=True)
    ]
    return Arguments(*map(np.hstack, zip(*parts, strict=True)))


def natural_ranges(problem: Problem, estimates: Sequence[Estimate]) -> Floats:
    """Return the declared ranges, with a floor of zero for states that cannot fall below it.

    Rate laws have poles just below zero, which a solver must be kept from. A state gets the
    floor if no trial took it lower, and if its rate at zero is never negative, at states and
    controls drawn from well beyond the trials.
    """
    ranges = problem.plant.ranges.copy()
    along = _along(problem, estimates)
    count = len(along.x)
    sizes = np.abs(along.x).max(axis=1, keepdims=True)
    positive = (along.x >= -1e-6 * sizes - 1e-12).all(axis=1)
    undeclared = np.isinf(ranges[0, :count])
    random = np.random.default_rng(0)
    picks = random.integers(along.t.size, size=_SIGN_SAMPLES)
    at = Arguments(*(array[:, picks] for array in along))
    lower, upper = np.reshape([(c.lower, c.upper) for c in problem.controls], (-1, 2)).T[..., None]
    extreme = np.where(random.random(at.u.shape) < 0.5, lower, upper)
    at = at._replace(u=np.where(np.isfinite(extreme), extreme, at.u))
    shuffled = random.permuted(at.x, axis=1) * 10 ** random.uniform(-0.5, 0.5, at.x.shape)
    x = np.where(random.random(_SIGN_SAMPLES) < 0.5, at.x, shuffled)
    signs = np.where(random.random(x.shape) < 0.5, -1.0, 1.0)
    x = np.abs(x) + 1e-9 * sizes
    while True:
        drawn = np.where(positive[:, None], x, x * signs)
        falls = [
            index
            for index in np.flatnonzero(positive & undeclared)
            if _falls_from_zero(problem.plant.rates, at._replace(x=drawn), index)
        ]
        if not falls:
            break
        positive[falls] = False
    ranges[0, :count][positive & undeclared] = 0.0
    return ranges


def _falls_from_zero(rates: ca.Function, at: Arguments, index: int) -> bool:
    x = at.x.copy()
    x[index] = 0.0
    rate = rates(*at._replace(x=x))[0].full()[index]
    # A state that is divided by, such as a volume, makes its own rate or others' undefined.
    return bool((rate < -1e-12 * np.abs(rate[np.isfinite(rate)]).max(initial=0.0)).any())
