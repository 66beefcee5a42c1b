"""Systems for the tests of energy-based analysis, and components as a user would write them."""

import functools

import phsim as ph
from phsim import models
from phsim.components import (
    C,
    Ce,
    Clamp,
    I,
    OneJunction,
    R,
    Re,
    Reaction,
    Se,
    Stoichiometry,
    Tank,
)
from phsim.components.kinetics import MassAction


@functools.cache
def catalogue(name):
    return models.entry(name).build().compile()


def series(*parts, name="series"):
    """Return a system whose first part drives the others through a one-junction."""
    m = ph.System(name)
    loop = m.add(OneJunction("loop"))
    m.connect(m.add(parts[0]), loop)
    for part in parts[1:]:
        m.connect(loop, m.add(part))
    return m


def series_rlc(*, inertance=1.0, capacitance=1.0, resistance=0.5):
    m = ph.System("rlc")
    loop = m.add(OneJunction("loop"))
    m.connect(m.add(Se("source", m.input("u"))), loop)
    for part in (C("c", capacitance), I("l", inertance), R("r", resistance)):
        m.connect(loop, m.add(part))
    return m


def parallel_capacitors():
    m = series(Se("source", 1.0), R("r", 1.0))
    m.connect(m["loop"], m.add(C("c1", 1.0)))
    m.connect(m["c1"], m.add(C("c2", 2.0)))
    return m


def triangle(last_reverse):
    m = ph.System("triangle")
    m.connect(
        m.add(Tank("tank", 1.0, {"A": 0.6, "B": 0.3, "C": 0.1})),
        m.add(Reaction("ab", "A <-> B", MassAction(1.0, 2.0))),
        m.add(Reaction("bc", "B <-> C", MassAction(2.0, 1.0))),
        m.add(Reaction("ca", "C <-> A", MassAction(3.0, last_reverse))),
    )
    return m


def wired_dimer(*, sink=None):
    """Return 2 A = B from single elements, and B = a clamp at the concentration `sink`."""
    m = ph.System("dimer")
    a, b = m.add(Ce("a", 2.0)), m.add(Ce("b", 0.0))
    pair, joining = m.add(Stoichiometry("pair", {"A": 2})), m.add(Re("joining", 0.5))
    m.connect(a, pair.species.A)
    m.connect(pair.port, joining.port1)
    m.connect(joining.port2, b)
    if sink is not None:
        leaving = m.add(Re("leaving", 0.3))
        m.connect(b, leaving.port1)
        m.connect(leaving.port2, m.add(Clamp("sink", sink)))
    return m


class TwoPin(ph.Component):
    """An electrical part with a voltage across it and a current through it."""

    def __init__(self, name, law):
        super().__init__(name)
        plus, minus = self.add_port("p", "electrical"), self.add_port("n", "electrical")
        voltage, current = self.variable("v"), self.variable("i")
        self.equation(voltage, plus.effort - minus.effort)
        self.equation(current, plus.flow)
        self.equation(plus.flow + minus.flow, 0)
        law(self, voltage, current)


def two_pin_loop(resistor):
    """Return a battery of 1, a coil of 2, a capacitor of 4 and a resistor, pin to pin."""

    def battery(part, voltage, _):
        part.equation(voltage, 1.0)
        part.supplies()

    def coil(part, voltage, current):
        part.equation(voltage, 2 * ph.der(current))
        part.stores(current**2)

    def capacitor(part, voltage, current):
        part.equation(current, 4 * ph.der(voltage))
        part.stores(2 * voltage**2)

    m = ph.System("pins")
    laws = {"battery": battery, "coil": coil, "capacitor": capacitor, "resistor": resistor}
    parts = [m.add(TwoPin(name, law)) for name, law in laws.items()]
    m.connect(parts[0].p, parts[1].p)
    m.connect(parts[1].n, parts[2].p)
    m.connect(parts[2].n, parts[3].p)
    m.connect(parts[3].n, parts[0].n, m.add(Se("ground", 0.0)))
    return m


def cubic(part, voltage, current):
    part.equation(voltage, current**3 + current)
    part.dissipates()


class Oscillator(ph.Component):
    """A mass on a stiffening spring, as one component that a force drives."""

    def __init__(self, name):
        super().__init__(name)
        port = self.add_port("port", "mechanical")
        q, p = self.state("q", 0.5), self.state("p", 0.2)
        self.equation(ph.der(q), p)
        self.equation(ph.der(p), port.effort - q - q**3)
        self.equation(port.flow, p)
        self.stores(p**2 / 2 + q**2 / 2 + q**4 / 4)


class OnePort(ph.Component):
    """``effort = slope * flow``, with any role or none."""

    def __init__(self, name, slope, role=None):
        super().__init__(name)
        port = self.add_port("port")
        self.equation(port.effort, slope * port.flow)
        if role:
            getattr(self, role)()
