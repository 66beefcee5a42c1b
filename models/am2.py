"""The AM2 anaerobic digester: acidogenesis, then methanogenesis that its substrate inhibits.

Bacteria ``X1`` turn organic matter ``S1`` into fatty acids ``S2``, which ``X2`` consume. No
biomass is held back unless ``overflow.retention.X1`` and ``.X2`` are set. Alkalinity and the gas
phase are left out.
"""

from phsim.components import Feed, Outflow, Reaction, Tank, kinetics
from phsim.core.system import System

SOURCE = (
    "Bernard et al. (2001), constants as commonly quoted; the feed and the start are illustrative"
)
DURATION = 30.0


def build() -> System:
    """Return the digester, with the dilution rate ``D`` as its input."""
    m = System("am2", time_unit="d")
    dilution = m.input("D", kinetics.monod(2.0, 1.2, 7.1), unit="1/d", bounds=(0, None))
    s1_in = m.parameter("S1_in", 9.5, unit="g/L", bounds=(0, None))
    s2_in = m.parameter("S2_in", 93.6, unit="mmol/L", bounds=(0, None))
    mu1_max = m.parameter("mu1_max", 1.2, unit="1/d")
    k_s1 = m.parameter("k_s1", 7.1, unit="g/L")
    mu2_max = m.parameter("mu2_max", 0.74, unit="1/d")
    k_s2 = m.parameter("k_s2", 9.28, unit="mmol/L")
    k_i2 = m.parameter("k_i2", 256.0, unit="mmol/L")
    k1 = m.parameter("k1", 42.14, unit="g/g")
    k2 = m.parameter("k2", 116.5, unit="mmol/g")
    k3 = m.parameter("k3", 268.0, unit="mmol/g")

    units = {"X1": "g/L", "X2": "g/L", "S1": "g/L", "S2": "mmol/L"}
    tank = m.add(Tank("tank", 1.0, {"X1": 0.1, "X2": 0.2, "S1": 5.0, "S2": 20.0}, units=units))
    c = tank.c
    mu1 = m.output("mu1", kinetics.monod(c.S1, mu1_max, k_s1), unit="1/d")
    mu2 = m.output("mu2", kinetics.haldane(c.S2, mu2_max, k_s2, k_i2), unit="1/d")
    m.connect(
        tank,
        m.add(Feed("feed", dilution * tank.volume, {"S1": s1_in, "S2": s2_in})),
        m.add(Reaction("acidogenesis", {"S1": -k1, "X1": 1, "S2": k2}, mu1 * c.X1)),
        m.add(Reaction("methanogenesis", {"S2": -k3, "X2": 1}, mu2 * c.X2)),
        m.add(Outflow("overflow", retention={"X1": 0.0, "X2": 0.0})),
    )
    return m
