"""Notices a solver that has leapt over zero where the equations would have stopped a state.

A Monod rate is nearly the same on both sides of a small enough half-saturation constant, so a
step may pass it unnoticed. The substrate then goes on falling for ever.
"""

from __future__ import annotations

import numpy as np

from phsim.simulation.formula import Array
from phsim.simulation.kernel import Kernel

_MOST_CHECKED = 16


def first_leap(kernel: Kernel, start: Array, rows: Array, errors: Array) -> tuple[int, int] | None:
    """Return the first row after a leap, and the place of the state that leapt.

    `errors` are the absolute tolerances, in the layout of the dynamics' vector.
    """
    x = kernel.dynamics.slices["x"]
    fallen = (rows[-1, x] < -errors[x]) & (start[x] >= -errors[x])
    if not fallen.any():
        return None
    leaps = []
    for place in (x.start + np.flatnonzero(fallen & kernel.self_limiting)[:_MOST_CHECKED]).tolist():
        row = int(np.argmax(rows[:, place] < -errors[place]))
        before = rows[row - 1] if row else start
        points = np.array([before, rows[row], rows[row]])
        points[:2, place] = 0.0
        kernel.algebraic.polish(points)
        at_zero_before, at_zero, actual = kernel.rates(points)[:, place]
        # It could not have left zero at either end, and only its own sign drives it further.
        if min(at_zero_before, at_zero) >= 0 and actual < at_zero:
            leaps.append((row, place))
    return min(leaps, default=None)
