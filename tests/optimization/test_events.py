"""Events, switches and schedules inside the horizon."""

import numpy as np
import pytest

import phsim as ph
from tests.optimization.support import ode, system


def fill(m, **changes):
    problem = {"maximize": "V", "controls": {"u": (0, 1)}, "final_time": 4}
    return ph.optimize(m.compile(), **problem | changes)


def tank():
    m = system({"V": 0.0}, lambda s: [s.u])
    m.integral("fed", m.u)
    return m


@pytest.mark.parametrize(
    "timing",
    [{"at": [2, 4]}, {"every": 2}, {"when": ph.sin(np.pi * (ph.time + 1e-9)) > 0}],
    ids=["at", "every", "when"],
)
def test_a_limit_holds_before_each_harvest(timing):
    m = tank()
    m.event(**timing, assign={m.V: m.V / 2})
    best = fill(m, maximize="fed", path={"V": (None, 1.5)}, final_time=5, start_time=0.1)
    assert best.objective == pytest.approx(1.5 + 0.75 + 0.75, rel=1e-5)


def test_events_at_the_first_and_the_last_instant_count_once():
    m = tank()
    m.event(at=[0, 4], assign={m.V: m.V + 1})
    assert fill(m).objective == pytest.approx(6)
    limited = fill(m, maximize="fed", path={"V": (None, 3)})
    assert limited.objective == pytest.approx(1, rel=1e-5)


def test_simultaneous_events_read_the_values_before_them():
    m = system({"V": 0.0, "W": 10.0}, lambda s: [s.u, 0])
    m.event(at=1, assign={m.V: m.W})
    m.event(at=1, assign={m.W: m.V})
    best = fill(m, maximize="V - 2 * W")
    assert best.objective == pytest.approx(13, rel=1e-6)


def test_an_event_changes_a_discrete_variable():
    m = ph.System("price")
    price = m.discrete("price", -1.0)
    m.integral("V", price * m.input("u"))
    m.event(when=ph.time >= 1, assign={price: 2.0}, delay=0.5)
    best = fill(m)
    assert best.objective == pytest.approx(5, rel=1e-6)
    assert best.controls["u"].times.tolist() == [0, 1.5]


def test_a_short_pulse_written_on_time_is_seen():
    pulse = ph.where(ph.all_of(ph.time >= 2, ph.time < 2.01), 100, 0)
    m = system({"V": 0.0}, lambda s: [s.u + pulse])
    m.integral("fed", m.u)
    assert fill(m, maximize="fed", path={"V": (None, 3)}).objective == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize(("kind", "expected"), [("step", 1 + 3), ("linear", 0.25 + 9 / 8 + 1.5)])
def test_another_input_follows_its_schedule(kind, expected):
    m = system({"V": 0.0}, lambda s: [s.u * s.w], inputs="uw")
    best = fill(m, values={"w": ph.Schedule([0, 1, 2, 3], [1, -1, 3, 0], kind)}, final_time=3)
    assert best.objective == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("by_event", [False, True])
def test_the_time_of_a_switch_is_a_decision(by_event):
    m = ph.System("induction")
    when, cells = m.parameter("t_induce", 1.0), m.state("X", 0.1)
    induced = m.discrete("induced", 0.0) if by_event else ph.where(ph.time < when, 0, 1)
    if by_event:
        m.event(at=when, assign={induced: 1.0})
    m.equation(ph.der(cells), 0.5 * (1 - induced) * cells)
    m.integral("P", induced * cells)
    best = ph.optimize(m.compile(), maximize="P", parameters={"t_induce": (0, 10)}, final_time=10)
    assert best.parameters["t_induce"] == pytest.approx(8, abs=1e-3)
    assert best.objective == pytest.approx(0.2 * np.exp(4), rel=1e-6)


def test_a_free_final_time_passes_events():
    m = tank()
    m.event(every=1, assign={m.V: m.V - 0.5})
    best = fill(m, maximize=None, minimize="time", final_time=(0, 20), terminal={"V": (2.25, None)})
    assert best.final_time == pytest.approx(3.75, rel=1e-5)


def test_a_switch_on_a_state_is_followed():
    model = ode({"x": 0.0, "J": 0.0}, lambda s: [s.u * ph.where(s.x > 1, 2, 1), s.u**2])
    best = ph.optimize(model, maximize="x - J", controls={"u": (0, 3)}, final_time=4)
    assert best.objective == pytest.approx(3, rel=1e-4)  # u = 1 throughout


def test_an_optimum_on_a_kink():
    model = ode({"P": 0.0}, lambda s: [ph.minimum(s.u, 1 + ph.time) - 0.1 * s.u])
    control = ph.Control(0, 5, kind="linear")
    best = ph.optimize(model, maximize="P", controls={"u": control}, final_time=2)
    assert best.objective == pytest.approx(0.9 * 4, rel=2e-4)
