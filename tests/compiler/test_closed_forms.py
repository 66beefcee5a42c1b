import math

import casadi as ca
import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import phsim as ph
from phsim.components import GY, TF, C, I, OneJunction, R, Se

T = np.linspace(0, 3, 7)


def in_series(m, source, *loads, name="loop"):
    junction = m.add(OneJunction(name))
    m.connect(source, junction)
    for load in loads:
        m.connect(junction, load)


def test_series_rlc_circuit():
    m = ph.System("rlc")
    parts = [m.add(part) for part in (Se("u", 1.0), R("r", 2.0), I("l", 1.0), C("c", 0.25))]
    in_series(m, *parts)
    model = m.compile()
    w = math.sqrt(3)
    charge = 0.25 * (1 - np.exp(-T) * (np.cos(w * T) + np.sin(w * T) / w))
    assert set(model.states) == {"l.p", "c.q"}
    assert model.dae["z"].numel() == 0
    assert ph.simulate(model, T)["c.q"] == approx(charge, abs=1e-7)


def test_dc_motor_through_a_gyrator_and_a_gear():
    volts, ohms, k, ratio, rotor, load, drag = 12.0, 2.0, 0.5, 4.0, 0.1, 0.8, 0.3
    m = ph.System("motor")
    motor, gear = m.add(GY("motor", k)), m.add(TF("gear", 1 / ratio))
    in_series(m, m.add(Se("u", volts)), m.add(R("winding", ohms)), motor.port1, name="armature")
    in_series(m, motor.port2, m.add(I("rotor", rotor)), gear.port1, name="shaft")
    in_series(m, gear.port2, m.add(I("load", load)), m.add(R("drag", drag)), name="axle")
    model = m.compile()
    inertia, damping = rotor + load / ratio**2, k**2 / ohms + drag / ratio**2
    speed = k * volts / ohms / damping * (1 - np.exp(-damping / inertia * T))
    assert model.states == ("rotor.p",)
    assert ph.simulate(model, T)["load.port.flow"] == approx(speed / ratio, rel=1e-6, abs=1e-9)


def test_nonlinear_algebraic_loop():
    m = ph.System("loop")
    x, z = m.state("x", 3.0), m.variable("z")
    m.equation(z + ph.log(z), x)
    m.equation(ph.der(x), -1)
    model = m.compile()
    assert model.dae["z"].numel() == 1
    assert ph.simulate(model, T)["z"] == approx(lambertw(np.exp(3 - T)).real, rel=1e-7)


def test_a_diode_in_series_is_torn_to_one_unknown():
    m = ph.System("diode")
    diode = R("diode", relation=lambda e, f: f - 1e-9 * (ph.exp(e / 0.025) - 1))
    in_series(m, m.add(Se("u", 5.0)), m.add(R("r", 100.0)), m.add(diode))
    model = m.compile()
    exact = 0.025 / 100 * lambertw(100e-9 / 0.025 * np.exp((5 + 100e-9) / 0.025)).real - 1e-9
    assert model.dae["z"].numel() == 1
    assert ph.simulate(model, 1.0).final["r.port.flow"] == approx(exact, rel=1e-9)


@pytest.mark.parametrize("sections", [1, 4, 60])
def test_resistor_ladders_stay_accurate(sections):
    m = ph.System("ladder")
    left = [m.add(Se("u", 1.0))]
    for k in range(sections):
        series = m.add(OneJunction(f"j{k}"))
        node = m.add(ph.components.ZeroJunction(f"n{k}"))
        m.connect(left[0], series)
        m.connect(series, m.add(R(f"r{k}", 1.0)))
        m.connect(series, node)
        m.connect(node, m.add(R(f"g{k}", 1.0)))
        left = [node]
    resistance = math.inf
    for _ in range(sections):
        resistance = 1 + 1 / (1 + 1 / resistance)
    model = m.compile()
    assert (model.dae["z"].numel() == 0) == (sections < 60)
    assert ph.simulate(model, [0, 1])["r0.port.flow"] == approx(1 / resistance, rel=1e-9)


