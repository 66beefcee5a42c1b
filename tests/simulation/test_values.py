import csv
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import phsim as ph
from phsim.components import Feed, Reaction, Tank, kinetics
from tests.systems import decay


def fermenter():
    m = ph.System("fermenter", time_unit="h")
    flow = m.input("F", 0.0, unit="L/h", bounds=(0, None))
    tank = m.add(Tank("tank", volume=1.0, species={"X": 1.0, "S": 0.5, "NAD+": 0.1}))
    mu = kinetics.haldane(tank.c.S, m.parameter("mu_max", 1.0), k_s=0.03, k_i=2.0)
    growth = Reaction("growth", {"S": -1 / m.parameter("Y", 0.5), "X": 1}, rate=mu * tank.c.X)
    m.connect(tank, m.add(Feed("feed", flow=flow, composition={"S": 10.0})), m.add(growth))
    return m


MODEL = fermenter().compile()


@given(
    st.lists(st.tuples(st.floats(1e-4, 2), st.floats(0, 2)), min_size=1, max_size=10),
    st.sampled_from(["step", "linear"]),
)
def test_the_fed_batch_invariant_holds_under_any_schedule(pieces, kind):
    widths, flows = np.array(pieces).T
    times = np.r_[0, np.cumsum(widths)]
    flows = np.r_[flows, 0]
    run = ph.simulate(MODEL, times[-1], values={"F": ph.Schedule(times, flows, kind)})
    delivered = widths @ (flows[:-1] if kind == "step" else (flows[:-1] + flows[1:]) / 2)
    assert run["tank.volume * (10 - tank.c.S - tank.c.X / Y)"] == approx(7.5, rel=1e-7)
    assert run["feed.total"][-1] == approx(delivered, rel=1e-6, abs=1e-8)


def test_a_schedule_holds_each_value_from_its_time_on():
    values = {"u": ph.Schedule([1, 2], [5, 7])}
    run = ph.simulate(decay().compile(), [0, 1, 1.5, 2, 3], values=values)
    assert run["u"].tolist() == [0, 5, 5, 7, 7]
    assert run.before(2)["u"] == 5


@pytest.mark.parametrize("as_text", [False, True])
def test_an_input_as_an_expression_of_time_and_states(as_text):
    m = decay()
    law = "k * S + 2 * time" if as_text else m.k * m.S + 2 * ph.time
    run = ph.simulate(m.compile(), [0, 3], values={"u": law})
    assert (run["S"][-1], run["u"][-1]) == approx((19, 15.5), rel=1e-7)


def test_an_input_that_depends_on_itself():
    run = ph.simulate(decay().compile(), [0, 2], values={"u": "-der(S)"})
    assert run["S"][-1] == approx(10 * math.exp(-0.5), rel=1e-6)


def test_setting_the_volume_keeps_concentrations():
    start = ph.simulate(MODEL, [0], values={"tank.volume": 3, 'tank.c["NAD+"]': 2}).final
    assert (start["tank.n.X"], start["tank.n.S"], start["tank.n.NAD+"]) == (3, 1.5, 6)
    assert ph.simulate(MODEL, [0], values={"tank.volume": 2, "tank.n.S": 8}).final["tank.c.S"] == 4


def test_a_point_continues_a_run():
    values = {"F": 0.1, "mu_max": 0.7}
    whole = ph.simulate(MODEL, [0, 1, 3], values=values)
    for point in (whole.at(1), dict(whole.at(1)), ph.simulate(MODEL, [0, 2], values=values).at(1)):
        rest = ph.simulate(MODEL, [1, 3], values=point)
        assert rest["tank.c.X"][-1] == approx(whole["tank.c.X"][-1], rel=1e-6)
        assert rest["feed.total"][-1] == approx(0.3)


@pytest.mark.parametrize("override", [{"tank.c.S": 2}, {"tank.n.S": 2.2}, {"tank.volume": 5}])
def test_overrides_of_a_point_win(override):
    point = ph.simulate(MODEL, 1, values={"F": 0.1}).final
    start = ph.simulate(MODEL, [0], values=point | override).final
    assert all(start[name] == approx(value) for name, value in override.items())
    assert start["tank.c.X"] == approx(point["tank.c.X"])


def test_an_event_may_assign_a_concentration():
    m = fermenter()
    m.event(at=1, assign={m.tank.c.S: 4.0})
    assert ph.simulate(m.compile(), [0, 1], values={"F": 1})["tank.n.S"][-1] == approx(8)


