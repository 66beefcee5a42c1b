"""An optimisation problem, checked and ready for any mesh."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from phsim.compiler.serialization import pack, unpack
from phsim.optimization.nlp import Floats
from phsim.optimization.plan import Estimate
from phsim.optimization.plant import Arguments, Blocks, Plant, Shape

if TYPE_CHECKING:
    from phsim.compiler.model import Model
    from phsim.core.schedule import Profile
    from phsim.optimization.timeline import Timeline


class Quantity(NamedTuple):
    """An expression that results can be asked for, and how to name it."""

    expression: Any
    label: str
    unit: str | None


class Limit(NamedTuple):
    """One side of a constraint: `side` is 1 for an upper bound, -1 for a lower, 0 for equality."""

    quantity: Quantity
    bound: float
    side: int
    terminal: bool

    def excess(self, values: Floats) -> Floats:
        """Return how far the values are beyond the bound; negative if they are inside."""
        return self.side * (values - self.bound) if self.side else np.abs(values - self.bound)

    def __str__(self) -> str:
        sign = ("=", "<=", ">=")[self.side]
        return f"{self.quantity.label} {sign} {self.bound:g}" + " at the end" * self.terminal


class Lever(NamedTuple):
    """A control or a scalar decision; `usual` is what it would be if it were left alone.

    ``start`` is None unless the control is off until a time after the problem's start.
    """

    name: str
    lower: float
    upper: float
    unit: str | None
    usual: float | Profile
    shape: Shape = "step"
    pieces: int | None = None
    times: Floats | None = None
    ramp: float | None = None
    start: float | None = None

    @property
    def refines(self) -> bool:
        """Whether the optimiser picks the number of pieces."""
        return self.pieces is None and self.times is None


class Scenario(NamedTuple):
    """The values to simulate with, those of them that were sampled, and what happens when."""

    values: Mapping[str, Any]
    sample: Floats
    timeline: Timeline


@dataclass(frozen=True, eq=False)
class Problem:
    """All that ``optimize`` was asked. The cost, which is minimised, is ``sense * objective``.

    ``unknowns`` holds the model's names for the plant's ``x``, ``z`` and ``held``.
    """

    model: Model
    plant: Plant
    unknowns: tuple[list[str], ...]
    objective: Quantity
    sense: int
    controls: tuple[Lever, ...]
    decisions: tuple[Lever, ...]
    path: tuple[Limit, ...]
    terminal: tuple[Limit, ...]
    start_time: float
    final_times: tuple[float, float]
    values: Mapping[str, Any]
    scenarios: tuple[Scenario, ...]
    aggregate: Literal["mean", "worst"]

    def __reduce__(self) -> tuple[Any, ...]:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return _restore, (fields.pop("model"), pack(fields))

    @cached_property
    def blocks(self) -> Blocks:
        """The differentiated pieces, which all meshes share."""
        return Blocks(self.plant, [control.shape for control in self.controls])

    def with_controls(self, controls: Sequence[Lever]) -> Problem:
        """Return the same problem with other limits on the same controls."""
        changed = dataclasses.replace(self, controls=tuple(controls))
        if [control.shape for control in controls] == [c.shape for c in self.controls]:
            vars(changed)["blocks"] = self.blocks
        return changed

    @property
    def limits(self) -> tuple[Limit, ...]:
        """The path limits, then the terminal ones."""
        return self.path + self.terminal

    @property
    def free_final_time(self) -> bool:
        """Whether the optimiser chooses the final time."""
        return self.final_times[0] < self.final_times[1]

    def total(self, costs: Floats) -> float:
        """Return the cost of a plan from its cost in each scenario."""
        return float(costs.max() if self.aggregate == "worst" else costs.mean())

    def along(self, estimates: Sequence[Estimate]) -> Arguments:
        """Return the plant's arguments along all traces of these estimates, with sharp kinks."""
        parts = []
        for estimate in estimates:
            for scenario, trace in zip(self.scenarios, estimate.traces, strict=True):
                t = trace.t[None, :]
                u = np.reshape([course.at(t) for course in estimate.plan.courses], (-1, t.size))
                given = scenario.timeline.given(trace.t).T
                widths = np.zeros((self.plant.sizes.widths, t.size))
                parts.append((t, t, trace.x.T, trace.z.T, trace.held.T, u, given, widths))
        return Arguments(*map(np.hstack, zip(*parts, strict=True)))


def _restore(model: Model, packed: Any) -> Problem:
    return Problem(model, **unpack(packed))
