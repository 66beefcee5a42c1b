"""Expected values were computed independently from the equations of Pico-Marco (2004)."""

import math

import numpy as np
import pytest

import phsim as ph
from phsim import control
from phsim.components import Outflow
from tests.control.plants import catalogue, culture, haldane, monod, near, state

RATIO = 0.007920443


def yeast():
    return catalogue("yeast-t73")


def end(loop, time, **values):
    names = {"X": "tank.c.X", "S": "tank.c.S", "V": "tank.volume"}
    given = {names.get(name, name): value for name, value in values.items()}
    return ph.simulate(loop, [0, time], values=given, rtol=1e-10, atol=1e-12).final


def summary(point):
    return [*state(point, "X", "S"), point["tank.volume"], point["mu"]]


@pytest.mark.parametrize(
    ("law", "options"),
    [
        ("exponential_feed", {}),
        ("invariant_feed", {}),
        ("two_loop_feed", {"volume_loop": (0.01, 100), "biomass_loop": (10, 100)}),
        ("proportional_feed", {}),
        ("growth_rate_feedback", {}),
        ("sliding_feed", {}),
    ],
)
def test_every_law_follows_the_reference_motion_on_the_exact_model(law, options):
    final = end(getattr(control, law)(yeast(), 0.11, **options).close(yeast()), 20)
    assert summary(final) == near([8.373293, 0.14, 2.155667, 0.11])
    assert final["controller.nominal_ratio"] == near(RATIO)


def test_exponential_feed():
    controller = control.exponential_feed(yeast(), 0.11)
    loop = controller.close(yeast())
    assert controller.measurements == ()
    assert summary(end(loop, 20, S=1)) == near([8.658569, 0.1310029, 2.155667, 0.1063481])
    assert summary(end(loop, 20, y_s=1.2)) == near([9.795872, 0.1453707, 2.155667, 0.1120702])
    assert summary(end(loop, 20, y_s=1.66)) == near([7.344679, 0.1350319, 2.155667, 0.1080130])


def test_invariant_feed():
    controller = control.invariant_feed(yeast(), 0.11)
    loop = controller.close(yeast())
    assert controller.measurements == ("tank.c.X", "tank.volume")
    assert summary(end(loop, 20, S=1)) == near([9.254078, 0.14, 2.435613, 0.11])
    assert summary(end(loop, 20, y_s=1.2)) == near([10.67087, 0.2047352, 2.497776, 0.1306561])
    assert summary(end(loop, 20, y_s=1.66)) == near([6.890541, 0.1062426, 1.956133, 0.0949201])


def test_the_set_point_follows_a_schedule_given_at_design_or_in_values():
    steps = ph.Schedule([0, 10], [0.11, 0.05])
    designed = control.invariant_feed(yeast(), steps).close(yeast())
    loop = control.invariant_feed(yeast(), 0.11).close(yeast())
    for run in (
        ph.simulate(designed, [0, 9, 20]),
        ph.simulate(loop, [0, 9, 20], values={"controller.growth_rate": steps}),
    ):
        assert run["mu"] == near([0.11, 0.11, 0.05])


def test_substrate_inhibition_is_warned_of_when_the_feed_is_strong():
    plant = culture(haldane, start=(2, 5))
    with pytest.warns(ph.PhsimWarning, match="above about 3.1 this feed runs away"):
        final = end(control.invariant_feed(plant, 0.1).close(plant), 60)
    assert [final["tank.c.S"], final["mu"]] == near([10.72327, 0.0345115])
    loop = control.invariant_feed(plant, 0.1, values={"S_in": 10}).close(plant)
    assert end(loop, 20, S_in=10)["tank.c.S"] == near(4.112405)
    final = end(loop, 60, S_in=10)
    assert [final["tank.c.S"], final["mu"]] == near([0.122967, 0.1])
    assert final["controller.nominal_ratio"] == near(0.01447803)


def test_product_removal():
    plant = catalogue("yeast-anaerobic", product_filter=True)
    loop = control.invariant_feed(plant, 0.2058008, product={"P": 10}).close(plant)
    final = end(loop, 10, X=1, S=1, V=1, **{"tank.c.P": 10})
    assert [*state(final, "X", "S", "P"), final["tank.volume"]] == near([5.369092, 1, 10, 1.458413])
    assert [final["F / tank.n.X"], final["alpha / tank.n.X"]] == near([0.01381213, 0.04711152])
    with pytest.raises(ph.ModelError, match="unreachable at this growth rate"):
        control.invariant_feed(plant, 0.025, product={"P": 200})
    with pytest.raises(ph.ModelError, match="needs one input besides the feed"):
        control.invariant_feed(catalogue("yeast-anaerobic"), 0.2, product={"P": 10})


def test_flatness_feedforward():
    controller = control.flatness_feed(yeast(), amount="2 * exp(0.11 * t)", filling="1 + 0.05 * t")
    final = end(controller.close(yeast()), 20)
    assert summary(final)[:3] == near([9.025013, 0.14, 2])
    assert [final["F"], final["S_in"]] == near([0.05, 0.14 + 6.292 * math.exp(2.2)])


