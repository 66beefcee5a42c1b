"""Limits at one time, for a while, at a price, and on the rate of change of a control."""

import numpy as np
import pytest

import phsim as ph
from tests.optimization.support import system, vessel

FILL = {"maximize": "V", "controls": {"F": (0, 1)}, "final_time": 4}


def plan(exact=False, **changes):
    """With `exact`, an event on a state that never fires leaves the problem to shooting."""
    return ph.optimize(vessel(trip=exact), **FILL | {"starts": 1} | changes)


both_methods = pytest.mark.parametrize("exact", [False, True], ids=["collocation", "shooting"])
STEPS = {"F": ph.Control(0, 1, times=[1, 2, 3])}


@both_methods
def test_a_limit_at_one_time(exact):
    best = plan(exact, controls=STEPS, path={"V": ph.Limit(None, 1, at=2)})
    assert best.objective == pytest.approx(3, rel=1e-5)
    assert best.shadow_prices["V <= 1 at t = 2"] == pytest.approx(1, rel=1e-3)
    assert ("collocation" in best.statistics["methods"]) != exact


@both_methods
def test_several_limits_on_one_expression(exact):
    limits = [ph.Limit(0.25, 0.25, at=1), ph.Limit(None, 1.5, during=(1, 3)), ph.Limit(None, 2.25)]
    best = plan(exact, maximize="held", controls=STEPS, path={"V": limits})
    assert best.controls["F"].values == pytest.approx([0.25, 1, 0.25, 0.75], abs=1e-5)


@both_methods
def test_a_window_ends_just_before_its_last_time(exact):
    best = plan(exact, controls=STEPS, path={"F": ph.Limit(None, 0.2, during=(1, 3))})
    assert best.controls["F"].values == pytest.approx([1, 0.2, 0.2, 1], abs=1e-5)
    assert best.violation < 1e-6


def test_a_free_control_switches_at_the_ends_of_a_window():
    best = plan(path={"F": ph.Limit(None, 0, during=(0.7, 1.9))})
    assert best.objective == pytest.approx(2.8, rel=1e-6)
    assert best.check({"V": [0.0, 1.0]}).rate == 0


def test_a_limit_at_a_time_sees_the_events_of_that_time():
    m = system({"V": 0.0}, lambda s: [s.u])
    m.event(at=2, assign={m.V: m.V / 2})
    m.integral("fed", m.u)
    problem = {"maximize": "fed", "controls": {"u": (0, 1)}, "final_time": 4}
    best = ph.optimize(m.compile(), **problem, path={"V": ph.Limit(None, 0.75, at=2)})
    assert best.objective == pytest.approx(3.5, rel=1e-5)


def test_a_plan_lasts_until_its_last_limit():
    goal = {"maximize": None, "minimize": "time", "final_time": (1, 9)}
    assert plan(**goal, path={"V": ph.Limit(1, None, at=3)}).final_time == pytest.approx(
        3, rel=1e-5
    )


@both_methods
def test_a_soft_limit_is_broken_as_far_as_pays(exact):
    # Overfilling by e at the very end gains e, and costs w e^2 / 2.
    control = {"F": ph.Control(0, 1, pieces=2)}
    best = plan(exact, controls=control, path={"V": ph.Limit(None, 1, penalty=2)})
    assert best.objective == pytest.approx(1.5, rel=1e-2)
    assert best.objective - best.penalty == pytest.approx(1.25, rel=2e-4)
    assert best.violation == 0
    assert "soft limits cost 0.2" in repr(best)


def test_a_run_that_is_already_past_a_limit_gets_a_plan():
    model = system({"S": 3.0}, lambda s: [s.u - 1]).compile()
    problem = {"maximize": "S", "controls": {"u": (0, 2)}, "final_time": 5}
    with pytest.raises(ph.SolveError, match="broken from the start.*penalty="):
        ph.optimize(model, **problem, path={"S": (None, 2)})
    best = ph.optimize(model, **problem, path={"S": ph.Limit(None, 2, penalty=100)}, starts=1)
    # Starving for an hour costs 100 / 2, and the last instant's excess gains 1 / (2 * 100).
    assert best.objective - best.penalty == pytest.approx(2 - 50 + 0.005, abs=0.02)
    assert best.run.at(0.99)["S"] == pytest.approx(2.01, abs=1e-3)


