"""A model with its values: what a simulation, an analysis or an optimisation starts from."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from phsim.compiler.dynamics import Dynamics
from phsim.compiler.extension import with_laws
from phsim.compiler.model import Model, require_model
from phsim.compiler.pipeline import compile_flat
from phsim.compiler.printing import Printer
from phsim.compiler.tape import keys_in
from phsim.core.arithmetic import total
from phsim.core.errors import ModelError, listing
from phsim.core.records import Event
from phsim.core.schedule import Profile
from phsim.core.symbols import column, expression
from phsim.simulation.algebraic import algebraic
from phsim.simulation.constraints import constraints
from phsim.simulation.formula import Array, Formula
from phsim.simulation.starts import Start, start_plan
from phsim.simulation.values import Settings, find_settable, read_values


def bind(model: Model, values: Mapping[Any, Any] | None = None, start_time: float = 0.0) -> Case:
    """Check `values` against a model and solve for a consistent start."""
    settings = read_values(require_model(model, "This task"), values)
    return Case(model, _driven(model, settings.laws), settings, start_time)


def _driven(model: Model, laws: dict[str, ca.SX]) -> Dynamics:
    dynamics = model.dynamics
    if not laws:
        return dynamics

    def build() -> Dynamics:
        differentiated = any(key.endswith("'") for key in dynamics.p_keys)
        if not (differentiated or dynamics.reduction.offsets.reduced):
            driven = dynamics.drive(laws)
            if ca.sprank(ca.jacobian_sparsity(driven.alg, driven.z)) < len(driven.z_keys):
                names = listing(list(map(model.flat.name_of, laws)))
                raise ModelError(
                    f"The expression for {names} only repeats what the model says, so nothing "
                    "determines that input. Write it in terms of time and states."
                )
            return driven
        # The law may have to be differentiated, or may change which variables are states.
        named = {model.flat.name_of(key): law for key, law in laws.items()}
        return compile_flat(with_laws(model.flat, named)).dynamics

    return dynamics.cached(("laws", *laws, column(laws.values()).serialize()), build)


class Case:
    """A model with checked values, at its start and before any event.

    Attributes
    ----------
    dynamics
        The DAE to use. Inputs given as expressions are substituted, and the states are a sound
        choice at the start, so it may differ from ``model.dynamics``.
    point
        The values of ``dynamics.vector``; ``x``, ``z``, ``p`` and ``u`` are views of it.
    """

    def __init__(
        self, model: Model, dynamics: Dynamics, settings: Settings, start_time: float
    ) -> None:
        self.model = model
        self.settings = settings
        self.start_time = start_time
        self._plan = start_plan(dynamics)
        self._start = self._solve(settings)
        self.dynamics, self.point = self._start.dynamics, self._start.point
        self.x, self.z, self.p, self.u = (self.point[self.dynamics.slices[k]] for k in "xzpu")
        if self.dynamics.flat.checks:
            self._check_requirements()

    def _solve(self, settings: Settings) -> Start:
        dynamics, point = self._plan.dynamics, self._plan.base.copy()
        point[0] = self.start_time
        for key, value in settings.numbers.items():
            point[dynamics.position[key]] = value
        for key, schedule in settings.schedules.items():
            places = dynamics.position[key], dynamics.position[key + "'"]
            point[places[0]], point[places[1]] = schedule._piece(point[0], point[places[0]])
        return self._plan.solve(point, settings)

    def _check_requirements(self) -> None:
        dynamics = self.dynamics
        errors = dynamics.cached("errors", lambda: [c for c in dynamics.flat.checks if not c.warn])
        conditions = dynamics.cached(
            "requirements",
            lambda: Formula(
                dynamics.reduce([check.condition for check in errors], held=False), dynamics.vector
            ),
        )
        holds = conditions(self.point)
        if not holds.all():
            check = errors[int(np.argmin(holds != 0))]
            symbols = ca.symvar(check.condition)[:4]
            numbers = Formula(dynamics.reduce(symbols, held=False), dynamics.vector)(self.point)
            write = Printer(dynamics.flat.name_of)
            shown = ", ".join(f"{write(s)} = {n:g}" for s, n in zip(symbols, numbers, strict=True))
            raise ModelError(f"{check.message.rstrip('.')} (at the start, {shown}).")

    @property
    def schedules(self) -> dict[str, Profile]:
        """The inputs that follow schedules, by name, in the model's units."""
        name_of = self.dynamics.flat.name_of
        return {name_of(key): schedule for key, schedule in self.settings.schedules.items()}

    def dose_size(self, volume: float | str | ca.SX, impulse: str) -> ca.SX:
        """Return a dose's volume as an expression of parameters."""
        size = self.model.resolve(volume)
        by_key = self.model.flat.by_key
        for key in keys_in(size):
            if key not in by_key or by_key[key].kind != "parameter":
                raise ModelError(
                    f"A volume of '{by_key[impulse].owner}' uses '{self.model.flat.name_of(key)}', "
                    "which is not a parameter. Fire such a dose from an event."
                )
        return size

    @cached_property
    def events(self) -> tuple[Event, ...]:
        """The model's events, then each given dose as a timed event that assigns its impulse."""
        flat = self.dynamics.flat
        doses = (
            Event(
                flat.by_key[key].owner,
                ((flat.by_key[key].symbol, self.dose_size(volume, key)),),
                at=(expression(time, "A time"),),
            )
            for key, given in self.settings.doses.items()
            for time, volume in zip(given.times, given.volumes, strict=True)
        )
        return (*flat.events, *doses)

    def keys_of(self, names: Sequence[Any]) -> list[str]:
        """Return the keys of parameters, inputs or start values that are to be varied."""
        keys = []
        for name in names:
            variable = find_settable(self.model.dynamics, name)
            key = variable.symbol.name()
            if variable.kind == "impulse" or key in self.settings.laws:
                raise ModelError(
                    f"'{variable.name}' is not given by one number here, so it cannot be varied. "
                    "Write its value in terms of a parameter, and name that."
                )
            keys.append(key)
        return keys

    def value_of(self, key: str) -> float:
        """Return the value at the start of a parameter, an input or a start value."""
        plan = self._plan
        if key not in plan.index:
            return float(self.point[self.dynamics.position[key]])
        slot = plan.slots[plan.index[key]]
        if slot.kind == "state" and not slot.settles:
            return float(start_plan(self.dynamics).actual(self.point)[plan.index[key]])
        return float(self._start.slots[plan.index[key]])

    def _with(self, key: str, value: float) -> Settings:
        """Return the settings with one value changed; a schedule is shifted as a whole."""
        settings = self.settings
        if key in self._plan.index:
            starts, explicit = settings.starts | {key: value}, settings.explicit | {key}
            return dataclasses.replace(settings, starts=starts, explicit=explicit)
        if (old := settings.schedules.get(key)) is None:
            return dataclasses.replace(settings, numbers=settings.numbers | {key: value})
        shift = value - self.value_of(key)
        declared = self._plan.base[self._plan.dynamics.position[key]]
        return dataclasses.replace(
            settings,
            numbers=settings.numbers | {key: declared + shift},
            schedules=settings.schedules | {key: Profile(old.times, old.values + shift, old.kind)},
        )

    def tangents(self, keys: Sequence[str]) -> Array:
        """Return the derivative of ``point`` by each of `keys`, one a row."""
        plan, start = self._plan, self._start
        result = np.zeros((len(keys), len(self.point)))
        if not keys:
            return result
        if start.lower is not None or plan.needs_z:
            for row, key in enumerate(keys):
                result[row] = self._differenced(key)
            return result
        slots = np.zeros((len(keys), len(start.slots)))
        own = [(row, plan.index[key]) for row, key in enumerate(keys) if key in plan.index]
        for row, key in enumerate(keys):
            if key not in plan.index:
                result[row, self.dynamics.position[key]] = 1.0
        filled = [plan.formulas[n] for n in start.computed]
        at = np.concatenate([self.point, start.slots])
        for remaining in range(start.passes, -1, -1):
            for row, slot in own:
                slots[row, slot] = 1.0
            plan.place(result, slots)
            if remaining:
                changes = plan.formula.tangents(at, np.hstack([result, slots]))
                slots[:, filled] = changes[:, start.computed]
        algebraic(self.dynamics).complete(self.point, result)
        return result

    def _differenced(self, key: str) -> Array:
        """Differentiate a start that needed numerical solution, to about ten digits."""
        value = self.value_of(key)
        step = 1e-5 * (abs(value) or 1.0)
        try:
            sides = [self._solve(self._with(key, value + sign * step)) for sign in (1, -1)]
        except ModelError as error:
            name = self.dynamics.flat.name_of(key)
            raise ModelError(f"'{name}' cannot be varied on its own. {error}") from None
        symbols = self.dynamics.symbols.column(self.dynamics.keys)
        up, down = (
            side.point
            if side.dynamics is self.dynamics
            else Formula(side.dynamics.reduce(symbols, held=False), side.dynamics.vector)(
                side.point
            )
            for side in sides
        )
        return (up - down) / (2 * step)

    def start_function(self, names: Sequence[Any]) -> ca.Function:
        """Return (x, z, p, u) at the start as a differentiable function of the named values.

        z is the consistent value for the case's own values: a guess for any others.
        """
        keys = self.keys_of(names)
        plan, start, dynamics = self._plan, self._start, self.dynamics
        values = ca.SX.sym("value", len(keys))
        same = dynamics is plan.dynamics
        layout = self.point if same else [self._at(key) for key in plan.dynamics.keys]
        point = [ca.SX(entry) for entry in layout]
        slots = [ca.SX(entry) for entry in start.slots]
        for k, key in enumerate(keys):
            if key in plan.index:
                slots[plan.index[key]] = values[k]
            else:
                point[plan.dynamics.position[key]] = values[k]
        computed = [n for n in start.computed if plan.keys[plan.formulas[n]] not in keys]
        for remaining in range(start.passes + 1, -1, -1):
            for k, (key, sign) in enumerate(plan.targets):
                stated = plan.keys[k] == key or plan.keys[k] in keys
                if stated and key in plan.dynamics.position and key not in dynamics.z_keys:
                    point[plan.dynamics.position[key]] = sign * slots[k]
            if remaining and computed:
                initials = plan.formula.function(column([*point, *slots]))
                for n in computed:
                    slots[plan.formulas[n]] = initials[n]
        known = dict(zip(plan.dynamics.keys, point, strict=True))
        if start.lower is not None:
            known |= self._projected(known, slots, keys)
        vector = column(known.get(key, self._at(key)) for key in dynamics.keys)
        parts = [vector[dynamics.slices[k], 0] for k in "xzpu"]
        return ca.Function("start", [values], parts, ["values"], list("xzpu"))

    def _at(self, key: str) -> float:
        position = self.dynamics.position.get(key)
        return 0.0 if position is None else float(self.point[position])

    def _projected(
        self, known: dict[str, ca.SX], slots: list[ca.SX], keys: list[str]
    ) -> dict[str, ca.SX]:
        """Repeat the projection on to the constraints with symbols, by a few Newton steps."""
        plan, start = self._plan, self._start
        tied = constraints(plan.dynamics)
        assert tied is not None and start.lower is not None and start.conditions is not None
        target = [ca.SX(value) for value in start.lower]
        for k, (key, sign) in enumerate(plan.targets):
            if key in tied.position:
                target[tied.position[key]] = sign * slots[k]
        conditions = start.conditions
        varied = [tied.position[key] for key in keys if key in tied.position and key in plan.index]
        if any(j in tied.tied and {j: 1.0} not in conditions for j in varied):
            names = [self.dynamics.flat.name_of(tied.keys[j]) for j in varied]
            raise ModelError(f"Give '{names[0]}' a start in values, so that it can be varied.")
        lower = ca.SX.sym("lower", len(tied.keys))
        rest = [ca.SX(self.start_time), *list(known.values())[plan.dynamics.slices["z"].stop :]]
        kept = [total(w * (lower[j] - target[j]) for j, w in row.items()) for row in conditions]
        residual = ca.vertcat(tied.residual.function(ca.vertcat(column(rest), lower)), column(kept))
        step = ca.solve(ca.jacobian(residual, lower[tied.tied]), residual)
        values = column(target)
        values[tied.tied] = start.lower[tied.tied]
        for _ in range(6):
            values[tied.tied] = values[tied.tied] - ca.substitute(step, lower, values)
        return {key: values[j] for j, key in enumerate(tied.keys)}
