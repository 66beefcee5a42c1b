import numpy as np
import pytest

import phsim as ph
from phsim.components import Feed, Heater, Jacket, Outflow, Reaction, Tank, kinetics
from phsim.control import availability_control
from tests.control.passive_plants import closed_run, falling
from tests.control.plants import catalogue, near

STATES = ["tank.c.A", "tank.c.B", "tank.temperature"]


def test_damping_heats_the_exchanger():
    model = catalogue("heat-exchanger")
    controller = availability_control(model, {"body2.temperature": 350}, gain=40)
    run = falling(controller, model, np.arange(0, 201.0, 5))
    assert run["body1.temperature"][[10, 40]] == near([370.95087, 354.61295], 1e-7)
    assert run["body2.temperature"][[10, 40]] == near([339.93821, 351.04912], 1e-7)
    assert run["controller.storage"][[0, 10, 40]] == near([11169.49, 898.0264, 33.27298])
    assert controller.poles == near([-0.02780776, -0.00719224])


@pytest.fixture(scope="module")
def reactor():
    model = catalogue("van-der-vusse")
    target = {"tank.c.B": 1.0, "tank.temperature": 407.15}
    return model, availability_control(model, target, rate=50, gain=2, states=STATES)


def test_van_der_vusse_design(reactor):
    _, controller = reactor
    target = [controller.target[name] for name in ("tank.c.A", "D", "Q")]
    assert target == near([1.531967, 26.70438, -586.2116])
    assert controller.poles == near([-129.3248, -71.04400, -50])


def test_van_der_vusse_from_its_steady_state(reactor):
    model, controller = reactor
    run = falling(controller, model, np.linspace(0, 0.1, 1001))
    assert run["tank.c.A"][[20, 200, 1000]] == near([1.310403, 1.503224, 1.531927])
    assert run["tank.c.B"][[20, 200, 1000]] == near([0.8882565, 0.9328466, 0.9997084])
    assert run["tank.temperature"] == near(np.full(1001, 407.15), 1e-9)
    assert (run["tank.c.B"].min(), run.t[run["tank.c.B"].argmin()]) == near((0.88362, 0.0047))
    assert [run["D"].min(), run["D"].max()] == near([26.69, 28.64], 4e-4)


def test_van_der_vusse_from_cold_and_from_anywhere(reactor):
    model, controller = reactor
    start = dict(zip(STATES, (0, 0, 390), strict=True))
    run = falling(controller, model, [0, 0.02, 0.1], start, "controller.thermal_storage")
    expected = [[1.632591, 1.541187], [0.4374615, 1.007625], [400.84087, 407.03444]]
    for name, values in zip(STATES, expected, strict=True):
        assert run[name][1:] == near(values)
    loop, generator = controller.close(model), np.random.default_rng(0)
    for start in generator.uniform([0, 0, 370], [5, 3, 440], (40, 3)):
        end = ph.simulate(loop, [0, 1], values=dict(zip(STATES, start, strict=True))).final
        assert [end[name] for name in STATES] == near([1.531967, 1, 407.15], 1e-6)


def test_the_heater_offsets_the_flow_that_the_limits_let_through(reactor):
    model, controller = reactor
    run = closed_run(controller, model, [0, 0.02], {"tank.temperature": 400}, limits={"D": (5, 15)})
    assert run.final["tank.temperature"] == near(407.15 - 7.15 / np.e, 1e-7)


def exothermic():
    m = ph.System("exothermic")
    tank = m.add(Tank("tank", 2.0, {"A": 0.9}, 310.0, heat_capacity=1.0))
    constant = kinetics.arrhenius(tank.temperature, np.exp(25.0), 8750.0, gas_constant=1)
    m.connect(
        tank,
        m.add(Feed("feed", 2.0, {"A": 1.0}, temperature=300.0)),
        m.add(Outflow("overflow")),
        m.add(Reaction("burning", {"A": -1}, constant * tank.c.A, enthalpy=-100.0)),
        m.add(Heater("heater", m.input("Q"))),
    )
    return m.compile()


def test_an_unstable_steady_state_needs_shaping():
    model, target = exothermic(), {"tank.temperature": 350.0}
    with pytest.raises(ph.ModelError, match="storage function rises"):
        availability_control(model, target, gain=1)
    controller = availability_control(model, target, rate=2)
    run = falling(controller, model, 15, name="controller.thermal_storage")
    assert run["tank.temperature"] == near(350 - 40 * np.exp(-2 * run.t))
    assert run.final["tank.c.A"] == near(0.5)


def test_a_tank_heated_through_a_jacket():
    m = ph.System("kettle")
    jacket = m.add(Jacket("jacket", 3.0, m.input("T_jacket", 300.0)))
    m.connect(m.add(Tank("tank", 2.0, {"A": 1.0}, 290.0, heat_capacity=4.0)), jacket)
    model = m.compile()
    controller = availability_control(model, {"tank.temperature": 330}, gain=5)
    assert falling(controller, model, 10).final["tank.temperature"] == near(330)
    slow = closed_run(controller, model, [0, 1], limits=(280, 335))
    assert slow.final["tank.temperature"] == near(335 - 45 * np.exp(-3 / 8))


def test_a_plant_outside_the_class():
    with pytest.raises(ph.ModelError, match="needs a temperature"):
        availability_control(catalogue("monod-chemostat"), {"tank.c.S": 0.44})
    with pytest.raises(ph.ModelError, match="acts on one temperature alone"):
        availability_control(catalogue("van-der-vusse"), {"tank.c.B": 0.9}, rate=5, inputs=["D"])
    with pytest.raises(ph.ModelError, match="tank.c.B"):
        target = {"tank.c.B": 1.2, "tank.temperature": 407.15}
        availability_control(catalogue("van-der-vusse"), target, rate=5)
