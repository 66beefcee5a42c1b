"""Runs the SBML semantic test cases, and counts the outcomes by feature.

Usage: ``python -m benchmarks.sbml_suite [CASE...]``, with ``PHSIM_TEST_DATA`` set to the folder
that holds ``sbml-suite.tar.xz`` and ``sbml-suite.csv``.
"""

import csv
import os
import sys
import tarfile
import tempfile
import time
import warnings
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

import phsim as ph

OUTCOMES = ("passed", "refused", "wrong", "failed")


def data_folder():
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("PHSIM_TEST_DATA", default))
    if not folder.is_dir():
        sys.exit("The outside test data is absent. Set PHSIM_TEST_DATA to its folder.")
    return folder


def unpack(archive, folder):
    with tarfile.open(archive) as stream:
        stream.extractall(folder, filter="data")
    return Path(folder)


def features(data):
    """Return the tags of each case."""
    with (data / "sbml-suite.csv").open() as stream:
        return {
            row["case"]: [*row["component_tags"].split(), *row["test_tags"].split(), row["level"]]
            for row in csv.DictReader(stream)
        }


def read_settings(case):
    lines = (line.partition(":") for line in (case / "settings.txt").read_text().splitlines())
    return {key.strip(): value.replace(",", " ").split() for key, _, value in lines}


def judge(case):
    """Return the outcome of the case in a folder, and the reason unless it passed."""
    settings = read_settings(case)
    start, duration, steps, absolute, relative = (
        float(settings[key][0]) for key in ("start", "duration", "steps", "absolute", "relative")
    )
    times = np.linspace(start, start + duration, int(steps) + 1)
    names = [f"[{n}]" if n in settings["concentration"] else n for n in settings["variables"]]
    expected = np.loadtxt(case / "results.csv", delimiter=",", skiprows=1, ndmin=2)[:, 1:]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ph.PhsimWarning)
            model = ph.load(case / "model.xml").compile()
            # A model's time starts at zero, wherever the report does.
            run = ph.simulate(model, np.union1d(0.0, times), rtol=1e-10, atol=1e-14)
            names = [name if name in model else name.strip("[]") for name in names]
            got = np.column_stack([run[name][-len(times) :] for name in names])
    except ph.PhsimError as error:
        return "refused" if "does not support" in str(error) else "failed", str(error)
    with np.errstate(invalid="ignore"):
        close = np.abs(expected - got) <= absolute + relative * np.abs(expected)
    same = (got == expected) | (np.isnan(got) & np.isnan(expected))
    wrong = np.argwhere(~np.where(np.isfinite(expected), close, same))
    if not len(wrong):
        return "passed", ""
    row, k = wrong[0]
    return "wrong", f"{names[k]} at t = {times[row]:g} is {got[row, k]}, not {expected[row, k]}"


def main():
    data = data_folder()
    tags = features(data)
    counts = defaultdict(Counter)
    began = time.process_time()
    with tempfile.TemporaryDirectory() as scratch:
        cases = unpack(data / "sbml-suite.tar.xz", scratch)
        for name in sys.argv[1:] or tags:
            outcome, reason = judge(cases / name)
            for tag in (*tags[name], "~ all"):
                counts[tag][outcome] += 1
            if outcome in ("wrong", "failed"):
                print(f"{name} {outcome}: {reason}")
    print(f"{'feature':32}" + "".join(f"{outcome:>9}" for outcome in OUTCOMES))
    for tag in sorted(counts):
        print(f"{tag.lstrip('~ '):32}" + "".join(f"{counts[tag][o]:9}" for o in OUTCOMES))
    print(f"{time.process_time() - began:.0f} s of CPU time")


if __name__ == "__main__":
    main()
