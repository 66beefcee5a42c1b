"""How the time of ph.optimize grows with the states and with the scenarios.

The states belong to a fed-batch culture whose product passes through a chain of intermediates. The
scenarios are seeded draws of the Haldane fed-batch's kinetics. Each solve has a fresh process.
"""

import numpy as np

import phsim as ph
from benchmarks.measuring import apart, cpu_time, megabytes
from phsim.components import Feed, Reaction, Tank, kinetics
from phsim.models import entry


def chain(states):
    """Return a model with this many states, and its problem."""
    count = states - 3
    m = ph.System("chain", time_unit="h")
    species = {"X": 0.5, "S": 0.0} | {f"P{k}": 0.0 for k in range(count)}
    tank = m.add(Tank("tank", 5.0, species))
    c = tank.c
    growth = kinetics.haldane(c.S, 0.5, 1.0, 4.0) * c.X
    parts = [Feed("feed", m.input("F"), {"S": 20.0})]
    parts.append(Reaction("growth", {"S": -2, "X": 1, "P0": 0.2}, growth))
    for k in range(count - 1):
        rate = kinetics.monod(c[f"P{k}"], 0.3 * count, 1.0) * c.X
        parts.append(Reaction(f"step{k}", {f"P{k}": -1, f"P{k + 1}": 1}, rate))
    m.connect(tank, *map(m.add, parts))
    problem = {"controls": {"F": (0, 1.5)}, "final_time": 12, "path": {"tank.volume": (None, 10)}}
    return m.compile(), problem | {"maximize": f"tank.n.P{count - 1}"}


def draws(scenarios):
    """Return the Haldane fed-batch with this many scenarios, and its problem."""
    listed, random = entry("haldane-fed-batch"), np.random.default_rng(0)
    factors = random.uniform(0.9, 1.1, (2, scenarios))
    return listed.build().compile(), listed.problem | {
        "path": {"tank.volume": (None, 10), "tank.c.S": (None, 3)},
        "scenarios": {"mu_max": 0.5 * factors[0], "tank.c.X": 0.5 * factors[1]},
    }


def solve(build, size):
    model, problem = build(size)
    seconds, best = cpu_time(lambda: ph.optimize(model, **problem))
    return seconds, megabytes(), best.objective, best.converged


def main():
    print(f"{'':14}{'CPU s':>7}{'/ first':>9}{'MB':>6}{'objective':>11}  converged")
    for name, build, sizes in ("states", chain, (10, 20, 40, 100)), ("scenarios", draws, (5, 50)):
        first = None
        for size in sizes:
            seconds, memory, objective, converged = apart(solve, build, size)
            first = first or seconds
            figures = f"{seconds:7.1f}{seconds / first:9.1f}{memory:6.0f}{objective:11.6g}"
            print(f"{size:4} {name:9}{figures}  {converged}", flush=True)


if __name__ == "__main__":
    main()
