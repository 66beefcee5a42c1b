import math
import pickle

import numpy as np
import pytest
from pytest import approx

import phsim as ph
from tests.sbml import files as f


def final(model, end=2.0, **values):
    return ph.simulate(model, end, values=values).final


def test_ids_name_amounts_concentrations_sizes_and_rates(compiled):
    point = final(compiled(f.decay()))
    left = 3 * math.exp(-1)
    expected = {"[A]": left, "A": 2 * left, "B": 6 - 2 * left, "cell": 2, "r": left, "k": 0.5}
    expected |= {"cell.c.A": left, "cell.n.A": 2 * left, "cell.volume": 2, "r.flux": left}
    assert {name: point[name] for name in expected} == approx(expected, rel=1e-6)


@pytest.mark.parametrize("boundary", [False, True])
@pytest.mark.parametrize("as_amount", [False, True])
@pytest.mark.parametrize("amount", [False, True])
def test_a_start_is_set_as_an_amount_or_a_concentration(compiled, boundary, as_amount, amount):
    model = compiled(
        f.document(
            Compartments=[f.compartment()],
            Species=[f.species("A", 3, amount=amount, boundary=boundary, as_amount=as_amount)],
            Parameters=[f.parameter("seen")],
            InitialAssignments=[f.initial("seen", "A")],
        )
    )
    stated = 3 if amount else 6
    for values, n, size in (
        ({}, stated, 2),
        ({"A": 10}, 10, 2),
        ({"[A]": 10}, 20, 2),
        ({"cell": 4}, 3 if amount else 12, 4),
    ):
        point = final(model, **values)
        assert (point["A"], point["[A]"]) == approx((n, n / size))
        assert point["seen"] == approx(n if as_amount else n / size)


def test_local_parameters_shadow_global_ones_and_can_be_set(compiled):
    model = compiled(f.decay(Reactions=[f.reaction("r", "A", "B", "k*A*cell", local={"k": 1})]))
    assert final(model)["[A]"] == approx(3 * math.exp(-2), rel=1e-6)
    assert final(model, **{"r.k": 2, "k": 9})["[A]"] == approx(3 * math.exp(-4), rel=1e-6)


def test_a_models_names_shadow_the_built_in_ones(compiled):
    names = {"time": 5, "t": 6, "pi": 7, "add": 8, "kinetics": 9}
    model = compiled(f.decay(Parameters=[f.parameter(*p) for p in (("k", 0.5), *names.items())]))
    assert final(model)["time + t + pi + add + kinetics"] == 35


def test_sensitivities_pass_through_initial_assignments(compiled):
    model = compiled(f.decay(InitialAssignments=[f.initial("A", "10 * k")]))
    run = ph.simulate(model, 1.0, sensitivities=["k"])
    assert run.sensitivity("[A]", "k")[-1] == approx(5 * math.exp(-0.5), rel=1e-5)


def test_amounts_far_below_the_absolute_tolerance_are_still_accurate(compiled):
    model = compiled(f.decay(Compartments=[f.compartment(size=1e-15)]))
    assert final(model, 10.0)["[A]"] == approx(3 * math.exp(-5), rel=1e-5)


def test_a_model_survives_pickling(compiled):
    model = pickle.loads(pickle.dumps(compiled(f.decay())))
    assert final(model, **{"[A]": 1})["[A]"] == approx(math.exp(-1), rel=1e-6)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("quotient(-7, x)", -2),
        ("rem(-7, x)", -1),
        ("factorial(x + 2)", 120),
        ("root(3, -9 * x)", -3),
        ("log(x, 81)", 4),
        ("arccoth(x)", 0.5 * math.log(2)),
        ("xor(x > 1, x > 2, x > 0)", 1),
        ("and(x) + or(x) + xor(x)", 3),
        ("(-7) % x", -1),
        ("implies(x > 1, x > 5)", 0),
        ("x / 0", math.inf),
        ("piecewise(1, x < 0, 2, x < 5, 3)", 2),
    ],
)
def test_mathml(compiled, formula, expected):
    model = compiled(
        f.document(
            Parameters=[f.parameter("x", 3), f.parameter("y", constant=False)],
            Rules=[f.rule("assignment", "y", formula)],
        )
    )
    assert final(model)["y"] == approx(expected)


