import pickle

import numpy as np
import pytest

import phsim as ph
from phsim.components import C, I, OneJunction, R, Se
from phsim.control import damping_injection, energy_shaping, interconnection, power_shaping
from tests.analysis.energy_rigs import series_rlc
from tests.control.passive_plants import (
    actuated,
    cellulose_at,
    closed_run,
    crane,
    falling,
    parallel_rlc,
)
from tests.control.plants import catalogue, near


@pytest.fixture(scope="module")
def rlc():
    return series_rlc().compile()


def test_damping_injection_drains_the_energy(rlc):
    controller = damping_injection(rlc, gain=1.5)
    run = falling(controller, rlc, 5, {"c.q": 1.0})
    assert run["c.q"] == near((1 + run.t) * np.exp(-run.t))
    assert controller.measurements == ("l.p",)


def test_damping_on_the_feed_of_cellulose():
    model, start = catalogue("cellulose"), cellulose_at(6.0)
    target = cellulose_at(11.1) | {"Sc_in": 11.1}
    controller = damping_injection(model, target, gain=20 / 0.0005)
    run = falling(controller, model, np.arange(0, 5001.0, 5), start)
    assert run["tank.c.P"][[200, 1000]] == near([7.198663, 8.728309])
    assert run["controller.storage"][0] == near(1.459468)
    assert run["Sc_in"].max() == near(28.42, 2e-4)
    assert run.t[np.argmax(run["tank.c.P"] > 0.99 * 8.773358)] == pytest.approx(4245, abs=5)


@pytest.mark.parametrize("recipe", [energy_shaping, interconnection])
def test_shaping_the_series_circuit(rlc, recipe):
    controller = recipe(rlc, {"c.q": 1.0}, stiffness=3, gain=1.5)
    run = falling(controller, rlc, np.linspace(0, 3, 61))
    assert run["c.q"][[20, 60]] == near([0.8494256, 1.002289])
    assert controller.poles == near([-1 - 3**0.5 * 1j, -1 + 3**0.5 * 1j])
    assert controller.residual < 1e-12
    assert controller.target == pytest.approx({"c.q": 1, "l.p": 0, "u": 1})


def test_a_controller_that_starts_off_its_casimir_shifts_the_target(rlc):
    controller = interconnection(rlc, {"c.q": 1.0}, stiffness=3, gain=1.5)
    run = falling(controller, rlc, np.arange(0, 31.0), {"controller.z1": 0.2})
    assert run["controller.z1 - c.q"] == near(np.full(31, 0.2))
    assert run["c.q"][[1, 30]] == near([0.7220118, 0.85])


@pytest.mark.parametrize(
    ("stiffness", "sugar"), [(0, [5.419916, 5.714457]), (1, [5.761583, 6.029365])]
)
def test_shaping_a_moiety_of_closed_cellulose(stiffness, sugar):
    model, inputs = actuated("cellulose", {"Sc": {"Sc": 1}})
    start = cellulose_at(6.0) | {"D": 0}
    controller = energy_shaping(
        model, {"tank.c.Sc": 0.5}, stiffness=stiffness, gain=0.002, inputs=inputs, values=start
    )
    run = falling(controller, model, [0, 1000, 5000, 100_000], start)
    assert run["tank.c.P"][1:] == near([*sugar, 6.033333])
    assert controller.parameters["target.casimir1"] == near(6.957772)


@pytest.mark.parametrize("recipe", [energy_shaping, interconnection])
def test_shaping_a_nonlinear_crane(recipe):
    controller = recipe(crane(), {"spring.q": 0.8}, potential=lambda e: e**2 + e**4, gain=1.0)
    run = falling(controller, crane(), 30)
    assert run.final["spring.q"] == near(0.8)
    assert run.final["torque"] == near(0.5 * (9.81 + 2 * 0.8 + 4 * 0.8**3))


def test_a_casimir_that_the_user_gives(rlc):
    controller = energy_shaping(rlc, {"c.q": 1}, casimirs=["2 * c.q"], stiffness=0.75, gain=1.5)
    assert closed_run(controller, rlc, [0, 1]).final["c.q"] == near(0.8494256)
    with pytest.raises(ph.ModelError, match="does not match"):
        energy_shaping(rlc, {"c.q": 1}, casimirs=["c.q**3"], stiffness=1)


@pytest.mark.parametrize("recipe", [energy_shaping, interconnection])
def test_the_dissipation_obstacle(recipe):
    with pytest.raises(ph.ModelError, match="power of 2 flows.*dissipation obstacle"):
        recipe(parallel_rlc(), {"c.q": 1.0}, stiffness=1)
    with pytest.raises(ph.ModelError, match="dissipation obstacle"):
        recipe(catalogue("monod-chemostat"), {"tank.c.S": 0.44}, stiffness=1)


