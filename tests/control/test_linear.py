"""The fermenter's values were computed independently from the equations of Schne (2003)."""

import numpy as np
import pytest

import phsim as ph
from phsim import control
from tests.control.plants import catalogue, lag, near, optimum, pendulum, recovery, state

UPRIGHT = {"angle": np.pi}


def fermenter(design, inputs="S_in", **options):
    states = ["tank.c.X", "tank.c.S"]
    return design(
        catalogue("haldane-fermenter"), optimum(), states=states, inputs=[inputs], **options
    )


def test_the_fermenter_in_open_loop_for_comparison():
    held = control.law(catalogue("haldane-fermenter"), {"S_in": 10})
    assert state(recovery(held), "X", "S") == near([4.953437, 0.1735256])
    assert recovery(held, 100, 0.99 * -0.0387)["tank.c.X"] == near(4.890669)
    assert recovery(held, 100, 1.01 * -0.0387)["tank.c.X"] < 1e-3


def test_pole_placement():
    controller = fermenter(control.place, poles=[-1, -2])
    assert controller.gain == near(np.array([[4.215338, 1.739587]]))
    assert state(recovery(controller), "X", "S") == near([4.900573, 0.1975405])


@pytest.mark.parametrize(
    ("weight", "gain", "poles", "final"),
    [
        (1, [0.236068, 0.288246], [-1.268433, -0.567261], [4.949505, 0.1746980]),
        (10, [1.741657, 1.967576], [-2.744144, -0.438755], [4.933769, 0.1811577]),
    ],
)
def test_lqr(weight, gain, poles, final):
    controller = fermenter(control.lqr, Q=weight * np.eye(2), R=1)
    assert controller.gain[0] == near(gain)
    assert controller.poles == near(poles)
    assert state(recovery(controller), "X", "S") == near(final)
    assert state(recovery(controller, 60), "X", "S") == near([4.890669, 0.2186627])
    assert recovery(controller, 60, excess=-0.1)["tank.c.X"] < 1e-3


def test_an_uncontrollable_pair_is_refused_by_place_but_not_by_lqr_if_stable():
    with pytest.raises(ph.ModelError, match=r"'F' is not controllable.*-0\.8022"):
        fermenter(control.place, "F", poles=[-1, -2])
    assert fermenter(control.lqr, "F").poles[-1] == near(-0.8022277)


def test_an_unstabilisable_pair_is_refused():
    m = ph.System("split")
    a, b = m.state("a", 0.0), m.state("b", 0.0)
    m.equation(ph.der(a), 0.5 * a)
    m.equation(ph.der(b), a - b + m.input("u"))
    with pytest.raises(ph.ModelError, match=r"not stabilisable.*pole at 0\.5"):
        control.lqr(m.compile())


@pytest.mark.parametrize("poles", [[-2, -2], [-1 + 3j, -1 - 3j], [-1, -50]])
def test_the_closed_loop_of_an_inverted_pendulum_has_the_poles_asked_for(poles):
    controller = control.place(pendulum(), UPRIGHT, poles=poles)
    _, damping, stiffness = np.poly(poles)
    assert controller.gain[0] == near([stiffness + 9, damping - 0.5])
    loop = ph.linearize(controller.close(pendulum()), at=UPRIGHT)
    assert np.poly(loop.A) == near(np.poly(poles))


def test_poles_may_repeat_more_often_than_there_are_inputs():
    plant = catalogue("van-der-vusse")
    states = ["tank.c.A", "tank.c.B", "tank.temperature"]
    at = ph.steady_state(plant)
    linear = ph.linearize(plant, at=at, states=states)
    gain = control.place(plant, at, states=states, poles=-60).gain
    assert np.poly(linear.A - linear.B @ gain) == near(np.poly([-60] * 3))


def test_a_design_point_that_is_not_at_rest_is_warned_of():
    with pytest.warns(ph.PhsimWarning, match=r"will not rest there: der\(speed\) = -9"):
        control.lqr(pendulum(), {"angle": np.pi / 2})


def test_lqr_agrees_with_python_control():
    peer = pytest.importorskip("control")
    controller = control.lqr(pendulum(), UPRIGHT, Q={"angle": 40}, R=[[0.3]])
    assert controller.gain == near(
        peer.lqr([[0, 1], [9, -0.5]], [[0], [1]], np.diag([40, 1]), 0.3)[0]
    )


