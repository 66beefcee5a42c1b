"""The plain equations compiled by numba, with an integrator that is fast enough for a long search.

The method is Hairer and Wanner's RODAS, a Rosenbrock method of order 4 with dense output.
"""

from functools import cache

import numpy as np
from numba import njit
from numba.extending import register_jitable

from benchmarks.process_equations import EQUATIONS, HELPERS

GAMMA = 0.25
_FIFTH = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895]
A = np.array(
    [
        [0, 0, 0, 0, 0],
        [1.544, 0, 0, 0, 0],
        [0.9466785280815826, 0.2557011698983284, 0, 0, 0],
        [3.314825187068521, 2.896124015972201, 0.9986419139977817, 0, 0],
        [*_FIFTH, 0],
        [*_FIFTH, 1],
    ]
)
C = np.array(
    [
        [0, 0, 0, 0, 0],
        [-5.6688, 0, 0, 0, 0],
        [-2.430093356833875, -0.2063599157091915, 0, 0, 0],
        [-0.1073529058151375, -9.594562251023355, -20.47028614809616, 0, 0],
        [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616, 0],
        [
            8.083246795921522,
            -7.981132988064893,
            -31.52159432874371,
            16.31930543123136,
            -6.058818238834054,
        ],
    ]
)
DENSE = np.array(
    [
        [
            10.12623508344586,
            -7.487995877610167,
            -34.80091861555747,
            -7.992771707568823,
            1.025137723295662,
        ],
        [
            -0.6762803392801253,
            6.087714651680015,
            16.43084320892478,
            24.76722511418386,
            -6.594389125716872,
        ],
    ]
)
SMALL = 1e-3
MOST_STEPS = 100_000

# Without reference counts on arrays the inner loops run several times faster.
bare = njit(error_model="numpy", _nrt=False, forceinline=True)
for helper in HELPERS:
    register_jitable(error_model="numpy", _nrt=False, forceinline=True)(helper)


@bare
def factorize(n, jacobian, h, lu):
    """Store the factors of the stages' matrix. A poor pivot only gets its step rejected."""
    for i in range(n):
        for j in range(n):
            lu[i, j] = -jacobian[i, j]
        lu[i, i] += 1 / (GAMMA * h)
    for j in range(n):
        lu[j, j] = 1 / lu[j, j]
        for i in range(j + 1, n):
            lu[i, j] *= lu[j, j]
            for column in range(j + 1, n):
                lu[i, column] -= lu[i, j] * lu[j, column]


@bare
def substitute(n, lu, stages, stage):
    for i in range(n):
        for j in range(i):
            stages[stage, i] -= lu[i, j] * stages[stage, j]
    for i in range(n - 1, -1, -1):
        for j in range(i + 1, n):
            stages[stage, i] -= lu[i, j] * stages[stage, j]
        stages[stage, i] *= lu[i, i]


@bare
def interpolate(n, y, new, stages, s, out):
    for i in range(n):
        bend = 0.0
        for j in range(5):
            bend += (DENSE[0, j] + s * DENSE[1, j]) * stages[j, i]
        out[i] = (1 - s) * y[i] + s * (new[i] + (1 - s) * bend)


@cache
def compiled(family):
    """Return a family's recipe without its first argument; ``k.tolerance`` sets its accuracy."""
    rates, gauges, triggers = map(bare, EQUATIONS[family][:3])
    recipe = njit(error_model="numpy")(EQUATIONS[family].recipe)

    @bare
    def attempt(y, k, h, jacobian, lu, stages, new):
        """Take a step into `new`, and return its error in units of the tolerance."""
        slope = rates(y, k)
        n = len(slope)
        for j in range(n):
            kept, nudge = y[j], 1e-8 * (abs(y[j]) + SMALL)
            y[j] += nudge
            moved = rates(y, k)
            y[j] = kept
            for i in range(n):
                jacobian[i, j] = (moved[i] - slope[i]) / nudge
        factorize(n, jacobian, h, lu)
        for stage in range(6):
            for i in range(n):
                new[i], stages[stage, i] = y[i], 0.0
                for j in range(stage):
                    new[i] += A[stage, j] * stages[j, i]
                    stages[stage, i] += C[stage, j] * stages[j, i]
            slope = rates(new, k)
            for i in range(n):
                stages[stage, i] = slope[i] + stages[stage, i] / h
            substitute(n, lu, stages, stage)
        error = 0.0
        for i in range(n):
            new[i] += stages[5, i]
            error += (stages[5, i] / (abs(y[i]) + SMALL)) ** 2
        return np.sqrt(error / n) / k.tolerance

    @bare
    def record(y, k, peaks):
        values = gauges(y, k)
        for i in range(len(values)):
            peaks[i] = max(peaks[i], values[i])

    @njit(error_model="numpy")
    def advance(y, k, t, end, peaks):
        n = len(y)
        jacobian, lu, stages = np.empty((n, n)), np.empty((n, n)), np.empty((6, n))
        new, inside = np.empty(n), np.empty(n)
        samples = 2 if k.tolerance > 1e-6 else 12
        record(y, k, peaks)
        h = 0.01
        for _ in range(MOST_STEPS):
            if t >= end:
                return t, -1
            last = h >= end - t
            h = min(h, end - t)
            error = attempt(y, k, h, jacobian, lu, stages, new)
            if not error <= 1:
                h *= 0.3
                continue
            before, after = triggers(y, k), triggers(new, k)
            reach, fired = 1.0, -1
            for index in range(len(before)):
                if before[index] < 0 <= after[index]:
                    lo, hi = 0.0, 1.0
                    while hi - lo > k.tolerance / 100:
                        middle = (lo + hi) / 2
                        interpolate(n, y, new, stages, middle, inside)
                        lo, hi = (middle, hi) if triggers(inside, k)[index] < 0 else (lo, middle)
                    if hi <= reach:
                        reach, fired = hi, index
            for sample in range(1, samples + 1):
                interpolate(n, y, new, stages, reach * sample / samples, inside)
                record(inside, k, peaks)
            for i in range(n):
                y[i] = inside[i]
            if fired >= 0:
                return t + reach * h, fired
            t = end if last else t + h
            h *= min(5.0, 0.85 / np.sqrt(np.sqrt(error)))
        raise RuntimeError("The integrator is stuck.")

    @njit
    def run(k, times, flows, final_time, peaks):
        return recipe(advance, k[0], times, flows, final_time, peaks)

    return run
