"""The Haldane fermenter in fed-batch, where V (S_in - S - X/Y) is constant for any feed."""

from phsim.core.system import System
from phsim.models.haldane_fermenter import fermenter

SOURCE = "Schne (2003), with constants from Kuhlmann et al. (1998); the start is illustrative"
DURATION = 10.0
PROBLEM = {
    "maximize": "tank.n.X",
    "controls": {"F": (0.0, 2.0)},
    "final_time": 3.0,
    "path": {"tank.volume": (None, 3.0)},
}


def build() -> System:
    """Return the fermenter, with the flow ``F`` and the feed's substrate ``S_in`` as inputs."""
    return fermenter(
        "haldane-fermenter-fed-batch", flow=0.1, volume=1.0, biomass=1.0, substrate=0.5
    )
