"""Anaerobic yeast in fed-batch; its ethanol inhibits both growth and production.

The ethanol ``P`` is not charged to the substrate, so carbon is not conserved. `ethanol` is the
same culture with an optimal-feeding problem.
"""

from phsim.components.kinetics import inhibition, monod
from phsim.core.system import System
from phsim.models.structures import Vessel, type_two

SOURCE = "Hong (1986); the customary benchmark constants, not checked against the paper"
DURATION = 40.0


def build(*, product_filter: bool = False) -> System:
    """Return the fermenter, with inputs ``F``, ``S_in`` and, with a product filter, ``alpha``."""
    return type_two(
        Vessel(X=1.0, S=150.0, volume=10.0, F=2.0, S_in=150.0, product_filter=product_filter),
        mu=lambda c, k: monod(c.S, k.mu_max, k.k_s) * inhibition(c.P, k.k_p),
        pi=lambda c, k: monod(c.S, k.q_max, k.k_sq) * inhibition(c.P, k.k_pq),
        y_sx=10.0,
        y_sp=0.0,
        constants={
            "mu_max": (0.408, "1/h"),
            "k_s": (0.22, "g/L"),
            "k_p": (16.0, "g/L"),
            "q_max": (1.0, "1/h"),
            "k_sq": (0.44, "g/L"),
            "k_pq": (71.5, "g/L"),
        },
        name="yeast-anaerobic",
    )
