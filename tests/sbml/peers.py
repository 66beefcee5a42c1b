"""libSBML and RoadRunner, as independent judges of written files."""

import numpy as np
import pytest

import phsim as ph


def faults(path):
    libsbml = pytest.importorskip("libsbml")
    document = libsbml.readSBML(str(path))
    document.checkConsistency()
    found = map(document.getError, range(document.getNumErrors()))
    return [fault.getMessage() for fault in found if fault.isError() or fault.isFatal()]


def roadrunner_run(path, times, ids):
    runner = pytest.importorskip("roadrunner").RoadRunner(str(path))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-12
    runner.integrator.maximum_num_steps = 1_000_000
    return np.array(runner.simulate(times=list(times), selections=list(ids)))


def own_run(path, times, ids):
    run = ph.simulate(ph.load(path).compile(), times, rtol=1e-10, atol=1e-12)
    return np.column_stack([run[name] for name in ids])


def assert_exported(model, folder, end, values=None, simulator=roadrunner_run):
    """Write a model, and check that the file is valid and that it simulates to the same values."""
    path = folder / "written.xml"
    ids = ph.sbml.write(model, path, values=values)
    assert faults(path) == []
    times = np.r_[0, end * (np.arange(23) + 0.37) / 23]  # clear of the times of events
    run = ph.simulate(model, times, values=values, rtol=1e-10, atol=1e-12)
    got = simulator(path, times, ids.values())
    for name, column in zip(ids, got.T, strict=True):
        peak = np.abs(run[name]).max()
        np.testing.assert_allclose(column, run[name], atol=1e-5 * peak + 1e-9, err_msg=name)
    return path
