"""Finds the reference plans of the generated processes, without phsim or CasADi.

``python -m benchmarks.process_search [names or families]`` rewrites their references. It needs
numba. Several seeded runs of differential evolution are polished, the best plan is stepped back
from any cliff or limit that it touches, and SciPy's LSODA and Radau must confirm it.
"""

import json
import sys

import numpy as np
from scipy.optimize import differential_evolution, minimize

from benchmarks.process_draws import chosen, draw
from benchmarks.process_equations import EQUATIONS, SETTINGS
from benchmarks.process_integrator import compiled
from benchmarks.process_judge import REFERENCES, Plan, Reference, simulate

ROUGH, FINE = 1e-4, 1e-7
STRATEGIES = ("rand1bin", "randtobest1bin")
# More searches follow the first few until enough of them agree.
FEWEST, MOST, QUORUM = 5, 14, 4
POPULATIONS = {"overflow": 32, "induction": 32, "bolus": 50, "repeated": 50}
GENERATIONS = 100
MARGIN = 1e-6
PENALTY = 200
# Flows are searched on a scale that is logarithmic over this many e-folds, and reaches zero.
FOLDS = 6


class Landscape:
    """A process's objective and limits, as functions on the unit cube."""

    def __init__(self, name):
        self.drawn = drawn = draw(name)
        self.run, gauged = compiled(drawn.family), EQUATIONS[drawn.family].gauged
        constants = drawn.constants | dict.fromkeys((*SETTINGS, "tolerance"), 0.0)
        self.k = np.array([tuple(constants.values())], [(key, float) for key in constants])
        self.limits = np.array([drawn.limits.get(key, np.inf) for key in gauged])
        pump = drawn.pump
        self.steps = (pump.pieces or len(pump.times)) if pump else 0
        self.switches = pump.pieces - 1 if pump and pump.pieces else 0
        self.free = isinstance(drawn.final_time, tuple)
        self.size = len(drawn.parameters) + self.steps + self.switches + self.free
        self.evaluations = 0

    def plan(self, point):
        drawn, shares = self.drawn, (min(max(share, 0.0), 1.0) for share in point.tolist())

        def within(lo, hi):
            return min(hi, lo * (hi / lo) ** next(shares))

        parameters = {key: within(*sides) for key, sides in drawn.parameters.items()}
        final_time = within(*drawn.final_time) if self.free else drawn.final_time
        flows = [
            drawn.pump.most * (np.expm1(FOLDS * next(shares)) / np.expm1(FOLDS)).item()
            for _ in range(self.steps)
        ]
        times = [0.0, *sorted(final_time * share for share in shares)] if self.steps else []
        if self.steps and not self.switches:
            times = list(drawn.pump.times)
        return Plan(parameters, times, flows, final_time)

    def evaluate(self, point, tolerance):
        """Return the objective, and by what share each limit is exceeded."""
        self.evaluations += 1
        plan, peaks = self.plan(point), np.zeros(len(self.limits))
        for key, value in (*plan.parameters.items(), ("tolerance", tolerance)):
            self.k[key] = value
        steps = np.array(plan.times, dtype=float), np.array(plan.flows, dtype=float)
        return self.run(self.k, *steps, plan.final_time, peaks), peaks / self.limits - 1

    def ranks(self, points):
        """Return costs by which every feasible plan beats every other."""
        results = (self.evaluate(point, ROUGH) for point in points.T)
        return [1e6 * (1 + excess.max()) if excess.max() > 0 else -gain for gain, excess in results]

    def cost(self, point, tolerance=FINE):
        gain, excess = self.evaluate(point, tolerance)
        return -gain + PENALTY * abs(gain) * max(0.0, excess.max())

    def safe_cost(self, point):
        """Return the worst cost within the margin, along each axis."""
        moves = MARGIN * np.eye(self.size)
        return max(self.cost(point + move) for move in (*moves, *-moves))


