"""Secreted protein from yeast in fed-batch; glucose represses its expression.

``Pt`` is all the protein made and ``Pm`` the part that is secreted, in arbitrary units. The
horizon and the feed's bound vary between restatements of the problem.
"""

from phsim.components import Feed, Reaction, Tank, kinetics
from phsim.core.system import System

SOURCE = "Park and Ramirez (1988)"
DURATION = 15.0
VALUES = {"F": 0.5}
PROBLEM = {"maximize": "tank.n.Pm", "controls": {"F": (0.0, 2.0)}, "final_time": DURATION}


def build() -> System:
    """Return the fermenter, with the feed rate ``F`` as its input."""
    m = System("park-ramirez", time_unit="h")
    flow = m.input("F", unit="L/h", bounds=(0, None))
    k_growth = m.parameter("k_growth", 21.87, unit="g/(L*h)")
    k_s = m.parameter("k_s", 0.4, unit="g/L")
    k_i = m.parameter("k_i", 62.5, unit="g/L")
    y_s = m.parameter("y_s", 7.3, unit="g/g")
    q_max = m.parameter("q_max", 1.0, unit="U/(g*h)")
    k_p = m.parameter("k_p", 0.1, unit="g/L")
    k_repression = m.parameter("k_repression", 5.0, unit="L/g")
    phi_max = m.parameter("phi_max", 4.75, unit="1/h")
    k_phi = m.parameter("k_phi", 0.12, unit="1/h")

    units = {"X": "g/L", "S": "g/L", "Pt": "U/L", "Pm": "U/L"}
    tank = m.add(Tank("tank", 1.0, {"X": 1.0, "S": 5.0, "Pt": 0.0, "Pm": 0.0}, units=units))
    c = tank.c
    mu = m.output("mu", kinetics.monod_inhibited(c.S, k_growth, k_s, k_i), unit="1/h")
    q = kinetics.monod(c.S, q_max, k_p) * kinetics.exponential_inhibition(c.S, k_repression)
    phi = kinetics.monod(mu, phi_max, k_phi)
    m.connect(
        tank,
        m.add(Feed("feed", flow, {"S": 20.0})),
        m.add(Reaction("growth", {"S": -y_s, "X": 1}, mu * c.X)),
        m.add(Reaction("expression", {"Pt": 1}, q * c.X)),
        m.add(Reaction("secretion", {"Pm": 1}, phi * (c.Pt - c.Pm))),
    )
    return m
