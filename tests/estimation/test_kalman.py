import copy
import pickle

import numpy as np
import pytest
from pytest import approx

import phsim as ph
from phsim.estimation import KalmanFilter
from tests.estimation.cultures import TRUTH, decay, fed_batch, noise, true_course


@pytest.fixture(scope="module")
def culture():
    return fed_batch()


@pytest.mark.parametrize("k", [0.7, 1e4])
def test_a_linear_model_gives_the_exact_filter(k):
    kalman = KalmanFilter(decay(k), sigma={"x": 0.2}, uncertainty={"x": 0.5}, drift={"x": 0.3})
    mean, variance, now = 1.0, 0.25, 0.0
    for time, u, value in (
        (0, 0, 1.3),
        (0.1, 1, 0.8),
        (2.5, -1, None),
        (2.6, 2, 0.1),
        (9, 0, np.nan),
    ):
        kept = np.exp(-k * (time - now))
        mean, now = kept * mean + (1 - kept) * u / k, time
        variance = kept**2 * variance + 0.09 * (1 - kept**2) / (2 * k)
        if value is not None and not np.isnan(value):
            gain = variance / (variance + 0.04)
            mean, variance = mean + gain * (value - mean), (1 - gain) * variance
        point = kalman.step(time, {"x": value}, values={"u": u})
        assert (point.time, point["x"]) == (time, approx(mean, abs=1e-7))
        assert point.standard_error("2 * x") == approx(2 * np.sqrt(variance), rel=1e-5)


def test_a_drifting_input_builds_up_the_covariance_of_an_integrated_walk():
    kalman = KalmanFilter(decay(0.0), sigma={"x": 1}, drift={"u": 2.0})
    assert kalman.names == ("x", "u")
    assert kalman.step(3.0).covariance == approx(4 * np.array([[9, 4.5], [4.5, 3]]), rel=1e-6)


def test_biomass_alone_reveals_sugar_and_growth_rate(culture, tmp_path):
    t = np.sort(np.random.default_rng(0).uniform(0, 14, 90))
    x, s = true_course(t, flow=0.02)
    measured = x + 0.02 * noise(1, len(t))
    measured[30:40] = np.nan
    kalman = KalmanFilter(
        culture,
        sigma={"tank.c.X": 0.02},
        uncertainty={"tank.c.X": 0.05, "tank.c.S": 2.0, "mu_max": 0.15},
        drift={"tank.c.X": 0.005, "tank.c.S": 0.05},
        values=TRUTH | {"mu_max": 0.35, "tank.c.S": 8.0, "F": 0.02},
    )
    track = kalman.run({"t [min]": 60 * t, "X [mg/L]": 1000 * measured}, {"tank.c.X": "X"})
    assert len(track.t) == 80
    assert kalman.point["mu_max"] == approx(TRUTH["mu_max"], abs=0.01)
    late = slice(-20, None)
    mu = TRUTH["mu_max"] * s / (TRUTH["k_s"] + s)
    assert track["mu"][late] == approx(mu[late], abs=0.01)
    assert (
        np.abs(track["tank.c.S"][late] - s[late]) < 3 * track.standard_error("tank.c.S")[late]
    ).all()
    assert np.std([point.innovations["tank.c.X"] for point in track.points]) == approx(1, abs=0.25)
    assert track.plot("tank.c.X", "mu").axes[1].get_ylabel() == "mu [1/h]"
    track.to_csv(tmp_path / "track.csv", columns=["mu"])
    assert ph.read_table(tmp_path / "track.csv")["mu"].tolist() == track["mu"].tolist()


def test_a_controller_holds_a_growth_rate_that_only_the_filter_sees(culture):
    start = TRUTH | {"tank.c.X": 3.0, "tank.c.S": 0.5}
    kalman = KalmanFilter(
        culture,
        sigma={"tank.c.X": 0.01},
        uncertainty={"tank.c.X": 0.3, "tank.c.S": 0.2},
        drift={"tank.c.S": 0.02},
        values=start | {"tank.c.X": 2.7, "tank.c.S": 0.7},
    )
    law = "(0.2 * tank.c.X / Y + 10 * (0.2 - mu)) * tank.volume / (100 - tank.c.S)"
    controller = ph.control.law(culture, {"F": law}, values=TRUTH).start(0.1, limits={"F": (0, 1)})
    plant, inputs = start, {"F": 0.0}
    for t, error in zip(np.arange(1, 41) / 10, 0.01 * noise(2, 40), strict=True):
        plant = ph.simulate(culture, [t - 0.1, t], values=plant | inputs).final
        estimate = kalman.step(t, {"tank.c.X": plant["tank.c.X"] + error}, values=inputs)
        inputs = controller.step(estimate)
    assert plant["mu"] == approx(0.2, abs=0.005)


