import math
import pickle

import numpy as np
import pytest

import phsim as ph
from phsim import control
from tests.control.plants import catalogue, lag, near, pendulum

DECAY = math.exp(-0.2)


def on_lag(target=1.0, **options):
    settings = {"controls": {"u": (None, None)}, "sample_time": 0.2, "horizon": 6}
    settings |= {"weights": {"y": 1}, "move_weights": {"u": 0.05}}
    return control.mpc(lag(), {"y": target}, **settings | options)


def least_squares_move(y, last, targets):
    """Return the first move of the same problem, from the lag's exact discretisation."""
    steps = np.arange(6)
    response = np.tril((1 - DECAY) * DECAY ** (steps[:, None] - steps))
    moves = 0.05**0.5 * (np.eye(6) - np.eye(6, k=-1))
    wanted = np.r_[targets - y * DECAY ** (steps + 1), 0.05**0.5 * last, np.zeros(5)]
    return np.linalg.lstsq(np.vstack([response, moves]), wanted, rcond=None)[0][0]


@pytest.mark.parametrize("preview", [True, False])
def test_the_closed_loop_and_the_stepper_agree_with_least_squares(preview):
    schedule = ph.Schedule([1.0], [3.0])
    controller = on_lag(preview=preview)
    loop = pickle.loads(pickle.dumps(controller.close(lag())))
    run = ph.simulate(loop, 0.2 * np.arange(10), values={"controller.setpoint": schedule})
    stepper = controller.start(values={"setpoint": schedule})
    y = u = 0.0
    for k in range(10):
        samples = k + np.arange(1, 7) * preview
        u = least_squares_move(y, u, np.where(samples >= 5, 3.0, 1.0))
        assert [run["u"][k], stepper.step({"y": y})["u"]] == near([u, u], 1e-4)
        y = u + (y - u) * DECAY


def test_hard_limits_and_ramps_hold():
    controller = on_lag(controls={"u": ph.Control(0, 1.2, ramp=2)})
    run = ph.simulate(controller.close(lag()), 0.2 * np.arange(30))
    assert run["u"][:4] == near([0.4, 0.8, 1.2, 1.2], 1e-4)
    assert run["y"][-1] == near(1, 1e-3)
    assert ph.simulate(controller.close(lag(), limits=(0, 0.5)), 3)["u"].max() == near(0.5)


def test_an_unreachable_set_point_is_refused_unless_the_nearest_will_do():
    with pytest.raises(ph.ModelError, match="unreachable.*check=False"):
        on_lag(3.0, controls={"u": (0, 2)})
    loop = on_lag(3.0, controls={"u": (0, 2)}, check=False).close(lag())
    assert ph.simulate(loop, [0, 2])["u"] == near([2, 2], 1e-5)


def test_a_soft_limit_holds_where_it_can_and_is_reported_where_it_cannot():
    loop = on_lag(path={"y": (None, 0.8)}, controls={"u": (0, 5)}).close(lag())
    run = ph.simulate(loop, 3)
    assert run["y"].max() == near(0.8, 1e-4)
    assert not run["controller.violation"].any()
    run = ph.simulate(loop, [0, 3], values={"y": 2})
    assert run["controller.violation"][0] > 1
    assert run["u"][0] == pytest.approx(0, abs=1e-6)
    assert [run.final["y"], run.final["controller.failures"]] == [near(0.8, 1e-3), 0]


def test_a_load_leaves_no_offset_if_it_is_measured_foreseen_or_estimated():
    def final(**options):
        return ph.simulate(on_lag(**options).close(lag()), 8, values={"d": 0.5}).final

    assert final()["y"] > 1.1
    assert final(measured=["d"])["y"] == near(1, 1e-4)
    assert final(values={"d": ph.Schedule([0], [0.5])})["y"] == near(1, 1e-4)
    adapted = final(adapt=["d"])
    assert [adapted["y"], adapted["controller.estimate.d"]] == near([1, 0.5], 1e-3)


def test_the_van_der_vusse_reactor_is_taken_through_its_inverse_response():
    plant = catalogue("van-der-vusse")
    controller = control.mpc(
        plant,
        {"tank.c.B": 1.0, "tank.temperature": 407.15},
        controls={"D": (5, 45), "Q": (-2000, 0)},
        sample_time=0.005,
        weights={"tank.temperature": 0.01},
    )
    assert "tank.c.C" not in controller.measurements
    run = ph.simulate(controller.close(plant), 0.4)
    assert run["tank.c.B"].min() < 0.895
    assert [run.final[k] for k in ("tank.c.A", "D", "Q")] == near(
        [1.531967, 26.70438, -586.2116], 1e-4
    )


def test_an_unstable_plant_is_held_up_with_a_coarse_sample_time():
    controller = control.mpc(
        pendulum(), {"angle": np.pi}, controls={"torque": (-20, 20)}, sample_time=0.5, horizon=8
    )
    run = ph.simulate(controller.close(pendulum()), 10, values={"angle": 2.5})
    assert run.final["angle"] == near(np.pi, 1e-4)