@both_methods
@pytest.mark.parametrize(("price", "volume"), [(0.5, 4), (3, 1)])
@pytest.mark.parametrize("keyword", ["path", "terminal"])
def test_a_soft_limit_at_one_time(exact, keyword, price, volume):
    limit = ph.Limit(None, 1, penalty=price, at=4 if keyword == "path" else None)
    best = plan(exact, controls={"F": ph.Control(0, 1, pieces=1)}, **{keyword: {"V": limit}})
    assert best.objective == pytest.approx(volume, rel=1e-5)
    assert best.penalty == pytest.approx(price * (volume - 1), abs=1e-4)


@pytest.mark.parametrize("limit", [{"der(F)": (-0.5, 0.5)}, {"abs(2 * der(F))": (None, 1)}])
def test_a_limit_on_the_slope_of_steps_is_a_ramp(limit):
    control = ph.Control(0, 1, times=np.arange(0.25, 4, 0.25))
    best = plan(maximize="V - 0.5 * held", controls={"F": control}, path=limit)
    # Feeding pays from t = 2 on, so the ramp is centred there, within a step.
    middles = np.arange(0.125, 4, 0.25)
    ramp = np.clip(0.125 * (np.arange(16) - 3), 0, 1)
    assert np.abs(np.diff(best.controls["F"].values)).max() == pytest.approx(0.125)
    assert best.objective == pytest.approx(0.25 * ramp @ (middles / 2 - 1), rel=1e-5)


def test_a_limit_on_the_slope_of_a_linear_control():
    control = {"F": ph.Control(0, 1, kind="linear")}
    best = plan(maximize="V - 0.5 * held", controls=control, path={"der(F)": (-0.5, 0.5)})
    assert best.objective == pytest.approx(11 / 12, rel=2e-4)


@both_methods
def test_a_feed_that_may_not_fall(exact):
    limits = {"der(F)": (0, None), "V": (None, 2)}
    best = plan(exact, maximize="held", controls=STEPS, path=limits)
    assert best.controls["F"].values == pytest.approx([0.5] * 4, abs=1e-5)


def test_a_limit_on_an_expression_of_a_linear_slope():
    control = {"F": ph.Control(0, 9, pieces=1, kind="linear")}
    limits = {"F": ph.Limit(None, 0, at=0), "der(F) * time": (None, 2)}
    assert plan(controls=control, path=limits).objective == pytest.approx(4, rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"path": {"(time == 2) * V": (None, 1)}}, r"ph.Limit\(lo, hi, at=t\)"),
        ({"path": {"der(F) + V": (None, 1)}}, "ramp="),
        ({"path": {"der(F)": ph.Limit(None, 1, during=(1, 2))}}, "ramp="),
        ({"path": {"der(F)": ph.Limit(None, 1, penalty=1)}}, "ramp="),
        ({"path": {"V": ph.Limit(None, 1, at=5)}}, "outside the plan's times"),
        ({"path": {"V": ph.Limit(None, 1, during=(4, 5))}}, "outside the plan's times"),
        ({"terminal": {"V": ph.Limit(None, 1, at=2)}}, "goes in path="),
        ({"path": {"V": [ph.Limit(None, 1), 3]}}, "'V' in path="),
    ],
)
def test_a_limit_that_cannot_hold_as_written_is_refused(changes, message):
    with pytest.raises(ph.ModelError, match=message):
        plan(**changes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": 1, "during": (0, 2)}, "not both"),
        ({"during": (2, 1)}, "above the upper"),
        ({"during": (1, 1)}, "use at="),
        ({"at": "noon"}, "at= of a limit"),
        ({"penalty": 0}, "penalty="),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ph.ModelError, match=message):
        ph.Limit(0, 1, **options)


def test_a_slope_that_only_a_short_run_can_keep():
    control = {"F": ph.Control(0, 1, pieces=1, kind="linear")}
    goal = {"maximize": "time", "final_time": (0.5, 20), "path": {"der(F)": (1, None)}}
    best = plan(controls=control, **goal)
    assert best.final_time == pytest.approx(1, rel=1e-4)
    assert best.controls["F"].values.min() >= 0


@pytest.mark.parametrize("starts", [None, 1])
def test_a_slope_that_no_plan_can_keep(starts):
    control = {"F": ph.Control(0, 1, times=[2])}
    with pytest.raises(ph.SolveError, match="No plan was found"):
        plan(controls=control, path={"der(F)": (1, None)}, starts=starts)