def test_starts_may_be_expressions_of_each_other():
    m = ph.System("chain")
    k, root = m.parameter("k", 3.0), m.variable("root", 1.0)
    a = m.state("a", 3 * k)
    m.equation(root**2, a)
    for state in (a, m.state("b", m.discrete("d", root + 1) * 2)):
        m.equation(ph.der(state), 0)
    run = ph.simulate(m.compile(), [0, 1], sensitivities=["k"])
    assert (run["b"][0], run.sensitivity("b", "k")[0]) == approx((8, 1))


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ({"mu_mx": 1}, "'mu_mx'. Did you mean 'mu_max'"),
        ({"S": 1}, "Did you mean 'tank.[cn].S'"),
        ({"Y": math.nan}, "'Y' is NaN"),
        ({"Y": "a lot"}, "'Y' must be a number"),
        ({"F": -1}, "'F' is -1, but it must not be negative"),
        ({"F": ph.Schedule([0, 1], [1, -2])}, "schedule of 'F' is -2"),
        ({"Y": ph.Schedule([0], [1])}, "only an input can follow a schedule"),
        ({"tank.volume": -1}, "tank.volume"),
        ({"tank.volume": 0}, "tank"),
        ({"tank.c.S": -1}, "'tank.c.S' is -1"),
        ({"tank.c.S": 1, "tank.n.S": 2}, "'tank.c.S' = 1 and .*'tank.n.S' = 2"),
        ({"growth.rate": 1}, "It follows from .*'mu_max'"),
        ([1, 2], "must be a dict"),
    ],
)
def test_bad_values(values, expected):
    with pytest.raises(ph.ModelError, match=expected):
        ph.simulate(MODEL, 1, values=values)


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (-1, "must be positive"),
        ([0, 2, 1], "increasing"),
        ([], "no output"),
        (math.nan, "NaN"),
        ("1", "must be a number"),
    ],
)
def test_bad_times(times, expected):
    with pytest.raises(ph.ModelError, match=expected):
        ph.simulate(MODEL, times)


def test_a_system_must_be_compiled_first():
    with pytest.raises(ph.ModelError, match=r"compile\(\)"):
        ph.simulate(fermenter(), 1)


def test_the_table_and_the_plot_carry_units(tmp_path):
    run = ph.simulate(MODEL, [0, 1], values={"F": 0.25})
    run.to_csv(tmp_path / "run.csv")
    with open(tmp_path / "run.csv") as stream:
        last = list(csv.DictReader(stream))[-1]
    assert (float(last["time [h]"]), float(last["F [L/h]"])) == (1, 0.25)
    assert float(last["tank.volume"]) == approx(1.25)
    figure = run.plot("F", ["tank.c.X", "tank.c.S"])
    assert [axes.get_ylabel() for axes in figure.axes] == ["F [L/h]", "tank.c"]
    assert figure.axes[-1].get_xlabel() == "time [h]"


def test_an_event_that_changes_the_volume_keeps_amounts_and_temperature():
    m = ph.System("diluted")
    tank = m.add(Tank("tank", 2.0, {"S": 3.0}, temperature=320.0, heat_capacity=4.2))
    m.event(at=1, assign={tank.volume: 4.0})
    final = ph.simulate(m.compile(), 2).final
    assert (final["tank.c.S"], final["tank.temperature"]) == approx((1.5, 320))


def test_a_dip_below_zero_between_output_times_warns():
    m = ph.System("starved")
    tank = m.add(Tank("tank", 1.0, {"S": 0.9}))
    m.connect(tank, m.add(Reaction("upkeep", {"S": -1}, ph.cos(ph.time))))
    with pytest.warns(ph.PhsimWarning, match="'upkeep' drives 'tank.c.S' below zero"):
        ph.simulate(m.compile(), [0, 3])


def test_doses_and_totals_take_the_unit_of_the_tank(tmp_path):
    m = ph.System("logged", time_unit="h")
    tank = m.add(Tank("tank", 1.0, {"S": 0.0}, units="g/L"))
    m.connect(tank, m.add(ph.components.Dose("dose", {"S": 1.0})), m.add(Feed("feed", 0.0, {})))
    (tmp_path / "log.csv").write_text("time [min],bolus [mL]\n30,250\n")
    model = m.compile()
    run = ph.simulate(model, 1, values={"dose": ph.read_table(tmp_path / "log.csv").doses("bolus")})
    assert run.final["tank.volume"] == approx(1.25)
    assert model.unit("feed.total") == "L"
