import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import phsim as ph
from tests.estimation.cultures import BOUNDS, COLUMNS, TRUTH, decay, fed_batch, noise, true_course

T = np.linspace(0.5, 11, 15)
FREE = (None, None)


@pytest.fixture(scope="module")
def culture():
    return fed_batch()


def line():
    """x = x0 + u t, for which regression has closed forms."""
    return decay(k=0.0)


def experiment(t, x, **options):
    return ph.Experiment({"t": t, "x": x}, **options)


def test_a_straight_line_matches_linear_regression():
    x = 2 + 0.7 * T + 0.1 * noise(0, len(T))
    fit = ph.fit(line(), experiment(T, x), {"x": FREE, "u": FREE})
    exact = stats.linregress(T, x)
    assert fit.values == approx({"x": exact.intercept, "u": exact.slope}, rel=1e-6)
    assert fit.standard_errors == approx({"x": exact.intercept_stderr, "u": exact.stderr}, rel=1e-5)
    reach = stats.t.ppf(0.975, len(T) - 2) * exact.stderr
    assert fit.intervals["u"] == approx((exact.slope - reach, exact.slope + reach), rel=1e-5)
    assert fit.profile("u").intervals["u"] == approx(fit.intervals["u"], rel=1e-5)
    assert fit.correlation[0, 1] == approx(-T.mean() / np.sqrt(np.mean(T**2)))
    assert fit.residuals == approx(x - exact.intercept - exact.slope * T, abs=1e-6)
    assert fit.sum_of_squares == approx(fit.residuals @ fit.residuals)


def test_a_given_sigma_sets_the_errors_unless_the_residuals_refute_it():
    x = 1 + 0.7 * T + 0.1 * noise(1, len(T))
    unweighted = ph.fit(line(), experiment(T, x), {"u": FREE})
    honest = ph.fit(line(), experiment(T, x, sigma=0.2), {"u": FREE})
    assert honest.standard_errors["u"] == approx(0.2 / np.linalg.norm(T))
    hopeful = ph.fit(line(), experiment(T, x, sigma=0.001), {"u": FREE})
    assert hopeful.standard_errors == approx(unweighted.standard_errors)
    assert "times the given sigma" in repr(hopeful)


def test_a_column_of_deviations_weights_replicates():
    table = {"t": [1, 2], "a": [3, np.nan], "b": [6, np.nan], "sa [g]": [1, 0], "sb": [2, 0]}
    both = ph.Experiment(table, {"x": ["a", "b"]}, sigma={"a": "sa", "b": "sb"})
    assert ph.fit(line(), both, {"x": FREE}).values["x"] == approx((3 + 6 / 4) / (1 + 1 / 4))


def test_relative_errors_are_of_the_model_so_low_values_are_not_favoured():
    fit = ph.fit(line(), experiment([1, 2], [8, 12], relative=0.2), {"x": (0, None)})
    assert fit.values["x"] == approx(10)
    assert fit.standard_errors["x"] == approx(2 / np.sqrt(2), rel=2e-3)


def test_the_scatter_of_each_quantity_can_be_estimated(culture):
    t = np.linspace(0.1, 11, 200)
    x, s = true_course(t) + [[0.01], [0.5]] * noise(2, (2, 200))
    fit = ph.fit(
        culture, ph.Experiment({"t": t, "X": x, "S": s}, COLUMNS, sigma="estimate"), BOUNDS
    )
    assert fit.sigma[[0, -1]] == approx([0.01, 0.5], rel=0.12)
    assert fit.sum_of_squares == approx(400 - 3, rel=0.01)