def test_a_model_with_an_algebraic_unknown():
    m = ph.System("valve")
    level, flow = m.state("level", 1.0), m.variable("flow", 1.0)
    m.equation(flow + flow**3, level)
    m.equation(ph.der(level), m.input("u", 0.5) - flow)
    plant = m.compile()
    controller = control.mpc(plant, {"flow": 1}, controls={"u": (0, 3)}, sample_time=0.5, horizon=8)
    assert ph.simulate(controller.close(plant), 10).final["level"] == near(2, 1e-4)


def fragile(fallback):
    """Return a controller whose model is undefined once the measured ``d`` is negative."""
    m = ph.System("fragile")
    y = m.state("y", 0.0)
    m.equation(ph.der(y), m.input("u") - y + ph.log(1 + m.input("d")))
    options = {"controls": {"u": (0, 9)}, "sample_time": 0.2, "horizon": 6, "measured": "d"}
    options |= {"weights": {"y": 1}, "move_weights": {"u": 0.05}}
    return control.mpc(m.compile(), {"y": 1}, fallback=fallback, **options)


@pytest.mark.parametrize(
    ("fallback", "action"),
    [("plan", "follows its last plan"), ("hold", "holds its inputs"), ({"u": 0.25}, "applies the")],
)
def test_a_failed_solve_falls_back_and_is_reported_once(fallback, action):
    stepper = fragile(fallback).start()
    first = stepper.step({"y": 0, "d": 0})["u"]
    with pytest.warns(ph.PhsimWarning, match=f"At t = 0.2, .* no plan.*{action}"):
        second = stepper.step({"y": 0.2, "d": -2})["u"]
    stepper.step({"y": 0.4, "d": -2})
    assert stepper["failures"] == 2
    planned = least_squares_move(first * (1 - DECAY), first, np.ones(6))
    expected = {"follows its last plan": planned, "holds its inputs": first}.get(action, 0.25)
    assert second == near(expected, 0.01)
    last = stepper["plan.u"]
    assert stepper.step({"y": 0.5, "d": 0})["u"] == near(least_squares_move(0.5, last, 1), 1e-4)


def test_a_closed_loop_counts_its_failures_or_raises():
    values = {"d": ph.Schedule([0.5, 0.9], [-2, 0])}
    with pytest.warns(ph.PhsimWarning, match="At t = 0.6"):
        run = ph.simulate(fragile("plan").close(lag()), 2, values=values)
    assert run.final["controller.failures"] == 2
    with pytest.raises(ph.SolveError, match="At t = 0.6, the predictive controller found no plan"):
        ph.simulate(fragile("raise").close(lag()), 2, values=values)


def test_tasks_that_need_derivatives_refuse_the_loop():
    loop = on_lag().close(lag())
    with pytest.raises(ph.ModelError, match="no sensitivities"):
        ph.simulate(loop, 1, sensitivities=["gain"])
    with pytest.raises(ph.ModelError, match="controller"):
        ph.optimize(loop, maximize="y", controls={"d": (0, 1)}, final_time=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "whole number from 1"),
        ({"sample_time": -1}, "must be positive"),
        ({"controls": {"gain": (0, 1)}}, "not an input"),
        ({"controls": {"u": ph.Control(0, 1, pieces=3)}}, "cannot have pieces="),
        ({"weights": {"u": 1}}, "cannot weigh 'u'"),
        ({"weights": {"y": -1}}, "must not be negative"),
        ({"weights": {"y": 0}}, "weight above zero"),
        ({"fallback": "stop"}, "must be 'plan', 'hold'"),
        ({"adapt": ["y"]}, "takes parameters and inputs"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ph.ModelError, match=message):
        on_lag(**options)


def test_the_sample_time_is_fixed_at_design():
    with pytest.raises(ph.ModelError, match="designed for a sample time of 0.2"):
        on_lag().close(lag(), sample_time=0.1)


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_the_defaults_need_no_scaling_from_rest_with_an_open_range(size):
    m = ph.System("chain")
    first, second = m.state("first", 0.0), m.state("second", 0.0)
    m.equation(ph.der(first), m.input("u") - first)
    m.equation(ph.der(second), first - second)
    plant = m.compile()
    controller = control.mpc(plant, {"second": size}, controls={"u": (0, None)}, sample_time=0.5)
    stepper = controller.start()
    stepper.step({"first": 0, "second": 0})
    copy, readings = pickle.loads(pickle.dumps(stepper)), {"first": size, "second": size / 2}
    assert copy.step(readings)["u"] / size == near(stepper.step(readings)["u"] / size, 1e-3)
    final = ph.simulate(controller.close(plant), 8, atol=1e-10 * size).final
    assert [final["second"] / size, final["controller.failures"]] == near([1, 0], 1e-3)


def test_a_set_point_of_zero_takes_its_size_from_what_the_control_can_do():
    controller = control.mpc(lag(), {"y": 0}, controls={"u": (-1e-5, 1e-5)}, sample_time=0.5)
    assert controller.start().step({"y": 1e-4})["u"] == near(-1e-5, 1e-3)
