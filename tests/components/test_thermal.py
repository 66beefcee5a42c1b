import numpy as np
import pytest
from scipy.linalg import expm

import phsim as ph
from phsim.components import (
    Conduction,
    Dose,
    Evaporation,
    Feed,
    HeatCapacity,
    Heater,
    HeatExchanger,
    Jacket,
    Outflow,
    Pump,
    Reaction,
    Sample,
    Se,
    Tank,
)
from phsim.components.kinetics import GAS_CONSTANT, MassAction, arrhenius
from tests.components.rigs import cold_tank, formed_tank, system

T = np.linspace(0, 4, 5)


def water(name="tank", temperature=300.0, **more):
    return Tank(name, 2.0, {"A": 1.0, "B": 0.0}, temperature, 4.0, **more)


def temperatures(*parts, **values):
    return ph.simulate(system(*parts).compile(), T, values=values)["tank.temperature"]


def test_a_heater_against_a_jacket():
    result = temperatures(water(), Heater("heater", 20.0), Jacket("jacket", 4.0, 310.0))
    assert result == pytest.approx(315 - 15 * np.exp(-T / 2))


def test_a_heater_connects_to_the_heat_port_as_well():
    m = system(water())
    m.connect(m.tank.port.heat, m.add(Heater("heater", 16.0)))
    assert ph.simulate(m.compile(), T)["tank.temperature"] == pytest.approx(300 + 2 * T)


def test_a_jacket_with_a_holdup_and_a_settable_start():
    jacket = Jacket("j", 4.0, 300.0, volume=1.0, heat_capacity=2.0, flow=3.0, inlet_temperature=280)
    matrix = np.array([[-0.5, 0.5], [2.0, -5.0]])
    expected = [280 + (expm(matrix * t) @ [20, 60])[0] for t in T]
    assert temperatures(water(), jacket, **{"j.temperature": 340.0}) == pytest.approx(expected)


@pytest.mark.parametrize("of_species", [False, True])
def test_heat_of_reaction_from_either_source_starting_at_zero_product(of_species):
    tank = water(enthalpies={"A": 50.0, "B": -30.0} if of_species else None)
    reaction = Reaction("r", "A -> B", MassAction(1.0), enthalpy=None if of_species else -80.0)
    run = ph.simulate(system(tank, reaction).compile(), T)
    assert run["tank.temperature"] == pytest.approx(320 - 20 * np.exp(-T))
    assert run["r.heat"] == pytest.approx(160 * np.exp(-T), rel=1e-5)


def test_a_feed_brings_its_enthalpy_and_by_default_the_tanks_temperature():
    hot = temperatures(water(), Feed("feed", 1.0, {"B": 2.0}, 360.0))
    assert hot == pytest.approx((600 + 360 * T) / (2 + T))
    assert temperatures(formed_tank(), Feed("feed", 1.0, {"B": 2.0})) == pytest.approx(320)


def test_withdrawals_leave_the_temperature_alone():
    parts = Outflow("out", 0.1, {"A": 0.5}), Evaporation("loss", 0.1), Sample("sample")
    result = temperatures(formed_tank(), *parts, sample=ph.Doses([2], [0.5]))
    assert result == pytest.approx(320)


def test_a_cold_dose_and_evaporative_cooling():
    result = temperatures(water(), Dose("ice", {}, temperature=270.0), ice=ph.Doses([2], [1.0]))
    assert result == pytest.approx([300, 300, 290, 290, 290])
    result = temperatures(water(), Evaporation("loss", 0.25, latent_heat=40.0))
    assert result == pytest.approx(300 + 10 * np.log(1 - T / 8))


def test_mixing_keeps_energy_and_produces_the_entropy_that_it_reports():
    m = system(formed_tank())
    pump, second = m.add(Pump("pump", 0.3)), m.add(formed_tank("second"))
    m.connect(m.tank, pump.inlet)
    m.connect(pump.outlet, second)
    run = ph.simulate(m.compile(), T, values={"second.temperature": 280.0, "second.c.A": 0.1})
    energy = run["tank.energy + second.energy"]
    assert energy == pytest.approx(energy[0], rel=1e-9)
    assert run["pump.entropy_production"].min() > 0
    assert run["pump.entropy_production"] == pytest.approx(
        run["der(tank.entropy + second.entropy)"]
    )


