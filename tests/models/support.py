"""Compiles each model of the catalogue once, and compares runs with tables."""

import functools

import numpy as np

import phsim as ph
from phsim import models


@functools.cache
def compiled(name, **options):
    return models.entry(name).build(**options).compile()


def run_to(model, times, values=None):
    return ph.simulate(model, [0, *times], values=values or {}, rtol=1e-10, atol=1e-13)


def assert_table(model, columns, rows, values=None, rtol=1e-5):
    """Compare with `rows`, which maps times to the values of the expressions in `columns`."""
    run = run_to(model, rows, values)
    result = np.array([run[column][1:] for column in columns]).T
    np.testing.assert_allclose(result, list(rows.values()), rtol=rtol, atol=1e-9)


def concentrations(*species):
    return [f"tank.c.{name}" for name in species]


def start(**values):
    return {"tank.volume" if k == "V" else f"tank.c.{k}": v for k, v in values.items()}


def time_when(m, condition, values=None):
    """Return the time at which `condition`, a function of the concentrations, turns true."""
    m.event(when=condition(m.tank.c), stop=True)
    return ph.simulate(m.compile(), 100.0, values=values or {}, rtol=1e-10, atol=1e-13).t[-1]