def test_a_stated_nan_is_kept_with_a_warning(compiled):
    with pytest.warns(ph.PhsimWarning, match="NaN"):
        model = compiled(f.decay(Parameters=[f.parameter("k", 0.5), f.parameter("x", "NaN")]))
    assert math.isnan(final(model)["x"])


def test_a_missing_start_is_reported(compiled):
    with pytest.warns(ph.PhsimWarning, match="no value for 'B'; it starts at 0"):
        compiled(f.decay().replace('initialConcentration="0"', ""))


def test_a_violated_constraint_warns_with_its_message(compiled):
    text = '<message><p xmlns="http://www.w3.org/1999/xhtml">A is low</p></message>'
    model = compiled(f.decay(Constraints=[f"<constraint>{f.math('A > 2')}{text}</constraint>"]))
    with pytest.warns(ph.PhsimWarning, match="violated: A is low"):
        final(model)


def test_a_delayed_concentration_applies_to_the_size_when_it_acts(compiled):
    model = compiled(
        f.document(
            Compartments=[f.compartment(constant=False)],
            Species=[f.species("A", 3)],
            Rules=[f.rule("rate", "cell", "1")],
            Events=[f.event("e", "time >= 0.5", {"A": "time"}, delay="0.5")],
        )
    )
    assert final(model)["A"] == approx(0.5 * 3)


def test_equal_priorities_are_drawn_by_the_seed(compiled):
    rivals = [f.event(f"e{k}", "time >= 1", {"x": str(k)}, priority="1") for k in (1, 2)]
    model = compiled(f.document(Parameters=[f.parameter("x", 0, False)], Events=rivals))
    draws = [[ph.simulate(model, 2.0, seed=s).final["x"] for s in range(12)] for _ in range(2)]
    assert draws[0] == draws[1]
    assert set(draws[0]) == {1, 2}


def fast(law, **starts):
    return f.decay(
        version=1,
        Species=[f.species(name, start) for name, start in starts.items()],
        Reactions=[f.reaction("r", "A", "B", law, fast=True)],
    )


def test_a_fast_reaction_starts_at_equilibrium(compiled):
    run = ph.simulate(compiled(fast("3 * A - B", A=4, B=0)), 1.0, values={"[A]": 8})
    assert (run["[A]"][0], run["[B]"][0]) == approx((2, 6))


def test_a_fast_reaction_reaches_the_stable_one_of_two_equilibria(compiled):
    run = ph.simulate(compiled(fast("A * B", A=4, B=0.1)), 1.0)
    assert (run["[A]"][0], run["[B]"][0]) == approx((0, 4.1), abs=1e-9)


def network(*reactions, **starts):
    return f.decay(
        version=1,
        Species=[f.species(name, starts.get(name, 0)) for name in "ABC"],
        Reactions=[f.reaction(f"r{k}", *r[:3], fast=r[3]) for k, r in enumerate(reactions)],
    )


def test_a_fast_reaction_and_its_reverse_share_one_equilibrium(compiled):
    pair = ("A", "B", "2 * A", True), ("B", "A", "B", True)
    point = final(compiled(network(*pair, ("B", "C", "B * cell", False), A=3)))
    left = math.exp(-4 / 3)
    assert (point["[A]"], point["[B]"]) == approx((left, 2 * left), rel=1e-6)
    assert point["r0 - r1"] == approx(4 / 3 * left, rel=1e-6)


def test_fast_reactions_that_compete_are_refused_by_name(compiled):
    with pytest.raises(ph.ModelError, match="'r0' and 'r1' fixes no single equilibrium"):
        compiled(network(("A", "B", "2 * A", True), ("A", "C", "A", True), A=3))