def test_a_linear_loop_allows_a_zero_parameter():
    m = ph.System("divider")
    in_series(m, m.add(Se("u", 6.0)), m.add(R("a", 1.0)), m.add(R("b", 2.0)))
    model = m.compile()
    for name, current in (("a", 3.0), ("b", 6.0)):
        run = ph.simulate(model, [0, 1], values={f"{name}.resistance": 0.0})
        assert run["a.port.flow"] == approx(current)


@pytest.mark.parametrize("guess", [-1.0, 1.0])
def test_a_guess_picks_the_root(guess):
    m = ph.System("circle")
    x, y = m.variable("x"), m.variable("y", guess)
    m.equation(x**2 + y**2, 2)
    m.equation(y, 2 * x - ph.sin(x) + ph.sin(x))
    assert ph.simulate(m.compile(), [0, 1])["y"] == approx(guess * math.sqrt(1.6))


def test_a_step_function_is_not_mistaken_for_linear():
    m = ph.System("stairs")
    x = m.variable("x", 1.2)
    m.equation(x + ca.floor(x), 2.5)
    assert ph.simulate(m.compile(), [0, 1])["x"] == approx(1.5)


@pytest.mark.parametrize("as_dae", [False, True])
def test_robertson(as_dae):
    def rates(a, b, c):
        return -0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2

    m = ph.System("robertson")
    a, b = m.state("a", 1.0), m.state("b", 0.0)
    c = m.variable("c") if as_dae else m.state("c", 0.0)
    for variable, rate in zip((a, b) if as_dae else (a, b, c), rates(a, b, c), strict=False):
        m.equation(ph.der(variable), rate)
    if as_dae:  # written so that it cannot be solved in closed form
        m.equation(ph.exp(a + b + c), math.e)
    times = np.r_[0, np.logspace(-6, 8, 15)]
    model = m.compile()
    run = ph.simulate(model, times, atol=1e-14)
    exact = solve_ivp(
        lambda _, y: rates(*y), (0, 1e8), [1, 0, 0], "LSODA", times, rtol=1e-11, atol=1e-18
    )
    assert model.dae["z"].numel() == as_dae
    for name, expected in zip("abc", exact.y, strict=True):
        assert run[name] == approx(expected, rel=2e-5, abs=1e-13)


def test_a_nested_system_passes_power_through_its_own_port():
    branch = ph.System("branch")
    port = branch.add_port("port", "electrical")
    in_series(branch, port, branch.add(R("r", 2.0)), branch.add(C("c", 0.5)))
    m = ph.System("circuit")
    m.connect(m.add(Se("u", 4.0)), m.add(branch))
    run = ph.simulate(m.compile(), T)
    assert run["branch.c.q"] == approx(2 * (1 - np.exp(-T)), abs=1e-7)
    assert run["branch.port.flow"] == approx(2 * np.exp(-T), abs=1e-7)
    assert run["u.port.flow"] == approx(-2 * np.exp(-T), abs=1e-7)


def test_a_second_derivative():
    m = ph.System("spring")
    x = m.state("x", 1.0)
    m.equation(ph.der(ph.der(x)), -4 * x)
    run = ph.simulate(m.compile(), T, values={"der(x)": 2.0})
    assert run["x"] == approx(np.cos(2 * T) + np.sin(2 * T), abs=1e-6)
    assert run["der(der(der(x)))"] == approx(-4 * run["der(x)"])


def test_the_derivative_of_a_product():
    m = ph.System("dilution")
    volume, c = m.state("V", 1.0), m.state("c", 2.0)
    m.equation(ph.der(volume), 1)
    m.equation(ph.der(volume * c), 0)
    assert ph.simulate(m.compile(), T)["c"] == approx(2 / (1 + T), rel=1e-6)
