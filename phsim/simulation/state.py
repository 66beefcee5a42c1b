"""The state of a run in progress, and the instant changes that keep it consistent."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from phsim.compiler.dynamics import Dynamics
from phsim.core.errors import SolveError, listing
from phsim.simulation.algebraic import algebraic
from phsim.simulation.constraints import Constraints, constraints
from phsim.simulation.formula import Array, Formula
from phsim.simulation.kernel import kernel


class State:
    """Where a run is.

    Attributes
    ----------
    point
        The values of ``kernel.vector``.
    tangents
        The derivative of ``point`` by each sensitivity parameter, one a row.
    """

    def __init__(self, dynamics: Dynamics, point: Array, tangents: Array) -> None:
        self._largest_pivots: dict[tuple[int, int], float] = {}
        self.began = float(point[0])
        self._adopt(dynamics, point, tangents)

    def _adopt(self, dynamics: Dynamics, point: Array, tangents: Array) -> None:
        self.dynamics = dynamics
        self.kernel = kernel(dynamics)
        self._constraints = constraints(dynamics)
        self.point = np.zeros(self.kernel.size + len(self.kernel.switches.modes))
        self.tangents = np.zeros((len(tangents), len(self.point)))
        self.own[:], self.own_tangents[:] = point, tangents
        self.update_modes()

    @property
    def time(self) -> float:
        """The present time."""
        return float(self.point[0])

    @property
    def own(self) -> Array:
        """A view of ``point`` without the modes: the dynamics' own vector."""
        return self.point[: self.kernel.size]

    @property
    def own_tangents(self) -> Array:
        """A view of ``tangents`` without the modes."""
        return self.tangents[:, : self.kernel.size]

    @property
    def modes(self) -> Array:
        """A view of the modes."""
        return self.point[self.kernel.size :]

    def rates(self) -> Array:
        """Return the time derivative of ``point``."""
        rates: Array = self.kernel.rates(self.point[None])[0]
        return rates

    def evaluate(self, formula: Formula) -> tuple[Array, Array]:
        """Return the values and tangents of a formula of the dynamics' vector."""
        return formula(self.own), formula.tangents(self.own, self.own_tangents)

    def update_modes(self) -> None:
        """Set every mode to what its switch says now."""
        if not self.kernel.switches.modes:
            return
        modes = self.modes
        modes[:] = self.kernel.literals(self.own)
        for index in self.kernel.monitors:
            key = (id(self.dynamics), index)
            largest = self._largest_pivots[key] = max(
                abs(modes[index]), self._largest_pivots.get(key, 0.0)
            )
            if abs(modes[index]) < 1e-6 * largest:  # no other choice was better all the way down
                modes[index] = 0.0

    def change(
        self, keys: Sequence[str], values: Array, tangents: Array, *, hold: bool, cause: str
    ) -> None:
        """Give variables new values and restore the algebraic equations and constraints.

        With `hold`, constraints must leave the new values as they are.
        """
        dynamics, tied = self.dynamics, self._constraints
        if tied is not None:
            self._change_tied(tied, keys, values, tangents, hold, cause)
        else:
            places = [dynamics.position[key] for key in keys]
            self.point[places] = values
            if len(tangents):
                self.tangents[:, places] = tangents
        if dynamics.z_keys:
            algebraic(dynamics).solve(self.own)
            algebraic(dynamics).complete(self.own, self.own_tangents)

    def _change_tied(
        self,
        tied: Constraints,
        keys: Sequence[str],
        values: Array,
        tangents: Array,
        hold: bool,
        cause: str,
    ) -> None:
        held = [tied.position[key] for key in keys if key in tied.position] if hold else []

        def after(before: Array, new: Array) -> Array:
            point, lower = before.copy(), tied.read(before)
            for key, value in zip(keys, new, strict=True):
                if key in tied.position:
                    lower[tied.position[key]] = value
                else:
                    point[self.dynamics.position[key]] = value
            projection = tied.project(point, lower, held)
            if projection.moved:
                j = projection.moved[0]
                rivals = [j, *tied.rivals(j, held)]
                names = [self.dynamics.flat.name_of(tied.keys[k]) for k in rivals]
                raise SolveError(
                    f"At t = {self.time:g}, {cause} gives {listing(names)} a value that the "
                    "constraints do not allow.",
                    time=self.time,
                    variable=names[0],
                )
            tied.write(point, projection.values)
            return point

        before = self.own.copy()
        # Central differences, to about ten digits: the impulse's direction is found numerically.
        for row, direction in zip(self.own_tangents, tangents, strict=True):
            sizes = np.abs(np.r_[row, direction]) / (np.abs(np.r_[before, values]) + 1e-3)
            step = 1e-5 / max(sizes.max(), 1e-300)
            up, down = (after(before + h * row, values + h * direction) for h in (step, -step))
            row[:] = (up - down) / (2 * step)
        self.own[:] = after(before, values)

    def choose_states(self) -> None:
        """Change to a better conditioned choice of states, if there is one."""
        tied, old = self._constraints, self.dynamics
        if tied is None or not self.kernel.monitors:
            return
        new = tied.best_dynamics(self.own, tied.read(self.own))
        if new is not old:
            conversion = old.cached(
                ("conversion", new.selection),
                lambda: Formula(old.reduce(new.vector, held=False), old.vector),
            )
            self._adopt(new, *self.evaluate(conversion))
