"""ph.optimize on the five feeding problems in other units, and with their constants moved.

A variant moves every parameter by up to 20 %. It succeeds if it gives no error and no warning,
keeps its limits to 1e-5, and comes within 0.1 % of a second, coarse solve from four starts, one of
them random. The argument is the number of variants of each problem. The work runs on all cores.
"""

import multiprocessing
import sys
import warnings
from concurrent.futures import Future, ProcessPoolExecutor

import numpy as np

import phsim as ph
from benchmarks.feeding_problems import PROBLEMS, in_units
from benchmarks.measuring import cpu_time
from phsim.models import entry

UNITS = {"h, L": (1, 1), "s, mL": (3600, 1000), "d, m3": (1 / 24, 1e-3)}
VARIANTS = 20
RIVAL_STARTS = 4


class Here:
    """An executor that works in this process, since the cores are in use already."""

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


def in_other_units(name, units):
    """Return the gap to the record and the time, as text."""
    time, best = cpu_time(solve, *in_units(PROBLEMS[name], *units))
    gap = f"{best.objective / PROBLEMS[name].record - 1:+.1e}" if best else "failed"
    return f"{gap} {time:4.1f} s"


def variant(name, seed):
    """Return the gap to the second solve, which is minus infinity on failure, and the time."""
    listed = entry(name)
    model = listed.build().compile()
    factors = np.random.default_rng(seed).uniform(0.8, 1.2, len(model.parameters))
    values = {
        parameter: factor * model.flat.by_name[parameter].value
        for parameter, factor in zip(model.parameters, factors, strict=True)
    }
    arguments = listed.problem | {"values": values}
    time, best = cpu_time(solve, model, arguments)
    if best is None or best.violation >= 1e-5:
        return -np.inf, time
    others = {"starts": RIVAL_STARTS, "seed": seed, "tolerance": 1e-3, "executor": Here()}
    rival = solve(model, arguments | others) or best
    return best.objective / rival.objective - 1, time


def main():
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else VARIANTS)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        cells = {
            name: [pool.submit(in_other_units, name, units) for units in UNITS.values()]
            for name in PROBLEMS
        }
        variants = {name: [pool.submit(variant, name, seed) for seed in seeds] for name in PROBLEMS}
        print(f"{'share of the record':21}" + "".join(f"{label:>18}" for label in UNITS))
        for name, row in cells.items():
            print(f"{name:21}" + "".join(f"{cell.result():>18}" for cell in row), flush=True)
        print(f"\n{'variants':21}{'succeed':>9}{'worst gap':>11}{'median s':>10}{'longest s':>11}")
        for name, row in variants.items():
            gaps, times = np.transpose([cell.result() for cell in row])
            good = f"{(gaps > -1e-3).sum()}/{len(gaps)}"
            figures = f"{good:>9}{gaps.min():+11.1e}{np.median(times):10.1f}{times.max():11.1f}"
            print(f"{name:21}{figures}", flush=True)


if __name__ == "__main__":
    main()
