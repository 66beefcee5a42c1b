"""Yeast T73 growing aerobically on ethanol in fed-batch, with Monod kinetics.

It starts at the substrate concentration that gives half the largest growth rate.
"""

from phsim.components import kinetics
from phsim.core.system import System
from phsim.models.structures import Vessel, type_one

SOURCE = "Pico-Marco (2004); the start is illustrative"
DURATION = 20.0
VALUES = {"F": 0.03}


def build() -> System:
    """Return the fermenter, with the flow ``F`` and the feed's substrate ``S_in`` as inputs."""
    return type_one(
        Vessel(X=2.0, S=0.14, S_in=20.0),
        mu=lambda c, k: kinetics.monod(c.S, k.mu_max, k.k_s),
        y_s=1.43,
        constants={"mu_max": (0.22, "1/h"), "k_s": (0.14, "g/L")},
        name="yeast-t73",
    )
