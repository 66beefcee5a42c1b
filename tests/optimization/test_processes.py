"""Processes of other kinds, against closed forms and a shooting method."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import phsim as ph
from phsim.components import Dose, Feed, Jacket, Reaction, Sample, Tank, kinetics
from phsim.models import entry
from tests.optimization.support import HALDANE, haldane, haldane_optimum, shoot


def test_a_jacketed_semi_batch_reactor_keeps_its_temperature_limit():
    m = ph.System("semi-batch")
    tank = m.add(Tank("tank", 1.0, {"A": 2, "B": 0, "C": 0}, temperature=300.0, heat_capacity=4.2))
    k = 0.5 * ph.exp(6000 * (1 / 300 - 1 / tank.temperature))
    m.connect(
        tank,
        m.add(Feed("feed", m.input("F"), {"B": 5.0}, temperature=300.0)),
        m.add(Reaction("r", "A + B -> C", k * tank.c.A * tank.c.B, enthalpy=-150.0)),
        m.add(Jacket("jacket", 3.0, 300.0)),
    )

    def rates(x, feed):
        a, b, temperature, volume = x
        rate = 0.5 * np.exp(6000 * (1 / 300 - 1 / temperature)) * a * b / volume
        heat = 150 * rate + (3 + 4.2 * feed) * (300 - temperature)
        return [-rate, 5 * feed - rate, heat / (4.2 * volume), feed]

    edges = np.linspace(0, 2, 9)
    expected, _ = shoot(
        rates, [2, 0, 300, 1], edges, 1, lambda x: 2 - x[0], lambda x: [315 - x[2], 1.5 - x[3]]
    )
    limits = {"tank.temperature": (None, 315), "tank.volume": (None, 1.5)}
    problem = {"maximize": "tank.n.C", "final_time": 2, "path": limits}
    model = m.compile()
    fixed = ph.optimize(model, controls={"F": ph.Control(0, 1, times=edges)}, **problem)
    assert fixed.objective == pytest.approx(expected, rel=2e-4)
    free = ph.optimize(model, controls={"F": (0, 1)}, **problem)
    assert expected < free.objective < 1.02 * expected
    run = ph.simulate(model, np.linspace(0, 2, 4001), values=free.values)
    assert 314.99 < run["tank.temperature"].max() < 315.001


def test_daily_boluses_with_samples_keep_a_limit_on_both_sides_of_each():
    m = ph.System("cells", time_unit="d")
    tank = m.add(Tank("tank", 1.0, {"X": 0.3, "S": 4.0}))
    names = [f"v{day}" for day in range(5)]
    m.connect(
        tank,
        m.add(Reaction("growth", {"S": -2, "X": 1}, kinetics.monod(tank.c.S, 0.7, 3.0) * tank.c.X)),
        m.add(Dose("shot", {"S": 100.0})),
        m.add(Sample("sample")),
    )
    values = {
        "sample": ph.Doses([2, 4], 0.05),
        "shot": ph.Doses(range(5), [m.parameter(name, 0.0) for name in names]),
    }

    def jump(x, volume, day):
        x = x * (1 - 0.05 / x[2] * (day in (2, 4)))
        return [x[0], x[1] + 100 * volume, x[2] + volume]

    def rates(x, _):
        growth = 0.7 * x[1] / (3 * x[2] + x[1]) * x[0]
        return [growth, -2 * growth, 0 * growth]

    expected, volumes = shoot(
        rates,
        [0.3, 4, 1],
        range(6),
        0.1,
        lambda x: x[0] - 5 * x[2],
        lambda x: [7 - x[1] / x[2], x[1] / x[2] - 3],
        jump=jump,
    )
    best = ph.optimize(
        m.compile(),
        maximize="tank.n.X - 5 * tank.volume",
        parameters=dict.fromkeys(names, (0, 0.1)),
        final_time=5,
        path={"tank.c.S": (3, 7)},
        values=values,
    )
    assert best.objective == pytest.approx(expected, rel=1e-5)
    assert list(best.parameters.values()) == pytest.approx(volumes, abs=1e-4)
    assert best.controls == {}
    assert best.violation < 1e-6


def test_overflow_yeast_grows_at_its_critical_rate_and_then_at_the_oxygen_limit():
    start = {"tank.c.X": 5.0, "tank.c.S": 0.0218, "S_in": 300.0}
    limits = {"q_o2 * tank.n.X": (None, 2.56), "tank.c.E": (None, 0.05)}
    best = ph.optimize(
        entry("yeast-overflow").build().compile(),
        maximize="tank.n.X",
        controls={"F": (0, 0.2)},
        final_time=5,
        path=limits,
        values=start,
    )
    # All glucose is respired: exponential growth up to 10 g, then what the oxygen supports.
    per_oxygen = 0.49 / 0.4081
    expected = 10 + per_oxygen * 2.56 * (5 - np.log(2) / (per_oxygen * 0.256))
    assert best.objective == pytest.approx(expected, rel=3e-3)

    def uptakes(x):
        s, e = x[1] / x[3], x[2] / x[3]
        glucose = 3.5 * s / (0.1 + s)
        respired = np.minimum(glucose, 0.256 / 0.4081)
        ethanol = 0.17 / 0.72 * e / (0.1 + e) * 0.1 / (0.1 + s)
        return (
            respired,
            glucose - respired,
            np.minimum(ethanol, (0.256 - 0.4081 * respired) / 1.1175),
        )

    def rates(_, x, feed):
        a, b, c = np.array(uptakes(x)) * x[0]
        return [0.49 * a + 0.05 * b + 0.72 * c, 300 * feed - a - b, 0.4792 * b - c, feed]

    x, schedule = [5, 0.0218, 0, 1], best.controls["F"]
    for first, last, feed in zip(
        schedule.times, [*schedule.times[1:], 5], schedule.values, strict=True
    ):
        path = solve_ivp(rates, (first, last), x, "LSODA", args=(feed,), rtol=1e-9, atol=1e-12).y
        x, (respired, _, burnt) = path[:, -1], uptakes(path)
        assert ((0.4081 * respired + 1.1175 * burnt) * path[0]).max() < 2.56 * (1 + 1e-5)
    assert x[0] == pytest.approx(best.objective, rel=1e-6)


def test_replanning_from_a_sample_continues_the_optimum():
    sample = haldane_optimum().run.at(6.0)
    again = haldane(start_time=6.0, values=sample)
    assert again.objective == pytest.approx(HALDANE.objective, rel=1e-5)
    assert again.controls["F"].times[0] == again.run.t[0] == 6.0
    behind = haldane(start_time=6.0, values=sample | {"tank.c.X": 0.5 * sample["tank.c.X"]})
    # Growth at its peak rate for the six hours that remain.
    peak = 0.5 * sample["tank.n.X"] * np.exp(0.25 * 6)
    assert behind.objective == pytest.approx(peak, rel=1e-4)


def test_a_start_value_is_chosen_with_the_feed():
    best = haldane(parameters={"tank.c.S": (0, 10)}, path=None, final_time=4)
    assert best.parameters["tank.c.S"] == pytest.approx(2, abs=0.05)  # where growth peaks
    assert best.objective == pytest.approx(2.5 * np.e, rel=1e-5)


def test_a_rate_law_that_empties_a_species_under_every_plan_is_reported():
    m = ph.System("starved")
    tank = m.add(Tank("tank", 1.0, {"S": 0.0}))
    m.connect(tank, m.add(Feed("feed", m.input("F"), {"S": 1.0})))
    m.connect(tank, m.add(Reaction("upkeep", {"S": -1}, 1 / tank.volume)))
    with pytest.warns(ph.PhsimWarning) as caught:
        best = ph.optimize(m.compile(), maximize="tank.n.S", controls={"F": (0, 0.5)}, final_time=2)
    assert any("'tank.n.S' outside its declared range" in str(item.message) for item in caught)
    assert best.objective == pytest.approx(-1)


def test_boluses_may_let_the_substrate_run_out():
    m = ph.System("cells")
    tank = m.add(Tank("tank", 1.0, {"X": 4.0, "S": 4.0}))
    growth = Reaction("growth", {"S": -2, "X": 1}, kinetics.monod(tank.c.S, 0.9, 0.5) * tank.c.X)
    m.connect(tank, m.add(growth), m.add(Dose("shot", {"S": 200.0})))
    names = [f"v{day}" for day in range(3, 7)]
    doses = ph.Doses(range(3, 7), [m.parameter(name, 0.0) for name in names])
    best = ph.optimize(
        m.compile(),
        maximize="tank.n.X",
        parameters=dict.fromkeys(names, (0, 0.1)),
        final_time=7,
        path={"tank.c.S": (None, 6)},
        values={"shot": doses},
    )
    # Each day's dose is eaten within the day, so each fills an all but empty tank to the limit.
    volume = (200 / 194) ** 4
    assert best.objective == pytest.approx(4 + (4 + 200 * (volume - 1)) / 2, rel=1e-4)


@pytest.mark.parametrize("chosen", [False, True])
def test_the_batch_phase_ends_in_starvation_before_the_pump_starts(chosen):
    m = ph.System("batch first")
    tank = m.add(Tank("tank", 1.0, {"X": 1.0, "S": 10.0}))
    growth = Reaction("growth", {"S": -2, "X": 1}, kinetics.monod(tank.c.S, 1.0, 0.01) * tank.c.X)
    m.connect(tank, m.add(growth), m.add(Feed("feed", m.input("F"), {"S": 100.0})))
    best = ph.optimize(
        m.compile(),
        maximize="tank.n.X",
        controls={"F": ph.Control(0, 2, start=3)},
        parameters={"tank.c.S": (0, 200)} if chosen else None,
        final_time=4,
        path={"tank.c.S": (None, 10)},
        tolerance=1e-3,
    )
    # The most sugar allowed becomes 5 g of cells, and all then grow for an hour at that level.
    assert best.objective == pytest.approx(6 * np.exp(10 / 10.01), rel=1e-3)
