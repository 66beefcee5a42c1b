"""Enzymatic hydrolysis of cellulose in a membrane reactor: a stiff, open reaction network.

The enzyme ``E`` binds active cellulose ``Sc``, inert material ``Sx`` and the sugar ``P``. Grams
count as if they were moles. That the membrane passes only ``Sc`` and ``P``, and the feed of
11.1 g/L, are inferred: they reproduce the published target, which the published 11 g/L misses.
"""

from phsim.components import Feed, Outflow, Reaction, Tank
from phsim.components.kinetics import MassAction
from phsim.core.system import System

SOURCE = "Makkar (2015), on the mechanism of Gan, Allen and Taylor (2003)"
DURATION = 10_000.0


def build() -> System:
    """Return the reactor, with the feed's cellulose ``Sc_in`` as its input; ``D = 0`` closes it."""
    m = System("cellulose", time_unit="s")
    cellulose_in = m.input("Sc_in", 11.1, unit="g/L", bounds=(0, None))
    dilution = m.parameter("D", 0.0005, unit="1/s", bounds=(0, None))

    start = {"E": 0.02759, "Sc": 1.035, "ESc": 0.0297, "Sx": 0.2802, "ESx": 0.06275}
    tank = m.add(Tank("tank", 1.0, start | {"P": 2.649, "EP": 0.3777}, units="g/L"))
    m.connect(
        tank,
        m.add(Feed("feed", dilution * tank.volume, {"Sc": cellulose_in})),
        m.add(Outflow("membrane", retention=dict.fromkeys(["E", "ESc", "Sx", "ESx", "EP"], 1.0))),
        m.add(Reaction("adsorption", "E + Sc <-> ESc", MassAction(0.2, 0.05))),
        m.add(Reaction("inert_binding", "E + Sx <-> ESx", MassAction(0.02, 0.002))),
        m.add(Reaction("hydrolysis", "ESc <-> E + P", MassAction(9.05, 3.0))),
        m.add(Reaction("inhibition", "E + P <-> EP", MassAction(0.1, 0.03))),
    )
    return m
