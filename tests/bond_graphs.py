"""Random linear bond graphs, and their solution from the unreduced equations."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

import phsim as ph
from phsim import components


@dataclass
class Graph:
    """``elements`` maps a name to (kind, value); ``bonds`` are (tail, head) pairs of ends."""

    elements: dict
    bonds: list

    def build(self, order=None):
        """Return the system; a random generator as `order` shuffles the adding and connecting."""
        names, bonds = list(self.elements), list(self.bonds)
        if order is not None:
            order.shuffle(names)
            order.shuffle(bonds)
        m = ph.System("graph")
        for name in names:
            kind, value = self.elements[name]
            m.add(getattr(components, kind)(name, *([] if value is None else [value])))
        for tail, head in bonds:
            m.connect(m[tail], m[head])
        return m

    def descriptor(self):
        """Return E, A, b and the storages' places, with E w' = A w + b for w = (e, f, states)."""
        count = len(self.bonds)
        stores = [name for name, (kind, _) in self.elements.items() if kind in "CI"]
        place = {name: 2 * count + k for k, name in enumerate(stores)}
        size = 2 * count + len(stores)
        lead, rest, source = np.zeros((size, size)), np.zeros((size, size)), np.zeros(size)
        rows = iter(range(size))

        def equation(*terms, constant=0.0, rate_of=None):
            row = next(rows)
            for index, weight in terms:
                rest[row, index] += weight
            source[row] = constant
            if rate_of is not None:
                lead[row, rate_of] = 1.0

        def ends(name):
            """Each bond at `name`: its effort, its flow, and +1 if it points in."""
            return [
                (k, count + k, sign)
                for k, bond in enumerate(self.bonds)
                for end, sign in zip(bond, (-1, 1), strict=True)
                if end == name
            ]

        for name, (kind, value) in self.elements.items():
            if kind in ("TF", "GY"):
                (e1, f1, s1), (e2, f2, s2) = ends(name + ".port1") + ends(name + ".port2")
                if kind == "TF":
                    equation((e1, 1), (e2, -value))
                    equation((f2, s2), (f1, s1 * value))
                else:
                    equation((e1, 1), (f2, s2 * value))
                    equation((e2, 1), (f1, -s1 * value))
                continue
            (e, f, sign), *others = bonds = ends(name)
            if kind.endswith("Junction"):
                common, summed = (0, 1) if kind == "ZeroJunction" else (1, 0)
                for other in others:
                    equation((bonds[0][common], 1), (other[common], -1))
                equation(*((bond[summed], bond[2]) for bond in bonds))
            elif kind == "R":
                equation((e, 1), (f, -sign * value))
            elif kind == "Se":
                equation((e, -1), constant=value)
            elif kind == "Sf":
                equation((f, sign), constant=value)
            elif kind == "C":
                equation((f, sign), rate_of=place[name])
                equation((e, value), (place[name], -1))
            else:
                equation((e, 1), rate_of=place[name])
                equation((f, sign * value), (place[name], -1))
        return lead, rest, source, place

    def is_well_posed(self):
        lead, rest, _, place = self.descriptor()
        return bool(place) and np.linalg.cond(0.77 * lead - rest) < 1e6

    def solution(self, time):
        """Return the states at `time`, from rest, by the Drazin inverse (Campbell 1980)."""
        lead, rest, source, place = self.descriptor()
        size = len(source)
        # The constant source becomes one more state, which starts at one.
        lead = np.block([[lead, np.zeros((size, 1))], [np.zeros((1, size)), 1.0]])
        rest = np.block([[rest, source[:, None]], [np.zeros((1, size + 1))]])
        shifted = np.linalg.solve(0.77 * lead - rest, lead)
        left, values, right = np.linalg.svd(np.linalg.matrix_power(shifted, 3))
        rank = int((values > 1e-11 * values[0]).sum())
        basis, dual = left[:, :rank], right[:rank]
        coordinates = np.linalg.solve(dual @ basis, dual)
        matrix = 0.77 * np.eye(rank) - np.linalg.inv(coordinates @ shifted @ basis)
        state = basis @ expm(matrix * time) @ coordinates[:, -1]
        variable = {"C": "q", "I": "p"}
        return {f"{n}.{variable[self.elements[n][0]]}": state[k] for n, k in place.items()}


def random_graph(seed):
    """Return a well-posed graph, with loops of junctions and dependent storage as they fall."""
    generator = np.random.default_rng(seed)
    while not (graph := _draw(generator)).is_well_posed():
        pass
    return graph


def _draw(generator):
    graph = Graph({}, [])

    def add(kind, value=None):
        name = f"{kind.lower()}{len(graph.elements)}"
        graph.elements[name] = (kind, value)
        return name

    def value():
        return float(generator.uniform(0.5, 2.0))

    def link(a, b):
        kind = generator.choice(["bond", "bond", "TF", "GY"])
        if kind == "bond":
            graph.bonds.append((a, b))
        else:
            between = add(str(kind), value())
            graph.bonds += [(a, between + ".port1"), (between + ".port2", b)]

    count = int(generator.integers(2, 7))
    junctions = [add(str(generator.choice(["ZeroJunction", "OneJunction"]))) for _ in range(count)]
    for k in range(1, count):
        link(junctions[generator.integers(k)], junctions[k])
    for _ in range(generator.integers(0, 3)):
        link(*map(str, generator.choice(junctions, 2, replace=False)))
    graph.bonds.append((add(str(generator.choice(["Se", "Sf"])), value()), junctions[0]))
    for junction in junctions:
        for kind in generator.choice(["R", "R", "C", "I"], generator.integers(1, 4)):
            graph.bonds.append((junction, add(str(kind), value())))
    return graph
