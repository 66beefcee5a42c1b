"""Strategies that find a root of the steady-state equations from a poor guess."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from phsim.analysis.balance import Balance
from phsim.analysis.probing import scattered
from phsim.analysis.roots import find_root
from phsim.analysis.settling import trajectory
from phsim.analysis.sparse import growth
from phsim.simulation.formula import Array

# A root within this relative distance of the guess is the one that was meant, stable or not.
_NEAR = 0.2


class Search:
    """Looks for roots of one balance, and remembers what stood in the way.

    Attributes
    ----------
    objection
        Why the last root that the model forbids was refused.
    reached
        The unknowns where the dynamics or a homotopy ended without a root.
    """

    def __init__(self, balance: Balance) -> None:
        self.balance = balance
        self.objection: str | None = None
        self.reached: Array | None = None

    def newton(self, guess: Array, iterations: int = 80) -> Array | None:
        """Return an admissible root that Newton's method reaches from `guess`."""
        balance = self.balance
        root = find_root(balance.equations, guess, iterations)
        if root is None:
            return None
        tiny = (np.abs(root) < 1e-13 * balance.equations.sizes) & (balance.equations.lower <= 0)
        if tiny.any():
            exact = np.where(tiny, 0.0, root)
            if not balance.residual(exact)[tiny].any():
                root = exact
        if self._ran_away(root):
            return None
        if (objection := balance.objection(root)) is not None:
            self.objection = objection
            return None
        return root

    def _ran_away(self, root: Array) -> bool:
        """Tell whether rates only look balanced because the states have grown so large."""
        balance = self.balance
        cap = 1e3 * balance.equations.sizes
        if (np.abs(root) <= cap).all() or self.is_isolated(root):
            return False
        rows, columns, slopes = balance.jacobian(root)
        terms = np.bincount(rows, np.nan_to_num(np.abs(slopes)) * cap[columns], len(root))
        return bool((np.abs(balance.residual(root)) > 1e-11 * terms).any())

    def is_near(self, root: Array) -> bool:
        """Tell whether a root is close to each start value that is not zero, and isolated."""
        balance = self.balance
        start = balance.start[balance.moving]
        changes = np.abs(root[balance.moving] - start)
        if (changes <= 1e-9 * balance.equations.sizes[balance.moving]).all():
            return True
        if not start.any() or (changes > _NEAR * np.abs(start))[start != 0].any():
            return False
        return self.is_isolated(root)

    def is_isolated(self, root: Array) -> bool:
        """Tell whether no eigenvalue is zero, so that no other steady states adjoin."""
        sizes = np.abs(self.balance.spectrum(root))
        return bool(sizes.min(initial=np.inf) > 1e-12 * sizes.max(initial=0.0))

    def settle(self, guess: Array) -> Array | None:
        """Return the steady state at which the dynamics come to rest from `guess`."""
        balance, resting = self.balance, None
        for vector in trajectory(balance, guess):
            state = self.reached = vector[balance.places]
            root = self.newton(state, 8 if resting is None else 80)
            if root is None or balance.distance(root, state) > 1e-3:
                if root is None and _slow(balance, state):
                    root = self.newton(state)
                if root is None or balance.distance(root, state) > 1e-3:
                    resting = None
                    continue
            resting = root
            if growth(balance.spectrum(root)) < 0 and self.is_isolated(root):
                break
        return resting

    def scatter(self, guess: Array) -> Iterator[Array]:
        """Yield the isolated roots reached from seeded guesses ever further from `guess`."""
        balance = self.balance
        places = [*balance.moving, *range(len(balance.states), len(guess))]
        signed = [k for k in places if balance.equations.lower[k] < 0]
        count = 60 if len(guess) <= 100 else 6
        for start in scattered(guess, places, count, spreads=(0.1, 0.7, 2.5, 5.0), signed=signed):
            # Far out, a rate may underflow to zero without a root being there.
            if (root := self.newton(start)) is not None and self.is_isolated(root):
                yield root

    def homotopy(self, steady: Array) -> Array | None:
        """Move the conditions step by step from their values at a steady state to zero."""
        balance = self.balance
        offset = balance.residual(steady)
        offset[: balance.size] = 0.0
        left, step, point = 1.0, 0.25, steady
        for _ in range(200):
            shift = max(left - step, 0.0) * offset
            equations = balance.equations._replace(
                residual=lambda unknowns, shift=shift: balance.residual(unknowns) - shift  # type: ignore[misc]
            )
            root = find_root(equations, point, 12)
            if root is None or balance.objection(root) is not None:
                step /= 3
                if step < 1e-5:
                    break
            elif step >= left:
                return self.newton(root)
            else:
                left, step, point = left - step, 1.5 * step, root
        self.reached = point
        return None


def _slow(balance: Balance, state: Array) -> bool:
    """Tell whether a state has all but run out, which Newton's method may follow only slowly."""
    return bool((np.abs(state) < 1e-6 * balance.equations.sizes).any())