def test_several_runs_share_constants_and_have_their_own_starts(culture):
    runs = []
    for x0, flow in ((0.1, 0.0), (0.3, 0.01), (0.5, 0.03)):
        x, s = true_course(T, x0=x0, flow=flow)
        s[::2] = np.nan
        table = {"t [min]": 60 * T, "OD": x / 0.4, "S [mg/L]": 1000 * s}
        columns = {"tank.c.X / 0.4": "OD", "tank.c.S": "S"}
        runs.append(
            ph.Experiment(table, columns, values={"F": flow}, parameters={"tank.c.X": (0, 2)})
        )
    fit = ph.fit(culture, runs, BOUNDS)
    assert fit.values == approx(TRUTH, rel=1e-5)
    assert [fit.estimates[f"tank.c.X@run{k}"] for k in (1, 2, 3)] == approx([0.1, 0.3, 0.5], 1e-5)
    assert fit.run("run3").final["tank.c.X"] == approx(x[-1], rel=1e-5)
    assert set(fit.sample(3)) == set(TRUTH)
    assert [axes.get_ylabel() for axes in fit.plot().axes[::2]] == [
        "tank.c.X / 0.4",
        "tank.c.S [g/L]",
    ]


def test_logged_feeds_and_boluses_drive_the_run(culture):
    # With no cells, the sugar follows from mixing alone.
    log = ph.read_table(
        {"t [min]": [0, 60, 120], "fed [mL]": [0, 100, 100], "shot [L]": [0, 0, 0.4]}
    )
    values = {"F": log.schedule("fed", cumulative=True), "bolus": log.doses("shot"), "tank.c.X": 0}
    for before, last in ((True, 15 / 1.1), (False, 55 / 1.5)):
        table = {"t [h]": [0.5, 2], "S": [10 / 1.05, last]}
        run = ph.Experiment(table, {"tank.c.S": "S"}, values=values, before_doses=before)
        assert ph.fit(culture, run, {"tank.c.S": (0, 20)}).values["tank.c.S"] == approx(5, rel=1e-6)


def test_intervals_cover_the_truth_95_times_in_100(culture):
    clean, covered = true_course(T), []
    for seed in range(200):
        x, s = clean + 0.03 * noise(seed, clean.shape)
        run = ph.Experiment({"t": T, "X": x, "S": s}, COLUMNS)
        fit = ph.fit(culture, run, BOUNDS, guess=TRUTH, rtol=1e-7)
        covered.append([fit.intervals[n][0] < TRUTH[n] < fit.intervals[n][1] for n in TRUTH])
    # Three standard deviations of a share of 200.
    assert np.mean(covered, axis=0) == approx([0.95] * 3, abs=0.046)


def test_parameters_that_act_only_as_a_product_are_named():
    m = ph.System("pair")
    a, b, x = m.parameter("a", 1.0), m.parameter("b", 2.0), m.state("x", 1.0)
    m.parameter("unused", 1.0)
    m.equation(ph.der(x), -a * b * x)
    run = experiment(T, 3 * np.exp(-0.4 * T) + 0.01 * noise(3, len(T)))
    with pytest.warns(ph.PhsimWarning) as caught:
        fit = ph.fit(
            m.compile(), run, dict.fromkeys(["a", "b", "x", "unused"], (0.01, 10)), starts=1
        )
    assert "cannot determine 'a' and 'b' separately" in str(caught[0].message)
    assert "cannot determine 'unused'" in str(caught[1].message)
    assert fit.undetermined == ("a", "b", "unused")
    alone = ph.fit(decay(), run, {"k": (0, 10), "x": (0, 10)})
    assert fit.values["a"] * fit.values["b"] == approx(alone.values["k"], rel=1e-5)
    assert fit.standard_errors["x"] == approx(alone.standard_errors["x"], rel=1e-4)
    assert fit.intervals["a"] == (0.01, 10)
    profiles = fit.profile("a")  # flat, until b reaches its bound of 10
    assert profiles.intervals["a"] == approx((alone.intervals["k"][0] / 10, 10), rel=0.01)
    with pytest.raises(ph.ModelError, match="do not determine 'a', 'b' and 'unused'"):
        fit.sample(5)


