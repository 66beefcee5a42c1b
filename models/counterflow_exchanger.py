"""A counterflow heat exchanger of two transfer units, as pairs of well-mixed cells."""

from phsim.components import HeatExchanger
from phsim.core.system import System

SOURCE = "A textbook cell model, with illustrative constants"
DURATION = 120.0


def build(*, cells: int = 5) -> System:
    """Return the exchanger, with the inlet temperatures ``T_hot`` and ``T_cold`` as inputs."""
    m = System("counterflow-exchanger", time_unit="s")
    m.add(
        HeatExchanger(
            "exchanger",
            ua=200.0,
            hot_inlet=m.input("T_hot", 360.0, unit="K", bounds=(0, None)),
            cold_inlet=m.input("T_cold", 300.0, unit="K", bounds=(0, None)),
            hot_rate=100.0,
            cold_rate=100.0,
            hot_capacity=1000.0,
            cold_capacity=2000.0,
            cells=cells,
            unit="K",
        )
    )
    return m
