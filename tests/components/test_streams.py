import math

import numpy as np
import pytest

import phsim as ph
from phsim.components import Dose, Evaporation, Feed, GasTransfer, Outflow, Pump, Sample, Tank
from tests.components.rigs import system

T = np.linspace(0, 4, 5)


def vat(name="vat", **species):
    return Tank(name, 2.0, species or {"X": 1.0, "S": 3.0})


def pumped(pump, second):
    m = system(vat())
    m.connect(m.vat, m.add(pump).inlet)
    m.connect(pump.outlet, m.add(second))
    return m.compile()


def test_a_feed_dilutes_without_a_dilution_term():
    feed = Feed("feed", 0.5, {"S": 10.0}, totals=["S"])
    run = ph.simulate(system(vat(), feed).compile(), T)
    assert run["vat.c.X"] == pytest.approx(2 / (2 + T / 2))
    assert run["vat.c.S"] == pytest.approx((6 + 5 * T) / (2 + T / 2))
    assert run[feed.total] == pytest.approx(T / 2)
    assert run[feed.totals.S] == pytest.approx(5 * T)


def test_an_overflow_with_retention():
    m = system(vat(), Feed("feed", 1.0, {}), Outflow("out", retention={"X": 0.9}))
    run = ph.simulate(m.compile(), T)
    assert run["vat.c.X"] == pytest.approx(np.exp(-0.05 * T), rel=1e-6)
    assert run["vat.c.S"] == pytest.approx(3 * np.exp(-0.5 * T), rel=1e-6)
    assert run["out.flow"] == pytest.approx(1)


def test_tanks_in_series_give_the_erlang_distribution():
    m = system(vat("t0", S=1.0), Feed("feed", 2.0, {}))
    for k in range(1, 5):
        pump = m.add(Pump(f"p{k}", None))
        m.connect(m[f"t{k - 1}"], pump.inlet)
        m.connect(pump.outlet, m.add(vat(f"t{k}", S=0.0)))
    m.connect(m.t4, m.add(Outflow("out")))
    expected = T**4 * np.exp(-T) / math.factorial(4)
    assert ph.simulate(m.compile(), T)["t4.c.S"] == pytest.approx(expected, abs=1e-7)


def test_a_wholly_retained_species_need_not_be_in_the_receiving_tank():
    model = pumped(Pump("pump", 0.25, {"X": 1.0}), vat("harvest", S=0.0))
    end = ph.simulate(model, 4.0).final
    assert [end["vat.c.X"], end["harvest.n.S"]] == pytest.approx([2, 3])
    with pytest.raises(ph.ModelError, match="must retain all of 'X', which 'harvest' lacks"):
        ph.simulate(model, 4.0, values={"pump.retention.X": 0.5})


def test_evaporation_concentrates():
    run = ph.simulate(system(vat(), Evaporation("loss", 0.25)).compile(), T)
    assert run["vat.c.S"] == pytest.approx(6 / (2 - T / 4))


@pytest.mark.parametrize(("start", "saturation"), [(0.0, 8.0), (8.0, 0.0)])
def test_gas_transfer_relaxes_to_saturation(start, saturation):
    run = ph.simulate(system(vat(O2=start), GasTransfer("air", "O2", 1.5, saturation)).compile(), T)
    gap = (saturation - start) * np.exp(-1.5 * T)
    assert run["vat.c.O2"] == pytest.approx(saturation - gap, abs=1e-6)
    assert run["air.rate"] == pytest.approx(1.5 * gap, abs=1e-6)


def test_doses_and_samples_at_set_times():
    model = system(vat(), Dose("dose", {"S": 9.0}), Sample("sample")).compile()
    values = {"dose": ph.Doses([1, 3], [1.0, 0.5]), "sample": ph.Doses([2], [1.5])}
    run = ph.simulate(model, T, values=values)
    assert run["vat.volume"] == pytest.approx([2, 3, 1.5, 2, 2])
    assert run["vat.c.S"] == pytest.approx([3, 5, 5, 6, 6])
    assert run["dose.totals.S"] == pytest.approx([0, 9, 9, 13.5, 13.5])
    assert run["sample.totals.X"][-1] == pytest.approx(1)


