import pytest
from pytest import approx

import phsim as ph


def mirrored(x=None, y=None, *, tied=False):
    """Two states that are one variable but for its sign; `tied` adds a constraint."""
    m = ph.System("mirrored")
    p = m.parameter("p", 1.0)
    a, b = (m.state(n, p if start == "p" else start) for n, start in (("x", x), ("y", y)))
    if tied:
        c = m.state("c")
        m.equation(c, 2 * a)
        m.equation(ph.der(a) + ph.der(c), -3 * a)
    else:
        m.equation(ph.der(a), -a)
    m.equation(b, -a)
    return m.compile()


def test_a_chain_of_starts_is_followed_from_zero():
    m = ph.System("chain")
    start = m.parameter("p", 0.0)
    for name in "abcde":
        start = m.state(name, 2 * start)
        m.equation(ph.der(start), -start)
    model = m.compile()
    assert ph.simulate(model, [0, 1], sensitivities=["p"]).sensitivity("e", "p")[0] == 32
    assert ph.ensemble(model, [0, 1], {"p": [0, 1]})["e"][:, 0].tolist() == [0, 32]


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("name", ["x", "y"])
def test_either_of_two_equal_states_sets_both(name, tied):
    model = mirrored(tied=tied)
    run = ph.simulate(model, [0, 1], values={name: 3}, sensitivities=[name])
    assert run[name][0] == approx(3) and run.sensitivity(name, name)[0] == approx(1)
    assert ph.simulate(model, [1, 2], values=run.final | {name: 5})[name][0] == approx(5)
    assert ph.ensemble(model, [0, 1], {name: [1, 4]})[name][:, 0] == approx([1, 4])
    declared = mirrored(**{name: "p"}, tied=tied)
    assert ph.ensemble(declared, [0, 1], {"p": [1, 4]})[name][:, 0] == approx([1, 4])


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize(
    ("declared", "given"),
    [((1, 1), {}), ((1, -1), {"x": 3}), ((1, -1), {"y": 3}), ((None, None), {"x": 1, "y": 1})],
)
def test_equal_states_with_different_starts_conflict(declared, given, tied):
    with pytest.raises(ph.ModelError, match="'x'.*'y'.*conflict|'y'.*'x'.*conflict"):
        ph.simulate(mirrored(*declared, tied=tied), 1.0, values=given)


@pytest.mark.parametrize("power", [1, 3])
def test_a_start_may_use_states_that_the_equations_decide(power):
    m = ph.System("implied")
    x, y, z = m.state("x"), m.state("y", m.parameter("p", 2.0)), m.state("z")
    for state in (x, m.state("w", 2 * x + z + m.state("rest"))):
        m.equation(ph.der(state), -state)
    m.equation(ph.der(m["rest"]), 1)
    m.equation(y, x)
    m.equation(z**power + z, y)  # z = 1 at the start
    model = m.compile()
    run = ph.simulate(model, [0, 1], sensitivities=["p"])
    assert run["w"][0] == approx(5)
    assert run.sensitivity("w", "p")[0] == approx(2 + 1 / (power + 1))
    given = ph.simulate(model, [0, 1], values={"rest": 2}, sensitivities=["rest"])
    assert given["w"][0] == approx(7) and given.sensitivity("w", "rest")[0] == approx(1)
    assert ph.ensemble(model, [0, 1], {"p": [0, 2]})["w"][:, 0] == approx([0, 5])
