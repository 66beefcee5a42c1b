"""The global search on the exact model: local searches from a sample, then from an evolving one.

Differential evolution needs no derivatives, so cliffs and plateaus do not mislead it, but it is
slow to finish. So it only proposes starts, and a local search finishes each.
"""

from __future__ import annotations

import numpy as np

from phsim.optimization.driver.optima import LocalOptima
from phsim.optimization.driver.sampling import Box, spread_points, varied
from phsim.optimization.evaluation import Evaluation, Evaluator
from phsim.optimization.nlp import Floats
from phsim.optimization.shooting.local import Descent, across_edges, descend
from phsim.optimization.shooting.prices import highest_price
from phsim.optimization.shooting.sqp import SMALL
from phsim.optimization.shooting.switching import switching_functions

_STARTS = 4
_GENERATIONS = 5
_CALM = 2
"""The search ends after this many rounds of generations that led to no better optimum."""
_ROUNDS = 16
_HOPS = 3
_NEAR = 0.1
_MOST_STARTS = 16
_COUNTLESS = 16
"""With so many optima, a best one that was reached only once is unlikely to be the best of all."""
_MOST_PENALTY = 300.0
# Work is stretches simulated. This much takes a minute or two, and bounds the search of a model
# with many events.
_MOST_WORK = 1.5e5


