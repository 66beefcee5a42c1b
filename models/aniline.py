"""Degradation of aniline in waste water, in a chemostat with Monod growth.

The default dilution rate leaves 1 mg/L of aniline ``S`` in the effluent.
"""

from phsim.components import Feed, Outflow, Reaction, Tank, kinetics
from phsim.core.system import System

SOURCE = "Makkar (2015); the feed's concentration and the biomass at the start are illustrative"
DURATION = 100.0


def build() -> System:
    """Return the reactor, with the dilution rate ``D`` as its input."""
    m = System("aniline", time_unit="h")
    dilution = m.input("D", kinetics.monod(1.0, 0.12, 3.1), unit="1/h", bounds=(0, None))
    s_in = m.parameter("S_in", 70.0, unit="mg/L", bounds=(0, None))
    mu_max = m.parameter("mu_max", 0.12, unit="1/h")
    k_s = m.parameter("k_s", 3.1, unit="mg/L")
    biomass_yield = m.parameter("Y", 0.74, unit="mg/mg")

    tank = m.add(Tank("tank", 1.0, {"X": 5.0, "S": 70.0}, units="mg/L"))
    mu = m.output("mu", kinetics.monod(tank.c.S, mu_max, k_s), unit="1/h")
    m.connect(
        tank,
        m.add(Feed("feed", dilution * tank.volume, {"S": s_in})),
        m.add(Reaction("growth", {"S": -1 / biomass_yield, "X": 1}, mu * tank.c.X)),
        m.add(Outflow("overflow")),
    )
    return m
