"""Biomass in fed-batch on an inhibiting substrate; the optimal feed has a closed form.

The optimum feeds at the limit until growth peaks, holds the substrate there until the tank is
full, and then stops.
"""

from phsim.components import Feed, Reaction, Tank, kinetics
from phsim.core.system import System

SOURCE = "Illustrative constants; the sequence of arcs is that of Moreno (1999)"
DURATION = 12.0
VALUES = {"F": 0.4}
PROBLEM = {
    "maximize": "tank.n.X",
    "controls": {"F": (0.0, 1.5)},
    "final_time": DURATION,
    "path": {"tank.volume": (None, 10.0)},
}


def build() -> System:
    """Return the fermenter, with the feed rate ``F`` as its input."""
    m = System("haldane-fed-batch", time_unit="h")
    flow = m.input("F", unit="L/h", bounds=(0, None))
    mu_max = m.parameter("mu_max", 0.5, unit="1/h")
    k_s = m.parameter("k_s", 1.0, unit="g/L")
    k_i = m.parameter("k_i", 4.0, unit="g/L")
    biomass_yield = m.parameter("Y", 0.5, unit="g/g")

    tank = m.add(Tank("tank", 5.0, {"X": 0.5, "S": 0.0}, units="g/L"))
    mu = m.output("mu", kinetics.haldane(tank.c.S, mu_max, k_s, k_i), unit="1/h")
    feed = m.add(Feed("feed", flow, {"S": 20.0}))
    growth = m.add(Reaction("growth", {"S": -1 / biomass_yield, "X": 1}, mu * tank.c.X))
    m.connect(tank, feed, growth)
    return m
