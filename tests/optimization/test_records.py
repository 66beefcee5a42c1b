"""Published problems from a cold start, each plan replayed without phsim."""

import numpy as np
import pytest

import phsim as ph
from benchmarks.feeding_problems import PROBLEMS, in_units, replay, steps
from phsim.models import entry
from tests.optimization.support import HALDANE, haldane, haldane_optimum, ode


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_catalogue_problems_reach_their_records(name, capfd):
    listed = entry(name)
    best = ph.optimize(listed.build().compile(), **listed.problem)
    objective, violation = replay(PROBLEMS[name], *steps(best))
    assert objective == pytest.approx(PROBLEMS[name].record, rel=2e-4)
    assert best.objective == pytest.approx(objective, rel=1e-6)
    assert max(violation, best.violation) < 1e-5
    assert capfd.readouterr() == ("", "")
    if name == "ethanol":  # a culture that idles for a while ends just as well, but later
        assert best.final_time == pytest.approx(61.3, abs=1.5)


@pytest.mark.parametrize(
    ("name", "units"), [("penicillin", (3600, 1000)), ("haldane-fed-batch", (1 / 24, 1e-6))]
)
def test_units_do_not_matter(name, units):
    model, arguments = in_units(PROBLEMS[name], *units)
    assert ph.optimize(model, **arguments).objective == pytest.approx(PROBLEMS[name].record, 1e-3)


def test_haldane_has_the_three_arcs_of_the_closed_form():
    best = haldane_optimum()
    arcs, feed = best.arcs["F"], best.controls["F"]
    assert [arc.kind for arc in arcs] == ["upper", "singular", "lower"]
    assert [arc.end for arc in arcs] == pytest.approx([HALDANE.first, HALDANE.second, 12], abs=0.01)
    middles = (feed.times[1:-1] + feed.times[2:]) / 2
    singular = HALDANE.mass / 36 * np.exp((middles - HALDANE.first) / 4)
    assert feed.values[1:-1] == pytest.approx(singular, rel=0.03)
    assert (np.diff(feed.values[1:-1]) > 0).all()
    assert feed.values[[0, -1]].tolist() == [1.5, 0.0]
    assert (feed.unit, feed.time_unit) == ("L/h", "h")


def test_the_shortest_time_to_the_haldane_record_is_its_horizon():
    goal = {"tank.n.X": (HALDANE.objective, None)}
    best = haldane(maximize=None, minimize="time", final_time=(1, 100), terminal=goal)
    assert best.objective == best.final_time == pytest.approx(12, rel=1e-4)


def test_a_range_far_too_wide_does_no_harm():
    # With no limit on the pump the first arc is an instant shot, which gains a little.
    assert HALDANE.objective < haldane(controls={"F": (0, 1e4)}).objective < 52.5


def test_a_double_integrator_stops_in_the_least_time():
    model = ode({"x": 1.0, "v": 0.0}, lambda s: [s.v, s.u])
    rest = {"x": (0, 0), "v": (0, 0)}
    best = ph.optimize(
        model, minimize=ph.time, controls={"u": (-1, 1)}, final_time=(0, 10), terminal=rest
    )
    assert best.final_time == pytest.approx(2, rel=1e-6)
    assert best.controls["u"].times == pytest.approx([0, 1], abs=1e-5)
    assert best.violation < 1e-6


@pytest.mark.parametrize("kind", ["step", "linear"])
def test_bryson_and_denham_with_an_unbounded_control(kind):
    model = ode({"x": 0.0, "v": 1.0, "J": 0.0}, lambda s: [s.v, s.u, s.u**2 / 2])
    best = ph.optimize(
        model,
        minimize="J",
        controls={"u": ph.Control(None, None, kind=kind)},
        final_time=1,
        path={"x": (None, 1 / 9)},
        terminal={"x": (0, 0), "v": (-1, -1)},
    )
    assert best.objective == pytest.approx(4, rel=2e-4)  # 4 / (9 limit)
    assert best.shadow_prices["x <= 0.111111"] == pytest.approx(-36, rel=1e-2)
    run = ph.simulate(model, np.linspace(0, 1, 20001), values=best.values)
    assert run["x"].max() < 1 / 9 + 1e-6


def test_the_better_of_two_local_optima_is_found():
    def tank(s):  # Luus and Cormack (1972); the other optimum is 0.2444
        rate = (s.b + 0.5) * ph.exp(25 * s.a / (s.a + 2))
        return [rate - (2 + s.u) * (s.a + 0.25), 0.5 - s.b - rate, s.a**2 + s.b**2 + 0.1 * s.u**2]

    model = ode({"a": 0.09, "b": 0.09, "J": 0.0}, tank)
    best = ph.optimize(model, minimize="J", controls={"u": (0, 5)}, final_time=0.78)
    assert best.objective == pytest.approx(0.133094, rel=3e-4)


@pytest.mark.parametrize("size", [1.0, 1e-6])
def test_an_algebraic_loop_between_the_control_and_the_state(size):
    m = ph.System("loop")
    x, y = m.state("x", 1.0), m.variable("y")
    m.equation(size * (y + y**3 + ph.exp(y) - 1), size * m.input("u"))
    m.equation(ph.der(x), y)
    m.integral("J", x**2 + y**2)
    model = m.compile()
    assert model.dynamics.z_names
    best = ph.optimize(
        model, minimize="J", controls={"u": (-5, 5)}, final_time=1, path={"y": (-0.9, None)}
    )
    assert best.objective == pytest.approx(np.tanh(1), rel=1e-4)


def test_a_state_that_starts_at_zero_may_go_negative():
    model = ode({"x": 0.0, "J": 0.0}, lambda s: [s.u - s.x, s.x])
    best = ph.optimize(model, minimize="J", controls={"u": (-1e-3, 1)}, final_time=2)
    assert best.objective == pytest.approx(-1e-3 * (1 + np.exp(-2)), rel=1e-5)


def test_an_unstable_plant_costs_what_riccati_says():
    model = ode({"x": 1.0, "J": 0.0}, lambda s: [s.x + s.u, s.x**2 + s.u**2])
    best = ph.optimize(model, minimize="J", controls={"u": (-5, 5)}, final_time=10)
    assert best.objective == pytest.approx(1 + np.sqrt(2), rel=1e-3)


def test_short_transients_at_the_ends_of_a_long_horizon_are_resolved():
    model = ode({"x": 1.0, "J": 0.0}, lambda s: [s.u, s.x**2 + s.u**2])
    best = ph.optimize(
        model, minimize="J", controls={"u": (None, None)}, final_time=200, terminal={"x": (2, 2)}
    )
    # To come to rest from x, or to leave rest for it, costs x squared.
    assert best.objective == pytest.approx(1 + 4, rel=2e-3)
