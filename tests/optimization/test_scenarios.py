"""One plan for several scenarios, and its test on fresh draws."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import phsim as ph
from tests.optimization.support import haldane, haldane_model, ode


def plan(**changes):
    model = ode({"V": 0.0}, lambda s: [s.k * s.u], parameters={"k": 1.0})
    problem = {"maximize": "V", "controls": {"u": (0, 1)}, "final_time": 4}
    return ph.optimize(model, **problem, path={"V": (None, 2)}, **changes)


@pytest.mark.parametrize(("aggregate", "expected"), [("mean", 4 / 3), ("worst", 0.5)])
def test_the_limit_holds_in_every_scenario(aggregate, expected):
    best = plan(scenarios={"k": [0.5, 1.5, 2.0]}, aggregate=aggregate)
    assert best.objective == pytest.approx(expected, rel=1e-5)
    assert [run["V"][-1] for run in best.runs] == pytest.approx([0.5, 1.5, 2], rel=1e-5)
    assert best.run["V"][-1] == pytest.approx(1, rel=1e-5)


def test_the_worst_case_is_not_the_mean():
    model = ode({"V": 0.0}, lambda s: [s.u], parameters={"goal": 0.0})
    problem = {"minimize": "(V - goal)^2", "parameters": {"u": (0, 9)}, "final_time": 1}
    for aggregate, level in ("mean", 2), ("worst", 2.5):
        best = ph.optimize(model, **problem, scenarios={"goal": [1, 1, 4]}, aggregate=aggregate)
        assert best.parameters["u"] == pytest.approx(level, abs=1e-4)


def test_check_counts_the_draws_that_break_a_limit(tmp_path):
    best = plan(scenarios={"k": [1.0, 2.0]})
    draws = np.linspace(0.05, 2.95, 30)
    with ThreadPoolExecutor(2) as executor:
        check = best.check({"k": draws}, executor=executor)
    assert check.broken.tolist() == (draws > 2).tolist()
    assert check.rate == check.rates["V <= 2"] == pytest.approx(1 / 3)
    assert check.objective == pytest.approx(draws, rel=1e-5)
    assert check.violation == pytest.approx(np.maximum(draws / 2 - 1, 0), abs=1e-5)
    assert "10 of 30 runs" in repr(check)
    assert len(check.plot().axes) == 1
    check.to_csv(tmp_path / "check.csv")
    assert (tmp_path / "check.csv").read_text().startswith("k,V,violation\n")
    with pytest.raises(ph.ModelError, match="The plan sets 'u'"):
        best.check({"u": [1.0]})


def test_a_robust_feed_keeps_a_substrate_limit_that_the_nominal_one_breaks():
    limits = {"tank.volume": (None, 10), "tank.c.S": (None, 3)}
    draws = {"mu_max": [0.45, 0.5, 0.55], "tank.c.X": [0.45, 0.5, 0.55]}
    robust = haldane(path=limits, scenarios=draws)
    assert haldane(path=limits, tolerance=1e-3).check(draws).rate > 0
    assert robust.check(draws).rate == 0
    slow = robust.values | {"mu_max": 0.45, "tank.c.X": 0.45}
    run = ph.simulate(haldane_model(), np.linspace(0, 12, 6001), values=slow)
    assert run["tank.c.S"].max() == pytest.approx(3, rel=1e-5)
    assert robust.plot().axes[2].collections
