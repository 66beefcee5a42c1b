"""A chemostat with Monod growth on one substrate; it washes out above D = 0.27 per hour."""

from phsim.components import Feed, Outflow, Reaction, Tank, kinetics
from phsim.core.system import System

SOURCE = "Constants from Makkar (2015); the start and dilution rate are illustrative"
DURATION = 60.0


def build() -> System:
    """Return the chemostat, with the dilution rate ``D`` as its input."""
    m = System("monod-chemostat", time_unit="h")
    dilution = m.input("D", 0.2, unit="1/h", bounds=(0, None))
    s_in = m.parameter("S_in", 2.0, unit="g/L", bounds=(0, None))
    mu_max = m.parameter("mu_max", 0.3, unit="1/h")
    k_s = m.parameter("k_s", 0.22, unit="g/L")
    biomass_yield = m.parameter("Y", 0.6, unit="g/g")

    tank = m.add(Tank("tank", 1.0, {"X": 0.1, "S": 2.0}, units="g/L"))
    mu = m.output("mu", kinetics.monod(tank.c.S, mu_max, k_s), unit="1/h")
    feed = m.add(Feed("feed", dilution * tank.volume, {"S": s_in}))
    growth = m.add(Reaction("growth", {"S": -1 / biomass_yield, "X": 1}, mu * tank.c.X))
    m.connect(tank, feed, growth, m.add(Outflow("overflow")))
    return m
