"""ph.optimize at its default settings on the generated processes, against their references.

Every plan is replayed with SciPy, and the gap is the replayed objective's. A plan counts only if
it keeps its limits to 1e-5 of their size. Time is CPU time, without building and compiling.
"""

import argparse
import multiprocessing
import resource
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

import phsim as ph
from benchmarks.process_draws import chosen
from benchmarks.processes import process, reference, replay

VARIANTS = {"": {}, "shuffled": {"shuffled": True}, "units": {"other_units": True}}
FEASIBLE = 1e-5


class Result(NamedTuple):
    seconds: float
    notes: list
    gap: float = np.nan
    violation: float = np.nan
    converged: bool = False
    simulations: int | None = None


def seconds():
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def solve(name, variant):
    system, arguments, factor = process(name, **VARIANTS[variant])
    model, began = system.compile(), seconds()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            best = ph.optimize(model, **arguments, progress=False)
        except Exception as error:  # one process's failure must not hide the others' results
            return Result(seconds() - began, [f"{type(error).__name__}: {error}"])
    spent, notes = seconds() - began, [f"warning: {warning.message}" for warning in caught]
    objective, violation = replay(name, best)
    record = reference(name).objective
    if abs(best.objective / factor - objective) > 1e-4 * record:
        notes.append(f"reported {best.objective / factor:.7g}, but SciPy gives {objective:.7g}")
    simulations = getattr(best, "statistics", {}).get("simulations")
    return Result(spent, notes, objective / record - 1, violation, best.converged, simulations)


def show(label, result):
    figures = f"{'no plan':>32}"
    if not np.isnan(result.gap):
        figures = f"{result.gap:+10.1e}{result.violation:11.0e}{result.converged!s:>11}"
    print(f"{label:23}{figures}{result.seconds:8.1f}{result.simulations or '-':>13}", flush=True)
    for note in dict.fromkeys(result.notes):
        print(f"    {' '.join(note.split())[:150]}", flush=True)


def summarize(results):
    """Print the totals of the results, which are by process and then by variant."""
    plain = [row[""] for row in results.values()]
    close = sum(result.gap >= -1e-3 and result.violation <= FEASIBLE for result in plain)
    times = [result.seconds for result in plain]
    print(f"\nWithin 0.1 %: {close} of {len(plain)} ({close / len(plain):.0%})")
    print(f"CPU seconds: median {np.median(times):.1f}, longest {max(times):.1f}")
    faults = {
        "Over 1 % short, yet called converged": lambda r: r.converged and r.gap < -1e-2,
        "Breaking a limit": lambda r: r.violation > FEASIBLE,
        "Without a plan": lambda r: np.isnan(r.gap),
        "Over 0.01 % better than the reference": lambda r: r.gap > 1e-4 and r.violation <= FEASIBLE,
    }
    every = [result for row in results.values() for result in row.values()]
    for label, applies in faults.items():
        print(f"{label}: {sum(map(applies, every))} of {len(every)}")
    for variant in list(next(iter(results.values())))[1:]:
        moves = {name: abs(row[variant].gap - row[""].gap) for name, row in results.items()}
        if moves := {name: move for name, move in moves.items() if not np.isnan(move)}:
            name = max(moves, key=moves.get)
            print(f"Largest move, {variant}: {moves[name]:.1e} ({name})")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="processes or families; by default all")
    parser.add_argument("--variants", action="store_true", help="also shuffled, and in other units")
    parser.add_argument("--jobs", type=int, default=2, help="the number of worker processes")
    options = parser.parse_args()
    names, variants = chosen(options.names), list(VARIANTS) if options.variants else [""]
    results = {name: {} for name in names}
    print(f"{'':23}{'gap':>10}{'violation':>11}{'converged':>11}{'CPU s':>8}{'simulations':>13}")
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        pending = {
            (n, variant): pool.submit(solve, n, variant) for n in names for variant in variants
        }
        for (name, variant), future in pending.items():
            results[name][variant] = future.result()
            show(f"{name} {variant}", results[name][variant])
    summarize(results)


if __name__ == "__main__":
    main()
