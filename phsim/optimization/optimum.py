"""The result of ``ph.optimize``."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from phsim.compiler.printing import Text
from phsim.core.files import FilePath
from phsim.optimization.baselines import Baseline, baseline
from phsim.optimization.findings import Arc, arcs, holds
from phsim.optimization.mesh import split
from phsim.optimization.replay import (
    RTOL,
    absolute_tolerance,
    fine_times,
    plan_values,
    run_plan,
    violation,
)
from phsim.optimization.strategy import Outcome
from phsim.simulation.values import merged
from phsim.tables.schedule import Schedule

if TYPE_CHECKING:
    from phsim.optimization.checking import Check
    from phsim.plotting.figures import Figure
    from phsim.simulation.run import Run

_RUN_POINTS = 400


class Optimum:
    """A plan that has been checked by simulation.

    Attributes
    ----------
    objective
        Its simulated value; with scenarios, their mean or the worst.
    violation
        The most by which any limit is broken in any scenario, divided by the size of its bound
        if that is above one.
    final_time
        When the plan ends.
    controls, parameters
        A `Schedule` for each control and a number for each scalar decision, by name.
    values
        The plan joined with the ``values`` that were given, ready for ``simulate``.
    run
        The simulation of the plan, under the given ``values`` and no scenario's.
    converged
        False if the plan came with a warning that it may not be the best.
    arcs
        For each control, its stretches at a bound, on a constraint or singular.
    shadow_prices
        For each active limit, the change in the objective when its bound rises by one.
    """

    def __init__(self, outcome: Outcome) -> None:
        attempt = outcome.attempt
        self._problem = problem = attempt.problem
        self._plan, self._cost, self._sizes = attempt.plan, attempt.cost, attempt.settings.scales.x
        self._holds = holds(attempt) if attempt.solution.converged else []
        self._knots = attempt.knots
        self._fine_times = fine_times(attempt.knots, attempt.estimate.traces[0].edges)
        self.objective = problem.sense * attempt.cost
        self.violation = violation(problem, attempt.excess)
        self.final_time = attempt.plan.final_time
        chosen = plan_values(problem, attempt.plan)
        self.controls: dict[str, Schedule] = {c.name: chosen[c.name] for c in problem.controls}
        self.parameters: dict[str, float] = {d.name: chosen[d.name] for d in problem.decisions}
        self.values = merged(problem.values, chosen)
        self.converged = outcome.caveat is None
        self.arcs: dict[str, list[Arc]] = {
            control.name: arcs(attempt, index) for index, control in enumerate(problem.controls)
        }
        self.shadow_prices = {hold.label: -problem.sense * hold.price for hold in self._holds}
        self.run = self._simulate(problem.values)

    def _simulate(self, values: Mapping[Any, Any]) -> Run:
        lengths = np.diff(self._knots)
        parts = np.maximum(np.ceil(_RUN_POINTS * lengths / lengths.sum()), 4).astype(np.intp)
        times = split(self._knots, parts)
        return run_plan(self._problem, self._plan, values, times, self._sizes, RTOL)

    @cached_property
    def runs(self) -> list[Run]:
        """The simulation of the plan in each scenario."""
        if not self._problem.scenarios[0].sample.size:
            return [self.run]
        return [self._simulate(scenario.values) for scenario in self._problem.scenarios]

    @cached_property
    def baselines(self) -> dict[str, Baseline | None]:
        """The best ``"constant"`` and ``"exponential"`` plans; None where none keeps the limits.

        They are optimised on first use.
        """
        return {
            name: baseline(self._problem, self._cost, exponential=name == "exponential")
            for name in ("constant", "exponential")
            if self.controls
        }

    def check(self, samples: Mapping[Any, ArrayLike], *, executor: Any = None) -> Check:
        """Simulate the plan for each sample, and report how often it breaks a limit.

        Parameters
        ----------
        samples
            Names with equally long arrays of values, as for ``ph.ensemble``.
        """
        from phsim.optimization.checking import check

        atol = absolute_tolerance(self._sizes, 1e-8)
        return check(self._problem, self.values, self._fine_times, samples, atol, executor)

    def __repr__(self) -> str:
        from phsim.optimization.report import describe

        return describe(self)

    def explain(self) -> Text:
        """Return the ``repr``, followed by the gain over the best constant and exponential feed."""
        from phsim.optimization.report import compare

        return Text("\n".join([repr(self), *compare(self)]))

    def plot(self, *quantities: Any) -> Figure:
        """Plot the controls, these quantities or else the main states, and the active limits."""
        from phsim.optimization.report import draw

        return draw(self, quantities)

    def to_csv(self, path: FilePath) -> None:
        """Write the plan: a row for each switching time, and a last one at the final time.

        Scalar decisions fill a column each. For a pump's own units and resolution, use
        ``controls[name].to_csv``.
        """
        from phsim.optimization.report import write_plan

        write_plan(self, path)