def test_a_constant_that_the_data_hardly_feel_is_named(culture):
    t = np.linspace(0.5, 4, 8)  # the sugar never gets near k_s
    x, s = true_course(t) + 0.03 * noise(4, (2, 8))
    with pytest.warns(ph.PhsimWarning, match="cannot determine") as caught:
        ph.fit(culture, ph.Experiment({"t": t, "X": x, "S": s}, COLUMNS), BOUNDS)
    assert any("'k_s' well" in str(w.message) and "'mu_max'" in str(w.message) for w in caught)


def test_as_many_unknowns_as_data_leave_the_errors_unknown():
    with pytest.warns(ph.PhsimWarning, match="only 1 measurements for 1 unknowns"):
        fit = ph.fit(decay(), experiment([1], [0.5]), {"k": (0, 5)})
    assert (fit.values["k"], fit.standard_errors["k"]) == (approx(np.log(2), 1e-6), np.inf)


def test_a_profile_follows_the_exact_sum_of_squares(tmp_path):
    t = np.array([1.0, 2, 3, 4])
    x = np.exp(-0.9 * t) + 0.08 * noise(5, 4)
    profiles = ph.fit(decay(), experiment(t, x, sigma=0.08), {"k": (0, 10)}).profile()
    low, high = profiles.intervals["k"]
    for end in (low, high):
        assert np.sum((np.exp(-end * t) - x) ** 2) / 0.08**2 == approx(profiles.threshold, abs=0.03)
    assert profiles.threshold - profiles["k"][1].min() == approx(stats.chi2.ppf(0.95, 1))
    assert profiles.plot().axes[0].get_xlabel() == "k"
    profiles.to_csv(tmp_path / "profile.csv")
    assert (tmp_path / "profile.csv").read_text().startswith("name,value,sum of squares\nk,")


def test_a_profile_stays_open_where_the_data_set_no_limit():
    run = experiment([1, 2, 3], [0.1, 0.0, 0.02], sigma=0.1)
    profiles = ph.fit(decay(), run, {"k": (0, None)}).profile()
    assert (profiles.unbounded, profiles.intervals["k"][1]) == (["k"], np.inf)


def test_an_optimum_beyond_a_bound_lands_on_it():
    fit = ph.fit(decay(), experiment(T, np.exp(-0.1 * T)), {"k": (0.2, 3), "x": (0, 5)})
    shape = np.exp(-0.2 * T)
    assert fit.values == {"k": 0.2, "x": approx(shape @ np.exp(-0.1 * T) / (shape @ shape), 1e-5)}
    assert "'k' is on its lower bound" in fit.notes[0]


def test_points_where_the_model_fails_do_not_end_the_fit():
    m = ph.System("runaway")
    x = m.state("x", 1.0)
    m.equation(ph.der(x), m.parameter("k", 0.5) * x**2)  # infinite at t = 1/k
    m.require(x < 50, "It has run away.")
    t = np.linspace(0.1, 1, 10)
    model, run = m.compile(), experiment(t, 1 / (1 - 0.95 * t))
    assert ph.fit(model, run, {"k": (0, 10)}).values["k"] == approx(0.95, rel=1e-6)
    rescued = ph.fit(model, run, {"k": (0.01, 1.2)}, guess={"k": 1.1}, starts=2)
    assert rescued.values["k"] == approx(0.95, rel=1e-6)
    with pytest.raises(ph.SolveError, match="cannot be simulated at the first guess"):
        ph.fit(model, run, {"k": (2, 10)}, starts=1)


def test_seeded_starts_escape_a_local_minimum():
    m = ph.System("wave")
    x, v = m.state("x", 1.0), m.state("v", 0.0)
    m.equation(ph.der(x), v)
    m.equation(ph.der(v), -(m.parameter("w", 0.6) ** 2) * x)
    model, run = m.compile(), experiment(T, np.cos(2.3 * T))
    assert ph.fit(model, run, {"w": (0.5, 3)}, starts=1).sum_of_squares > 5
    found = [ph.fit(model, run, {"w": (0.5, 3)}, starts=4, seed=1).values["w"] for _ in range(2)]
    assert found[0] == found[1] == approx(2.3)
    assert ph.fit(model, run, {"w": (0.5, 3)}).values["w"] == approx(2.3)


