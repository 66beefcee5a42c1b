"""Simulates 30 curated BioModels beside RoadRunner, and compares the species.

Usage: ``python -m benchmarks.biomodels [ID...]``, with ``PHSIM_TEST_DATA`` set to the folder that
holds ``biomodels.tar.xz``. Differences are relative to each species' peak. RoadRunner's spread is
the same measure between its own runs at rtol 1e-8 and 1e-10.
"""

import sys
import tempfile
import warnings

import numpy as np

import phsim as ph
from benchmarks.sbml_suite import data_folder, unpack

TIMES = np.linspace(0, 100, 101)
AGREEMENT = 1e-4
RTOL, ATOL = 1e-10, 1e-14


def roadrunner_amounts(runner, names, rtol, atol):
    runner.resetAll()
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = rtol, atol
    runner.integrator.maximum_num_steps = 1_000_000
    return np.array(runner.simulate(TIMES[0], TIMES[-1], len(TIMES), selections=names))


def difference(got, expected):
    peaks = np.abs(expected).max(axis=0)
    return (np.abs(got - expected).max(axis=0) / np.where(peaks > 0, peaks, 1.0)).max()


def compare(path):
    """Return the number of species, phsim's difference from RoadRunner, and RoadRunner's spread."""
    import roadrunner

    runner = roadrunner.RoadRunner(str(path))
    names = [*runner.model.getFloatingSpeciesIds(), *runner.model.getBoundarySpeciesIds()]
    expected = roadrunner_amounts(runner, names, RTOL, ATOL)
    spread = difference(roadrunner_amounts(runner, names, 100 * RTOL, 100 * ATOL), expected)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ph.PhsimWarning)
        run = ph.simulate(ph.load(path).compile(), TIMES, rtol=RTOL, atol=ATOL)
    return len(names), difference(np.column_stack([run[n] for n in names]), expected), spread


def main():
    print("model            species  difference    spread  agrees")
    agreed = []
    with tempfile.TemporaryDirectory() as scratch:
        for path in sorted(unpack(data_folder() / "biomodels.tar.xz", scratch).glob("*.xml")):
            if sys.argv[1:] and not path.stem.endswith(tuple(sys.argv[1:])):
                continue
            species, gap, spread = compare(path)
            agreed.append(gap <= max(AGREEMENT, spread))
            verdict = "yes" if agreed[-1] else "NO"
            print(f"{path.stem} {species:8} {gap:11.1e} {spread:9.1e}  {verdict}")
    print(f"{sum(agreed)} of {len(agreed)} agree")


if __name__ == "__main__":
    main()
