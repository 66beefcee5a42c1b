"""Collocation from several starts, until they agree; and what to do when none keeps the limits."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from phsim.optimization.direct.attempt import Attempt
from phsim.optimization.direct.estimate import Estimate
from phsim.optimization.direct.guess import estimate_of
from phsim.optimization.direct.mesh import window_of, windows
from phsim.optimization.direct.problem import DirectProblem
from phsim.optimization.direct.search import COARSE, Search
from phsim.optimization.driver.optima import LocalOptima
from phsim.optimization.driver.pieces import coarsened, relaxed
from phsim.optimization.evaluation import Evaluation, Evaluator
from phsim.optimization.plan import Plan, conformed, plan_of

_FIRST_STARTS = 3
_MOST_STARTS = 16
_AGREEMENT = 3e-3
_SURVEYED = 10
"""So many plans give the scales, and the states that cannot become negative."""
# Effort is iterations times variables. Past the first figure two starts that agree are enough,
# and past the second no further start is tried.
_CURIOSITY = 1e5
_PERSISTENCE = 3e6


class Multistart:
    """Solves one problem by collocation.

    Attributes
    ----------
    search
        Holds the best attempt.
    nearest
        If no plan kept the limits, the attempt that came nearest.
    """

    def __init__(
        self, problem: DirectProblem, evaluator: Evaluator, plans: Sequence[Evaluation]
    ) -> None:
        self._problem, self._evaluator, self._clock = problem, evaluator, evaluator.clock
        self._surveyed = list(plans[:_SURVEYED])
        self.search = Search(problem, evaluator, [estimate_of(problem, e) for e in self._surveyed])
        self.optima = LocalOptima(_AGREEMENT)
        self.nearest: Attempt | None = None

    def solve(self, starts: Sequence[Evaluation], least: int = _FIRST_STARTS) -> None:
        """Try at least `least` of the starts, if there are so many, and refine the best."""
        search = self.search
        self._clock.begin("collocation", "finding the shape of the plan")
        guided = self._guided(starts)
        sketch = self._explore([*guided, *starts], max(least, len(guided)))
        if sketch.promising and self._finish(sketch):
            return
        self._clock.begin("collocation", "looking for a plan that keeps the limits")
        search.set_bounds(room=True)
        others = [estimate_of(self._problem, start) for start in starts[:_FIRST_STARTS]]
        nearest = self._least_violation([sketch.estimate] * sketch.solution.converged + others)
        if nearest.promising and nearest.slack < 1e-5:
            sketch = self._climb(search.sketch(search.outline(nearest.estimate, 1, 0.0), 1))
            self._finish(sketch if sketch.promising else nearest)
        elif nearest.usable and nearest.evaluation and nearest.slack > 1e-7:
            self.nearest = nearest

    def _finish(self, sketch: Attempt) -> bool:
        search = self.search
        self._clock.begin("collocation", "refining the best plan")
        search.polish(search.refine(sketch))
        return search.best is not None and self._evaluator.keeps_limits(search.best.evaluation)

    def _explore(self, starts: Sequence[Evaluation], least: int) -> Attempt:
        """Outline from each start, and sketch the outlines that are unlike those before."""
        search, clock, began = self.search, self._clock, self._clock.effort
        best, sketched = None, []
        for count, start in enumerate(starts[:_MOST_STARTS], 1):
            clock.starts += 1
            outline = search.outline(estimate_of(self._problem, start), count - 1)
            twin = next((b for a, b in sketched if outline.gain_over(a) < _AGREEMENT / 10), None)
            behind = best is not None and best.promising and not outline.beats(best, 0.3)
            attempt = twin or (outline if behind else search.sketch(outline, count - 1))
            sketched.append((outline, attempt))
            if best is None or attempt.beats(best, _sooner(attempt, best)):
                best = attempt
            if attempt.promising and attempt.solution.converged and attempt.evaluation:
                self.optima.add(self._evaluator.merit_of(attempt.merit))
            effort, found = clock.effort - began, len(self.optima)
            enough = count >= (min(least, 2) if effort > _CURIOSITY else least)
            agree = sum(self.optima.hits) >= min(least, 2) and found == 1
            surveyed = found > 1 and sum(self.optima.hits) >= 3 * found and self.optima.hits[0] > 1
            unanimous = not best.promising and count >= 2 * least
            if (
                (enough and (agree or surveyed or unanimous or least == 1))
                or clock.is_late
                or effort > _PERSISTENCE
            ):
                break
        assert best is not None
        return self._climb(best)

    def _guided(self, starts: Sequence[Evaluation]) -> list[Evaluation]:
        """Return starts for controls with few pieces, from the problem without that limit."""
        problem, loose = self._problem, relaxed(self._problem)
        if loose is None:
            return []
        other = self._evaluator.for_problem(loose.changed())
        other.tolerance = max(other.tolerance, 1e-4)
        guide = Multistart(loose, other, self._surveyed)
        sketch = guide._explore(starts, 1 if other.tolerance >= COARSE else _FIRST_STARTS)
        if not sketch.promising:
            return []
        plans = [coarsened(problem, sketch.plan, even=even) for even in (False, True)]
        return self._simulated([conformed(problem, plan) for plan in plans])

    def _simulated(self, plans: list[Plan]) -> list[Evaluation]:
        return [found for found in map(self._evaluator, plans) if found.error is None]

    def _sketched(self, start: Estimate, variant: int = 0) -> Attempt:
        return self.search.sketch(self.search.outline(start, variant), variant)

    def _climb(self, best: Attempt) -> Attempt:
        """Carry a free final time past events and set switching times, while that pays."""
        problem = self._problem
        ranges = windows(problem, best.estimate.plan.decisions)
        for direction in (1, -1) if best.sound else ():
            origin = best
            for index in itertools.count(
                window_of(ranges, best.plan.final_time) + direction, direction
            ):
                if not 0 <= index < len(ranges):
                    break
                plan, final_time = best.plan, float(np.mean(ranges[index]))
                starts = self._simulated(
                    [plan_of(problem, plan.courses, plan.decisions, final_time)]
                )
                attempts = [self._sketched(estimate_of(problem, start)) for start in starts]
                if not (attempts and attempts[0].promising and attempts[0].beats(best, -1e-6)):
                    break
                best = attempts[0]
            if best is not origin:
                break
        return best

    def _least_violation(self, starts: list[Estimate]) -> Attempt:
        """Return the plan that comes nearest to keeping the limits."""
        search = self.search
        search.elastic = True
        try:
            best = None
            for count, start in enumerate(starts[:_FIRST_STARTS]):
                attempt = self._sketched(start, count)
                agree = best is not None and best.usable and attempt.gain_over(best) < 1e-2
                best = attempt if best is None or attempt.beats(best, 0.0) else best
                if agree or (best.usable and best.slack < 1e-4):
                    break
            assert best is not None
            if best.usable and best.slack > 1e-4:
                best = self._climb(best)
            return search.refine(best) if best.sound else best
        finally:
            search.elastic = False


def _sooner(attempt: Attempt, other: Attempt) -> float:
    """Return the share of the cost that it is worth to finish this much sooner."""
    if not (attempt.sound and other.sound):
        return 0.0
    return 2e-3 * float(np.log(np.ptp(other.knots) / np.ptp(attempt.knots)))
