"""Seeded points around a nominal one, and a test of what is zero there but for round-off."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from phsim.simulation.formula import Array, Formula

# A value this small beside the terms that make it up is round-off.
NEGLIGIBLE = 1e-10
_NUDGE = 2.0**-43


def typical(values: Array) -> Array:
    """Return the size of each value; one that is zero borrows from the others."""
    sizes = np.abs(values)
    others = sizes[(sizes > 0) & np.isfinite(sizes)]
    fallback = min(float(np.median(others)), 1.0) if len(others) else 1.0
    return np.where(sizes > 0, sizes, fallback)


def scattered(
    point: Array,
    places: Sequence[int],
    count: int,
    *,
    spreads: Sequence[float] = (0.05, 0.3),
    signed: Sequence[int] = (),
) -> Array:
    """Return copies of `point` with the entries at `places` multiplied by random factors.

    The rows take turns at the `spreads`, which bound the factors' logarithms. In every third row
    the `signed` entries may also change sign.
    """
    generator = np.random.default_rng(0)
    points = np.tile(point, (count, 1))
    base = np.where(point[places] < 0, -1.0, 1.0) * typical(point[places])
    widths = np.resize(spreads, count)[:, None]
    points[:, places] = base * np.exp(widths * generator.uniform(-1, 1, (count, len(places))))
    points[2::3, signed] *= generator.choice([-1.0, 1.0], (len(points[2::3]), len(signed)))
    return points


def with_sizes(formula: Formula, points: Array) -> tuple[Array, Array]:
    """Return values at each row of `points`, and the size of the terms that make them up.

    The size is measured by nudging the arguments in their last digits, so it has the value's own
    units, and stays large where terms cancel.
    """
    generator = np.random.default_rng(1)
    values = formula.over(points)
    sizes = np.abs(values)
    with np.errstate(all="ignore"):
        for _ in range(3):
            nudged = formula.over(points * (1 + _NUDGE * generator.uniform(-1, 1, points.shape)))
            sizes = np.maximum(sizes, np.abs(nudged - values) / _NUDGE)
    return values, sizes


def cleaned(formula: Formula, points: Array, tolerance: float = NEGLIGIBLE) -> Array:
    """Return values at each row of `points`, with exact zeros in place of round-off."""
    values, sizes = with_sizes(formula, points)
    return np.where(np.isfinite(sizes) & (np.abs(values) <= tolerance * sizes), 0.0, values)


def vanishing(formula: Formula, points: Array) -> NDArray[np.bool_]:
    """Tell which entries are zero at every point where they are defined, and defined somewhere."""
    values = cleaned(formula, points)
    defined = np.isfinite(values)
    return np.asarray(((values == 0) | ~defined).all(axis=0) & defined.any(axis=0))