@pytest.mark.parametrize("size", [1e-6, 1e9])
def test_the_scale_of_the_unknowns_does_not_matter(size):
    t = T / size
    run = experiment(t, 3e5 * np.exp(-0.4 * T))
    fit = ph.fit(decay(k=10 * size, x0=100.0), run, {"k": (0, None), "x": FREE}, starts=1)
    assert fit.values == approx({"k": 0.4 * size, "x": 3e5}, rel=1e-6)


def test_very_small_numbers_are_integrated_accurately():
    run = experiment(T, 3e-11 * np.exp(-0.4 * T))
    fit = ph.fit(decay(x0=1e-11), run, {"k": (0, None), "x": (0, None)})
    assert fit.values == approx({"k": 0.4, "x": 3e-11}, rel=1e-5, abs=0)


def test_sugar_alone_cannot_tell_the_inoculum_from_the_yield(culture):
    run = ph.Experiment(
        {"t": T, "S": true_course(T)[1] + 0.02 * noise(6, len(T))}, {"tank.c.S": "S"}
    )
    with pytest.warns(ph.PhsimWarning, match="cannot determine 'Y' and 'tank.c.X' separately"):
        fit = ph.fit(culture, run, BOUNDS | {"tank.c.X": (0.01, 2)}, starts=1)
    assert fit.undetermined == ("Y", "tank.c.X")


def test_the_time_of_an_event_can_be_fitted_in_a_dae():
    m = ph.System("lag")
    x, z, on = m.state("x", 0.0), m.variable("z"), m.discrete("on", 0.0)
    m.event(at=m.parameter("lag", 1.0), assign={on: 1})
    m.equation(ph.der(x), m.parameter("r", 1.0) * on)
    m.equation(z + z**3, x + x**3)
    run = ph.Experiment({"t": T, "z": 0.5 * np.maximum(T - 3.3, 0)})
    fit = ph.fit(m.compile(), run, {"lag": (0, 8), "r": (0, 5)})
    assert fit.values == approx({"lag": 3.3, "r": 0.5}, rel=1e-5)


def test_a_window_leaves_out_rows_before_the_start():
    run = experiment([-1, 1, 2, 9], [7, 3, 3, 7], window=(0, 5))
    assert ph.fit(line(), run, {"x": FREE}).values["x"] == approx(3)
    with pytest.raises(ph.DataError, match="row 1.*time -1 is before the run starts"):
        ph.fit(line(), experiment([-1, 1], [7, 3]), {"x": FREE})


def test_a_fit_survives_pickling():
    fit = ph.fit(line(), experiment(T, 1 + T + 0.1 * noise(0, len(T))), {"u": FREE})
    restored = pickle.loads(pickle.dumps(fit))
    assert restored.values == fit.values
    assert restored.profile().intervals["u"] == approx(fit.intervals["u"], rel=1e-5)


def test_an_executor_finds_the_same_fit(culture):
    x, s = true_course(T)
    run = ph.Experiment({"t": T, "X": x, "S": s}, {culture["tank.c.X"]: "X", "tank.c.S": "S"})
    with ThreadPoolExecutor(2) as pool:
        fit = ph.fit(culture, run, BOUNDS, starts=3, executor=pool)
    assert fit.values == approx(TRUTH, rel=1e-5)
    assert "of 3 converged searches" in fit.notes[-1]


