"""Works out how far below zero the solver may take each state.

Rate laws run backwards below zero and have poles there, so zero is usually the best floor. But it
also catches the small undershoot of collocation wherever something runs out, which stalls a solve
among kinks and can make one infeasible. Then a state gets room, stopping well short of any pole.
A state that enters only linearly, as most products do, has no pole and always gets room: a floor
under a product that is not made yet would push the solver to make it early.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from phsim.optimization.nlp import Floats
from phsim.optimization.plan import Estimate
from phsim.optimization.plant import Arguments, Plant
from phsim.optimization.problem import Problem

_SAMPLES = 200
_DEPTH_SAMPLES = 30
_DEPTHS = 1e-2 / 4.0 ** np.arange(13)[::-1]


def natural_ranges(
    problem: Problem, estimates: Sequence[Estimate], *, room: bool = False
) -> Floats:
    """Return the declared ranges, with a floor for each state that cannot fall below zero.

    That is a state which no estimate took lower, and whose rate at zero is never negative at
    states and controls drawn from well beyond the estimates. With `room`, floors lie below zero.
    """
    plant, along = problem.plant, problem.along(estimates)
    ranges = plant.ranges.copy()
    declared = ranges[0, : len(along.x)]
    sizes = np.abs(along.x).max(axis=1, keepdims=True)
    random = np.random.default_rng(0)
    picks = random.integers(along.t.size, size=_SAMPLES)
    seen = Arguments(*(array[:, picks] for array in along))
    seen = seen._replace(x=np.maximum(seen.x, declared[:, None]))
    lower, upper = np.reshape([(c.lower, c.upper) for c in problem.controls], (-1, 2)).T[..., None]
    extreme = np.where(random.random(seen.u.shape) < 0.5, lower, upper)
    u = np.where(np.isfinite(extreme), extreme, seen.u)
    mixed = random.permuted(seen.x, axis=1) * 10 ** random.uniform(-0.5, 0.5, seen.x.shape)
    x = np.abs(np.where(random.random(_SAMPLES) < 0.5, seen.x, mixed)) + 1e-9 * sizes
    signs = np.where(random.random(x.shape) < 0.5, -1.0, 1.0)

    positive = (along.x >= -1e-6 * sizes - 1e-12).all(axis=1) | (declared == 0)
    while True:
        drawn = seen._replace(x=np.where((positive | (declared >= 0))[:, None], x, x * signs), u=u)
        rates = {k: _rate_at_zero(plant, drawn, k) for k in np.flatnonzero(positive).tolist()}
        falling = [k for k, rate in rates.items() if rate.min() < -1e-12 * np.abs(rate).max()]
        if not falling:
            break
        positive[falling] = False
    for index, rate in rates.items():
        if declared[index] == 0 or np.isinf(declared[index]):
            # What only makes more of itself, such as biomass, never comes near zero.
            roomy = rate.max() > 0 and (room or plant.is_linear_in(index))
            declared[index] = -_safe_depth(plant, seen, index, sizes[index, 0]) if roomy else 0.0
    return ranges


def _rate_at_zero(plant: Plant, at: Arguments, index: int) -> Floats:
    x = at.x.copy()
    x[index] = 0.0
    rate = plant.rates(*at._replace(x=x))[0].full()[index]
    # A state that is divided by, such as a volume, may make its own rate undefined.
    return np.asarray(np.nan_to_num(rate, posinf=0.0, neginf=0.0))


def _safe_depth(plant: Plant, seen: Arguments, index: int, size: float) -> float:
    """Return how far below zero a state can go while the equations stay nearly linear in it."""
    depths = size * np.append(0.0, _DEPTHS)
    at = Arguments(*(np.tile(array[:, :_DEPTH_SAMPLES], len(depths)) for array in seen))
    at.x[index] = np.repeat(-depths, _DEPTH_SAMPLES)
    outputs = np.vstack([part.full() for part in plant.rates(*at) if part.numel()])
    values = outputs.reshape(len(outputs), len(depths), -1)
    if not np.isfinite(values[:, 0]).all():
        return 0.0  # it is divided by, as a volume is
    signed = values[:, 1:] - values[:, :1]
    changes = np.abs(signed)
    # A kink may bend one sample's line, but only by as much as the others change anyway.
    noise = 1e-12 * np.abs(values[:, :1]).max(axis=2, keepdims=True)
    noise = noise + 2 * changes[:, :-1].max(axis=2, keepdims=True)
    steep = ~(changes[:, 1:] <= 1.4 * 4 * changes[:, :-1] + noise)
    # Just past a pole the change is no larger than before it, but has the other sign.
    flips = (signed[:, 1:] * signed[:, :-1] < 0) & (changes[:, :-1] > noise / 10)
    straight = ~(steep | flips).any(axis=(0, 2))
    return float(depths[np.argmin(np.append(straight, False))])
