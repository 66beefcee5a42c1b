import numpy as np
import pytest
from numpy.testing import assert_allclose

import phsim as ph
from phsim import models
from phsim.analysis import mass_balance
from phsim.components import (
    C,
    Dose,
    Feed,
    Outflow,
    Pump,
    R,
    Reaction,
    Sample,
    Se,
    Tank,
    kinetics,
)
from tests.analysis import energy_rigs as rigs
from tests.analysis.energy_rigs import catalogue, series
from tests.bond_graphs import random_graph


def closed(run):
    """Return an audit that closes to a millionth of the energy moved."""
    audit = ph.energy_audit(run)
    slack = 1e-6 * audit.moved + 1e-13 * np.abs(audit.stored).max()
    change = audit.stored - audit.stored[0]
    assert_allclose(change, audit.supplied - audit.dissipated, rtol=0, atol=slack)
    assert (np.diff(audit.dissipated) >= -slack).all()
    return audit


@pytest.mark.parametrize("name", models.names())
def test_every_catalogue_model_balances(name):
    entry, model = models.entry(name), catalogue(name)
    values = entry.values
    if entry.problem:
        values = values | {
            control: 0.05 * (getattr(span, "upper", None) or span[1])
            for control, span in entry.problem["controls"].items()
        }
    run = ph.simulate(model, [0, entry.duration / 3, entry.duration], values=values)
    stored = run[ph.port_hamiltonian(model).H]
    assert_allclose(closed(run).stored, stored, atol=1e-5 * np.abs(stored).max())
    if "exchanger" not in name:
        balance = mass_balance(run)
        for species in balance:
            assert np.abs(balance[species].residual).max() <= 1e-9 * balance[species].moved + 1e-12


@pytest.mark.parametrize("seed", range(20))
def test_random_bond_graphs_balance(seed):
    closed(ph.simulate(random_graph(seed).build().compile(), [0, 1, 4]))


@pytest.mark.parametrize("times", [[0, 3], 3])
def test_dependent_storage_on_any_grid(times):
    audit = closed(ph.simulate(rigs.parallel_capacitors().compile(), times))
    ends = [audit.supplied[-1], audit.stored[-1], audit.dissipated[-1]]
    assert_allclose(ends, [1.89636168, 0.59936460, 1.29699708], rtol=2e-8)
    shares = [audit["source"].supplied, 3 * audit["c1"].stored, audit["r"].dissipated]
    assert_allclose(shares, [audit.supplied, audit.stored, audit.dissipated], atol=1e-12)


def test_a_short_pulse_between_the_output_times():
    m = ph.System("pulse")
    m.connect(m.add(Se("source", m.input("u"))), m.add(R("r", 2.0)))
    pulse = ph.Schedule([0, 10, 10.01], [0, 600, 0])
    audit = closed(ph.simulate(m.compile(), [0, 24], values={"u": pulse}))
    assert audit.dissipated[-1] == pytest.approx(600**2 / 2 * 0.01, rel=1e-9)


@pytest.mark.parametrize("times", [[0, 1.5], 1.5])
@pytest.mark.parametrize("stop", [False, True])
def test_an_event_supplies_the_energy_that_it_adds(times, stop):
    m = ph.System("reset")
    c = m.add(C("c", 1.0, 2.0))
    m.connect(c, m.add(R("r", 1.0)))
    m.event(when=c.q <= 1, assign={c.q: 2}, name="refill", stop=stop)
    run = ph.simulate(m.compile(), times)
    audit = closed(run)
    assert_allclose(audit.stored, run["c.energy"], rtol=1e-6)
    assert audit["refill"].supplied[-1] == pytest.approx(1.5 if stop else 3.0)


def test_a_step_of_a_source_across_a_capacitor():
    m = ph.System("step")
    m.connect(m.add(Se("source", m.input("u"))), m.add(C("c", 2.0)))
    audit = closed(ph.simulate(m.compile(), [0, 2], values={"u": ph.Schedule([0, 1], [1, 3])}))
    assert audit["input steps"].supplied[-1] == pytest.approx(8)


def test_a_start_from_zero_dissipates_the_free_energy_released():
    audit = closed(ph.simulate(rigs.wired_dimer().compile(), [0, 50]))
    # 2 A = B with K = 1 ends at b = a^2 and a + 2 b = 2.
    a = (np.sqrt(17) - 1) / 4
    end = sum(c * (np.log(c) - 1) for c in (a, a * a))
    assert audit.dissipated[-1] == pytest.approx(2 * (np.log(2) - 1) - end, rel=1e-8)