def test_a_dose_at_the_time_of_a_step_is_given_once(culture):
    options = {"sigma": {"tank.c.S": 1}, "uncertainty": {"tank.c.S": 1}}
    planned = KalmanFilter(culture, **options, values={"bolus": ph.Doses([0, 1], 0.25)})
    assert [planned.step(t)["tank.volume"] for t in (0, 1, 1, 2, 3)] == approx(
        [1, 1.25, 1.25, 1.5, 1.5]
    )
    decided = KalmanFilter(culture, **options, values={"tank.c.X": 0})
    decided.step(1)
    point = decided.step(2, values={"bolus": ph.Doses([1], 1.0)})
    assert (point["tank.c.S"], point.standard_error("tank.c.S")) == approx((55, 0.5))


def test_an_outlier_is_rejected_and_concentrations_stay_positive(culture):
    kalman = KalmanFilter(culture, sigma={"tank.c.X": 0.1}, uncertainty={"tank.c.X": 0.3}, reject=4)
    assert kalman.step(0, {"tank.c.X": 9}).rejected == ("tank.c.X",)
    assert kalman.point["tank.c.X"] == 0.2
    assert kalman.step(0, {"tank.c.X": -0.2})["tank.c.X"] == 0


def test_an_algebraic_variable_can_be_the_measurement():
    m = ph.System("probe")
    x, z = m.state("x", 2.0), m.variable("z", 1.0)
    m.equation(ph.der(x), 0)
    m.equation(z + z**3, x)  # z = 1 and dz/dx = 1/4
    kalman = KalmanFilter(m.compile(), sigma={"z": 0.1}, drift={"x": 0.2})
    point = kalman.step(4, {"z": 1.02})
    assert (point["x"], point.covariance[0, 0]) == approx((2.04, 0.08), rel=1e-6)


def test_a_copy_keeps_its_place_and_a_failed_step_changes_nothing():
    kalman = KalmanFilter(decay(), sigma={"x": 0.1}, uncertainty={"x": 1, "k": 0.1})
    earlier = copy.copy(kalman)
    point = kalman.step(1, {"x": 0.5})
    for arguments, message in (
        ({"time": 0.5}, "cannot go back"),
        ({"time": 2, "measurements": {"u": 1}}, "no sigma= for 'u'"),
        ({"time": 2, "measurements": {"x": np.inf}}, "must be finite"),
        ({"time": 2, "values": {"k": 1}}, "estimates 'k'"),
    ):
        with pytest.raises(ph.ModelError, match=message):
            kalman.step(**arguments)
    assert kalman.point is point
    assert earlier.step(1, {"x": 0.5})["x"] == point["x"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"uncertainty": {"tank.c.X": 1}}, "Say what is measured"),
        ({"sigma": {"tank.c.X": 1}}, "nothing uncertain"),
        ({"sigma": {"tank.c.X": 1}, "drift": {"tank.n.X": 1}}, "states, which are.*'tank.c.X'"),
        ({"sigma": {"tank.c.X": -1}}, "must not be negative"),
    ],
)
def test_a_mistake_is_named(culture, options, message):
    with pytest.raises(ph.ModelError, match=message):
        KalmanFilter(culture, **options)


def test_a_relative_error_does_not_shrink_with_a_guess_that_is_far_too_low():
    kalman = KalmanFilter(
        decay(k=0.0), relative={"x": 0.1}, uncertainty={"x": 4}, values={"x": 0.01}
    )
    variance = 0.1**2 * (0.01**2 + 4**2)
    expected = (1 / variance + 1 / 4**2) ** -0.5
    assert kalman.step(1, {"x": 3}).standard_error("x") == approx(expected)


def test_a_filter_and_its_track_survive_pickling():
    kalman = KalmanFilter(decay(k=0.0), sigma={"2 * x": 2}, uncertainty={"x": 1}, values={"x": 0})
    track = kalman.run({"t": [1], "y": [4]}, {"2 * x": "y"})
    kalman, track = pickle.loads(pickle.dumps((kalman, track)))
    assert (track["x"][0], kalman.step(2, {"2 * x": 8})["x"]) == approx((1, 2))
