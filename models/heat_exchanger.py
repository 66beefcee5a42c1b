"""Two bodies that exchange heat through a wall, with a heater on the second."""

from phsim.components import Conduction, HeatCapacity, HeatSource
from phsim.core.system import System

SOURCE = "The structure of Ramirez, Maschke and Sbarbaro (2013), with illustrative constants"
DURATION = 300.0


def build() -> System:
    """Return the two bodies, with the heat ``Q`` into the second as the input."""
    m = System("heat-exchanger", time_unit="s")
    body1 = m.add(HeatCapacity("body1", 1000.0, 400.0, unit="K"))
    body2 = m.add(HeatCapacity("body2", 2000.0, 300.0, unit="K"))
    wall = m.add(Conduction("wall", 10.0))
    heater = m.add(HeatSource("heater", m.input("Q", unit="W")))
    m.connect(body1, wall.port1)
    m.connect(wall.port2, body2, heater)
    m.output("entropy", body1.entropy + body2.entropy, unit="J/K")
    return m
