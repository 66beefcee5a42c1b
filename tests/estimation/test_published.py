"""Fits with published optima, and one to a real culture."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import least_squares

import phsim as ph
from benchmarks.fitting import PINENE_COLUMNS, pinene_system


@pytest.mark.parametrize("guess", [1e-4, 0.0, 1.0])
def test_alpha_pinene_reaches_the_optimum_of_box_and_others(outside_data, guess):
    table = ph.read_table(outside_data / "fits" / "alpha-pinene.csv")
    experiment = ph.Experiment(table, dict(zip(PINENE_COLUMNS, table.columns[1:], strict=True)))
    names = [f"k{i}" for i in range(1, 6)]
    fit = ph.fit(
        pinene_system().compile(),
        experiment,
        dict.fromkeys(names, (0, None)),
        guess=dict.fromkeys(names, guess),
    )
    assert fit.sum_of_squares == approx(19.872167, rel=1e-6)
    optimum = [5.92585e-5, 2.96340e-5, 2.04728e-5, 2.74468e-4, 3.99795e-5]
    assert list(fit.values.values()) == approx(optimum, rel=2e-5)


@pytest.mark.parametrize("start", [(1, 1), (100, 0.75)])
@pytest.mark.parametrize("bounds", [(0, None), (None, None), (0, 1000)])
def test_boxbod_matches_the_certified_values(outside_data, start, bounds):
    m = ph.System("bod", time_unit="d")
    b1, b2, y = m.parameter("b1", start[0]), m.parameter("b2", start[1]), m.state("y", 0.0)
    m.equation(ph.der(y), b2 * (b1 - y))
    experiment = ph.Experiment(outside_data / "fits" / "boxbod.csv", {"y": "BOD"})
    fit = ph.fit(m.compile(), experiment, {"b1": bounds, "b2": bounds}, starts=1)
    assert fit.sum_of_squares == approx(1168.0088766, rel=1e-6)
    assert fit.values == approx({"b1": 213.80940889, "b2": 0.54723748542}, rel=1e-6)
    assert fit.standard_errors == approx({"b1": 12.354515176, "b2": 0.10455993237}, rel=2e-5)


def test_a_real_coli_batch_agrees_with_a_fit_of_the_closed_form(outside_data):
    from phsim.components import Reaction, Tank

    m = ph.System("coli")
    mu, uptake, overflow = m.parameter("mu", 0.3), m.parameter("q_s", 5), m.parameter("q_a", 1)
    tank = m.add(Tank("tank", volume=1.0, species={"X": 0.05, "Glc": 15.0, "Ace": 0.1}))
    m.connect(tank, m.add(Reaction("r", {"X": mu, "Glc": -uptake, "Ace": overflow}, tank.c.X)))
    table = ph.read_table(outside_data / "lab-files" / "ecoli-batch.txt")
    sigma = {"X": 0.02, "Glc": 0.46, "Ace": 0.2}
    experiment = ph.Experiment(table, {f"tank.c.{name}": name for name in sigma}, sigma=sigma)
    names = ["mu", "q_s", "q_a", "tank.c.X", "tank.c.Glc", "tank.c.Ace"]
    fit = ph.fit(m.compile(), experiment, dict.fromkeys(names, (0, None)))

    def residuals(p):
        grown = p[3] * np.expm1(p[0] * table.t)
        curves = p[3] + grown, p[4] - p[1] * grown / p[0], p[5] + p[2] * grown / p[0]
        scaled = np.concatenate(
            [(c - table[n]) / sigma[n] for c, n in zip(curves, sigma, strict=True)]
        )
        return scaled[~np.isnan(scaled)]

    reference = least_squares(residuals, [0.5, 8, 3, 0.03, 15, 0.1], ftol=1e-14, xtol=1e-14)
    assert list(fit.values.values()) == approx(reference.x, rel=1e-4)
