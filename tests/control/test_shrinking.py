import functools
import math

import numpy as np
import pytest

import phsim as ph
from phsim import control
from tests.control.plants import catalogue, near

LIMIT = 1.0
PROBLEM = {"maximize": "tank.n.X", "controls": {"F": (0, 1.5)}, "final_time": 12}


def test_under_a_yield_error_it_keeps_a_substrate_limit_that_the_open_loop_optimum_breaks():
    plant = catalogue("haldane-fed-batch")
    # Both plan 8 % inside the limit, and neither knows that the yield is 0.6 instead of 0.5.
    problem = PROBLEM | {"path": {"tank.volume": (None, 10), "tank.c.S": (None, 0.92 * LIMIT)}}
    best = ph.optimize(plant, **problem, tolerance=1e-3)
    assert ph.simulate(plant, 12, values=best.values | {"Y": 0.6})["tank.c.S"].max() > 1.15 * LIMIT
    controller = control.shrinking_mpc(plant, **problem, sample_time=1, adapt=["Y"])
    run = ph.simulate(controller.close(plant), 12, values={"Y": 0.6})
    assert 0.9 * LIMIT < run["tank.c.S"].max() < LIMIT
    assert run.final["controller.estimate.Y"] == near(0.6, 0.01)
    assert run.final["controller.failures"] == 0


@functools.cache
def store():
    """Return x' = gain u with the cost u^2, whose cheapest way to x = 1 is a constant u."""
    m = ph.System("store")
    u = m.input("u")
    m.equation(ph.der(m.state("x", 0.0)), m.parameter("gain", 1.0) * u)
    m.integral("effort", u**2)
    return m.compile()


def filling(**options):
    settings = {"minimize": "effort", "controls": {"u": (0, 2)}, "terminal": {"x": (1, 1)}}
    return control.shrinking_mpc(
        store(), **settings | {"final_time": 4, "sample_time": 1} | options
    )


def test_each_sample_spreads_what_is_left_over_the_time_that_is_left():
    run = ph.simulate(filling().close(store()), np.arange(6), values={"gain": 0.5})
    x, expected = 0.0, []
    for left in (4, 3, 2, 1):
        expected.append((1 - x) / left)
        x += 0.5 * expected[-1]
    assert run["u"] == near([*expected, 0, 0], 1e-3)
    assert run["controller.cost"][0] == near(0.25, 1e-4)


def test_a_limit_that_cannot_be_met_is_approached_and_reported():
    stepper = filling(controls={"u": (0, 0.2)}).start()
    assert stepper.step({"x": 0, "effort": 0}) == {"u": near(0.2)}
    assert [stepper["violation"], stepper["failures"]] == [near(0.2, 1e-3), 0]


def test_a_ramp_limit_counts_from_the_input_that_was_applied():
    stepper = filling(controls={"u": ph.Control(0, 2, ramp=0.1)}).start()
    assert stepper.step({"x": 0, "effort": 0}) == {"u": near(0.25, 1e-3)}
    assert stepper.step({"x": -0.5, "effort": 0}) == {"u": near(0.35, 1e-3)}


def test_scenarios_keep_the_limit_for_each_of_them():
    stepper = filling(terminal={"x": (1, None)}, scenarios={"gain": [0.5, 1]}).start()
    assert stepper.step({"x": 0, "effort": 0}) == {"u": near(0.5, 1e-3)}


def test_a_long_batch_is_planned_in_fewer_pieces_than_samples():
    stepper = filling(sample_time=0.01, pieces=8).start()
    assert stepper.step({"x": 0, "effort": 0}) == {"u": near(0.25, 1e-2)}
    assert stepper.step({"x": 0.2, "effort": 0}, time=2) == {"u": near(0.4, 1e-2)}


def test_running_out_of_time_falls_back():
    stepper = filling(time_limit=1e-9, fallback={"u": 0.1}).start()
    with pytest.warns(ph.PhsimWarning, match="time limit passed"):
        assert stepper.step({"x": 0, "effort": 0}) == {"u": 0.1}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"final_time": (1, 4)}, "one number here"),
        ({"maximize": "x"}, "either maximize= or minimize="),
        ({"scenarios": {"gian": [1]}}, "Did you mean 'gain'"),
        ({"sample_time": math.nan}, "NaN"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ph.ModelError, match=message):
        filling(**options)


def test_on_its_own_model_planning_again_never_loses_what_was_planned():
    plant = catalogue("ethanol")  # it has local optima that lie close together
    problem = {"controls": {"F": (0, 12)}, "terminal": {"tank.volume": (None, 200)}}
    controller = control.shrinking_mpc(
        plant, maximize="tank.n.P", final_time=54, sample_time=9, **problem
    )
    run = ph.simulate(controller.close(plant), 54)
    assert run.final["tank.n.P"] > run["controller.cost"][0] * (1 - 1e-5)
    assert run.final["tank.volume"] == near(200)
