import numpy as np
import pytest

import phsim as ph
from phsim.components import TF, Ce, Clamp, OneJunction, Re, Reaction, Tank
from phsim.components.kinetics import DetailedBalance, MassAction, monod
from tests.components.rigs import system
from tests.components.test_every_part import assert_power_balances

T = np.linspace(0, 2, 5)


def roles(model, owner):
    return {part.kind: part.role for part in model.flat.parts if part.parent == owner}


def cycle():
    steps = [("A = B", 1.0, 2.0), ("B = C", 2.0, 1.0), ("C = A", 3.0, 3.0)]
    return system(
        Tank("tank", 1.0, {"A": 0.8, "B": 0.1, "C": 0.1}),
        *(Reaction(f"r{j}", s, MassAction(*k)) for j, (s, *k) in enumerate(steps, 1)),
    ).compile()


def test_second_order_reaction_from_zero_product():
    m = system(Tank("tank", 3.0, {"A": 2.0, "B": 0.0}), Reaction("r", "2 A -> B", MassAction(0.5)))
    model = m.compile()
    run = ph.simulate(model, T)
    assert run["tank.c.A"] == pytest.approx(2 / (1 + 2 * T), rel=1e-6)
    assert run["r.rate"] == pytest.approx(0.5 * run["tank.c.A"] ** 2)
    assert roles(model, "r") == {"Sf": "supplies", "Stoichiometry": "conserves"}


def test_a_catalyst_counts_in_the_rate_and_not_in_the_balance():
    tank = Tank("tank", 1.0, {"E": 0.5, "S": 1.0, "P": 0.0})
    run = ph.simulate(system(tank, Reaction("r", "E + S -> E + P", MassAction(2.0))).compile(), T)
    assert run["tank.c.S"] == pytest.approx(np.exp(-T), rel=1e-6)
    assert run["tank.c.E"] == pytest.approx(0.5)


def test_potentials_follow_the_rate_constants_without_recompiling():
    tank = Tank("tank", 1.0, {"A": 1.0, "B": 0.2}, rt=2.5)
    model = system(tank, Reaction("r", "A = B", MassAction(2.0, 1.0))).compile()
    assert roles(model, "r") == {"R": "dissipates", "Stoichiometry": "conserves"}
    for reverse in (1.0, 50.0):
        run = ph.simulate(model, T, values={"r.reverse": reverse})
        expected = 2.5 * np.log(2 * run["tank.c.A"] / (reverse * run["tank.c.B"]))
        assert run["tank.mu.A - tank.mu.B"] == pytest.approx(expected, abs=1e-9)
        assert np.diff(run["tank.energy"]).max() < 1e-9
    assert np.isfinite(ph.simulate(model, T, values={"r.reverse": 0.0})["tank.energy"]).all()


def test_a_cycle_that_meets_wegscheiders_condition_comes_to_rest():
    end = ph.simulate(cycle(), 20.0).final
    assert [end[f"tank.c.{s}"] for s in "ABC"] == pytest.approx([0.4, 0.2, 0.4])
    assert [end["r1.rate"], end["r3.drive"]] == pytest.approx([0, 0], abs=1e-7)


def test_a_cycle_that_breaks_it_is_reported_and_counted_as_a_supply():
    model = cycle()
    with pytest.warns(ph.PhsimWarning, match="'r3' break Wegscheider's condition"):
        run = ph.simulate(model, np.linspace(0, 20, 5), values={"r3.reverse": 1.0})
    end = run.final
    assert [end[f"tank.c.{s}"] for s in "ABC"] == pytest.approx([0.56, 0.2, 0.24])
    assert end["r1.rate"] == pytest.approx(0.16)
    supplied = -end["r3.se.port.effort * r3.se.port.flow"]
    assert supplied == pytest.approx(0.16 * np.log(3))
    assert_power_balances(model, run)


@pytest.mark.parametrize("seed", range(3))
def test_a_random_network_with_detailed_balance_needs_no_drive(seed):
    random = np.random.default_rng(seed)
    reference = dict(zip("ABCDEFGH", random.uniform(0.3, 3, 8), strict=True))
    reactions = []
    for j in range(14):
        a, b, c = random.choice(list(reference), 3, replace=False)
        constants = 1 / (reference[a] * reference[b]), 1 / reference[c] ** 2
        reactions.append(Reaction(f"r{j}", f"{a} + {b} = 2 {c}", MassAction(*constants)))
    model = system(Tank("tank", 1.0, reference), *reactions).compile()
    point = ph.simulate(model, 1e-3).final
    assert [point[f"r{j}.affinity"] for j in range(14)] == pytest.approx([0] * 14, abs=1e-9)


def test_given_potentials_set_the_equilibrium():
    tank = Tank("tank", 1.0, {"A": 1.0, "B": 0.0}, potentials={"A": 1.0, "B": -1.0}, rt=2.0)
    end = ph.simulate(
        system(tank, Reaction("r", "A = B", DetailedBalance(3.0))).compile(), 20
    ).final
    assert end["tank.c.B / tank.c.A"] == pytest.approx(np.e)


def test_constants_that_disagree_with_given_potentials_are_reported():
    tank = Tank("tank", 1.0, {"A": 1.0, "B": 1.0}, potentials={"A": 0.0, "B": 0.0})
    model = system(tank, Reaction("r", "A = B", MassAction(2.0, 1.0))).compile()
    with pytest.warns(ph.PhsimWarning, match="Wegscheider"):
        assert ph.simulate(model, 1.0).final["r.drive"] == pytest.approx(np.log(2))


