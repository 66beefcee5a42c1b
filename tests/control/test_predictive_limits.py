"""Each limit of a predictive controller is kept, or refused by name."""

import functools
import pickle

import numpy as np
import pytest
from pytest import approx

import phsim as ph
from phsim import control
from phsim.components import Dose, Tank

SAMPLES = 0.5 * np.arange(9)


@functools.cache
def store():
    """Return x' = gain u, with a cost and a valve that lets 2 u through."""
    m = ph.System("store")
    u, flow = m.input("u"), m.variable("flow", 0.0)
    m.equation(ph.der(m.state("x", 0.0)), m.parameter("gain", 1.0) * u)
    m.equation(flow + flow**3, 2 * u + 8 * u**3)
    m.integral("effort", u**2)
    return m.compile()


def tracking(target=10.0, **options):
    settings = {"controls": {"u": (-2, 2)}, "sample_time": 0.5, "horizon": 6, "check": False}
    settings |= {"weights": {"x": 1}, "move_weights": {"u": 0}}
    return control.mpc(store(), {"x": target}, **settings | options)


def filling(**options):
    """The cheapest way to x = 1 is a constant u."""
    settings = {"minimize": "effort", "controls": {"u": (0, 2)}, "terminal": {"x": (1, None)}}
    settings |= {"final_time": 4, "sample_time": 1}
    return control.shrinking_mpc(store(), **settings | options)


def run_of(controller, times=SAMPLES, **options):
    run = ph.simulate(controller.close(store(), **options), times)
    assert not run["controller.failures"].any()
    return run


def move(stepper, x=0.0, **options):
    return stepper.step({"x": x, "effort": 0.0, "flow": 0.0}, **options)["u"]


@pytest.mark.parametrize(
    ("path", "target", "moves"),
    [
        ({"der(u)": (-0.2, 0.4)}, 100, [0.2, 0.4, 0.6]),
        ({"der(u)": (-0.2, 0.4)}, -100, [-0.1, -0.2, -0.3]),
        ({"abs(der(u)) * gain": (None, 0.4)}, -100, [-0.2, -0.4, -0.6]),
        ({"der(u)": (0, None)}, 100, [2, 2, 2]),
        ({"der(u)": ph.Limit(0, None)}, -100, [0, 0, 0]),
    ],
)
def test_a_limit_on_a_slope_binds_each_move(path, target, moves):
    assert run_of(tracking(target, path=path), SAMPLES[:3])["u"] == approx(moves, abs=1e-6)


def test_a_plan_foresees_that_it_can_only_slow_down_gradually():
    # Two samples of u and u - 0.1 give x = u / 2 and u - 0.05, which are nearest to 1 at u = 1.24.
    controller = tracking(1, horizon=2, path={"der(u)": (-0.2, None)})
    assert move(controller.start()) == approx(1.24, rel=1e-4)


def test_a_formula_among_the_nominal_values_does_not_hide_a_slope():
    controller = tracking(path={"der(u)": (None, 0.4)}, values={"u": "0.1 * time"})
    assert move(controller.start()) == approx(0.2)


def test_an_early_step_moves_less():
    stepper = tracking(100, controls={"u": ph.Control(0, 2, ramp=0.4)}).start()
    assert [move(stepper, time=t) for t in (0, 0.1, 0.1, 5)] == approx([0.2, 0.24, 0.24, 0.44])


def test_new_ranges_hold_before_the_first_sample():
    assert run_of(tracking(), [0.1, 0.2], limits=(1, 2))["u"] == approx([1, 1])


@pytest.mark.parametrize(
    ("path", "moves"),
    [
        ({"u": ph.Limit(None, 0.5, during=(1, 2))}, [2, 2, 0.5, 0.5, 2]),
        ({"u": ph.Limit(None, 0.5, during=(1.01, 1.02))}, [2, 2, 0.5, 2, 2]),
        ({"flow": [ph.Limit(None, 1, at=0), ph.Limit(2, 2, at=1.5)]}, [0.5, 2, 2, 1, 2]),
        ({"x": ph.Limit(None, 2.5, at=1.5)}, [2, 2, 1, 2, 2]),
        ({"x": ph.Limit(None, 1.5, during=(1, 2))}, [2, 1, 0, 0, 2]),
        ({"u - x": (None, 1)}, [1, 1.5, 2, 2, 2]),
    ],
)
def test_a_limit_holds_at_its_own_times(path, moves):
    assert run_of(tracking(path=path), SAMPLES[:5])["u"] == approx(moves, abs=1e-3)


@pytest.mark.parametrize(("when", "time"), [({}, 1 / 8), ({"at": 0.5}, 1 / 2)])
def test_a_penalty_is_in_the_cost_of_tracking(when, time):
    # The cost is (u / 2 - 1)^2 + 1.5 * time * u, as x = u t is all excess.
    limit = ph.Limit(None, 0, penalty=1.5, **when)
    stepper = tracking(1, horizon=1, path={"x": limit}).start()
    u = 2 - 3 * time
    assert move(stepper) == approx(u, rel=1e-4)
    assert stepper["cost"] == approx((u / 2 - 1) ** 2 + 1.5 * time * u, rel=1e-4)
    assert stepper["violation"] > 0