@pytest.mark.parametrize(
    ("options", "parameters", "message"),
    [
        ({"columns": {"x": "y"}}, {"k": FREE}, "no column 'y'"),
        ({"columns": {"xx": "x"}}, {"k": FREE}, "Did you mean 'x'"),
        (
            {"columns": {"x": "molar"}},
            {"k": FREE},
            "'molar', for 'x', cannot be converted.*molar mass",
        ),
        ({"columns": {"x": "note"}}, {"k": FREE}, "row 1, column 'note': 'ok' is not a number"),
        ({"columns": {"x": "empty"}}, {"k": FREE}, "no measurements of 'empty'"),
        ({"sigma": 0}, {"k": FREE}, "needs a positive sigma"),
        ({"sigma": {"y": 1}}, {"k": FREE}, "'y', which is not measured"),
        ({"parameters": {"k": FREE}}, {"k": FREE}, "unknown twice"),
        ({"values": {"u": ph.Schedule([0], [1])}}, {"u": FREE}, "follows a schedule"),
        ({}, {"kk": FREE}, "Did you mean 'k'"),
        ({}, {"k": (2, 1)}, "lower bound of 'k'"),
        ({}, {"k": (1, 1)}, "no room to vary"),
        ({}, {"k": 1.0}, r"must be \(lower, upper\)"),
        ({}, {}, "nothing to fit"),
    ],
)
def test_a_mistake_is_named(options, parameters, message):
    table = {"t": [1], "x": [1], "molar [mM]": [1], "note": ["ok"], "empty": [None]}
    with pytest.raises(ph.PhsimError, match=message):
        ph.fit(decay(unit="g/L"), ph.Experiment(table, **options), parameters)


def test_a_capacity_far_from_its_guess_is_found_from_the_size_of_the_data():
    m = ph.System("logistic")
    x = m.state("x", 1e6)
    m.equation(ph.der(x), m.parameter("r", 1.0) * x * (1 - x / m.parameter("K", 1.0)))
    cells = experiment(T, 1e9 / (1 + 999 * np.exp(-1.2 * T)))
    with ThreadPoolExecutor(1) as executor:
        fit = ph.fit(m.compile(), cells, {"r": (0, None), "K": (0, None)}, executor=executor)
    assert fit.values == approx({"r": 1.2, "K": 1e9}, rel=1e-5)


@pytest.mark.parametrize("end", [200, 1500])  # too many steps when exact, and when rough too
def test_a_run_with_very_many_steps_between_measurements_is_fitted(end):
    m = ph.System("ringing")
    x, v, y = m.state("x", 0.0), m.state("v", 1.0), m.state("y", 0.0)
    for state, rate in ((x, 3 * v), (v, -3 * x), (y, m.parameter("u", 1.9))):
        m.equation(ph.der(state), rate)
    data = ph.Experiment({"t": [0, end], "y": [0, 2 * end]}, sigma=1)
    assert ph.fit(m.compile(), data, {"u": (0, 5)}).values["u"] == approx(2)


def test_a_slow_rate_far_below_its_guess_is_found_from_the_length_of_the_run():
    fit = ph.fit(decay(), experiment(1e6 * T, np.exp(-0.3 * T)), {"k": (0, None)})
    assert fit.values["k"] == approx(3e-7, rel=1e-5)


def test_an_optimum_on_a_bound_where_the_model_fails_is_approached():
    m = ph.System("singular")
    k, u, x = m.parameter("k", 1.0), m.parameter("u", 1.0), m.state("x", 0.0)
    m.equation(ph.der(x), u + k * ph.time + 1e-300 / k)
    data = 0.7 * T - 1e-3 * T**2 + 0.1 * noise(0, len(T))
    with pytest.warns(ph.PhsimWarning, match="cannot determine 'k'"):
        fit = ph.fit(m.compile(), experiment(T, data), {"k": (0, 5), "u": (0, 5)}, starts=1)
    assert fit.values["u"] == approx(T @ data / (T @ T), rel=1e-3)


def test_sigma_may_name_a_column_in_any_of_its_spellings():
    run = ph.Experiment({"t": [1], "y [g/L]": [3]}, {"x": "y [g/L]"}, sigma={"y": 0.2})
    assert ph.fit(line(), run, {"x": FREE}).standard_errors["x"] == approx(0.2)


def test_a_bad_tolerance_is_named():
    with pytest.raises(ph.ModelError, match="rtol is -1"):
        ph.fit(line(), experiment(T, T), {"x": FREE}, rtol=-1)
