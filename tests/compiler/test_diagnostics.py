import copy
import math

import pytest

import phsim as ph
from phsim.components import C, Feed, OneJunction, R, Se, Sf, Tank


def message(system):
    with pytest.raises(ph.ModelError) as caught:
        system.compile()
    assert "#" not in str(caught.value)
    return str(caught.value)


def test_counts_match_but_the_model_does_not():
    m = ph.System("wrong")
    x, a, b = m.state("x", 1.0), m.variable("a"), m.variable("b")
    m.equation(ph.der(x), -a * x + b)
    m.equation(a, 1)
    m.equation(a, 2)
    text = message(m)
    assert "a = 1" in text
    assert "a = 2" in text
    assert "Undetermined: 'b'" in text
    assert "Likely fix" in text


def test_two_effort_sources_in_parallel():
    m = ph.System("clash")
    m.connect(m.add(Se("battery", 1.0)), m.add(Se("mains", 2.0)), m.add(R("r", 1.0)))
    assert "'battery' and 'mains' impose the same effort or flow" in message(m)


def test_two_flow_sources_in_series():
    m = ph.System("clash")
    junction = m.add(OneJunction("j"))
    m.connect(m.add(Sf("a", 1.0)), junction)
    m.connect(m.add(Sf("b", 2.0)), junction)
    assert "'a' and 'b' impose" in message(m)


def test_an_unconnected_flow_source():
    m = ph.System("open")
    m.add(Sf("pump", 1.0))
    assert "Connect 'pump.port'" in message(m)


def test_a_component_that_forgot_its_equation():
    m = ph.System("forgetful")
    valve = ph.Component("valve")
    valve.add_port("port")
    m.connect(m.add(valve), m.add(C("c", 1.0)))
    text = message(m)
    assert "valve.port.flow" in text
    assert "1 equation too few" in text


def test_a_state_without_a_rate_suggests_discrete():
    m = ph.System("still")
    m.state("count", 0.0)
    assert "der() of 'count'" in message(m)


@pytest.mark.parametrize("second", [1, 2])
def test_equations_that_repeat_each_other(second):
    m = ph.System("twice")
    a, b = m.variable("a"), m.variable("b")
    m.equation(a + 2 * b, 1)
    m.equation(2 * a + 4 * b, 2 * second)
    text = message(m)
    assert "a + 2 * b = 1" in text
    assert "repeat or contradict" in text


def test_mismatched_domains_through_a_junction():
    m = ph.System("mixed")
    junction = m.add(OneJunction("j"))
    for name, domain in (("wire", "electrical"), ("pipe", ph.Domain("hydraulic"))):
        part = m.add(ph.Component(name))
        part.equation(part.add_port("port", domain).effort, 0)
        m.connect(part, junction)
    assert "'wire.port' (electrical) is joined to 'pipe.port' (hydraulic)" in message(m)


def test_a_foreign_symbol():
    m, other = ph.System("mine"), ph.System("other")
    m.equation(ph.der(m.state("x")), other.parameter("gain", 1.0))
    assert "uses 'gain', from outside the system 'mine'" in message(m)


def test_a_connected_component_that_was_not_added():
    m = ph.System("loose")
    m.connect(m.add(Se("u", 1.0)), R("forgotten", 1.0))
    assert "'forgotten' is not a part of the system" in message(m)


def test_a_nan_constant_suggests_the_right_function():
    m = ph.System("nan")
    part = m.add(ph.Component("part"))
    x = part.state("x", 1.0)
    part.equation(ph.der(x), x * math.exp(x))
    text = message(m)
    assert "'part'" in text
    assert "ph.exp" in text


def test_a_copied_component():
    m = ph.System("twins")
    first = ph.Component("first")
    first.parameter("k", 1.0)
    holder = m.add(ph.System("holder"))
    holder.add(copy.deepcopy(first))
    m.add(first)
    assert "same symbol" in message(m)


def test_two_tanks_joined_directly():
    m = ph.System("tanks")
    m.connect(m.add(Tank("a", 1.0, {"S": 1.0})), m.add(Tank("b", 1.0, {"S": 1.0})))
    assert "Pump" in message(m)


def test_a_feed_of_a_species_that_the_tank_lacks():
    m = ph.System("typo")
    m.connect(m.add(Tank("tank", 1.0, {"glucose": 1.0})), m.add(Feed("feed", 1.0, {"glucos": 5})))
    text = message(m)
    assert "'glucos'" in text
    assert "'glucose'" in text


@pytest.mark.parametrize(
    ("event", "expected"),
    [
        (lambda m: m.event(at=1, assign={m.k: 2}), "parameter 'k'"),
        (lambda m: m.event(at=1, assign={m.y: 2}), "'y', which the equations determine"),
        (lambda m: m.event(at=m.x), "depends on 'x'"),
    ],
)
def test_ill_formed_events(event, expected):
    m = ph.System("events")
    m.equation(ph.der(m.state("x")), m.parameter("k", 1.0))
    m.equation(m.variable("y"), 2 * m.x)
    event(m)
    assert expected in message(m)
