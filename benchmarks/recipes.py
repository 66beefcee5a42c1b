"""ph.optimize on three recipes with kinks, triggers and a dosing rule, against known plans.

Each known plan is the best that a long global search found within the limits.
"""

from typing import NamedTuple

import phsim as ph
from benchmarks.measuring import cpu_time
from phsim.components import Dose, Feed, Reaction, Tank
from phsim.components.kinetics import inhibition, monod
from phsim.models import e_coli


class Recipe(NamedTuple):
    system: ph.System
    problem: dict
    known: float


def yeast():
    """Return a fed-batch whose glucose overflows to ethanol, with a Monod constant of 2 mg/L."""
    oxygen_capacity, oxygen_for_glucose, oxygen_for_ethanol = 0.14, 0.31, 1.4
    system = ph.System("yeast", time_unit="h")
    tank = system.add(Tank("tank", 0.8, {"X": 2.1, "S": 0.6, "E": 0.0}))
    cells, glucose, ethanol = tank.c.X, tank.c.S, tank.c.E
    taken = monod(glucose, 2.2, 0.002)
    oxidised = ph.minimum(taken, oxygen_capacity / oxygen_for_glucose)
    spare = (oxygen_capacity - oxygen_for_glucose * oxidised) / oxygen_for_ethanol
    reused = ph.minimum(monod(ethanol, 0.42, 0.08) * inhibition(glucose, 0.12), spare)
    maintenance = monod(glucose, 0.012, 0.001)
    for part in (
        Feed("feed", system.input("F"), {"S": 260.0}),
        Reaction("respiration", {"S": -1, "X": 0.5}, oxidised * cells),
        Reaction("overflow", {"S": -1, "X": 0.06, "E": 0.44}, (taken - oxidised) * cells),
        Reaction("reuse", {"E": -1, "X": 0.7}, reused * cells),
        Reaction("maintenance", {"S": -1}, maintenance * cells),
    ):
        system.connect(tank, system.add(part))
    oxygen = oxygen_for_glucose * oxidised + oxygen_for_ethanol * reused + 1.07 * maintenance
    system.output("OUR", oxygen * cells / 0.032)
    problem = {
        "maximize": "tank.n.X",
        "controls": {"F": ph.Control(0, 0.1, times=[0, 4, 8, 12])},
        "final_time": 16.0,
        "path": {"tank.volume": (None, 1.2), "tank.c.E": (None, 1.5), "OUR": (None, 110)},
    }
    return Recipe(system, problem, 43.47)


def induction():
    """Return the catalogue's E. coli process, whose feed and induction start on triggers."""
    return Recipe(e_coli.build(), e_coli.PROBLEM, 41.65)


def top_up():
    """Return a cell culture that is topped up with glucose on each day that finds it low."""
    stock = 450.0
    system = ph.System("top-up", time_unit="d")
    tank = system.add(Tank("tank", 1.0, {"X": 0.3, "G": 6.0, "L": 0.0, "P": 0.0}))
    cells, glucose, lactate = tank.c.X, tank.c.G, tank.c.L
    growth = monod(glucose, 0.7, 0.4) * inhibition(lactate, 2.5) * (1 - cells / 30)
    secretion = monod(glucose, 0.04, 0.1) * inhibition(lactate, 2.0)
    bolus = Dose("bolus", {"G": stock})
    for part in (
        bolus,
        Reaction("growth", {"G": -0.35, "X": 1}, growth * cells),
        Reaction("glycolysis", {"G": -1, "L": 0.7}, monod(glucose, 0.15, 6.0) * cells),
        Reaction("secretion", {"G": -3, "P": 1}, secretion * cells),
    ):
        system.connect(tank, system.add(part))
    threshold, target = system.parameter("threshold", 2.0), system.parameter("target", 6.0)
    needed = tank.volume * (target - glucose) / (stock - target)
    system.event(every=1, assign={bolus: ph.where(glucose < threshold, needed, 0)})
    problem = {
        "maximize": "tank.c.P",
        "parameters": {"threshold": (0.1, 2), "target": (2, 10)},
        "final_time": 13.5,
    }
    return Recipe(system, problem, 3.021)


def solve(recipe):
    return ph.optimize(recipe.system.compile(), **recipe.problem)


def main():
    print(f"{'':12}{'known':>10}{'phsim':>12}{'violation':>11}{'converged':>11}{'CPU s':>8}")
    for build in (yeast, induction, top_up):
        recipe = build()
        seconds, best = cpu_time(solve, recipe)
        figures = f"{recipe.known:10}{best.objective:12.6g}{best.violation:11.0e}"
        print(f"{build.__name__:12}{figures}{best.converged!s:>11}{seconds:8.1f}", flush=True)


if __name__ == "__main__":
    main()
