"""Small models, and an optimiser that shares nothing with phsim's."""

import functools
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
from scipy.optimize import minimize

import phsim as ph
from phsim.models import entry

# The closed form of the Haldane problem (the arcs are those of Moreno 1999).
HALDANE = SimpleNamespace(objective=48.786516, first=0.3850086, second=11.4135502, mass=2.6976167)


def system(start, rates, inputs=("u",), parameters=None):
    m = ph.System("test")
    names = {name: m.state(name, value) for name, value in start.items()}
    names |= {name: m.input(name) for name in inputs}
    names |= {name: m.parameter(name, value) for name, value in (parameters or {}).items()}
    for name, rate in zip(start, rates(SimpleNamespace(**names)), strict=True):
        m.equation(ph.der(names[name]), rate)
    return m


def ode(*arguments, **options):
    return system(*arguments, **options).compile()


def filling(**parameters):
    return ode({"V": 1.0}, lambda s: [s.u], parameters=parameters)


@functools.cache
def haldane_model():
    return entry("haldane-fed-batch").build().compile()


def haldane(**changes):
    return ph.optimize(haldane_model(), **entry("haldane-fed-batch").problem | changes)


@functools.cache
def haldane_optimum():
    return haldane()


def shoot(rates, start, edges, most, objective, limits, *, jump=None, steps=20):
    """Maximise by SLSQP over one number a piece, integrating by RK4; `limits` must be positive.

    The number is a feed or, with `jump`, what is added as the piece begins. Returns the objective
    and the numbers.
    """

    @functools.lru_cache(maxsize=2)
    def outcomes(shares):
        trials = np.array(shares)[:, None] + 1e-7 * np.eye(len(shares), len(shares) + 1, 1)
        x, path = np.outer(start, np.ones(len(shares) + 1)), []
        for (first, last), u in zip(pairwise(edges), most * trials, strict=True):
            h = (last - first) / steps
            if jump:
                x = np.array(jump(x, u, first))
                path.append(x)
            for _ in range(steps):
                slopes = [np.array(rates(x, u))]
                for share in (0.5, 0.5, 1.0):
                    slopes.append(np.array(rates(x + share * h * slopes[-1], u)))
                x = x + h * np.tensordot([1, 2, 2, 1], slopes, 1) / 6
                path.append(x)
        rows = np.vstack([-objective(x), *limits(np.swapaxes(path, 0, 1))])
        return rows[:, 0], (rows[:, 1:] - rows[:, :1]) / 1e-7

    found = minimize(
        lambda shares: tuple(part[0] for part in outcomes(tuple(shares))),
        np.full(len(edges) - 1, 0.05),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * (len(edges) - 1),
        constraints={
            "type": "ineq",
            "fun": lambda shares: outcomes(tuple(shares))[0][1:],
            "jac": lambda shares: outcomes(tuple(shares))[1][1:],
        },
        options={"ftol": 1e-9, "maxiter": 200},
    )
    assert found.success, found.message
    return -found.fun, most * found.x


@functools.cache
def vessel(trip=False):
    """A vessel that is filled at the rate F; with `trip`, it also stops far beyond any plan."""
    m = ph.System("vessel", time_unit="h")
    flow, volume = m.input("F", 0.0), m.state("V", 0.0)
    m.equation(ph.der(volume), flow)
    m.integral("held", volume)
    m.integral("wear", flow**2)
    if trip:
        m.event(when=volume >= 1e3, stop=True)
    return m.compile()
