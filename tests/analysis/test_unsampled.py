import numpy as np
import pytest

import phsim as ph


def lag():
    m = ph.System("lag")
    u, x = m.input("u"), m.state("x", 0.0)
    m.equation(ph.der(x), u - x)
    return m.compile()


def test_a_sampled_loop_keeps_its_feedback():
    loop = ph.control.pid(lag(), "x", 1.0, kp=4, ki=6).close(lag(), sample_time=0.01)
    with pytest.warns(ph.PhsimWarning, match="sample time as zero"):
        rest = ph.steady_state(loop)
    with pytest.warns(ph.PhsimWarning, match="sample time as zero"):
        poles = ph.linearize(loop, at=ph.simulate(loop, 12.0).final).poles
    assert (rest["x"], rest["u"]) == pytest.approx((1, 1))
    assert np.sort(poles.real) == pytest.approx([-3, -2])


def test_a_predictive_loop_is_said_to_be_held():
    loop = ph.control.mpc(lag(), {"x": 1}, controls={"u": (0, 2)}, sample_time=1).close(lag())
    with pytest.warns(ph.PhsimWarning, match="inputs held"):
        ph.steady_state(loop)


def test_a_sampled_derivative_keeps_its_strength():
    pid = ph.control.pid(lag(), "x", 1.0, kp=4, ki=6, kd=2, filter_time=0.5)
    loop = pid.close(lag(), sample_time=0.2)
    with pytest.warns(ph.PhsimWarning, match="sample time as zero"):
        poles = ph.linearize(loop, at=ph.steady_state(loop)).poles
    # (s (s + 1) + 4 s + 6) (0.5 s + 1) + 2 s^2, divided by 0.5.
    assert np.poly(poles) == pytest.approx([1, 11, 16, 12])