def batch(rate):
    m = ph.System("batch")
    tank = m.add(Tank("tank", 1.0, {"X": 0.1, "S": 10.0, "absent": 0.0}))
    m.connect(tank, m.add(Reaction("growth", {"S": -2, "X": 1}, rate(tank.c))))
    return m


def test_depletion_to_round_off_is_accepted():
    run = ph.simulate(batch(lambda c: kinetics.monod(c.S, 0.5, 0.01) * c.X).compile(), 24)
    assert closed(run).stored[-1] == pytest.approx(5.1 * (np.log(5.1) - 1))
    assert mass_balance(run)["S"].produced[-1] == pytest.approx(-10)


@pytest.mark.filterwarnings("ignore::phsim.PhsimWarning")
@pytest.mark.parametrize("task", [ph.energy_audit, mass_balance])
@pytest.mark.parametrize("end", [np.pi / 2, np.pi])
def test_a_negative_amount_is_refused_even_between_output_times(task, end):
    m = batch(lambda _: 6 * ph.cos(ph.time))
    run = ph.simulate(m.compile(), [0, end], values={"tank.c.X": 1})
    with pytest.raises(ph.ModelError, match="become negative.*'tank.n.S'"):
        task(run)


def test_an_empty_reservoir_has_no_finite_balance():
    run = ph.simulate(rigs.wired_dimer(sink=0.0).compile(), 1)
    with pytest.raises(ph.ModelError, match="power into .*'sink'.* is not finite"):
        ph.energy_audit(run)


def test_the_residual_names_a_component_that_breaks_its_role():
    m = ph.System("leak")
    m.connect(m.add(C("c", 1.0, 2.0)), m.add(rigs.OnePort("odd", 1.0, "conserves")))
    audit = ph.energy_audit(ph.simulate(m.compile(), [0, 40]))
    assert_allclose([audit.residual[-1], audit["odd"].residual[-1]], -2)
    assert audit["c"].residual[-1] == pytest.approx(0, abs=1e-8)


def test_users_components_balance():
    assert closed(ph.simulate(rigs.two_pin_loop(rigs.cubic).compile(), 200)).supplied[
        -1
    ] == pytest.approx(4)
    closed(ph.simulate(series(Se("s", 1.0), rigs.Oscillator("o"), R("r", 0.1)).compile(), 30))


@pytest.fixture(scope="module")
def dosed():
    m = ph.System("dosed", time_unit="h")
    first = m.add(Tank("first", 2.0, {"S": 1.0, "P": 0.0}, units="g/L"))
    second = m.add(Tank("second", 1.0, {"S": 0.0, "P": 0.0}, units="g/L"))
    pump = m.add(Pump("pump", 0.1))
    m.connect(
        first,
        pump.inlet,
        m.add(Feed("feed", m.input("F"), {"S": 5.0}, totals=True)),
        m.add(Dose("dose", {"S": 10.0})),
        m.add(Sample("sample")),
        m.add(Reaction("making", "2 S -> P", kinetics.MassAction(0.3))),
    )
    m.connect(second, pump.outlet, m.add(Outflow("drain", totals=True)))
    values = {
        "F": ph.Schedule([0, 1, 2], [0, 0.4, 0]),
        "dose": ph.Doses([0, 1, 3], [0.5, 0.1, 0.2]),
        "sample": ph.Doses([2, 3], [0.3, 0.3]),
    }
    return ph.simulate(m.compile(), [0, 3, 5], values=values)


def test_doses_and_samples_at_one_time_keep_their_own_accounts(dosed):
    balance = mass_balance(dosed)
    substrate = balance["S"]
    assert_allclose(substrate["dose"].supplied, [0, 8, 8])
    assert_allclose(substrate["feed"].supplied, [0, 2, 2])
    assert_allclose(substrate["sample"].supplied, -dosed["sample.totals.S"], rtol=1e-6)
    assert_allclose(substrate["drain"].supplied, -dosed["drain.totals.S"], rtol=1e-6)
    assert_allclose(substrate["pump"].supplied, 0, atol=1e-12)
    assert balance["second.c.S"]["pump"].supplied[-1] > 0.1
    assert_allclose(balance[{"S": 1, "P": 2}].produced, 0, atol=1e-12)
    audit = closed(dosed)
    assert {"dose", "sample"} < set(audit.components)
    assert not [name for name in audit.components if "+" in name or name == "input steps"]


def test_species_behind_junctions():
    balance = mass_balance(ph.simulate(rigs.wired_dimer(sink=0.5).compile(), [0, 200]))
    assert balance["a"].produced[-1] == pytest.approx(np.sqrt(0.5) - 2)
    assert balance["b"]["leaving"].produced[-1] == pytest.approx(0.5 - (2 - np.sqrt(0.5)) / 2)
    assert_allclose([balance[name].residual for name in balance], 0, atol=1e-10)


