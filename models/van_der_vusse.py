"""The van der Vusse reactor, A -> B -> C and 2 A -> D, with its energy balance.

``A`` is cyclopentadiene and ``B`` cyclopentenol. It starts at the steady state with
B = 0.9 mol/L and 407.15 K, where B answers the flow with an inverse response. ``k3`` and the
density are the usual benchmark values, which reproduce the published steady state. The reactions
are irreversible, so their entropy production is only formal.
"""

from phsim.components import Feed, Heater, Outflow, Reaction, Tank, kinetics
from phsim.core.system import System

SOURCE = "Niemiec and Kravaris (2003), as restated by Ramirez and Le Gorrec"
DURATION = 0.2
VALUES = {"D": 26.70438, "Q": -586.2116}


def build() -> System:
    """Return the reactor, with the dilution rate ``D`` and the heat per volume ``Q`` as inputs."""
    m = System("van-der-vusse", time_unit="h")
    dilution = m.input("D", 19.52179, unit="1/h", bounds=(0, None))
    heat = m.input("Q", -451.5091, unit="kJ/(L*h)")

    tank = m.add(
        Tank(
            "tank",
            volume=1.0,
            species={"A": 1.249997, "B": 0.9, "C": 2.314305, "D": 0.2678490},
            temperature=407.15,
            heat_capacity=0.9342 * 3.01,
            units=dict.fromkeys("ABCD", "mol/L") | {"temperature": "K", "energy": "kJ"},
            gas_constant=kinetics.GAS_CONSTANT / 1000,
        )
    )
    k1, k2, k3 = (
        kinetics.arrhenius(
            tank.temperature,
            m.parameter(f"k{j}", factor, unit=unit),
            m.parameter(f"E{j}", activation, unit="K"),
            gas_constant=1,
        )
        for j, factor, unit, activation in (
            (1, 1.287e12, "1/h", 9758.3),
            (2, 1.287e12, "1/h", 9758.3),
            (3, 9.043e9, "L/(mol*h)", 8560.0),
        )
    )
    m.connect(
        tank,
        m.add(Feed("feed", dilution * tank.volume, {"A": 5.0}, temperature=403.15)),
        m.add(Outflow("overflow")),
        m.add(Heater("heater", heat * tank.volume)),
        m.add(Reaction("r1", "A -> B", kinetics.MassAction(k1), enthalpy=4.20)),
        m.add(Reaction("r2", "B -> C", kinetics.MassAction(k2), enthalpy=-11.0)),
        # The published k3 and enthalpy are per mole of A, and this reaction takes two.
        m.add(Reaction("r3", "2 A -> D", kinetics.MassAction(k3 / 2), enthalpy=2 * -41.85)),
    )
    return m
