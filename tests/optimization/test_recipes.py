"""Recipes on which a local search ends several per cent short, against a long global search."""

import pytest

from benchmarks import recipes


@pytest.mark.parametrize("build", [recipes.yeast, recipes.top_up])
def test_the_best_known_plan_is_reached(build):
    recipe = build()
    best = recipes.solve(recipe)
    assert best.objective == pytest.approx(recipe.known, rel=1e-3)
    assert best.violation < 1e-5
    assert best.converged