def simplex(cost, point, width, evaluations):
    corners = point + np.vstack([0 * point, np.diag(np.where(point > 0.5, -width, width))])
    options = {"initial_simplex": corners, "maxfev": evaluations, "xatol": 1e-8, "fatol": np.inf}
    return minimize(cost, point, method="Nelder-Mead", options=options).x.clip(0, 1)


def along_limits(land, point):
    """Return where SLSQP leads, which follows active limits better than a simplex does."""
    known = {}

    def at(x):
        if x.tobytes() not in known:
            known[x.tobytes()] = land.evaluate(x, FINE)
        return known[x.tobytes()]

    scale = abs(at(point)[0]) or 1.0
    return minimize(
        lambda x: -at(x)[0] / scale,
        point,
        method="SLSQP",
        bounds=[(0, 1)] * land.size,
        constraints={"type": "ineq", "fun": lambda x: -at(x)[1]},
        options={"maxiter": 12, "eps": 1e-6, "ftol": 1e-9},
    ).x


def search(land, seed):
    point = differential_evolution(
        land.ranks,
        [(0, 1)] * land.size,
        strategy=STRATEGIES[seed % 2],
        init=np.random.default_rng(seed).random((POPULATIONS[land.drawn.family], land.size)),
        maxiter=GENERATIONS,
        recombination=0.9,
        mutation=(0.4, 0.9),
        tol=1e-6,
        seed=seed,
        polish=False,
        vectorized=True,
        updating="deferred",
    ).x
    # The rough integration misplaces a cliff, so the simplex must be wide enough to climb back.
    point = simplex(land.cost, point, 1e-3, 100)
    return min(point, along_limits(land, point), key=land.cost)


def step_back(land, point):
    """Return the best point nearby that is the margin away from every cliff and limit."""
    moves = np.random.default_rng(0).normal(size=(60, land.size))
    moves *= MARGIN * np.geomspace(1, 100, len(moves))[:, None]
    start = min((point + moves).clip(0, 1), key=land.safe_cost)
    return simplex(land.safe_cost, start, 3 * MARGIN, 30)


def agreeing(costs, objective):
    return sum(bool(-cost > objective - 1e-4 * abs(objective)) for cost in costs)


def find(name):
    land = Landscape(name)
    ends, costs = [], []
    while len(ends) < FEWEST or (len(ends) < MOST and agreeing(costs, -min(costs)) < QUORUM):
        ends.append(search(land, len(ends)))
        costs.append(land.cost(ends[-1]))
    point = ends[np.argmin(costs)]
    for width in (1e-2, 1e-4):
        point = simplex(land.cost, point, width, 300)
    point = step_back(land, point)
    plan = land.plan(point)
    objective, excess = simulate(name, plan)
    others = land.evaluate(point, FINE)[0], simulate(name, plan, "Radau")[0]
    if max(excess.values()) > 1e-6 or not np.allclose(others, objective, rtol=1e-6, atol=0):
        raise RuntimeError(f"SciPy does not confirm {name}: {objective}, {others}, {excess}")
    agreed = agreeing(costs, objective)
    active = [key for key, share in excess.items() if share > -1e-3]
    return Reference(objective, plan, active, agreed, len(ends), land.evaluations)


def regenerate(names):
    for name in names:
        found = find(name)
        stored = json.loads(REFERENCES.read_text(encoding="utf-8")) if REFERENCES.exists() else {}
        stored[name] = found._asdict() | {"plan": found.plan._asdict()}
        rows = [f"  {json.dumps(key)}: {json.dumps(stored[key])}" for key in sorted(stored)]
        REFERENCES.write_text("{\n" + ",\n".join(rows) + "\n}\n", encoding="utf-8")
        agreed = f"{found.agreed}/{found.searches}"
        print(f"{name:14}{found.objective:12.7g}{agreed:>6}  {', '.join(found.active)}", flush=True)


if __name__ == "__main__":
    regenerate(chosen(sys.argv[1:]))
