"""Plants and checks for the tests of passivity-based control."""

import functools

import numpy as np

import phsim as ph
from phsim import models
from phsim.components import TF, C, I, OneJunction, R, Se, Sf, Stoichiometry
from tests.control.plants import catalogue

SPECIES = ("E", "Sc", "ESc", "Sx", "ESx", "P", "EP")
REACTIONS = {
    "adsorption": {"E": -1, "Sc": -1, "ESc": 1},
    "inert_binding": {"E": -1, "Sx": -1, "ESx": 1},
    "hydrolysis": {"ESc": -1, "E": 1, "P": 1},
    "inhibition": {"E": -1, "P": -1, "EP": 1},
}


def closed_run(controller, plant, times, values=None, **options):
    loop = controller.close(plant, **options)
    return ph.simulate(loop, times, values=values, rtol=1e-10, atol=1e-12)


def falling(controller, plant, end, values=None, name="controller.storage"):
    """Return a run along which the storage function falls, and never rises."""
    run = closed_run(controller, plant, end, values)
    storage = run[name]
    assert np.diff(storage).max() <= 1e-8 * np.abs(storage).max()
    assert storage[-1] < storage[0]
    return run


def concentrations(values):
    return {f"tank.c.{name}": values[f"tank.c.{name}"] for name in SPECIES}


@functools.cache
def cellulose_at(feed):
    """Return the steady concentrations with 0.5 of enzyme and 0.35 of inert material."""
    start = dict(zip(SPECIES, (0.5, 1.0, 0.0, 0.35, 0.0, 1.0, 0.0), strict=True))
    values = {f"tank.c.{name}": c for name, c in start.items()} | {"Sc_in": feed}
    return concentrations(ph.steady_state(catalogue("cellulose"), values=values))


def actuated(name, fluxes):
    """Return a catalogue model with an input for each flux, which adds species in proportions."""
    m = models.entry(name).build()
    for key, shares in fluxes.items():
        split = m.add(Stoichiometry(f"split_{key}", shares))
        m.connect(m.add(Sf(f"source_{key}", m.input(f"u_{key}"))), split.port)
        for species in shares:
            m.connect(split.species[species], m["tank"].port.species[species])
    return m.compile(), [f"u_{key}" for key in fluxes]


@functools.cache
def parallel_rlc():
    m = ph.System("parallel")
    loop = m.add(OneJunction("loop"))
    m.connect(m.add(Se("source", m.input("u"))), loop)
    m.connect(loop, m.add(I("l", 1.0)))
    m.connect(loop, m.add(C("c", 1.0)))
    m.connect(m["c"], m.add(R("r", 0.5)))
    return m.compile()


@functools.cache
def crane():
    """Return a drum that lifts a weight through a lever, against a stiffening spring."""
    m = ph.System("crane")
    shaft, rope = m.add(OneJunction("shaft")), m.add(OneJunction("rope"))
    drum = m.add(TF("drum", 0.5))
    m.connect(m.add(Se("motor", m.input("torque"))), shaft)
    m.connect(shaft, m.add(I("rotor", 0.4)))
    m.connect(shaft, drum.port1)
    m.connect(drum.port2, rope)
    m.connect(rope, m.add(C("spring", energy=lambda q: q**2 + q**4)))
    m.connect(rope, m.add(R("drag", 0.3)))
    m.connect(rope, m.add(Se("weight", 9.81)))
    return m.compile()