def test_results_print_plot_and_export(dosed, tmp_path):
    audit, balance = ph.energy_audit(dosed), mass_balance(dosed)
    for result, word, panels in ((audit, "dose", 4), (balance, "P ", 2), (balance["S"], "feed", 4)):
        assert word in repr(result)
        assert len(result.plot().axes) == panels
        result.to_csv(tmp_path / "out.csv")
        assert (tmp_path / "out.csv").read_text().startswith("time [h],")
    with pytest.raises(ph.ModelError, match="Did you mean 'dose'"):
        audit["doze"]
    with pytest.raises(ph.ModelError, match="no species 'Q'"):
        balance["Q"]
    with pytest.raises(ph.ModelError, match="needs the result of ph.simulate"):
        ph.energy_audit(dosed.model)


def test_reactions_from_sbml_count_once(tmp_path):
    pytest.importorskip("libsbml")
    ph.sbml.write(models.entry("enzyme").build(), tmp_path / "enzyme.xml")
    model = ph.load(tmp_path / "enzyme.xml").compile()
    run = ph.simulate(model, 3)
    product = mass_balance(run)["P"]
    assert_allclose(product["release"].produced, run["P"], atol=1e-7)
    assert_allclose([product.supplied, product.residual], 0, atol=1e-12)
    assert set(ph.analysis.stoichiometry(model).casimirs) == {"E + ES", "S + ES + P"}
    closed(run)


def test_a_nanomolar_femtolitre_balances():
    m = ph.System("cell")
    tank = m.add(Tank("tank", 1e-15, {"A": 1e-9, "B": 2e-9, "C": 0.0}, rt=2479.0))
    m.connect(tank, m.add(Reaction("binding", "A + B <-> C", kinetics.MassAction(1e7, 1e-3))))
    assert closed(ph.simulate(m.compile(), 500, atol=1e-36)).dissipated[-1] > 0


def test_a_dose_at_the_start_is_supplied_like_any_other():
    system = ph.System("dosed")
    tank = system.add(Tank("tank", volume=1, species={"S": 2}))
    system.connect(tank, system.add(Dose("dose", {"S": 100})))
    model = system.compile()
    run = ph.simulate(model, [0, 1, 3], values={"dose": ph.Doses([0, 2], [0.1, 0.2])})
    balance, audit = mass_balance(run)["S"], ph.energy_audit(run)
    assert balance.stored == pytest.approx([2, 12, 32])
    assert balance["dose"].supplied == pytest.approx([0, 10, 30])
    assert audit.stored[0] == pytest.approx(ph.port_hamiltonian(model).at().H)
    assert audit["dose"].supplied == pytest.approx(audit.stored - audit.stored[0])


def test_an_event_at_the_start_is_supplied_like_any_other():
    system = ph.System("kicked")
    store = system.add(C("store", 1.0, initial=1.0))
    system.event(at=[0], assign={store.q: 3}, name="kick")
    audit = ph.energy_audit(ph.simulate(system.compile(), [0, 1]))
    assert audit["kick"].supplied == pytest.approx([0, 4])
    assert audit.residual == pytest.approx(0)


def test_a_late_pulse_that_has_died_away_at_the_next_row():
    pulse = ph.Schedule([0, 50, 50.001], [0, 1000, 0])
    system = rigs.series_rlc(inertance=2.0, capacitance=4.0, resistance=2.0)
    audit = ph.energy_audit(ph.simulate(system.compile(), [0, 200], values={"u": pulse}))
    # An impulse p gives an inertance p^2 / 2I, less a third of R t / I of that.
    assert audit.dissipated[-1] == pytest.approx(0.25 * (1 - 1e-3 / 3), rel=1e-6)


def test_an_instant_equilibrium_settles_at_the_start_and_after_a_dose():
    m = ph.System("equilibrium")
    tank = m.add(Tank("tank", 1.0, {"A": 1.0, "B": 0.0}, settles=True))
    m.equation(tank.c.B, 3 * tank.c.A)
    m.connect(tank, m.add(Reaction("r", "A -> B", m.variable("v"))), m.add(Dose("d", {"A": 4.0})))
    run = ph.simulate(m.compile(), [0, 2], values={"d": ph.Doses([1], [0.25])})
    balance, audit = mass_balance(run)["A"], ph.energy_audit(run)
    assert np.allclose(balance.stored, [0.25, 0.5])
    assert np.allclose([balance.supplied[-1], balance.produced[-1]], [1.0, -0.75])
    assert np.abs(audit.residual).max() < 1e-8 * audit.moved
