"""The reversible enzyme reaction E + S = ES = E + P in a closed vessel.

It keeps E + ES and S + ES + P, and its free energy only falls.
"""

from phsim.components import Reaction, Tank
from phsim.components.kinetics import MassAction
from phsim.core.system import System

SOURCE = "The mechanism of Michaelis and Menten (1913), with illustrative constants"
DURATION = 60.0


def build() -> System:
    """Return the vessel; it has no inputs."""
    m = System("enzyme", time_unit="s")
    tank = m.add(Tank("tank", 1.0, {"E": 0.2, "S": 2.0, "ES": 0.0, "P": 0.0}, units="mmol/L"))
    binding = m.add(Reaction("binding", "E + S <-> ES", MassAction(2.0, 1.0)))
    release = m.add(Reaction("release", "ES <-> E + P", MassAction(1.0, 0.1)))
    m.connect(tank, binding, release)
    return m
