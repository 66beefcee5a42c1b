import random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import phsim as ph
from tests.bond_graphs import random_graph


def final_states(system, names):
    run = ph.simulate(system.compile(), [0, 1.5], rtol=1e-10, atol=1e-12)
    return {name: run[name][-1] for name in names}


@pytest.mark.parametrize("seed", range(60))
def test_agrees_with_the_unreduced_equations(seed):
    graph = random_graph(seed)
    expected = graph.solution(1.5)
    assert final_states(graph.build(), expected) == approx(expected, rel=1e-5, abs=1e-6)


@given(st.integers(0, 10**6), st.integers(0, 10**6))
def test_the_order_of_adding_and_connecting_does_not_matter(seed, order):
    graph = random_graph(seed)
    names = graph.solution(0.0)
    shuffled = final_states(graph.build(random.Random(order)), names)
    assert shuffled == approx(final_states(graph.build(), names), rel=1e-7, abs=1e-8)
