"""Penicillin in fed-batch, with Contois growth, constant maintenance and product decay.

The constant maintenance drives the substrate below zero in a starved culture, and the run then
warns. `penicillin` is a variant without that fault.
"""

from phsim.components import kinetics
from phsim.core.system import System
from phsim.models.structures import Vessel, type_two

SOURCE = "Lim et al. (1986), as given by Pico-Marco (2004); the feed is illustrative"
DURATION = 120.0


def build() -> System:
    """Return the fermenter, with the flow ``F`` and the feed's substrate ``S_in`` as inputs."""
    return type_two(
        Vessel(X=1.5, S=0.0, volume=7.0, F=0.025, S_in=500.0),
        mu=lambda c, k: kinetics.contois(c.S, c.X, k.mu_max, k.k_c),
        pi=lambda c, k: kinetics.haldane(c.S, k.q_max, k.k_p, k.k_i),
        y_sx=1 / 0.47,
        y_sp=1 / 1.2,
        maintenance=lambda _, k: k.m_s,
        k_decay=0.01,
        constants={
            "mu_max": (0.11, "1/h"),
            "k_c": (0.006, "g/g"),
            "q_max": (0.004, "1/h"),
            "k_p": (0.0001, "g/L"),
            "k_i": (0.1, "g/L"),
            "m_s": (0.029, "1/h"),
        },
        name="penicillin-lim",
    )
