"""The five feeding problems against their balances, written by hand and solved by SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from phsim import models
from tests.models.support import assert_table, compiled, concentrations


def park_ramirez(x, s, total, secreted, v, u):
    mu, d = 21.87 * s / ((s + 0.4) * (s + 62.5)), u / v
    return [
        (mu - d) * x,
        -7.3 * mu * x + d * (20 - s),
        s * np.exp(-5 * s) / (0.1 + s) * x - d * total,
        4.75 * mu / (0.12 + mu) * (total - secreted) - d * secreted,
        u,
    ]


def lee_ramirez(x, s, p, i, v, a, b, u1, u2):
    g, k, d = s / (14.35 + s + s * s / 111.5), 0.09 * i / (0.034 + i), (u1 + u2) / v
    mu = g * (a + 0.22 * b / (0.22 + i))
    return [
        (mu - d) * x,
        100 * u1 / v - d * s - mu * x / 0.51,
        0.233 * g * (0.0005 + i) / (0.022 + i) * x - d * p,
        4 * u2 / v - d * i,
        u1 + u2,
        -k * a,
        k * (1 - b),
    ]


def ethanol(x, s, p, v, u):
    mu, q, d = 0.408 / (1 + p / 16) * s / (0.22 + s), s / (0.44 + s) / (1 + p / 71.5), u / v
    return [(mu - d) * x, -10 * mu * x + d * (150 - s), q * x - d * p, u]


def penicillin(x, s, p, v, u):
    mu, q, d = 0.11 * s / (0.006 * x + s), 0.0055 * s / (0.0001 + s + 10 * s * s), u / (500 * v)
    uptake = mu / 0.47 + q / 1.2 + 0.029 * s / (0.0001 + s)
    return [(mu - d) * x, -uptake * x + d * (500 - s), q * x - (0.01 + d) * p, u / 500]


def haldane(x, s, v, u):
    mu, d = 0.5 * s / (1 + s + s * s / 4), u / v
    return [(mu - d) * x, -2 * mu * x + d * (20 - s), u]


@pytest.mark.parametrize(
    ("name", "balances", "species", "first"),
    [
        ("park-ramirez", park_ramirez, ["X", "S", "Pt", "Pm"], [1, 5, 0, 0, 1]),
        ("lee-ramirez", lee_ramirez, "XSPI", [0.1, 40, 0, 0, 1, 1, 0]),
        ("ethanol", ethanol, "XSP", [1, 150, 0, 10]),
        ("penicillin", penicillin, "XSP", [1.5, 0, 0, 7]),
        ("haldane-fed-batch", haldane, "XS", [0.5, 0, 5]),
    ],
)
def test_the_components_give_the_published_balances(name, balances, species, first):
    entry = models.entry(name)
    times = [entry.duration / 3, entry.duration]
    reference = solve_ivp(
        lambda _, y: balances(*y, *entry.values.values()),
        (0, entry.duration),
        first,
        method="LSODA",
        t_eval=times,
        rtol=1e-11,
        atol=1e-14,
    )
    rows = dict(zip(times, reference.y[: len(species) + 1].T, strict=True))
    columns = [*concentrations(*species), "tank.volume"]
    assert_table(compiled(name), columns, rows, entry.values, rtol=1e-6)