def test_flatness_follows_a_changing_growth_rate_under_contois_kinetics():
    plant = culture(lambda c, _: 0.3 * c.S / (0.1 * c.X + c.S), start=(2, 0.1))
    controller = control.flatness_feed(plant, amount="2 + 0.2*t + 0.02*t^2", filling="1 + t/20")
    final = end(controller.close(plant), 10)
    assert [final["tank.n.X"], final["tank.volume"]] == near([6, 1.5], 1e-7)


@pytest.mark.parametrize(
    ("y", "start", "expected", "settled"),
    [
        (1.43, (1.8, 0.9), [12.93633, 12.60146, 0.1098603, 19.99353], 21.9),
        (1.2, (2.2, 1.1), [13.15814, 12.57800, 0.1097822, 17.03962], 26.2),
        (1.66, (1.8, 0.9), [12.73280, 12.59498, 0.1101992, 22.87576], 26.7),
        (1.66, (2.2, 1.1), [12.75007, 12.56402, 0.1104664, 22.89498], 13.1),
    ],
)
def test_two_pi_loops(y, start, expected, settled):
    controller = control.two_loop_feed(
        yeast(), 0.11, volume_loop=(0.01, 100), biomass_loop=(10, 100)
    )
    values = {"y_s": y, "tank.c.X": start[0], "tank.volume": start[1]}
    run = ph.simulate(controller.close(yeast()), np.linspace(0, 40, 801), values=values)
    assert [run.final[k] for k in ("tank.c.X", "tank.volume", "mu", "S_in")] == near(expected)
    assert run.t[np.abs(run["mu"] / 0.11 - 1) > 0.02][-1] == pytest.approx(settled, abs=0.1)


@pytest.mark.parametrize(
    ("kp", "y", "expected"),
    [
        (-0.00057, 1.66, [7.046393, 2.021157, 0.1013361, 0.1078697]),
        (-0.00057, 1.2, [10.26867, 2.322262, 0.1170133, 0.1059745]),
        (-0.002, 1.66, [7.466854, 2.223946, 0.1199319, 0.1416113]),
        (0.002, 1.66, [6.396300, 1.776911, 0.0759774, 0.0517483]),
    ],
)
def test_proportional_feed(kp, y, expected):
    loop = control.proportional_feed(yeast(), 0.11).close(yeast())
    run = ph.simulate(loop, [0, 20, 80], values={"y_s": y, "controller.kp": kp})
    assert [run["tank.c.X"][1], run["tank.volume"][1], *run["mu"][1:]] == near(expected)


def test_the_proportional_gain_defaults_to_the_cancelling_one_and_its_sign_is_checked():
    assert control.proportional_feed(yeast(), 0.11).parameters["kp"] == near(-(RATIO**2) / 0.11)
    with pytest.warns(ph.PhsimWarning, match="positive kp"):
        control.proportional_feed(yeast(), 0.11, kp=0.002)


@pytest.mark.parametrize("estimate", [None, "der(tank.n.X) / tank.n.X"])
def test_growth_rate_feedback(estimate):
    controller = control.growth_rate_feedback(yeast(), 0.11, k=3, estimate=estimate)
    loop = controller.close(yeast())
    assert (estimate or "mu") in controller.measurements
    assert end(loop, 20, y_s=1.66)["mu"] == near(0.1044287)
    assert end(loop, 20, y_s=1.2)["mu"] == near(0.1162026)
    assert end(loop, 20, y_s=1.66, **{"controller.k": 0})["mu"] < 1e-3


@pytest.mark.parametrize(
    ("values", "options", "expected"),
    [
        ({"y_s": 1.2}, {}, [9.717880, 0.1115343, 0.1101600, 0.006656181]),
        ({"y_s": 1.66}, {}, [7.393563, 0.1085687, 0.1098477, 0.009181648]),
        ({"k_s": 0.28}, {}, [8.302460, 0.1106099, 0.1100625, 0.007981194]),
        ({"m_s": 0.02}, {}, [7.557564, 0.1090829, 0.1099281, 0.008922334]),
        ({}, {"anchor_amount": 2}, [10.97571, 0.1137046, 0.1103786, 0.007947689]),
    ],
)
def test_sliding_feed(values, options, expected):
    loop = control.sliding_feed(yeast(), 0.11, rate_bound=0.22, **options).close(culture(monod))
    run = ph.simulate(loop, [0, 20, 40], values=values, rtol=1e-10)
    assert [run["tank.c.X"][1], *run["mu"][1:], run["controller.ratio"][2]] == near(expected)


