"""Slips that must end in a message, not in a wrong answer or a hang."""

import math

import pytest

import phsim as ph
from phsim.components import C, Dose, Feed, OneJunction, R, Se, Tank


def fed_tank():
    m = ph.System("fed")
    tank = m.add(Tank("tank", 1.0, {"S": 1.0}))
    feed = Feed("feed", m.input("F", bounds=(0, 2)), {"S": 2.0})
    m.connect(tank, m.add(feed), m.add(Dose("shot", {})))
    return m


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("F", "nothing determines"),
        ("der(tank.volume)", "nothing determines"),
        ("5", "at most 2"),
        (lambda t: t, "ph.Schedule"),
        ([0, 1], "ph.Schedule"),
        (10**400, "finite"),
    ],
    ids=["itself", "its effect", "constant text", "function", "list", "huge"],
)
def test_a_bad_input(value, message):
    with pytest.raises(ph.ModelError, match=message):
        ph.simulate(fed_tank().compile(), 1.0, values={"F": value})


def test_a_schedule_given_to_a_part():
    with pytest.raises(ph.ModelError, match=r"input\(\)"):
        Feed("feed", ph.Schedule([0], [1]), {})


def test_a_math_function_cannot_hide_in_a_limit_or_a_condition():
    m = fed_tank()
    with pytest.raises(ph.ModelError, match=r"ph\.exp"):
        ph.minimum(m.F, math.exp(m.tank.c.S))
    with pytest.raises(ph.ModelError, match=r"ph\.exp"):
        m.event(when=math.exp(m.tank.c.S) > 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": 1, "assign": {"tank.c.S": -1}}, "'slip' sets 'tank.n.S' to -1"),
        ({"at": 1, "assign": {"tank.c.S": 1, "tank.n.S": 5}}, "'slip' assigns both"),
        ({"every": 1e-9}, "'slip' chatters"),
    ],
)
def test_a_bad_event(options, message):
    m = fed_tank()
    m.event(name="slip", **options)
    with pytest.raises(ph.PhsimError, match=message):
        ph.simulate(m.compile(), 2.0)


def test_a_zero_that_breaks_the_model_is_named():
    m = ph.System("short")
    loop = m.add(OneJunction("loop"))
    for part in (Se("supply", 1.0), R("r", 1.0), C("c", 1.0)):
        m.connect(loop, m.add(part))
    with pytest.raises(ph.SolveError, match=r"'r\.resistance' is not zero"):
        ph.simulate(m.compile(), 1.0, values={"r.resistance": 0})


def test_a_dose_stands_for_its_name_and_a_point_has_defaults():
    m = fed_tank()
    end = ph.simulate(m.compile(), 1.0, values={m.shot: ph.Doses([0.5], [1.0])}).final
    assert (end.get("tank.volume"), end.get("absent", 7)) == (2, 7)


def test_a_period_is_not_too_short_on_a_calendar_clock():
    m = ph.System("clock")
    count = m.discrete("count", 0)
    m.event(at=1.7e9, every=1, assign={count: count + 1})
    assert ph.simulate(m.compile(), [1.7e9, 1.7e9 + 5])["count"].tolist() == [1, 6]
