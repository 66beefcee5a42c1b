"""The component library: bond-graph elements, and the reactor parts that are made of them."""

from phsim.components import kinetics
from phsim.components.chemical import Ce, Clamp, Re, Stoichiometry
from phsim.components.doses import Dose, Sample
from phsim.components.elements import GY, TF, C, De, Df, I, R, Se, Sf
from phsim.components.heating import Heater, HeatExchanger, Jacket
from phsim.components.junctions import OneJunction, ZeroJunction
from phsim.components.reaction import Reaction
from phsim.components.streams import Evaporation, Feed, Outflow, Pump
from phsim.components.tank import Tank
from phsim.components.thermal import RS, Conduction, HeatCapacity, HeatSource
from phsim.components.transfer import GasTransfer

__all__ = [
    "GY",
    "RS",
    "TF",
    "C",
    "Ce",
    "Clamp",
    "Conduction",
    "De",
    "Df",
    "Dose",
    "Evaporation",
    "Feed",
    "GasTransfer",
    "HeatCapacity",
    "HeatExchanger",
    "HeatSource",
    "Heater",
    "I",
    "Jacket",
    "OneJunction",
    "Outflow",
    "Pump",
    "R",
    "Re",
    "Reaction",
    "Sample",
    "Se",
    "Sf",
    "Stoichiometry",
    "Tank",
    "ZeroJunction",
    "kinetics",
]
