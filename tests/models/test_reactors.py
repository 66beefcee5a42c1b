"""Open-loop values from publications, closed forms and independent stiff integrators."""

import numpy as np
import pytest

import phsim as ph
from tests.models.support import assert_table, compiled, concentrations, run_to, start

CELLULOSE = concentrations("E", "Sc", "ESc", "Sx", "P", "EP")
CLOSED_END = [0.03079745, 0.2835618, 0.03493193, 0.2621993, 3.421646, 0.3512599]


def test_the_enzyme_keeps_its_moieties_and_reaches_the_haldane_relation():
    run = ph.simulate(compiled("enzyme"), 500.0)
    assert run["tank.c.E + tank.c.ES"] == pytest.approx(0.2)
    assert run["tank.c.S + tank.c.ES + tank.c.P"] == pytest.approx(2)
    assert run.final["tank.c.P / tank.c.S"] == pytest.approx(20)
    assert np.diff(run["tank.energy"]).max() < 1e-9


def test_cellulose_trajectories():
    rows = {
        100: [0.03480289, 0.9832753, 0.03604453, 0.2732034, 3.075987, 0.3571459],
        1000: [0.02164630, 1.443823, 0.03746407, 0.2755153, 5.153680, 0.3711949],
        10000: [0.01381039, 2.319768, 0.04044551, 0.3012918, 8.728854, 0.4018259],
    }
    assert_table(compiled("cellulose"), CELLULOSE, rows)
    rows = {100: [0.03484410, 0.6252049, 0.03577858, 0.2732843, 3.072965, 0.3574516]}
    assert_table(compiled("cellulose"), CELLULOSE, rows | {50000: CLOSED_END}, {"D": 0.0})


def test_cellulose_free_energy_rates_and_affinities():
    run = run_to(compiled("cellulose"), [10, 100, 50000], {"D": 0.0})
    energy = run["tank.energy"]
    assert energy[:3] - energy[3] == pytest.approx([0.6876020, 0.6010392, 0.1724258], rel=1e-5)
    steps = ("adsorption", "inert_binding", "hydrolysis", "inhibition")
    rates, affinities = ([run[f"{s}.{what}"][0] for s in steps] for what in ("rate", "affinity"))
    assert rates == pytest.approx([0.004226130, 2.911436e-5, 0.04952727, -0.004022409], rel=1e-5)
    assert affinities == pytest.approx([1.347002, 0.2086283, 0.2036639, -0.4384918], rel=1e-5)


@pytest.mark.parametrize(
    ("values", "steady"),
    [
        ({}, [0.01378783, 2.326642, 0.04058378, 0.3075900, 8.773358, 0.4032184]),
        ({"Sc_in": 11.0}, [0.01388737, 2.296692, 0.04054694, 0.3073212, 8.703308, 0.4028869]),
        ({"Sc_in": 6.0}, [0.02244798, 0.9784778, 0.03764419, 0.2858357, 5.021522, 0.3757435]),
        (
            {"Sc_in": 6.0, "hydrolysis.reverse": 1.0},
            [0.02270943, 0.7290695, 0.01351771, 0.2852266, 5.270931, 0.3989995],
        ),
    ],
)
def test_cellulose_steady_states_from_zero_concentrations(values, steady):
    empty = start(E=0.5, Sx=0.35, Sc=0, ESc=0, ESx=0, P=0, EP=0)
    assert_table(compiled("cellulose"), CELLULOSE, {1e5: steady}, empty | values)


def test_cellulose_after_a_step_in_the_feed():
    settled = start(E=0.02244798, Sc=0.9784778, ESc=0.03764419, Sx=0.2858357)
    settled |= start(ESx=0.06416434, P=5.021522, EP=0.3757435)
    assert_table(compiled("cellulose"), ["tank.c.P"], {1000: [6.281347], 5000: [8.431379]}, settled)


def test_monod_chemostat():
    model = compiled("monod-chemostat")
    rows = {10: [1.694260, 0.1969773], 30: [0.9612571, 0.6234936], 300: [0.44, 0.936]}
    assert_table(model, concentrations("S", "X"), rows)
    assert_table(model, concentrations("S", "X"), {2000: [2, 0]}, {"D": 0.29})


