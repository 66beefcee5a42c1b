"""A Monod fed-batch, and the same balances written by hand for SciPy to make data from."""

import numpy as np
from scipy.integrate import solve_ivp

import phsim as ph
from phsim.components import Dose, Feed, Reaction, Tank, kinetics

TRUTH = {"mu_max": 0.45, "k_s": 0.8, "Y": 0.48}
BOUNDS = {"mu_max": (0.01, 5), "k_s": (0.001, 50), "Y": (0.05, 1)}
COLUMNS = {"tank.c.X": "X", "tank.c.S": "S"}


def fed_batch():
    m = ph.System("culture", time_unit="h")
    mu_max, k_s = m.parameter("mu_max", 0.3, unit="1/h"), m.parameter("k_s", 0.3, unit="g/L")
    biomass_yield = m.parameter("Y", 0.6)
    tank = m.add(Tank("tank", volume=1.0, species={"X": 0.2, "S": 10.0}, units="g/L"))
    feed = m.add(Feed("feed", flow=m.input("F", 0.0, unit="L/h"), composition={"S": 100.0}))
    mu = m.output("mu", kinetics.monod(tank.c.S, mu_max, k_s), unit="1/h")
    growth = m.add(Reaction("growth", {"S": -1 / biomass_yield, "X": 1}, rate=mu * tank.c.X))
    m.connect(tank, feed, growth, m.add(Dose("bolus", {"S": 100.0})))
    return m.compile()


def true_course(t, *, x0=0.2, s0=10.0, flow=0.0):
    """Return X and S at the times `t`."""

    def rates(_, state):
        x, s, volume = state
        growth = TRUTH["mu_max"] * s / (TRUTH["k_s"] + s) * x
        dilution = flow / volume
        return [growth - dilution * x, dilution * (100 - s) - growth / TRUTH["Y"], flow]

    return solve_ivp(rates, (0, t[-1]), [x0, s0, 1.0], "LSODA", t, rtol=1e-11, atol=1e-12).y[:2]


def decay(k=1.0, x0=1.0, **units):
    """x' = -k x + u."""
    m = ph.System("decay", time_unit=units.get("time_unit"))
    x = m.state("x", x0, unit=units.get("unit"))
    m.equation(ph.der(x), -m.parameter("k", k) * x + m.input("u"))
    return m.compile()


def noise(seed, shape):
    return np.random.default_rng(seed).standard_normal(shape)