def test_the_sliding_feed_off_its_surface_and_with_other_boundary_layers():
    loop = control.sliding_feed(yeast(), 0.11, rate_bound=0.22, anchor_amount=2).close(yeast())
    run = ph.simulate(loop, np.linspace(0, 10, 501))
    assert [run["controller.surface"][0], run["mu"].max()] == near([-0.6944, 0.2067], 3e-4)
    loop = control.sliding_feed(yeast(), 0.11, rate_bound=0.22).close(yeast())
    for boundary in (0.01, 0.2):
        final = end(loop, 20, y_s=1.66, **{"controller.boundary": boundary})
        assert final["mu"] == pytest.approx(0.1085687, abs=1e-4)


def test_the_sliding_feed_needs_its_cap_under_substrate_inhibition():
    plant = culture(haldane, strength=10, start=(2, 3))
    with pytest.warns(ph.PhsimWarning, match="Give cap="):
        final = end(control.sliding_feed(plant, 0.1, rate_bound=0.22).close(plant), 40)
    assert [final["tank.c.S"], final["mu"]] == near([6.016726, 0.0545685], 1e-4)
    capped = control.sliding_feed(plant, 0.1, rate_bound=0.22, cap=1.1).close(plant)
    assert ph.simulate(capped, [0, 40, 80])["mu"][1:] == near([0.0980872, 0.0999647], 1e-4)


def test_kinetics_with_no_closed_form_and_maintenance_are_read_from_the_model():
    plant = culture(lambda c, _: 0.3 * (1 - ph.exp(-c.S / 0.5)), maintenance=0.02)
    loop = control.invariant_feed(plant, 0.1).close(plant)
    values = {"controller.growth_rate": ph.Schedule([0, 15], [0.1, 0.2])}
    run = ph.simulate(loop, [0, 14, 30], values=values)
    level = 0.5 * math.log(3)
    assert run["mu"][1:] == near([0.1, 0.2])
    assert run.final["F / tank.n.X"] == near((1.43 * 0.2 + 0.02) / (20 - level))


def test_a_model_of_plain_equations_with_evaporation_and_a_dilution_rate_as_input():
    m = ph.System("plain")
    x, s, v, d = m.state("x", 1.0), m.state("s", 1.0), m.state("v", 2.0), m.input("d")
    mu = m.output("mu", 0.5 * s / (0.2 + s))
    m.equation(ph.der(v), d * v - 0.01)
    m.equation(ph.der(x * v), mu * x * v)
    m.equation(ph.der(s * v), d * v * 50 - 2 * mu * x * v)
    plant, names = m.compile(), {"biomass": "x", "substrate": "s", "volume": "v"}
    assert end(control.invariant_feed(plant, 0.2, **names).close(plant), 10)["mu"] == near(0.2)
    with pytest.raises(ph.ModelError, match="'v' also changes without 'd'"):
        control.sliding_feed(plant, 0.2, **names)
    with pytest.raises(ph.ModelError, match="name it with biomass="):
        control.invariant_feed(plant, 0.2)


@pytest.mark.parametrize("rate", [0.22, 0.0, -0.1])
def test_an_unreachable_growth_rate_is_refused(rate):
    with pytest.raises(ph.ModelError, match=r"unreachable.*0\.218"):
        control.invariant_feed(yeast(), rate)


@pytest.mark.parametrize("kinetics", [monod, haldane])
def test_a_schedule_that_becomes_unreachable_ends_the_run(kinetics):
    plant = culture(kinetics, strength=10)
    loop = control.invariant_feed(plant, 0.1).close(plant)
    with pytest.raises(ph.SolveError, match="set-point is unreachable"):
        ph.simulate(loop, 5, values={"controller.growth_rate": ph.Schedule([0, 1], [0.1, 0.3])})


@pytest.mark.parametrize(
    ("name", "reason"),
    [("haldane-fermenter", "no input changes 'tank.volume'"), ("van-der-vusse", "own growth")],
)
def test_a_model_outside_the_class_is_refused(name, reason):
    with pytest.raises(ph.ModelError, match=f"outside that class: .*{reason}"):
        control.invariant_feed(catalogue(name), 0.1)


def test_an_outflow_of_biomass_is_not_mistaken_for_slower_growth():
    m = ph.load("yeast-t73")
    m.connect(m["tank"], m.add(Outflow("drain", m.input("bleed", 0.02), retention={"X": 0})))
    plant = m.compile()
    with pytest.raises(ph.ModelError, match="outside that class: 'drain' carries 'tank.c.X'"):
        control.invariant_feed(plant, 0.11)
    kept = {"drain.retention.X": 1}
    loop = control.invariant_feed(plant, 0.11, values=kept).close(plant)
    assert end(loop, 10, **kept)["mu"] == near(0.11)

    m = ph.System("plain")
    x, s, v, flow = m.state("x", 1.0), m.state("s", 1.0), m.state("v", 2.0), m.input("F")
    m.equation(ph.der(v), flow - 0.01)
    m.equation(ph.der(x), (s / (1 + s) - flow / v) * x)
    m.equation(ph.der(s), flow / v * (50 - s) - 2 * s / (1 + s) * x)
    with pytest.raises(ph.ModelError, match="an outflow takes 'x' with it"):
        control.invariant_feed(m.compile(), 0.2, biomass="x", substrate="s", volume="v")