def test_outputs_follow_set_points_and_integral_action_removes_the_offset():
    values = {"controller.setpoint": ph.Schedule([0, 1], [0, 2])}
    plain = control.lqr(lag(), inputs="u", outputs="y").close(lag())
    assert ph.simulate(plain, 30, values=values).final["y"] == near(2)
    # The gain is sqrt(2) - 1, so a load of 1 leaves an offset of 1 / sqrt(2).
    assert ph.simulate(plain, 30, values=values | {"d": 1}).final["y"] == near(2 + 0.5**0.5)
    loop = control.lqr(lag(), inputs="u", outputs="y", integral=True).close(lag())
    assert ph.simulate(loop, 60, values=values | {"d": 1, "gain": 0.7}).final["y"] == near(2)


def test_two_outputs_reach_their_set_points_on_a_reactor_that_differs():
    plant = catalogue("van-der-vusse")
    targets = {"tank.c.B": 1.0, "tank.temperature": 405.0}
    weights = {"integral.tank.c.B": 1e6, "integral.tank.temperature": 1e3}
    controller = control.lqr(
        plant, ph.steady_state(plant), Q=weights, R=[1, 1e-3], outputs=targets, integral=True
    )
    final = ph.simulate(controller.close(plant), 5, values={"k3": 8e9}).final
    assert [final[name] for name in targets] == near(list(targets.values()))


def test_the_integral_does_not_wind_up():
    controller = control.place(lag(), inputs="u", poles=[-2, -2], outputs="y", integral=True)
    values = {"controller.setpoint": ph.Schedule([0, 50], [5, 0.5])}
    run = ph.simulate(controller.close(lag(), limits=(0, 1)), [0, 49, 56], values=values)
    assert run["y"][1:] == near([1, 0.5], 5e-3)


def test_unreachable_set_points_are_refused():
    with pytest.raises(ph.ModelError, match="set-points for 'tank.c.S' are unreachable"):
        fermenter(control.lqr, outputs="tank.c.S")
    plant = catalogue("van-der-vusse")
    with pytest.raises(ph.ModelError, match="tank.c.B = 1.2.* is unreachable"):
        control.lqr(plant, outputs={"tank.c.B": 1.2, "tank.temperature": 407.15})


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        (control.place, {"poles": [-1]}, "needs 2 finite numbers"),
        (control.place, {"poles": None}, "needs 2 finite numbers"),
        (control.place, {"poles": [-1 + 1j, -2]}, "conjugate pairs"),
        (control.place, {"poles": [1, -2]}, "would not be stable"),
        (control.lqr, {"Q": np.eye(3)}, "a row and a column for each of 'angle' and 'speed'"),
        (control.lqr, {"Q": [[1, 1], [0, 1]]}, "symmetric"),
        (control.lqr, {"Q": [1, -1]}, "positive semidefinite"),
        (control.lqr, {"R": 0}, "positive definite"),
        (control.lqr, {"Q": {"angel": 1}}, "Did you mean 'angle'"),
        (control.lqr, {"inputs": "g"}, "'g' is not an input"),
        (control.lqr, {"integral": True}, "needs outputs="),
    ],
)
def test_bad_options_are_refused(design, options, message):
    with pytest.raises(ph.ModelError, match=message):
        design(pendulum(), UPRIGHT, **options)


@pytest.mark.parametrize(
    ("design", "options", "edge"),
    [
        (control.place, {"poles": [-1, -2]}, -0.0286),
        (control.lqr, {"Q": 1}, -0.0410),
        (control.lqr, {"Q": 10}, -0.0483),
    ],
)
def test_the_loss_of_biomass_that_each_loop_survives(design, options, edge):
    controller = fermenter(design, **options)
    assert recovery(controller, 100, 0.99 * edge)["tank.c.X"] == near(4.890669)
    assert recovery(controller, 100, 1.01 * edge)["tank.c.X"] < 1e-3


@pytest.mark.parametrize(("cells", "message"), [(25, "[Uu]se lqr"), (31, "up to 60 states")])
def test_too_many_poles_for_the_inputs_are_refused(cells, message):
    plant = catalogue("counterflow-exchanger", cells=cells)
    with pytest.raises(ph.PhsimError, match=message):
        control.place(plant, ph.steady_state(plant), poles=-np.linspace(1, 2, 2 * cells))
