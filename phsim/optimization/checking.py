"""Tests a plan on draws that it was not made for."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from phsim.core.errors import ModelError, listing
from phsim.core.files import FilePath
from phsim.optimization.nlp import Floats
from phsim.optimization.problem import Problem
from phsim.simulation.ensemble import Ensemble, ensemble, read_samples
from phsim.tables.writing import heading, write_csv

if TYPE_CHECKING:
    from phsim.plotting.figures import Figure

_BROKEN = 1e-5


class Check:
    """How a plan fares in many runs.

    Attributes
    ----------
    rate
        The share of the runs that break a limit or cannot be simulated.
    rates
        That share for each limit.
    objective, violation, broken
        For each run: its objective, its violation as in an optimum, and whether it breaks a
        limit. A run that failed has NaN, and counts as broken.
    failed
        The indices of the runs that could not be simulated.
    """

    def __init__(self, problem: Problem, samples: dict[str, list[Any]], runs: Ensemble) -> None:
        self._problem, self._samples, self._runs = problem, samples, runs
        self.failed = runs.failed
        self.objective: Floats = runs[problem.objective.expression][:, -1]
        self.violation: Floats = np.where(np.isnan(self.objective), np.nan, 0.0)
        self.broken = np.isnan(self.objective)
        self.rates: dict[str, float] = {}
        for limit in problem.limits:
            values = runs[limit.quantity.expression][:, -1 if limit.terminal else 0 :]
            excess = limit.excess(values).max(axis=1)
            size = abs(limit.bound) or min(1.0, np.nanmax(np.abs(runs[limit.quantity.expression])))
            broken = excess > _BROKEN * size
            self.rates[str(limit)] = float(broken.mean())
            self.broken |= broken
            self.violation = np.maximum(self.violation, excess / max(1.0, abs(limit.bound)))
        self.rate = float(self.broken.mean())

    def __repr__(self) -> str:
        low, median, high = np.nanpercentile(self.objective, [5, 50, 95])
        failed = f", of which {len(self.failed)} could not be simulated" * bool(self.failed)
        lines = [
            f"The plan breaks a limit in {self.broken.sum()} of {len(self.broken)} runs "
            f"({100 * self.rate:.3g} %){failed}.",
            *(f"  {label}: {100 * rate:.3g} %" for label, rate in self.rates.items() if rate),
            f"{self._problem.objective.label}: median {median:.6g}, "
            f"and {low:.6g} to {high:.6g} in 90 % of the runs.",
        ]
        return "\n".join(lines)

    def plot(self) -> Figure:
        """Plot the objective and the limited quantities: the median, 90 % and all of the runs."""
        from phsim.optimization.report import limit_lines
        from phsim.plotting.series import Curve, Panel, plot_panels

        problem, t, panels = self._problem, self._runs.t, []
        for quantity in _quantities(problem):
            values = np.delete(self._runs[quantity.expression], self.failed, axis=0)
            least, low, median, high, most = np.percentile(values, [0, 5, 50, 95, 100], axis=0)
            curves = [Curve(t, median, band=b, colour=0) for b in ((least, most), (low, high))]
            lines = limit_lines(problem.limits, quantity.label)
            panels.append(Panel(heading(quantity.label, quantity.unit), curves, lines))
        title = f"{problem.model.name}: median, with 90 % and all of {len(self.broken)} runs"
        return plot_panels(panels, heading("time", problem.model.time_unit), title)

    def to_csv(self, path: FilePath) -> None:
        """Write a row for each run: its sample, its objective and its violation."""
        model, objective = self._problem.model, self._problem.objective
        numeric = {k: v for k, v in self._samples.items() if np.asarray(v).dtype.kind in "fiu"}
        headings = [heading(name, model.unit(name)) for name in numeric]
        headings += [heading(objective.label, objective.unit), "violation"]
        write_csv(path, headings, [*numeric.values(), self.objective, self.violation])


def _quantities(problem: Problem) -> list[Any]:
    quantities = [problem.objective, *(limit.quantity for limit in problem.limits)]
    return list({quantity.label: quantity for quantity in quantities}.values())


def check(
    problem: Problem,
    values: Mapping[Any, Any],
    times: Floats,
    samples: Mapping[Any, Any],
    atol: float,
    executor: Any,
) -> Check:
    """Simulate a plan, given as `values`, for each sample."""
    columns = read_samples(problem.model, samples)
    levers = (*problem.controls, *problem.decisions)
    if chosen := [lever.name for lever in levers if lever.name in columns]:
        raise ModelError(f"The plan sets {listing(chosen)}, so the samples cannot.")
    outputs = [quantity.expression for quantity in _quantities(problem)]
    runs = ensemble(
        problem.model, times, columns, values=values, outputs=outputs, executor=executor, atol=atol
    )
    return Check(problem, columns, runs)
