import pickle

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq, minimize_scalar

import phsim as ph
from phsim.analysis import phase_portrait
from tests.analysis.plants import (
    S_FOLD,
    S,
    X,
    brusselator,
    catalogue,
    coolant_for,
    cubic_loop,
    exothermic,
    growth_rate,
    ode,
)


def special(branch):
    return [(point.kind, point.value) for point in branch.special]


def test_fold_and_washout_of_the_haldane_fermenter(tmp_path):
    branch = ph.continuation(catalogue("haldane-fermenter"), "F", (0, 4))
    fold, washout = branch.special
    assert (fold.kind, washout.kind) == ("fold", "branch")
    assert (fold["F"], fold[S], fold[X]) == approx((3.212983, S_FOLD, 4.877526), rel=1e-7)
    assert (washout["F"], washout[X]) == (approx(4 * growth_rate(10), rel=1e-9), 0)
    assert growth_rate(branch[S]) == approx(branch["F"] / 4, abs=1e-9)
    assert (branch.stable == (branch[S] < S_FOLD))[1:-1].all()
    (sterile,) = branch.crossing
    assert sterile[X] == approx(0, abs=1e-9) and sorted(sterile.values[[0, -1]]) == [0, 4]

    styles = {line.get_label(): line.get_linestyle() for line in branch.plot(X).axes[0].lines}
    assert (styles["stable"], styles["unstable"]) == ("-", "--")
    branch.to_csv(tmp_path / "branch.csv")
    rows = (tmp_path / "branch.csv").read_text().splitlines()
    assert rows[0].endswith("stable,branch") and len(rows) == 1 + len(branch) + len(sterile)


def test_the_growth_branch_is_found_from_washout():
    branch = ph.continuation(catalogue("haldane-fermenter"), "F", (0.1, 4), values={"F": 3.9})
    assert special(branch) == [("branch", approx(0.6663335)), ("fold", approx(3.212983))]
    alone = ph.continuation(
        catalogue("haldane-fermenter"), "F", (0.1, 4), values={"F": 3.9}, switch=False
    )
    assert len(alone.special) == 1


@pytest.mark.parametrize("start", [1.0, 3.25, 5.0])
def test_the_hopf_point_of_the_brusselator(start):
    branch = ph.continuation(brusselator(start), "b", (0.5, 6))
    (hopf,) = branch.special
    assert (hopf.kind, hopf["b"], hopf.frequency) == ("hopf", approx(3.25, rel=1e-9), approx(1.5))
    assert branch["y"] == approx(branch["b"] / 1.5)
    assert (branch.stable == (branch["b"] < 3.25))[branch["b"] != 3.25].all()


def test_ignition_extinction_and_oscillation_of_an_exothermic_reactor():
    def trace(t):
        k = 7.2e10 * np.exp(-8750 / t)
        return -2 - k - 5e4 / 23900 + 5e4 / 239 * k / (1 + k) * 8750 / t**2

    ignition = minimize_scalar(lambda t: -coolant_for(t), bounds=(320, 350)).x
    extinction = minimize_scalar(coolant_for, bounds=(350, 380)).x
    temperatures = np.array([ignition, extinction, brentq(trace, 370, 400)])
    branch = ph.continuation(exothermic(), "Tc", (280, 320), values={"Tc": 285})
    assert [point.kind for point in branch.special] == ["fold", "fold", "hopf"]
    assert [point["Tc"] for point in branch.special] == approx(coolant_for(temperatures), rel=1e-9)


@pytest.mark.parametrize("start", [{"r": -0.5}, {"r": 0.25, "x": 0.5}])
def test_a_pitchfork_is_one_branch_point(start):
    branch = ph.continuation(ode({"x": "r * x - x^3"}, {"r": 0.0}), "r", (-1, 1), values=start)
    assert special(branch) == [("branch", approx(0, abs=1e-6))]
    assert sorted(np.ptp(curve["x"]) for curve in (branch, *branch.crossing)) == approx([0, 2])


def test_an_isola_closes():
    branch = ph.continuation(ode({"x": "1 - x^2 - r^2"}, {"r": 0.0}, x=1.0), "r", (-2, 2))
    assert special(branch) == [("fold", approx(1)), ("fold", approx(-1))]
    assert branch.values[0] == branch.values[-1]


def test_a_neutral_saddle_is_no_hopf_point():
    model = ode({"x": "r * x + y", "y": "x"}, {"r": -1.0})
    assert ph.continuation(model, "r", (-1, 1)).special == []


@pytest.mark.parametrize("slope", [0.2, 5.0])
def test_a_corner_is_passed(slope):
    model = ode({"x": f"r - minimum(x, 1 - {slope} * (x - 1))"}, {"r": 0.5}, x=0.5)
    branch = ph.continuation(model, "r", (0, 2))
    assert special(branch) == [("fold", approx(1, abs=1e-3))]
    assert branch["x"][[0, -1]] == approx([0, 1 + 1 / slope], abs=1e-9)


