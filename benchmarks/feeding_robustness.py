"""ph.optimize on the five feeding problems in other units, and with their constants moved.

A variant moves every parameter by up to 20 %. It succeeds if it gives no error and no warning,
keeps its limits to 1e-5, and comes within 0.1 % of a second solve from other, random starts. The
argument is the number of variants of each problem.
"""

import sys
import warnings
from concurrent.futures import Future

import numpy as np

import phsim as ph
from benchmarks.feeding_problems import PROBLEMS, in_units
from benchmarks.measuring import cpu_time
from phsim.models import entry

UNITS = {"h, L": (1, 1), "s, mL": (3600, 1000), "d, m3": (1 / 24, 1e-3)}
RIVAL_STARTS = 4


class Here:
    """An executor that works in this process, so that its CPU time counts."""

    def submit(self, function, *arguments):
        future = Future()
        future.set_result(function(*arguments))
        return future


def solve(model, arguments):
    """Return the optimum, or None if it came with an error or a warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", ph.PhsimWarning)
        try:
            return ph.optimize(model, **arguments)
        except (ph.PhsimError, ph.PhsimWarning):
            return None


def changed_units():
    print(f"{'share of the record':21}" + "".join(f"{label:>16}" for label in UNITS))
    for name, problem in PROBLEMS.items():
        cells = []
        for units in UNITS.values():
            time, best = cpu_time(solve, *in_units(problem, *units))
            gap = f"{best.objective / problem.record - 1:+.1e}" if best else "failed"
            cells.append(f"{gap} {time:4.1f} s")
        print(f"{name:21}" + "".join(f"{cell:>16}" for cell in cells), flush=True)


def moved_constants(count):
    print(f"\n{'variants':21}{'succeed':>9}{'worst gap':>11}{'median s':>10}{'longest s':>11}")
    for name in PROBLEMS:
        listed = entry(name)
        model, gaps, times = listed.build().compile(), [], []
        for seed in range(count):
            factors = np.random.default_rng(seed).uniform(0.8, 1.2, len(model.parameters))
            values = {
                parameter: factor * model.flat.by_name[parameter].value
                for parameter, factor in zip(model.parameters, factors, strict=True)
            }
            arguments = listed.problem | {"values": values}
            time, best = cpu_time(solve, model, arguments)
            others = {"starts": RIVAL_STARTS, "seed": seed, "tolerance": 1e-3, "executor": Here()}
            rival = solve(model, arguments | others) or best
            kept = best is not None and best.violation < 1e-5
            gaps.append(best.objective / rival.objective - 1 if kept else -np.inf)
            times.append(time)
        good = f"{sum(gap > -1e-3 for gap in gaps)}/{count}"
        figures = f"{good:>9}{min(gaps):+11.1e}{np.median(times):10.1f}{max(times):11.1f}"
        print(f"{name:21}{figures}", flush=True)


def main():
    changed_units()
    moved_constants(int(sys.argv[1]) if sys.argv[1:] else 20)


if __name__ == "__main__":
    main()
