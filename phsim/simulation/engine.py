"""The main loop of a run: stretches of integration, separated by instants."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from phsim.core.errors import SolveError
from phsim.core.schedule import Profile
from phsim.simulation.agenda import Agenda
from phsim.simulation.case import Case
from phsim.simulation.chatter import Chatter
from phsim.simulation.failure import broken_requirement, chattering_switch
from phsim.simulation.foresight import foresee
from phsim.simulation.formula import Array
from phsim.simulation.integrator import Accuracy
from phsim.simulation.recorder import Instant, Recorder, Rows
from phsim.simulation.state import State
from phsim.simulation.stepping import Stepper


def schedule_breaks(schedules: Iterable[Profile], after: float) -> list[float]:
    """Return the later times at which an input jumps or bends, in order."""
    breaks: set[float] = set()
    for schedule in schedules:
        changes = np.r_[True, np.diff(schedule.values) != 0] | (schedule.kind != "step")
        breaks.update(schedule.times[changes & (schedule.times > after)].tolist())
    return sorted(breaks)


class Engine:
    """Runs one case. `tangents` are the derivatives of its start that are to be carried along."""

    def __init__(
        self,
        case: Case,
        recorder: Recorder,
        accuracy: Accuracy,
        scales: Array,
        tangents: Array,
        seed: int,
    ) -> None:
        self.state = State(case.dynamics, case.point, tangents)
        self.recorder = recorder
        self.agenda = Agenda(case, self.state, seed)
        self._schedules = case.settings.schedules
        self.stepper = Stepper(self.state, recorder, self._limited(accuracy), scales)
        self._rtol = accuracy.rtol
        self._end = float(recorder.times[-1])
        self._chatter = Chatter(self._end)
        self._breaks = schedule_breaks(self._schedules.values(), self.state.time)[::-1]

    def _limited(self, accuracy: Accuracy) -> Accuracy:
        """Keep the steps short if the equations may hold a pulse that has no edge to stop at."""
        kernel, times = self.state.kernel, self.recorder.times
        horizon, longest = float(times[-1] - times[0]), accuracy.max_step
        ramps = [key for key, schedule in self._schedules.items() if schedule.kind == "linear"]
        if longest is None and (kernel.has_clock or any(k in kernel.bent_inputs for k in ramps)):
            longest = horizon / 200 or None
        return accuracy._replace(max_step=longest, horizon=horizon)

    def run(self) -> None:
        """Run to the last output time, or to an event that stops the run."""
        state, stepper = self.state, self.stepper
        horizon = self._end - state.time
        self._instant(None, 0.0)
        while state.time < self._end and not self.agenda.stopped:
            began = state.time
            stop = min(self._end, self.agenda.next_time, *self._breaks[-1:])
            stop, timed = foresee(state, max(stop, began), stepper.resolution(stop), horizon)
            watched = stepper.advance(stop) if stop > began else None
            # A zero that is within the solver's error of an output time belongs to that time.
            slack = 5 * self._rtol * (state.time - began)
            if watched is None and state.time >= self._end:
                watched = stepper.cross_if_imminent(slack, self._end)
            self._instant(timed if watched is None else watched, 0.0 if watched is None else slack)
        self.finish()

    def finish(self) -> None:
        """End the rows at the present time."""
        state = self.state
        if self.recorder.last_time < state.time - self.stepper.resolution(state.time):
            self.recorder.add(state.dynamics, state.point[None].copy(), state.tangents[None].copy())

    def _instant(self, margin: int | None, slack: float) -> None:
        """Apply all that happens at the present time; `margin` is the one that was crossed."""
        state, agenda, kernel = self.state, self.agenda, self.state.kernel
        now = state.time
        same = self.stepper.resolution(now)
        breaking = bool(self._breaks) and self._breaks[-1] <= now + same
        if not (
            breaking or len(state.modes) or agenda.next_time <= now + same or kernel.conditional
        ):
            self.stepper.record_present(same)
            return

        before = Rows(state.dynamics, state.own[None].copy(), state.own_tangents[None].copy())
        old_modes, fired = state.modes.copy(), len(agenda.firings)
        rates = state.rates()[: kernel.size] if len(state.tangents) else None
        shift = self._apply_changes(margin, old_modes, breaking=breaking)
        has_fired = len(agenda.firings) > fired
        switched = [k for k in kernel.acting_modes if state.modes[k] != old_modes[k]]
        if changed := has_fired or breaking or bool(switched):
            tangents = None
            if rates is not None:
                tangents = np.array([before.tangents[0], state.own_tangents])
                if shift.any():
                    paces = np.array([rates, state.rates()[: kernel.size]])
                    tangents += shift[:, None] * paces[:, None]
            sides = before.points[0], state.own.copy()
            self.recorder.instants.append(Instant(now, state.dynamics, *sides, has_fired, tangents))
            self._check_chatter(switched if margin is not None else [])
        state.choose_states()
        if changed:
            strict = any(kernel.switches.margins[k].strict for k in kernel.timed if k == margin)
            self._record_change(before if strict else None, max(slack, same))
        else:
            self.stepper.record_present(same)

    def _apply_changes(self, margin: int | None, old_modes: Array, *, breaking: bool) -> Array:
        """Carry out the changes, and return the derivatives of their time."""
        state, agenda, kernel = self.state, self.agenda, self.state.kernel
        fired = len(agenda.firings)
        crossing = np.zeros(len(state.tangents))
        for crossing in state.crossings():
            agenda.notice(crossing)
        if breaking:
            self._update_inputs()
        state.update_modes()
        if kernel.acting_modes and state.dynamics.z_keys:
            state.settle()
            state.update_modes()
        if self._pass_through_equalities(old_modes, margin):
            agenda.notice(crossing)
            agenda.process()
            state.update_modes()
        agenda.process()
        if (error := broken_requirement(kernel, state.point)) is not None:
            raise error
        return next((shift for shift in agenda.shifts[fired:] if shift.any()), crossing)

    def _record_change(self, earlier: Rows | None, slack: float) -> None:
        """Give the rows within `slack` of now the new values, or those before now `earlier`'s.

        ``time > 4`` turns true just after 4, so the row at 4 shows what was before.
        """
        recorder, now = self.recorder, self.state.time
        if earlier is None:
            recorder.retract(now - slack)
        else:
            times = recorder.due(math.nextafter(now, -math.inf))
            points, tangents = (np.repeat(rows, len(times), axis=0) for rows in earlier[1:])
            points[:, 0] = times
            recorder.add(earlier.dynamics, points, tangents)
        self.stepper.record_present(slack)
        if recorder.at_instants and recorder.last_time < now - slack:
            self.finish()

    def _update_inputs(self) -> None:
        state = self.state
        moment = state.time
        while self._breaks and self._breaks[-1] <= moment + self.stepper.resolution(moment):
            moment = max(moment, self._breaks.pop())
        position = state.dynamics.position
        keys = [key + mark for key in self._schedules for mark in ("", "'")]
        values = [
            number
            for key, schedule in self._schedules.items()
            for number in schedule._piece(moment, state.point[position[key]])
        ]
        tangents = state.tangents[:, [position[key] for key in keys]]
        state.change(keys, np.array(values), tangents, hold=False, cause="a schedule")

    def _pass_through_equalities(self, old_modes: Array, margin: int | None) -> bool:
        """Make ``x == 1`` true for a moment if x has just moved across 1."""
        if margin is None:
            return False
        switches, modes = self.state.kernel.switches, self.state.modes
        for pair in map(list, switches.equalities):
            if switches.margins[margin].mode in pair and (modes[pair] != old_modes[pair]).all():
                modes[pair] = 1.0
                return True
        return False

    def _check_chatter(self, switched: Sequence[int]) -> None:
        now, kernel = self.state.time, self.state.kernel
        for name in self.agenda.unplanned:
            if self._chatter.is_endless(name, now):
                raise SolveError(
                    f"The event '{name}' chatters: near t = {now:.6g} it fires endlessly, and "
                    "time no longer advances. Add hysteresis or a delay, or give it stop=True.",
                    time=now,
                    variable=name,
                )
        for mode in switched:
            if self._chatter.is_endless(f"#{mode}", now):
                raise chattering_switch(kernel, mode, now)
