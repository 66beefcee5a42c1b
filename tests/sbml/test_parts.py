"""A model from SBML among the library's parts, and under analysis and optimisation."""

import math

import numpy as np
import pytest
from pytest import approx

import phsim as ph
from phsim.components import Dose, Feed, Outflow, Pump, Reaction, Tank, kinetics
from tests.sbml import files as f


def joined(path, *parts, **options):
    m = ph.sbml.read(path, **options)
    m.connect(m.cell, *map(m.add, parts))
    return m.compile()


def test_a_feed_adds_matter_and_dilutes(saved):
    point = ph.simulate(joined(saved(f.decay()), Feed("feed", 1.0, {"A": 4.0})), 2.0).final
    amount = 8 - 2 * math.exp(-1)
    assert (point["cell"], point["A"], point["[A]"]) == approx((4, amount, amount / 4), rel=1e-6)


def test_an_overflow_makes_a_chemostat(saved):
    model = joined(saved(f.decay()), Feed("feed", 1.0, {"A": 4.0}), Outflow("out"))
    point = ph.steady_state(model)
    assert (point["[A]"], point["[B]"]) == approx((2, 2))
    assert sorted(ph.linearize(model, at=point).poles.real)[:2] == approx([-1, -0.5])


def test_doses_and_library_reactions_connect(saved):
    parts = Dose("dose", {"A": 1.0}), Reaction("back", "B -> A", kinetics.MassAction(0.25))
    point = ph.simulate(
        joined(saved(f.decay()), *parts), 40.0, values={"dose": ph.Doses([1], 3)}
    ).final
    assert (point["cell"], point["A"], point["B"]) == approx((5, 3, 6), rel=1e-6)


def test_a_pump_joins_a_compartment_to_a_tank_in_a_larger_system(saved):
    plant = ph.System("plant")
    m = plant.add(ph.load(saved(f.decay())))
    tank, pump = plant.add(Tank("tank", 1.0, {"A": 0, "B": 0})), plant.add(Pump("pump", 0.5))
    plant.connect(m.cell, pump.inlet)
    plant.connect(pump.outlet, tank)
    point = ph.simulate(plant.compile(), 2.0).final
    assert (point["m.[A] + m.[B]"], point["tank.n.A + tank.n.B"]) == approx((3, 3), rel=1e-6)


def test_a_feed_dilutes_a_rate_rule_species_but_not_a_boundary_one(saved):
    text = f.document(
        Compartments=[f.compartment()],
        Species=[f.species("X", 1), f.species("G", 5, boundary=True)],
        Rules=[f.rule("rate", "X", "0.1 * G * X")],
    )
    point = ph.simulate(joined(saved(text), Feed("feed", 1.0, {})), 2.0).final
    assert (point["[G]"], point["[X]"]) == approx((5, math.e / 2), rel=1e-6)
    with pytest.raises(ph.ModelError, match=r"'feed' would change 'G'.*release=\['G'\]"):
        joined(saved(text), Feed("feed", 1.0, {"G": 1.0}))


def test_a_feed_does_not_dilute_a_boundary_species_that_an_event_sets(saved):
    text = f.document(
        Compartments=[f.compartment()],
        Species=[f.species("G", 1, boundary=True)],
        Events=[f.event("e", "time > 1", {"G": "5"}, delay="0.5")],
    )
    run = ph.simulate(joined(saved(text), Feed("feed", 1.0, {})), [0, 1.25, 2])
    assert run["[G]"] == approx([1, 1, 5])


def test_a_size_that_a_rule_gives_cannot_be_fed(saved):
    text = f.decay(
        Compartments=[f.compartment(constant=False)],
        Rules=[f.rule("assignment", "cell", "1 + time")],
    )
    with pytest.raises(ph.ModelError, match="'feed' would change the size of 'cell'"):
        joined(saved(text), Feed("feed", 1.0, {}))


def test_a_compartment_cannot_be_drained_past_empty(saved):
    with pytest.raises(ph.SolveError, match="'cell' has run dry"):
        ph.simulate(joined(saved(f.decay()), Outflow("out", 1.0)), 3.0)


def test_the_energy_balance_closes(saved):
    text = f.decay(Species=[f.species("A", 3), f.species("B", 1)])
    run = ph.simulate(joined(saved(text), Feed("feed", 1.0, {"A": 4.0})), 2.0)
    audit = ph.energy_audit(run)
    assert np.abs(audit.residual).max() < 1e-5 * np.abs(audit.supplied).max()


def test_a_feed_is_optimised(saved):
    m = ph.load(saved(f.decay()))
    m.connect(m.cell, m.add(Feed("feed", m.input("F"), {"A": 4.0})))
    best = ph.optimize(
        m.compile(), maximize="B", controls={"F": (0, 1)}, final_time=2.0, path={"cell": (None, 3)}
    )
    # Feed at once until full: A = 8 - 2 exp(-t / 2) up to t = 1, and then it decays.
    assert best.objective == approx(10 - (8 - 2 * math.exp(-0.5)) * math.exp(-0.5), rel=1e-3)


def test_a_pump_does_not_leave_a_boundary_species_behind(saved):
    m = ph.load(saved(f.decay(Species=[f.species("A", 3, boundary=True), f.species("B", 0)])))
    pump = m.add(Pump("pump", 0.5))
    m.connect(m.cell, pump.inlet)
    m.connect(pump.outlet, m.add(Tank("harvest", 1.0, {"A": 0.0, "B": 0.0})))
    with pytest.raises(ph.ModelError, match=r"'pump' would change 'A'.*release=\['A'\]"):
        m.compile()