def test_an_event_fires_a_dose():
    m = system(vat(), Dose("dose", {}), Evaporation("loss", 0.4))
    m.event(when=m.vat.volume <= 1.5, assign={m.dose: 0.5})
    end = ph.simulate(m.compile(), 4.0).final
    assert [end["dose.total"], end["vat.volume"]] == pytest.approx([1.5, 1.9])


def test_a_sample_larger_than_the_tank():
    model = system(vat(), Sample("sample")).compile()
    with pytest.raises(ph.PhsimError, match="sample 'sample' is as large as the volume in 'vat'"):
        ph.simulate(model, 2.0, values={"sample": ph.Doses([1], [2.5])})


def test_a_reversed_pump():
    model = pumped(Pump("pump", 0.1 * (1 - ph.time)), vat("second"))
    with pytest.raises(ph.SolveError, match="'pump' would run in reverse") as caught:
        ph.simulate(model, 3.0)
    assert caught.value.time == pytest.approx(1, abs=1e-3)


def test_a_reversed_overflow():
    m = system(vat(), Feed("feed", 0.1, {}), Evaporation("loss", 0.2), Outflow("weir"))
    with pytest.raises(ph.PhsimError, match="'weir' would run in reverse.*More leaves 'vat'"):
        ph.simulate(m.compile(), 1.0)


def test_flows_that_cancel_but_for_round_off_are_no_reversal():
    parts = Feed("feed", 0.3, {}), Evaporation("loss", 0.1), Outflow("bleed", 0.2), Outflow("weir")
    end = ph.simulate(system(vat(), *parts).compile(), 1.0).final
    assert end["weir.flow"] == pytest.approx(0, abs=1e-15)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Feed("feed", -1.0, {}), "'feed.flow' is -1, but it must not be negative"),
        (lambda: Feed("feed", None, {}), "'feed.flow' must be a number"),
        (lambda: Feed("feed", 1.0, {"S": -1.0}), "'feed.composition.S' is -1"),
        (lambda: Pump("pump", -1.0), "'pump.flow' is -1"),
        (lambda: Outflow("out", retention={"X": 1.5}), "'out.retention.X' is 1.5"),
        (lambda: Outflow("out", retention=0.5), "retention= of 'out' must be a dict"),
        (lambda: Outflow("out", totals=3), "totals= of 'out'"),
        (lambda: GasTransfer("air", "O2", -1.0, 1.0), "'air.kla' is -1"),
        (lambda: system(vat(), Feed("f", 1, {"G": 1})).compile(), "'f' .* 'G', which 'vat' lacks"),
        (lambda: system(vat(), Dose("d", {"G": 1})).compile(), "'d' .* 'G', which 'vat' lacks"),
        (lambda: system(vat(), Outflow("o", totals=["G"])).compile(), "'G', which 'vat' lacks"),
        (lambda: pumped(Pump("p", 1.0), vat("next", S=0.0)), "'p' .* 'X', which 'next' lacks"),
        (lambda: system(vat(), Outflow("a"), Outflow("b")).compile(), "both overflows of 'vat'"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ph.ModelError, match=message):
        build()


def test_an_expression_outside_its_range_is_reported():
    m = ph.System("rig")
    tank = m.add(Tank("tank", 2.0, {"A": 1.0}))
    feed = Feed("feed", 1.0, {"A": m.input("A_in")})
    m.connect(tank, m.add(feed), m.add(Outflow("out", retention={"A": m.parameter("kept", 0.9)})))
    model = m.compile()
    with pytest.raises(ph.ModelError, match=r"'out.retention.A' is not between 0 and 1.*kept = 90"):
        ph.simulate(model, 1.0, values={"kept": 90})
    with pytest.warns(ph.PhsimWarning, match="'feed.composition.A' is below 0"):
        ph.simulate(model, 1.0, values={"A_in": "0.5 - time"})


def test_a_loop_of_overflows_is_refused_by_name():
    m = ph.System("rig")
    a, b = (m.add(Tank(name, 1.0, {})) for name in "ab")
    forth, back = m.add(Pump("forth", None)), m.add(Pump("back", None))
    m.connect(a, forth.inlet, back.outlet)
    m.connect(b, forth.outlet, back.inlet)
    with pytest.raises(ph.ModelError, match="'back' and 'forth' form a loop"):
        m.compile()
