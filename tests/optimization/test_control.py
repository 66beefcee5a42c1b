"""The limits of a pump hold inside the optimisation."""

import numpy as np
import pytest

import phsim as ph
from tests.optimization.support import HALDANE, haldane, ode, shoot


def follow(control, target=lambda t: t, final_time=1):
    model = ode({"J": 0.0}, lambda s: [(s.u - target(ph.time)) ** 2])
    return ph.optimize(model, minimize="J", controls={"u": control}, final_time=final_time)


def test_pieces_place_their_own_switching_times():
    best = follow(ph.Control(0, 1, pieces=4))
    assert best.controls["u"].times == pytest.approx([0, 0.25, 0.5, 0.75], abs=2e-3)
    assert best.objective == pytest.approx(1 / (12 * 4**2), rel=1e-4)


def test_few_pieces_beat_as_many_even_ones():
    def rates(x, feed):
        s = x[1] / x[2]
        growth = 0.5 * s / (1 + s + s**2 / 4) * x[0]
        return [growth, 20 * feed - 2 * growth, feed]

    edges = [0, 3, 6, 9, 12]
    even, _ = shoot(rates, [2.5, 0, 5], edges, 1.5, lambda x: x[0], lambda x: [10 - x[2]], steps=60)
    fixed = haldane(controls={"F": ph.Control(0, 1.5, times=edges)})
    assert fixed.objective == pytest.approx(even, rel=1e-4)
    assert fixed.controls["F"].times.tolist() == edges[:-1]
    free = haldane(controls={"F": ph.Control(0, 1.5, pieces=4)})
    assert len(free.controls["F"].values) == 4
    assert 1.01 * even < free.objective < HALDANE.objective


def test_linear_pieces_find_a_corner():
    best = follow(ph.Control(0, 1, pieces=2, kind="linear"), lambda t: ph.minimum(t, 0.3))
    assert best.controls["u"].kind == "linear"
    assert best.controls["u"].times == pytest.approx([0, 0.3, 1], abs=2e-3)
    assert best.controls["u"].values == pytest.approx([0, 0.3, 0.3], abs=2e-3)


def test_a_linear_ramp_from_a_late_start():
    model = ode({"V": 0.0}, lambda s: [s.u])
    control = ph.Control(0, 1, ramp=0.5, start=1, kind="linear")
    best = ph.optimize(model, maximize="V", controls={"u": control}, final_time=5)
    assert best.objective == pytest.approx(3, rel=1e-4)
    assert [arc.kind for arc in best.arcs["u"]] == ["off", "ramp", "upper"]
    assert best.shadow_prices["ramp of u <= 0.5"] == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("pieces", [None, 5])
def test_steps_keep_their_ramp_and_their_start(pieces):
    best = haldane(controls={"F": ph.Control(0.05, 1.5, pieces=pieces, ramp=0.1, start=2)})
    times, values = best.controls["F"].times, best.controls["F"].values
    assert times[:2].tolist() == [0, 2]
    assert values[0] == 0
    assert (values[1:] >= 0.05).all()
    slopes = np.abs(np.diff(values)) / np.diff(times)
    assert 0.0999 < slopes.max() <= 0.1
    assert pieces is None or len(values) == pieces + 1


def test_two_controls_switch_in_either_order():
    model = ode({"J": 0.0}, lambda s: [s.a * (ph.time - 0.8) + s.b * (0.1 - ph.time)], inputs="ab")
    controls = dict.fromkeys("ab", ph.Control(0, 1, pieces=2))
    best = ph.optimize(model, maximize="J", controls=controls, final_time=1)
    assert best.objective == pytest.approx(0.2**2 / 2 + 0.1**2 / 2, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pieces": 0}, "whole number"),
        ({"pieces": 2.5}, "whole number"),
        ({"pieces": 10**6}, "from 1 to 2000"),
        ({"pieces": 2, "times": [1]}, "not both"),
        ({"times": [2, 1]}, "increasing order"),
        ({"ramp": 0}, "must be positive"),
        ({"start": float("nan")}, "NaN"),
        ({"kind": "spline"}, "'step' or 'linear'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ph.ModelError, match=message):
        ph.Control(0, 1, **options)


def test_repr():
    assert repr(ph.Control(0, 2, pieces=3, start=1)) == "Control(0.0, 2.0, pieces=3, start=1.0)"