class Evolution:
    """One global search.

    Attributes
    ----------
    best
        The best local optimum, or None.
    exhausted
        Whether the search had to end while it was still finding better plans, or new optima; or
        whether most of its local searches were stopped by cliffs that they could not follow.
    """

    def __init__(self, evaluator: Evaluator, box: Box, random: np.random.Generator) -> None:
        self._evaluator, self._box, self._random = evaluator, box, random
        # A coarse plan is only a start for finer ones.
        coarse = any(c.refines and not c.switched for c in evaluator.problem.controls)
        self._tolerance = max(evaluator.tolerance, 1e-3 if coarse else 1e-4)
        self.optima = LocalOptima(2e-2 if coarse else 5 * self._tolerance)
        self.best: Descent | None = None
        self.exhausted = False
        self._hopped: list[float] = []
        self._found: list[Descent] = []
        self._may_jump = switching_functions(evaluator).may_jump or evaluator.problem.switched
        self._merits: dict[bytes, float] = {}
        self._started: set[bytes] = set()
        self._budget = evaluator.clock.work + _MOST_WORK

    def run(
        self, guesses: list[Evaluation], seeds: list[Evaluation], *, evolve: bool = True
    ) -> None:
        """Search from the guesses and from the best of the seeds and a sample; then by evolution.

        That is left out if the starts agree, or unless `evolve`.
        """
        evaluator, size = self._evaluator, self._box.size
        evaluator.clock.begin("sampling", f"sampling plans in {size} dimensions")
        points = spread_points(min(12 * size, 120), size, self._random)
        sample = []
        for point in points:
            sample.append(evaluator(self._box.plan(point), quick=True))
            self._merits[sample[-1].plan.key()] = evaluator.merit(sample[-1])
            if self.spent:
                break
        for guess in guesses:
            self.descend(guess)
        for count, start in enumerate(varied(evaluator, [*seeds, *sample])[:_MOST_STARTS]):
            if count == _STARTS:
                self._hop()
            # Further starts pay for as long as the best optimum has been reached only once.
            enough = count >= _STARTS and (
                not evolve or not self.feasible or self.optima.hits[:1] > [1]
            )
            if self.best is not None and (self.spent or enough):
                break
            if self.descend(start) and count >= _STARTS:
                self._hop()
        self.exhausted = self.spent and not self._agreed
        if self.best and evolve and not (self.spent or self._agreed):
            ranking = np.argsort([evaluator.merit(item) for item in sample], kind="stable")
            self._evolve(points[ranking[: int(np.clip(6 * size, 12, 48))]])
            countless = len(self.optima) >= _COUNTLESS and not evaluator.problem.switched
            stalled = np.mean([not found.result.stationary for found in self._found]) > 0.5
            self.exhausted |= (
                self.optima.hits[:1] == [1] and self._may_jump and (countless or bool(stalled))
            )

    @property
    def _agreed(self) -> bool:
        """Whether the starts agree: all of them where cliffs may hide an optimum, else the best."""
        hits = self.optima.hits
        if not (hits and self.feasible) or self._may_jump:
            return len(hits) == 1 and hits[0] > 1
        return hits[0] > 1 and 3 * hits[0] > sum(hits)

    @property
    def spent(self) -> bool:
        """Whether the search has used up its work or its time."""
        clock = self._evaluator.clock
        return clock.is_late or clock.work > self._budget

    @property
    def feasible(self) -> bool:
        """Whether the best optimum all but keeps its limits."""
        return self.best is not None and self._keeps_limits(self.best)

    def descend(self, start: Evaluation, left: Evaluation | None = None) -> bool:
        """Search locally from a plan, and tell whether that found a better optimum.

        If the plan lies just beyond a cliff from the optimum `left`, the search stays on its side.
        """
        evaluator = self._evaluator
        if start.error is not None or start.plan.key() in self._started:
            return False
        self._started.add(start.plan.key())
        evaluator.clock.starts += 1
        evaluator.clock.begin("shooting", f"local search {evaluator.clock.starts}{self._status}")
        start = evaluator(self._box.with_steps(start.plan))
        if start.error is not None:
            return False
        found = descend(evaluator, start, tolerance=self._tolerance, rounds=1, shunned=left)
        # A search may end early, which matters only if it is near the best.
        rival = self.optima.merits[0] if self.optima.merits else np.inf
        near = evaluator.merit(found.evaluation) < rival + _NEAR
        if near and not found.settled and self._may_jump and found.result.stationary:
            found = descend(
                evaluator, found.evaluation, tolerance=self._tolerance, radius=SMALL, shunned=left
            )
        self._found.append(found)
        self._choose_best()
        if self._keeps_limits(found) or not self.feasible:
            # A return to the same optimum from next to it is no sign that the starts agree.
            return self.optima.add(evaluator.merit(found.evaluation), counts=left is None)
        return False

    def _keeps_limits(self, found: Descent) -> bool:
        return self._evaluator.violation(found.evaluation) < 1e-3

    def _choose_best(self) -> None:
        evaluator, was_feasible = self._evaluator, self.feasible
        former, self.best = (
            self.best,
            min(
                self._found,
                key=lambda f: (not self._keeps_limits(f), evaluator.merit(f.evaluation)),
            ),
        )
        if self.feasible and not was_feasible:
            self.optima = LocalOptima(self.optima.closeness)
        # Breaking a limit must never pay, however much that limit holds the optimum back.
        price = 2 * highest_price(self.best.program, self.best.result)
        if self.best is not former and self.feasible and price > evaluator.penalty:
            evaluator.penalty = min(price, _MOST_PENALTY)
            self._merits.clear()

    @property
    def _status(self) -> str:
        best = self.best.evaluation if self.best and self.feasible else None
        return "" if best is None else f", best so far {best.problem.sense * best.cost:.7g}"

    def _hop(self) -> None:
        """Search from just beyond the cliffs next to the best optima, for as long as that gains."""
        while not self.spent:
            self._found.sort(key=lambda found: self._evaluator.merit(found.evaluation))
            merits = np.array([self._evaluator.merit(found.evaluation) for found in self._found])
            # Of the two best optima, since a run's courses may be better and worse by turns.
            leaders = np.flatnonzero(np.diff(merits, prepend=-np.inf) > 5 * self._tolerance)[:2]
            fresh = [
                k for k in leaders if merits[k] < merits[0] + _NEAR / 3 and self._is_new(merits[k])
            ]
            if not fresh:
                return
            self._hopped.append(merits[fresh[0]])
            origin = self._found[fresh[0]]
            for plan in across_edges(origin, _HOPS):
                if self.descend(self._evaluator(plan, quick=True), origin.evaluation):
                    break

    def _is_new(self, merit: float) -> bool:
        return all(abs(merit - other) > 5 * self._tolerance for other in self._hopped)

    def _merit(self, point: Floats) -> float:
        plan = self._box.plan(point)
        if plan.key() not in self._merits:
            self._merits[plan.key()] = self._evaluator.merit(self._evaluator(plan, quick=True))
        return min(self._merits[plan.key()], 1e30)

    def _evolve(self, population: Floats) -> None:
        from scipy.optimize import differential_evolution

        evaluator, box, calm = self._evaluator, self._box, 0
        for _ in range(_ROUNDS):
            evaluator.clock.begin("differential evolution", f"evolving{self._status}")
            found = differential_evolution(
                self._merit,
                [(0.0, 1.0)] * box.size,
                strategy="randtobest1bin",
                maxiter=_GENERATIONS,
                tol=0.0,
                mutation=(0.4, 1.0),
                recombination=0.9,
                seed=self._random,
                callback=lambda intermediate_result: self.spent,
                polish=False,
                init=population,
            )
            population, merits = found.population, found.population_energies
            plans = (box.plan(population[k]) for k in np.argsort(merits, kind="stable"))
            fresh = next((plan for plan in plans if plan.key() not in self._started), None)
            improved = fresh is not None and self.descend(evaluator(fresh))
            calm = 0 if improved else calm + 1
            if improved:
                self._hop()
            collapsed = np.ptp(merits) < self._tolerance
            patience = _CALM if self._box.complete and self.feasible else 1
            if collapsed or calm >= patience + (self.optima.hits[:1] == [1] and self.feasible):
                return
            if self.spent:
                break
        self.exhausted = not calm