def test_algebraic_unknowns_and_conserved_totals():
    branch = ph.continuation(cubic_loop(), "u", (-3, 3))
    assert branch["x"] == approx(branch["u"] ** 3 + branch["u"], abs=1e-9)
    model = ode({"a": "b - 2 * a", "b": "2 * a - b"}, a=1.0, b=1.0)
    totals = ph.continuation(model, "b", (0, 5))
    assert totals["a"] == approx((1 + totals.values) / 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("F", (2, 1)), "above the upper"),
        (("F", (0, None)), "two different numbers"),
        (("F", (-1, 1)), "must not be negative"),
        (("mu", (0, 1)), "cannot be set"),
    ],
)
def test_bad_ranges(arguments, message):
    with pytest.raises(ph.ModelError, match=message):
        ph.continuation(catalogue("haldane-fermenter"), *arguments)


def test_a_fed_batch_has_no_branch():
    with pytest.raises(ph.SolveError, match="tank.volume"):
        ph.continuation(catalogue("haldane-fermenter-fed-batch"), "S_in", (5, 20))


def test_a_phase_portrait():
    model = catalogue("haldane-fermenter")
    portrait = phase_portrait(model, {X: (0, 6), S: (0, 10)}, values={"F": 2})
    x, s = np.meshgrid(portrait.x, portrait.y)
    assert np.allclose(portrait.rates[0], (growth_rate(s) - 0.5) * x)
    assert [point.stable for point in portrait.steady_states] == [True, False, True]
    figure = portrait.plot(ph.simulate(model, 5, values={"F": 2}))
    assert {"saddle", "stable", "run"} <= {text.get_text() for text in figure.legends[0].texts}
    with pytest.raises(ph.ModelError, match="also depends on 'tank.temperature'"):
        phase_portrait(catalogue("van-der-vusse"), {"tank.c.A": (0, 2), "tank.c.B": (0, 2)})


def test_a_portrait_judges_a_steady_state_within_its_plane():
    model = ode({"x": "x - y", "y": "x + y", "z": "x - z"})
    figure = phase_portrait(model, {"x": (-1, 1), "y": (-1, 1)}).plot()
    assert "unstable" in {text.get_text() for text in figure.legends[0].texts}


@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_a_trace_in_the_feed_rounds_off_washout(bounds):
    rates = {"x": "(s / (1 + s) - D) * x + 1e-9", "s": "D * (3 - s) - x * s / (1 + s)"}
    branch = ph.continuation(ode(rates, {"D": 0.3}, bounds=bounds, x=1, s=0.1), "D", (0.3, 1))
    assert not branch.special
    assert branch.stable.all()
    assert (branch.values[-1], branch["x"][-1]) == approx((1, 1e-9 / (1 - 0.75)), rel=1e-6, abs=0)


def test_an_imperfect_pitchfork_has_no_branch_point():
    model = ode({"x": "r * (x - 1) - (x - 1)^3 + 1e-6"}, {"r": 1.0}, x=2.0)
    branch = ph.continuation(model, "r", (-1, 1))
    assert not branch.special
    assert (branch.values[0], branch["x"][0]) == approx((-1, 1 + 1e-6), rel=1e-9)


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_folds_from_an_empty_start_in_any_unit(unit):
    model = ode({"x": "r * k + 3 * x^2 / k - 2 * x - x^3 / k^2"}, {"r": 0.0, "k": unit})
    fold = 2 / 27**0.5
    assert special(ph.continuation(model, "r", (-1, 1))) == [
        ("fold", approx(fold)),
        ("fold", approx(-fold)),
    ]


def test_growth_is_found_from_washout_in_large_units():
    rates = {"x": "(s / (1e15 + s) - D) * x", "s": "D * (3e15 - s) - x * s / (1e15 + s)"}
    branch = ph.continuation(ode(rates, {"D": 1.0}, bounds=(0, None), s=3e15), "D", (0.5, 1))
    assert branch.crossing[0]["x"].max() == approx(2e15)


def test_a_hopf_point_near_the_end_of_a_wide_range():
    branch = ph.continuation(brusselator(), "b", (0, 1e8), step=0.2)
    assert special(branch) == [("hopf", approx(1 + branch["a"][0] ** 2))]


def test_a_curve_along_an_angle_ends():
    model = ode({"x": "r - sin(x)"}, {"r": 0.0})
    with pytest.warns(ph.PhsimWarning, match="repeats itself"):
        branch = ph.continuation(model, "r", (-1.1, 1.1), step=0.3)
    assert [abs(point.value) for point in branch.special] == approx([1] * len(branch.special))


def test_a_curve_that_reaches_absolute_zero_ends_with_a_warning():
    with pytest.warns(ph.PhsimWarning, match="stops early"):
        branch = ph.continuation(catalogue("van-der-vusse"), "D", (0, 200), step=0.2)
    assert branch.values.min() == approx(451.51 / (0.9342 * 3.01 * 403.15), rel=1e-3)


def test_a_branch_iterates_and_pickles():
    branch = ph.continuation(ode({"x": "2 * r - x", "total": "x"}, {"r": 0.0}), "r", (0, 1))
    copy = pickle.loads(pickle.dumps(branch))
    assert [point["x"] for point in copy] == approx(2 * branch.values)
    assert copy["x + total"] == approx(2 * branch.values)
