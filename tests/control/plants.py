"""Plants that several tests of controllers share."""

import functools
import math

import pytest

import phsim as ph
from phsim.components import Feed, Outflow, Reaction, Tank, kinetics
from phsim.models import entry


@functools.cache
def catalogue(name, **options):
    return entry(name).build(**options).compile()


def near(expected, rel=1e-5):
    return pytest.approx(expected, rel=rel)


def state(point, *species):
    return [point[f"tank.c.{name}"] for name in species]


def culture(growth, *, maintenance=0.0, overflow=False, strength=20.0, start=(2.0, 0.14)):
    """Return a fed-batch with these kinetics, and yeast T73's yield."""
    m = ph.System("culture", time_unit="h")
    tank = m.add(Tank("tank", 1.0, dict(zip("XS", start, strict=True))))
    mu = m.output("mu", growth(tank.c, m))
    flow, supply = m.input("F", 0.0, bounds=(0, None)), m.input("S_in", strength, bounds=(0, None))
    m.connect(
        tank,
        m.add(Feed("feed", flow, {"S": supply})),
        m.add(Reaction("growth", {"S": -m.parameter("y_s", 1.43), "X": 1}, mu * tank.c.X)),
        m.add(Reaction("upkeep", {"S": -1}, m.parameter("m_s", maintenance) * tank.c.X)),
    )
    if overflow:
        m.connect(tank, m.add(Outflow("overflow")))
    return m.compile()


def monod(c, m):
    return kinetics.monod(c.S, m.parameter("mu_max", 0.22), m.parameter("k_s", 0.14))


def haldane(c, _):
    return kinetics.haldane(c.S, 0.22, 0.14, 2.0)


@functools.cache
def lag():
    """Return tau y' = gain u + d - y."""
    m = ph.System("lag")
    y, u, d = m.state("y", 0.0), m.input("u", 0.0), m.input("d", 0.0)
    m.equation(m.parameter("tau", 1.0) * ph.der(y), m.parameter("gain", 1.0) * u + d - y)
    return m.compile()


@functools.cache
def pendulum():
    """Return a damped pendulum with a torque; the angle is from hanging straight down."""
    m = ph.System("pendulum")
    angle, speed, torque = m.state("angle", 0.0), m.state("speed", 0.0), m.input("torque", 0.0)
    m.equation(ph.der(angle), speed)
    m.equation(ph.der(speed), torque - m.parameter("g", 9.0) * ph.sin(angle) - 0.5 * speed)
    return m.compile()


@functools.cache
def optimum():
    """Return the Haldane fermenter's most productive steady state, from its closed form."""
    s = (math.sqrt(0.03**2 + 0.3 + 100 * 0.03 * 0.5) - 0.03) / 6
    flow = 4 * s / (0.03 + s + 0.5 * s**2)
    return {"tank.c.X": 0.5 * (10 - s), "tank.c.S": s, "F": flow}


def recovery(controller, time=2.0, excess=0.2):
    """Return the fermenter's final point from a start with more biomass than at its optimum."""
    values = optimum() | {"tank.c.X": optimum()["tank.c.X"] + excess}
    loop = controller.close(catalogue("haldane-fermenter"))
    return ph.simulate(loop, [0, time], values=values, rtol=1e-10).final
