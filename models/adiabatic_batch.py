"""The reaction A = B in an insulated vessel, which keeps its energy and gains entropy.

One mole fills the unit volume, so concentrations are mole fractions. ``entropy`` is that of the
ideal mixture, which differs from ``tank.entropy``, that of a solution, by a constant.
"""

from phsim.components import Reaction, Tank, kinetics
from phsim.core.system import System

SOURCE = "The structure of Ramirez, Maschke and Sbarbaro (2013), with illustrative constants"
DURATION = 200.0


def build() -> System:
    """Return the vessel; it has no inputs."""
    m = System("adiabatic-batch", time_unit="s")
    tank = m.add(
        Tank(
            "tank",
            volume=1.0,
            species={"A": 0.9, "B": 0.1},
            temperature=300.0,
            heat_capacities={"A": 100.0, "B": 120.0},
            enthalpies={"A": 0.0, "B": -8000.0},
            entropies={"A": 0.0, "B": -10.0},
            reference_temperature=300.0,
            units={"A": "mol/L", "B": "mol/L", "temperature": "K", "energy": "J"},
        )
    )
    factor, activation = m.parameter("k", 1e5, unit="1/s"), m.parameter("E", 5000.0, unit="K")
    forward = kinetics.arrhenius(tank.temperature, factor, activation, gas_constant=1)
    m.connect(tank, m.add(Reaction("reaction", "A <-> B", kinetics.DetailedBalance(forward))))
    m.output("entropy", tank.entropy - kinetics.GAS_CONSTANT * (tank.n.A + tank.n.B), unit="J/K")
    return m
