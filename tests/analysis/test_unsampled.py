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
