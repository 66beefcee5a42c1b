"""Ethanol from yeast in fed-batch, with product inhibition and a free final time.

The ethanol is not charged to the substrate, so carbon is not conserved. The constants are those
of public restatements of the problem, not checked against the papers.
"""

from phsim.components import Feed, Reaction, Tank, kinetics
from phsim.core.system import System

SOURCE = "Chen and Hwang (1990), on the model of Hong (1986)"
DURATION = 60.0
VALUES = {"F": 3.0}
PROBLEM = {
    "maximize": "tank.n.P",
    "controls": {"F": (0.0, 12.0)},
    "final_time": (20.0, 100.0),
    "terminal": {"tank.volume": (None, 200.0)},
}


def build() -> System:
    """Return the fermenter, with the feed rate ``F`` as its input."""
    m = System("ethanol", time_unit="h")
    flow = m.input("F", unit="L/h", bounds=(0, None))
    mu_max = m.parameter("mu_max", 0.408, unit="1/h")
    k_s = m.parameter("k_s", 0.22, unit="g/L")
    k_p = m.parameter("k_p", 16.0, unit="g/L")
    q_max = m.parameter("q_max", 1.0, unit="1/h")
    k_sq = m.parameter("k_sq", 0.44, unit="g/L")
    k_pq = m.parameter("k_pq", 71.5, unit="g/L")
    biomass_yield = m.parameter("Y", 0.1, unit="g/g")

    tank = m.add(Tank("tank", 10.0, {"X": 1.0, "S": 150.0, "P": 0.0}, units="g/L"))
    c = tank.c
    mu = kinetics.monod(c.S, mu_max, k_s) * kinetics.inhibition(c.P, k_p)
    q = kinetics.monod(c.S, q_max, k_sq) * kinetics.inhibition(c.P, k_pq)
    m.output("mu", mu, unit="1/h")
    m.connect(
        tank,
        m.add(Feed("feed", flow, {"S": 150.0})),
        m.add(Reaction("growth", {"S": -1 / biomass_yield, "X": 1}, mu * c.X)),
        m.add(Reaction("production", {"P": 1}, q * c.X)),
    )
    return m
