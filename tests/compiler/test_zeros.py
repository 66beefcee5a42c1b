import math

import numpy as np
import pytest
from pytest import approx

import phsim as ph


@pytest.mark.parametrize("start", [0.0, -1e-12])
def test_a_hill_term_and_its_derivative_at_zero(start):
    m = ph.System("hill")
    s, n = m.state("S", start), m.parameter("n", 2.5)
    m.equation(ph.der(s), 0)
    m.integral("made", m.output("hill", s**n / (1 + s**n)))
    run = ph.simulate(m.compile(), [0, 1], sensitivities=["n"])
    for name in ("hill", "made"):
        assert run[name].tolist() == [0, 0]
        assert run.sensitivity(name, "n").tolist() == [0, 0]


@pytest.mark.parametrize(("base", "exponent", "value", "slope"), [(0, 1, 0, 1), (-3, 2, 9, -6)])
def test_a_whole_exponent_suits_any_base(base, exponent, value, slope):
    m = ph.System("power")
    m.output("y", m.parameter("x", base) ** m.parameter("n", exponent))
    run = ph.simulate(m.compile(), [0], sensitivities=["x"])
    assert (run["y"][0], run.sensitivity("y", "x")[0]) == (value, slope)


def test_a_tank_drains_by_torricelli_and_stays_empty():
    m = ph.System("drain")
    level = m.state("h", 1.0)
    m.equation(ph.der(level), -ph.sqrt(level))
    assert ph.simulate(m.compile(), [0, 1, 3])["h"] == approx([1, 0.25, 0], abs=1e-6)


def test_rates_from_potentials_are_exact_at_zero():
    m = ph.System("potentials")
    rt, a, b = m.parameter("RT", 2.5), m.state("A", 1.0), m.state("B", 0.0)
    mu_a, mu_b = rt * ph.log(2 * a), rt * ph.log(b) + 0.0
    rate = ph.exp(mu_a / rt) - ph.exp(mu_b / rt)
    m.equation(ph.der(a), -rate)
    m.equation(ph.der(b), rate)
    run = ph.simulate(m.compile(), [0, 1], sensitivities=["B"])
    assert run["B"][-1] == approx(2 / 3 * (1 - math.exp(-3)), rel=1e-6)
    assert run.sensitivity("B", "B")[-1] == approx(2 / 3 + math.exp(-3) / 3, rel=1e-6)


@pytest.mark.parametrize("points", [2, 241])
def test_depletion(points):
    m = ph.System("batch")
    x, s = m.state("X", 0.1), m.state("S", 10.0)
    m.equation(ph.der(x), 0.5 * s * x / (0.01 + s))
    m.equation(ph.der(s), -2 * ph.der(x))
    run = ph.simulate(m.compile(), np.linspace(0, 24, points))
    assert run["X"][-1] == approx(5.1, rel=1e-7)
    assert abs(run["S"][-1]) < 1e-9
    assert run["S"].min() > -1e-8


def test_a_power_of_zero_has_no_slope_at_zero():
    m = ph.System("zero order")
    x = m.state("x", 0.0)
    m.equation(ph.der(x), x ** m.parameter("n", 0.0) - x)
    assert ph.jacobian(m.compile(), ["der(x)"], ["x"]).tolist() == [[-1]]