@pytest.mark.parametrize(
    "options",
    [
        {"gain": 3},
        {"gain": 3, "Q": [[-2, -1], [1, 0]], "states": ["c.q", "l.p"]},
        {"added": "1.5 * (c.q - 1)**2 - c.q", "Q": [[-2, -1], [1, 0]], "states": ["c.q", "l.p"]},
    ],
)
def test_power_shaping_of_the_parallel_circuit(options):
    model = parallel_rlc()
    controller = power_shaping(model, {"c.q": 1.0}, **options)
    run = falling(controller, model, np.arange(0, 25.0))
    assert [run["c.q"][1], run["l.p"][1]] == near([0.8494256, 2.537411])
    assert [run["c.q"][-1], run["l.p"][-1]] == near([1, 2])
    expected = run["(l.p - 2 * c.q)**2 / 2 + 2 * (c.q - 1)**2"]
    assert run["controller.storage"] == pytest.approx(expected, abs=1e-12)


def test_power_shaping_with_a_negative_resistance_branch():
    m = ph.System("arc")
    loop = m.add(OneJunction("loop"))
    m.connect(m.add(Se("source", m.input("u"))), loop)
    m.connect(loop, m.add(I("l", 1.0)))
    m.connect(loop, m.add(R("arc", relation=lambda e, f: e - (f**3 - 3 * f**2 + 2.5 * f))))
    model = m.compile()
    with pytest.raises(ph.ModelError, match="only if that is linear"):
        power_shaping(model, {"l.p": 1.0}, gain=3)
    with pytest.raises(ph.ModelError, match="no strict minimum"):
        power_shaping(model, {"l.p": 1.0}, Q=-1, gain=0.5)
    controller = power_shaping(model, {"l.p": 1.0}, Q=-1, gain=3)
    run = falling(controller, model, 20)
    assert run.final["l.p"] == near(1)
    assert run["controller.storage"][0] == near(1 / 4 + 1 / 2)
    assert "integral of Q f" in controller.law


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"Q": [[2, 1], [-1, 0]]}, "negative semidefinite"),
        ({"Q": -1}, "not a gradient"),
        ({"added": "l.p**2"}, "does not match"),
        ({"gain": -1}, "must not be negative"),
        ({"Q": [1, 2, 3]}, "2 rows of 2, in the order 'c.q' and 'l.p'"),
    ],
)
def test_power_shaping_checks_its_design(options, message):
    with pytest.raises(ph.ModelError, match=message):
        power_shaping(parallel_rlc(), {"c.q": 1.0}, states=["c.q", "l.p"], **options)


def test_bad_targets_and_plants(rlc):
    with pytest.raises(ph.ModelError, match="unreachable.*'c.q' changes by 2"):
        damping_injection(rlc, {"c.q": 1.0, "l.p": 2.0}, gain=1)
    with pytest.raises(ph.ModelError):
        damping_injection(rlc, {"l.p": 2.0}, gain=1)
    with pytest.raises(ph.ModelError, match="needs an input"):
        damping_injection(catalogue("enzyme"), gain=1)
    with pytest.raises(ph.ModelError, match="storage function rises"):
        damping_injection(rlc, {"c.q": 1}, gain=0.1, storage="(c.q - 1)**2 + 9 * l.p**2")


def test_a_loop_without_damping_gets_a_warning():
    m = ph.System("lossless")
    loop = m.add(OneJunction("loop"))
    m.connect(m.add(Se("source", m.input("u"))), loop)
    m.connect(loop, m.add(I("l", 1.0)))
    m.connect(loop, m.add(C("c", 1.0)))
    with pytest.warns(ph.PhsimWarning, match="undamped mode"):
        energy_shaping(m.compile(), {"c.q": 1.0}, stiffness=1)


def test_a_controller_pickles_and_closes_on_another_plant(rlc):
    controller = energy_shaping(rlc, {"c.q": 1.0}, stiffness=3, gain=1.5)
    plant = series_rlc(capacitance=0.5).compile()
    run = closed_run(pickle.loads(pickle.dumps(controller)), plant, [0, 40], sample_time=0.1)
    assert run.final["c.q"] == near(4 / 5)


@pytest.mark.parametrize("recipe", [energy_shaping, interconnection])
def test_a_target_follows_a_schedule_of_steps(rlc, recipe):
    steps = ph.Schedule([0, 2, 30], [0, 1, -2])
    controller = recipe(rlc, {"c.q": steps}, stiffness=3, gain=1.5)
    run = closed_run(controller, rlc, [0, 3, 5, 31])
    assert run["c.q"] == near([0, 0.8494256, 1.002289, 1 - 3 * 0.8494256])
    assert run["controller.target.u"] == near([0, 1, 1, -2])


def test_each_step_of_a_target_is_checked(rlc):
    with pytest.raises(ph.ModelError, match="from t = 1: .*unreachable"):
        damping_injection(rlc, {"c.q": 1, "l.p": ph.Schedule([0, 1], [0, 2])}, gain=1)
    with pytest.raises(ph.ModelError, match="must be of steps"):
        damping_injection(rlc, {"c.q": ph.Schedule([0, 1], [1, 2], kind="linear")}, gain=1)


def test_a_large_target_is_not_refused_for_the_states_that_are_zero_there(rlc):
    controller = energy_shaping(rlc, {"c.q": 1e7}, stiffness=3, gain=1.5)
    assert controller.poles == near([-1 - 3**0.5 * 1j, -1 + 3**0.5 * 1j])
