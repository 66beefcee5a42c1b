"""The result of ``ph.optimize``."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from phsim.compiler.printing import Text
from phsim.compiler.serialization import pack, require_format, unpack
from phsim.core.files import FilePath
from phsim.core.schedule import Doses
from phsim.optimization.active_set import Arc, arcs
from phsim.optimization.baselines import Baseline, baseline
from phsim.optimization.driver.outcome import Outcome
from phsim.optimization.plan import Plan, even_edges, knots_of
from phsim.optimization.problem import FORMAT, Problem
from phsim.optimization.replay import RTOL, absolute_tolerance, fine_times, user_values, violation
from phsim.simulation.simulate import simulate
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
    penalty
        What its soft limits cost, in the objective's unit. `objective` does not include that.
    violation
        The most by which any hard limit is broken in any scenario, divided by the size of its
        bound if that is above one.
    final_time
        When the plan ends, or when an event stops the run.
    controls, parameters
        A `Schedule` or `Doses` for each control and a number for each scalar decision, by name.
    values
        The plan joined with the ``values`` that were given, ready for ``simulate``.
    run
        The simulation of the plan, under the given ``values`` and no scenario's.
    converged
        Whether no small change that keeps the limits gains more than the tolerance, and the search
        found nothing better. If not, the plan came with a warning.
    arcs
        For each input, its stretches at a bound, on a constraint or singular.
    shadow_prices
        For each active limit, the change in the objective when its bound rises by one. It is empty
        where no slope describes that.
    statistics
        ``"methods"`` in order of first use, and the numbers of ``"starts"``, ``"local_optima"``,
        ``"iterations"``, ``"simulations"`` and ``"seconds"``.
    """

    def __init__(self, outcome: Outcome) -> None:
        evaluator, found = outcome.evaluator, outcome.evaluation
        self._problem = problem = evaluator.problem
        self._plan, self._cost, self._sizes = found.plan, found.cost, evaluator.start
        self._holds = list(outcome.active)
        self._knots = knots_of(problem, found.plan)
        self._fine_times = fine_times(problem, self._knots)
        self.objective = found.objective
        soft = problem.soft or any(limit.penalty for limit in problem.limits)
        self.penalty = max(found.cost - problem.sense * self.objective, 0.0) if soft else 0.0
        self.violation = violation(problem, found.excess)
        self.final_time = found.end
        chosen = user_values(problem, self._until_stop())
        names = [control.name for control in problem.controls] + [d.name for d in problem.doses]
        self.controls: dict[str, Schedule | Doses] = {name: chosen[name] for name in names}
        self.parameters: dict[str, float] = {k: v for k, v in chosen.items() if k not in names}
        self.values = merged(problem.values, chosen)
        self.values.final_time = found.plan.final_time
        self.converged = outcome.caveat is None
        self.arcs: dict[str, list[Arc]] = {
            control.name: arcs(evaluator, found, outcome.multipliers, index)
            for index, control in enumerate(problem.controls)
        }
        self.shadow_prices = {
            item.label: -problem.sense * item.price for item in outcome.active if outcome.priced
        }
        self.run = self._simulate({})
        clock = evaluator.clock
        self.statistics: dict[str, Any] = {
            "methods": list(clock.methods),
            "starts": clock.starts,
            "local_optima": outcome.optima,
            "iterations": clock.iterations,
            "simulations": clock.simulations,
            "seconds": clock.seconds,
        }

    def _until_stop(self) -> Plan:
        """Return the plan without the steps that come after every run has stopped."""
        plan, end = self._plan, self.final_time
        if not self._problem.start_time < end < plan.final_time:
            return plan
        courses = tuple(c.until(end) if c.shape == "step" else c for c in plan.courses)
        return Plan(courses, plan.decisions, end)

    def __getstate__(self) -> tuple[int, Problem, Run, Any]:
        state = {k: v for k, v in vars(self).items() if k not in ("_problem", "run", "runs")}
        return FORMAT, self._problem, self.run, pack(state)

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, dict):  # the first format
            vars(self).update({"penalty": 0.0, "statistics": {}} | state)
        else:
            require_format(state[0], FORMAT, "optimum")
            vars(self).update(unpack(state[3]), _problem=state[1], run=state[2])

    def _simulate(self, sample: Mapping[Any, Any]) -> Run:
        return simulate(
            self._problem.source,
            even_edges(self._knots, _RUN_POINTS, 4),
            values=merged(self.values, sample),
            rtol=RTOL,
            atol=absolute_tolerance(self._sizes, RTOL),
        )

    @cached_property
    def runs(self) -> list[Run]:
        """The simulation of the plan in each scenario."""
        names, scenarios = self._problem.sampled, self._problem.scenarios
        if not names:
            return [self.run]
        return [self._simulate(dict(zip(names, s.sample.tolist(), strict=True))) for s in scenarios]

    @cached_property
    def baselines(self) -> dict[str, Baseline | None]:
        """The best ``"constant"`` and ``"exponential"`` plans; None where none keeps the limits.

        They are optimised on first use.
        """
        return {
            name: baseline(self._problem, self._cost, exponential=name == "exponential")
            for name in ("constant", "exponential")
            if self._problem.controls
        }

    def check(self, samples: Mapping[Any, ArrayLike], *, executor: Any = None) -> Check:
        """Simulate the plan for each sample, and report how often it breaks a limit.

        Parameters
        ----------
        samples
            Names with equally long arrays of values, as for ``ph.ensemble``.
        """
        from phsim.optimization.checking import check

        return check(self._problem, self.values, self._fine_times, samples, self._sizes, executor)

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

    def to_pump(self, path: FilePath) -> dict[str, Any]:
        """Write the plan with few digits, round times and a last row that stops the flows.

        The table is simulated, and gets more digits until it does what the plan does. A
        `PhsimWarning` says if its objective, a limit or a volume still differs by more than 0.1 %.

        Returns
        -------
        dict
            The ``values`` that simulate the table.
        """
        from phsim.optimization.pump.writing import write_pump_table

        return write_pump_table(self, path)