def test_a_fast_reaction_is_not_followed_past_the_end_of_its_equilibrium(compiled):
    titration = network(("A B", "C", "A * B", True), ("", "B", "3", False), A=3, B=1)
    with pytest.raises(ph.SolveError, match=r"'r0' turns unstable.*t = 1\.333"):
        final(compiled(titration))


def test_an_event_fires_at_each_multiple_of_a_period(compiled):
    remainder = "piecewise(T - 12 * ceil(T / 12), xor(T < 0, 12 < 0), T - 12 * floor(T / 12))"
    trigger = remainder.replace("T", "time") + " == 0"
    text = f.document(
        Parameters=[f.parameter("n", 0, False)], Events=[f.event("e", trigger, {"n": "n + 1"})]
    )
    assert final(compiled(text), 40.0)["n"] == 3


@pytest.mark.parametrize(("level", "version"), [(1, 2), (2, 1), (2, 4), (3, 1)])
def test_every_level_gives_the_same_result(compiled, level, version):
    starts = [f.species("A", 6, amount=True), f.species("B", 0, amount=True)]
    text = f.decay(Species=starts).replace('size="2.0"', 'size="2.0" spatialDimensions="3"')
    document = f.libsbml.readSBMLFromString(text)
    assert document.setLevelAndVersion(level, version, False)
    model = compiled(f.libsbml.writeSBMLToString(document))
    assert final(model)["[A]"] == approx(3 * math.exp(-1), rel=1e-6)


def test_stated_units_become_labels(compiled):
    unit = '<unitDefinition id="{}"><listOfUnits><unit kind="{}" exponent="1" scale="{}" '
    unit += 'multiplier="{}"/></listOfUnits></unitDefinition>'
    text = f.decay(
        attributes='timeUnits="hour" substanceUnits="mmol"',
        UnitDefinitions=[
            unit.format("hour", "second", 0, 3600),
            unit.format("mmol", "mole", -3, 1),
        ],
    )
    model = compiled(text.replace('size="2.0"', 'size="2.0" units="litre"'))
    assert (model.time_unit, model.unit("A"), model.unit("[A]")) == ("h", "mmol", "mmol/L")
    assert compiled(f.decay()).time_unit is None


def test_an_input_follows_a_schedule(compiled):
    model = compiled(f.decay(), inputs=["k"])
    assert model.inputs == ("k",)
    assert final(model, k=ph.Schedule([0, 1], [0, 2]))["[A]"] == approx(3 * np.exp(-2), rel=1e-6)


def test_a_boundary_species_can_be_an_input_or_be_released(compiled):
    text = f.decay(Species=[f.species("A", 6, amount=True, boundary=True), f.species("B", 0)])
    assert final(compiled(text))["[B]"] == approx(3)
    assert final(compiled(text, inputs=["A"]))["[B]"] == approx(3)
    assert final(compiled(text, inputs=["[A]"]), **{"[A]": "time"})["[B]"] == approx(1, rel=1e-6)
    assert final(compiled(text, release=["A"]))["[A]"] == approx(3 * math.exp(-1), rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inputs": ["kk"]}, "no parameter or species.*Did you mean 'k'"),
        ({"inputs": ["A"]}, "reactions change it"),
        ({"release": ["k"]}, "no species"),
    ],
)
def test_bad_options_are_named(compiled, options, message):
    with pytest.raises(ph.ModelError, match=message):
        compiled(f.decay(), **options)


def test_a_delayed_concentration_applies_to_the_size_just_before_the_event(compiled):
    text = f.document(
        Compartments=[f.compartment(constant=False)],
        Species=[f.species("A", 1)],
        Rules=[f.rule("rate", "cell", "1")],
        Events=[f.event("e", "time > 1", {"A": "3 * time", "cell": "10"}, delay="0.5")],
    )
    point = final(compiled(text))
    assert (point["A"], point["cell"]) == approx((3 * 3.5, 10.5), rel=1e-6)