def test_aniline():
    rows = {20: [37.20775, 27.05078], 1000: [1, 51.06]}
    assert_table(compiled("aniline"), concentrations("S", "X"), rows)


def test_am2_steady_state():
    rows = {300: [0.1779782, 0.4072281, 2, 5.197333]}
    assert_table(compiled("am2"), concentrations("X1", "X2", "S1", "S2"), rows)


@pytest.mark.parametrize(
    ("values", "rows"),
    [
        ({}, {2: [4.890669, 0.2186627]}),
        ({"F": 3.2}, {100: [4.9, 0.2]}),
        ({"F": 3.25}, {10: [0.0529819, 9.894036]}),
        (start(X=5.090669), {2: [4.953437, 0.1735256]}),
        (start(X=4.790669), {100: [0, 10]}),
    ],
)
def test_haldane_fermenter(values, rows):
    assert_table(compiled("haldane-fermenter"), concentrations("X", "S"), rows, values)


def test_haldane_fed_batch_and_its_invariant():
    model = compiled("haldane-fermenter-fed-batch")
    assert_table(model, ["tank.c.X", "tank.volume"], {10: [3.123695, 2]})
    assert run_to(model, [10])["tank.c.S"][-1] == pytest.approx(0.0026107, abs=5e-8)
    run = ph.simulate(model, 10.0, values={"F": ph.Schedule([0, 2, 2.1, 7], [0.3, 5, 0, 1])})
    assert run["tank.volume * (10 - tank.c.S - 2 * tank.c.X)"] == pytest.approx(7.5, rel=1e-8)


def test_van_der_vusse():
    model, columns = compiled("van-der-vusse"), [*concentrations("A", "B"), "tank.temperature"]
    assert_table(model, columns, {1: [1.249997, 0.9, 407.15]}, rtol=1e-6)
    assert_table(model, concentrations("C", "D"), {1: [2.314305, 0.2678490]})
    empty = start(A=0, B=0, C=0, D=0) | {"tank.temperature": 390.0}
    rounded = empty | {"D": 19.52, "Q": -451.51}
    assert_table(model, columns, {2: [1.249953, 0.8999812, 407.14932]}, rounded, rtol=1e-6)
    assert_table(model, columns, {2: [1.531967, 1, 407.15]}, {"D": 26.70438, "Q": -586.2116})


def test_the_adiabatic_batch_keeps_its_energy_and_gains_entropy():
    model = compiled("adiabatic-batch")
    rows = {
        1e-9: [0.9, 300, 1.702890],
        30: [0.7017889, 314.96438, 7.242259],
        100: [0.1910352, 348.81867, 13.48181],
        2000: [0.1716986, 349.98378, 13.49308],
    }
    assert_table(model, ["tank.n.A", "tank.temperature", "entropy"], rows)
    for values, energy in (({}, -800), (start(A=1, B=0), 0)):
        run = ph.simulate(model, 120.0, values=values)
        assert run["tank.energy"] == pytest.approx(energy, abs=1e-7)
        assert np.diff(run["entropy"]).min() > 0
        assert run["reaction.entropy_production"][1:] == pytest.approx(run["der(entropy)"][1:])


def test_two_bodies():
    run = run_to(compiled("heat-exchanger"), [50, 3000])
    assert run["body1.temperature"][1:] == pytest.approx([364.82444, 333.33333])
    assert run["body2.temperature"][1:] == pytest.approx([317.58778, 333.33333])
    assert run["entropy"][1:] - run["entropy"][0] == pytest.approx([21.89526, 28.39947], rel=1e-5)
    assert run["wall.entropy_production"][0] == pytest.approx(10 * 100**2 / (400 * 300))


@pytest.mark.parametrize(("cells", "outlet"), [(1, 336), (5, 324.70588), (50, 320.52632)])
def test_counterflow_effectiveness(cells, outlet):
    production = 100 * np.log(outlet / 360 * (660 - outlet) / 300)
    columns = [f"exchanger.{what}" for what in ("hot_outlet", "heat", "entropy_production")]
    rows = {2000: [outlet, 100 * (360 - outlet), production]}
    assert_table(compiled("counterflow-exchanger", cells=cells), columns, rows)
