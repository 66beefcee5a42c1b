"""A continuous fermenter with substrate inhibition, at its most productive steady state.

That state is 0.13 % in flow below a fold, past which the culture washes out. The default
simulation steps the flow beyond it.
"""

from phsim.components import Feed, Outflow, Reaction, Tank, kinetics
from phsim.core.system import System

SOURCE = "Schne (2003), with constants from Kuhlmann et al. (1998)"
DURATION = 15.0
VALUES = {"F": 3.25}


def fermenter(name: str, *, flow: float, volume: float, biomass: float, substrate: float) -> System:
    """Return the fermenter with no outflow; its inputs are ``F`` and ``S_in``."""
    m = System(name, time_unit="h")
    feed_flow = m.input("F", flow, unit="L/h", bounds=(0, None))
    s_in = m.input("S_in", 10.0, unit="g/L", bounds=(0, None))
    mu_max = m.parameter("mu_max", 1.0, unit="1/h")
    k_s = m.parameter("k_s", 0.03, unit="g/L")
    k_i = m.parameter("k_i", 2.0, unit="g/L")
    biomass_yield = m.parameter("Y", 0.5, unit="g/g")

    tank = m.add(Tank("tank", volume, {"X": biomass, "S": substrate}, units="g/L"))
    mu = m.output("mu", kinetics.haldane(tank.c.S, mu_max, k_s, k_i), unit="1/h")
    feed = m.add(Feed("feed", feed_flow, {"S": s_in}))
    growth = m.add(Reaction("growth", {"S": -1 / biomass_yield, "X": 1}, mu * tank.c.X))
    m.connect(tank, feed, growth)
    return m


def build() -> System:
    """Return the fermenter, with the flow ``F`` and the feed's substrate ``S_in`` as inputs."""
    m = fermenter(
        "haldane-fermenter", flow=3.2089106, volume=4.0, biomass=4.89066865, substrate=0.2186627
    )
    m.connect(m["tank"], m.add(Outflow("overflow")))
    return m