@pytest.mark.parametrize(
    ("options", "moves"),
    [
        ({"path": {"x": ph.Limit(0.8, None, at=2)}}, [0.4, 0.4, 0.1, 0.1]),
        ({"path": {"u": [ph.Limit(None, 0.1, during=(1, 3))]}}, [0.4, 0.1, 0.1, 0.4]),
        ({"path": {"x": ph.Limit(0.8, None, at=2), "der(u)": (0, None)}}, [0.4] * 4),
        ({"terminal": {"x": ph.Limit(1, 1, penalty=0.2)}}, [0.1] * 4),
        # Each u costs u^2, and saves 0.1 for the time that is left after the middle of its step.
        (
            {"terminal": {}, "path": {"x": ph.Limit(9, None, penalty=0.1)}},
            [0.175, 0.125, 0.075, 0.025],
        ),
    ],
)
def test_a_batch_keeps_the_limits_of_optimize(options, moves):
    run = run_of(filling(**options), np.arange(4))
    assert run["u"] == approx(moves, abs=2e-3)
    assert run["controller.cost"][0] == approx(np.square(moves).sum(), rel=1e-2)


@pytest.mark.parametrize(
    ("pump", "limits", "moves"),
    [
        (ph.Control(0, 2, minimum=0.8), None, [0, 1]),
        (ph.Control(levels=[0, 0.4, 0.7, 1]), (0.1, 2), [0.4, 0.7]),
    ],
)
def test_a_batch_keeps_levels_and_a_minimum(pump, limits, moves):
    run = run_of(filling(controls={"u": pump}, final_time=2), np.arange(2), limits=limits)
    assert sorted(run["u"]) == approx(moves, abs=1e-4)


def test_a_stored_batch_still_counts_its_moves_from_the_last_input():
    stepper = filling(path={"der(u)": (None, 0.1)}).start()
    first = move(stepper)
    assert move(pickle.loads(pickle.dumps(stepper)), -0.2) == approx(first + 0.1)


@pytest.mark.parametrize(
    ("pump", "safe", "limits", "moves"),
    [
        (ph.Control(0, 2, ramp=0.4, start=1), 1, None, [0, 0.4, 0.8, 1]),
        ((0, 2), 0, (0.5, 1), [0.5] * 4),
    ],
)
def test_a_fallback_keeps_the_hard_limits(pump, safe, limits, moves):
    controller = filling(controls={"u": pump}, time_limit=1e-9, fallback={"u": safe})
    stepper = controller.start(limits=limits)
    with pytest.warns(ph.PhsimWarning, match="as far as the limits of its controls allow"):
        assert [move(stepper) for _ in moves] == approx(moves)


@pytest.mark.parametrize("design", [tracking, filling])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"path": {"der(u) * x": (None, 1)}}, "ramp="),
        ({"path": {"der(u)": ph.Limit(None, 1, during=(1, 2))}}, "ramp="),
        ({"path": {"der(u)": ph.Limit(None, 1, penalty=1)}}, "ramp="),
        ({"path": {"der(u) * gain": (None, 1)}, "adapt": ["gain"]}, "ramp="),
        ({"path": {"der(u)": (0.1, 1)}}, "never lets 'u' rest"),
        ({"path": {"(time == 2) * x": (None, 1)}}, "at=t"),
        ({"path": {"x": ph.Limit(None, 1, at=-1)}}, "outside the plan's times"),
        ({"path": {"u * (u - 1)": (0, None)}}, "minimum= or levels="),
        ({"path": {"u * (u - 1)": ph.Limit(0, None, during=(1, 2))}}, "minimum= or levels="),
        ({"controls": {"u": ph.Control(0, 2, dwell=3)}}, "dwell=. A sample_time of 3"),
    ],
)
def test_what_neither_can_keep_is_refused(design, options, message):
    with pytest.raises(ph.ModelError, match=message):
        design(**options)


def test_what_one_cannot_keep_is_refused():
    valve = {"u": ph.Control(levels=[0, 1])}
    with pytest.raises(ph.ModelError, match="levels= or minimum=. shrinking_mpc"):
        tracking(controls=valve)
    with pytest.raises(ph.ModelError, match="between two samples"):
        tracking(path={"x": ph.Limit(None, 1, at=0.7)})
    with pytest.raises(ph.ModelError, match="fallback of 'u' is 0.5"):
        filling(controls=valve, fallback={"u": 0.5})
    with pytest.raises(ph.ModelError, match="no value within"):
        filling(controls=valve).start(limits=(0.2, 0.8))


def test_a_dose_is_no_control():
    m = ph.System("vessel")
    m.connect(m.add(Tank("tank", 1.0, {"S": 0.0})), m.add(Dose("shot", {"S": 10.0})))
    with pytest.raises(ph.ModelError, match="'shot' acts in an instant"):
        control.mpc(m.compile(), {"tank.c.S": 1}, controls={"shot": (0, 1)}, sample_time=1)