@pytest.mark.parametrize("rt", [1.0, 2479.0])
@pytest.mark.parametrize("in_tank", [False, True])
def test_a_chemical_bond_graph_is_mass_action_from_zero(rt, in_tank):
    """2 A + W = B with W clamped at 2, from junctions, a TF and an Re."""
    m = ph.System("graph")
    potential = -rt * np.log(4)
    if in_tank:
        tank = m.add(Tank("tank", 1.0, {"A": 1.0, "B": 0.0}, potentials={"B": potential}, rt=rt))
        a, b, product, rt = tank.port.species.A, tank.port.species.B, tank.c.B, tank.rt
    else:
        a, b = m.add(Ce("a", 1.0, rt=rt)), m.add(Ce("b", 0.0, potential=potential, rt=rt))
        product = b.c
    twice, side, step = m.add(TF("twice", 0.5)), m.add(OneJunction("side")), Re("step", 0.5, rt=rt)
    m.connect(a, twice.port1)
    m.connect(twice.port2, side)
    m.connect(m.add(Clamp("w", 2.0, rt=rt)), side)
    m.connect(side, m.add(step).port1)
    m.connect(step.port2, b)
    # B' = (1 - 2 B)² - B/8 = 4 (B - low)(B - high)
    low, high = sorted(np.roots([4, -4.125, 1]))
    decay = np.exp(4 * (low - high) * T)
    expected = low * high * (1 - decay) / (high - low * decay)
    assert ph.simulate(m.compile(), T)[product] == pytest.approx(expected, abs=1e-6)


def test_elements_take_the_rt_of_the_species_that_they_join():
    m = ph.System("graph")
    tank = m.add(Tank("tank", 1.0, {"A": 0.0}, rt=3.0))
    step = m.add(Re("step", 1.0))
    m.connect(m.add(Clamp("outside", 2.0)), step.port1)
    m.connect(step.port2, tank.port.species.A)
    run = ph.simulate(m.compile(), T, values={"tank.rt": 5.0})
    assert run["tank.c.A"] == pytest.approx(2 - 2 * np.exp(-T), rel=1e-6)


def test_joined_elements_whose_rt_differs_are_reported():
    m = ph.System("graph")
    step = m.add(Re("step", 1.0))
    m.connect(m.add(Ce("a", 1.0, rt=2.0)), step.port1)
    m.connect(step.port2, m.add(Ce("b", 1.0)))
    with pytest.warns(ph.PhsimWarning, match="'a' and 'b' are joined, but their RT differs"):
        ph.simulate(m.compile(), T)


def test_a_clamp_at_zero_is_a_perfect_sink():
    tank = Tank("tank", 2.0, {"A": 1.0, "B": 0.0})
    m = system(tank, Reaction("r", "A = B", MassAction(2.0, 1.0)))
    m.connect(tank.port.species.B, m.add(Clamp("sink", 0.0)))
    assert ph.simulate(m.compile(), T)["sink.flow"] == pytest.approx(-4 * np.exp(-2 * T), rel=1e-5)


@pytest.mark.parametrize("stated", [False, True])
def test_a_clamp_holds_a_species_of_a_tank_whatever_its_standard_potential(stated):
    tank = Tank("tank", 2.0, {"A": 1.2, "B": 0.4})
    m = system(tank, Reaction("r", "A = B", MassAction(2.0, 1.0)))
    clamp = Clamp("held", 0.4, potential=tank.mu0.B if stated else None)
    m.connect(tank.port.species.B, m.add(clamp))
    run = ph.simulate(m.compile(), T)
    assert run["tank.c.B"] == pytest.approx(0.4)
    assert run["tank.c.A"] == pytest.approx(0.2 + np.exp(-2 * T), rel=1e-6)
    assert run["held.flow"] == pytest.approx(-4 * np.exp(-2 * T), rel=1e-5)


def test_a_rate_law_that_drives_a_species_below_zero_names_both():
    model = system(Tank("vat", 1.0, {"S": 1.0}), Reaction("upkeep", "S ->", 1.0)).compile()
    with pytest.warns(ph.PhsimWarning, match="'upkeep' drives 'vat.c.S' below zero"):
        assert ph.simulate(model, 2.0).final["vat.c.S"] == pytest.approx(-1)


def test_plain_depletion_gives_no_warning():
    tank = Tank("tank", 1.0, {"X": 0.1, "S": 10.0})
    growth = Reaction("growth", {"S": -2, "X": 1}, monod(tank.c.S, 0.5, 0.01) * tank.c.X)
    assert ph.simulate(system(tank, growth).compile(), 24.0).final["tank.c.X"] == pytest.approx(5.1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Reaction("r", {}, 1.0), "'r' has no species"),
        (lambda: Reaction("r", ["A"], 1.0), "must be a dict"),
        (lambda: Reaction("r", {"A": float("nan")}, 1.0), "coefficient of 'A' in 'r' is NaN"),
        (lambda: Reaction("r", "A -> B", MassAction(-1.0)), "'r.forward' is -1"),
        (lambda: Reaction("r", "A -> B", lambda c: c), "'r.rate' must be a number"),
        (lambda: Reaction("r", {"A": -ph.time}, MassAction(1.0)), "'A' must be a number"),
        (lambda: system(Reaction("r", "A -> B", 1.0)).compile(), "not connected to a tank"),
        (
            lambda: system(Tank("tank", 1, {"Glc": 1}), Reaction("r", "glc ->", 1.0)).compile(),
            "'r' has the species 'glc', which 'tank' lacks.*Did you mean 'Glc'",
        ),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ph.ModelError, match=message):
        build()
