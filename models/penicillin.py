"""Penicillin in fed-batch, with limits on biomass, substrate and volume.

The input ``u`` is the substrate fed, in g/h. Maintenance stops as the substrate runs out, unlike
in `penicillin_lim`.
"""

from phsim.components import Feed, Reaction, Tank, kinetics
from phsim.core.system import System

SOURCE = "Banga et al. (2005), with the final time fixed"
DURATION = 132.0
VALUES = {"u": 11.0}
PROBLEM = {
    "maximize": "tank.n.P",
    "controls": {"u": (0.0, 50.0)},
    "final_time": DURATION,
    "path": {"tank.c.X": (None, 40.0), "tank.c.S": (None, 25.0), "tank.volume": (None, 10.0)},
}


def build() -> System:
    """Return the fermenter, with the substrate feed ``u`` as its input."""
    m = System("penicillin", time_unit="h")
    sugar = m.input("u", unit="g/h", bounds=(0, None))
    s_in = m.parameter("S_in", 500.0, unit="g/L")
    mu_max = m.parameter("mu_max", 0.11, unit="1/h")
    k_c = m.parameter("k_c", 0.006, unit="g/g")
    q_max = m.parameter("q_max", 0.0055, unit="1/h")
    k_p = m.parameter("k_p", 0.0001, unit="g/L")
    k_i = m.parameter("k_i", 0.1, unit="g/L")
    y_x = m.parameter("Y_x", 0.47, unit="g/g")
    y_p = m.parameter("Y_p", 1.2, unit="g/g")
    m_s = m.parameter("m_s", 0.029, unit="1/h")
    k_m = m.parameter("k_m", 0.0001, unit="g/L")
    k_decay = m.parameter("k_decay", 0.01, unit="1/h")

    tank = m.add(Tank("tank", 7.0, {"X": 1.5, "S": 0.0, "P": 0.0}, units="g/L"))
    c = tank.c
    mu = m.output("mu", kinetics.contois(c.S, c.X, mu_max, k_c), unit="1/h")
    q = kinetics.haldane(c.S, q_max, k_p, k_i)
    m.connect(
        tank,
        m.add(Feed("feed", sugar / s_in, {"S": s_in})),
        m.add(Reaction("growth", {"S": -1 / y_x, "X": 1}, mu * c.X)),
        m.add(Reaction("production", {"S": -1 / y_p, "P": 1}, q * c.X)),
        m.add(Reaction("maintenance", {"S": -1}, kinetics.maintenance(c.S, m_s, k_m) * c.X)),
        m.add(Reaction("decay", {"P": -1}, kinetics.first_order(c.P, k_decay))),
    )
    return m