def test_constants_that_obey_van_t_hoff_agree_with_the_potentials_at_every_temperature():
    tank = Tank("tank", 1.0, {"A": 1.0, "B": 0.1}, 300.0, 200.0)
    law = MassAction(arrhenius(tank.temperature, 1e3, 2e4), arrhenius(tank.temperature, 4e3, 2.9e4))
    run = ph.simulate(system(tank, Reaction("r", "A = B", law, enthalpy=-9e3)).compile(), T)
    assert run["tank.temperature"][-1] > 320
    assert run["r.drive"] == pytest.approx(0, abs=1e-8)
    ratio = run["r.forward * tank.c.A / (r.reverse * tank.c.B)"]
    assert run["r.entropy_production"] == pytest.approx(
        GAS_CONSTANT * run["r.rate"] * np.log(ratio)
    )
    assert run["r.entropy_production"] == pytest.approx(run["der(tank.entropy)"])


def test_an_exchanger_cools_a_tank_through_an_external_loop():
    m = system(water(temperature=350.0))
    sides = {"hot_rate": 5.0, "cold_rate": 8.0, "hot_capacity": 0.5, "cold_capacity": 0.5}
    loop = m.add(HeatExchanger("hx", 9.0, hot_inlet=m.tank.temperature, cold_inlet=290.0, **sides))
    m.connect(m.tank, m.add(Heater("loop", loop.hot_rate * (loop.hot_outlet - loop.hot_inlet))))
    assert ph.simulate(m.compile(), 100.0).final["tank.temperature"] == pytest.approx(290)


def test_walls_in_series_add_their_resistances():
    m = ph.System("walls")
    inner, outer = m.add(Conduction("inner", 3.0)), m.add(Conduction("outer", 1.5))
    m.connect(m.add(HeatCapacity("body", 2.0, 400.0)), inner.port1)
    m.connect(inner.port2, outer.port1)
    m.connect(outer.port2, m.add(Se("room", 300.0)))
    run = ph.simulate(m.compile(), T)
    assert run["body.temperature"] == pytest.approx(300 + 100 * np.exp(-T / 2))


def test_cooling_to_absolute_zero_is_an_error():
    with pytest.raises(ph.SolveError, match="'tank' has fallen to absolute zero"):
        temperatures(water(), Heater("heater", -1000.0))


@pytest.mark.parametrize(
    "part",
    [
        lambda: Heater("part", 1.0),
        lambda: Jacket("part", 1.0, 300.0),
        lambda: Feed("part", 1.0, {}, 300.0),
        lambda: Dose("part", {}, temperature=300.0),
        lambda: Evaporation("part", 1.0, latent_heat=1.0),
        lambda: Reaction("part", "A -> B", 1.0, enthalpy=1.0),
    ],
)
def test_heat_needs_a_tank_with_a_temperature(part):
    with pytest.raises(ph.ModelError, match="'part' .* but 'tank' has no temperature"):
        system(cold_tank(), part()).compile()


def test_other_refusals():
    with pytest.raises(ph.ModelError, match="count twice"):
        system(formed_tank(), Reaction("r", "A -> B", 1.0, enthalpy=1.0)).compile()
    with pytest.raises(ph.ModelError, match="'j' needs volume= and heat_capacity="):
        Jacket("j", 1.0, 300.0, flow=1.0)
    with pytest.raises(ph.ModelError, match="both a potential and an entropy for 'A'"):
        water(potentials={"A": 1.0}, entropies={"A": 1.0})


def test_a_heat_capacity_that_varies_is_refused():
    for make in (lambda c: HeatCapacity("a", c, 300.0), lambda c: Tank("a", 1.0, {}, 300.0, c)):
        with pytest.raises(ph.ModelError, match="heat capacity of 'a' must be a number or"):
            make(4 + ph.time)
