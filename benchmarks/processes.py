"""The generated processes as phsim systems, each with its problem for ``ph.optimize``.

A process may be built in a shuffled order or in other units, and neither changes its optimum.
"""

# A condition reads best with its species first, which is no constant.
# ruff: noqa: SIM300

import random
from types import SimpleNamespace
from typing import NamedTuple

import phsim as ph
from benchmarks.process_draws import FAMILIES, NAMES, draw
from benchmarks.process_judge import Plan, judge, reference
from phsim.components import Dose, Feed, Reaction, Sample, Tank
from phsim.components.kinetics import haldane, inhibition, monod

__all__ = ["FAMILIES", "NAMES", "process", "reference", "reference_values", "replay"]

SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400}
PER_LITRE, PER_GRAM = {"mL": 1e3, "L": 1.0, "m^3": 1e-3}, {"mg": 1e3, "g": 1.0, "kg": 1e-3}
OTHER_UNITS = (
    ("min", "mL", "mg"),
    ("s", "L", "mg"),
    ("s", "mL", "g"),
    ("min", "L", "kg"),
    ("s", "m^3", "kg"),
)
# A decision's name in the model, where it differs from that in the draw.
ALIASES = {"sugar": "tank.c.S"}


class Process(NamedTuple):
    """``factor`` is the objective in these units over that in the units of the reference."""

    system: ph.System
    arguments: dict
    factor: float


class Units:
    """The factors that take a draw's numbers to the model's units."""

    def __init__(self, name, other):
        own = "d" if draw(name).family == "bolus" else "h"
        labels = OTHER_UNITS[NAMES.index(name) % len(OTHER_UNITS)] if other else (own, "L", "g")
        self.clock, self.label = labels[0], f"{labels[2]}/{labels[1]}"
        self.time = SECONDS[own] / SECONDS[self.clock]
        self.volume, self.mass = PER_LITRE[labels[1]], PER_GRAM[labels[2]]
        self.rate, self.flow = 1 / self.time, self.volume / self.time
        self.concentration = self.mass / self.volume

    def of(self, decision):
        others = {"mu_set": self.rate, "period": self.time, "size": self.volume}
        return (others | {"turndown": 1.0, "fraction": 1.0}).get(decision, self.concentration)


class Workshop:
    """A system in the making, which puts its species and parts in order or shuffles them."""

    def __init__(self, name, shuffled, other_units):
        self.drawn, self.units = draw(name), Units(name, other_units)
        self.k = SimpleNamespace(**self.drawn.constants)
        self.system = ph.System(name.replace("-", "_"), time_unit=self.units.clock)
        self._dice = random.Random(name) if shuffled else None

    def _ordered(self, items):
        return sorted(items, key=lambda _: self._dice.random()) if self._dice else list(items)

    def contents(self, **species):
        return {key: c * self.units.concentration for key, c in self._ordered(species.items())}

    def tank(self, **species):
        volume, contents = self.k.volume * self.units.volume, self.contents(**species)
        return self.system.add(Tank("tank", volume, contents, units=self.units.label))

    def reaction(self, name, rate, **coefficients):
        return Reaction(name, dict(self._ordered(coefficients.items())), rate)

    def setting(self, name):
        return self.system.parameter(name, self.drawn.constants[name] * self.units.of(name))

    def connect(self, tank, *parts):
        added = [self.system.add(part) for part in self._ordered(parts)]
        self.system.connect(*self._ordered([tank, *added]))


def aerobic_metabolism(shop, tank, capacity, repression):
    """Return the respired sugar's rate and the other reactions, and declare the oxygen uptake."""
    k, u, c = shop.k, shop.units, tank.c
    limitation = monod(c.S, 1.0, k.k_sugar * u.concentration)
    uptake = k.uptake_max * u.rate * limitation * inhibition(c.E, k.k_toxic * u.concentration)
    respired = ph.minimum(uptake, capacity / k.o_sugar)
    appetite = monod(c.E, k.burning_max * u.rate, k.k_waste * u.concentration) * repression
    burnt = ph.minimum(appetite, (capacity - k.o_sugar * respired) / k.o_waste)
    upkeep = k.upkeep * u.rate * limitation
    shop.system.output("OUR", (k.o_sugar * respired + k.o_waste * burnt + 1.07 * upkeep) * c.X)
    return respired * c.X, [
        shop.reaction("overflow", (uptake - respired) * c.X, S=-1, X=k.y_spilt, E=k.y_waste),
        shop.reaction("reuptake", burnt * c.X, E=-1, X=k.y_burnt),
        shop.reaction("maintenance", upkeep * c.X, S=-1),
    ]


def overflow(shop):
    """Yeast whose sugar overflows to ethanol beyond a respiratory bottleneck."""
    m, k, u = shop.system, shop.k, shop.units
    tank = shop.tank(X=k.biomass, S=k.sugar, E=0.0)
    repression = inhibition(tank.c.S, k.k_repression * u.concentration)
    respired, others = aerobic_metabolism(shop, tank, k.capacity * u.rate, repression)
    respiration = shop.reaction("respiration", respired, S=-1, X=k.y_respired)
    shop.connect(tank, Feed("feed", m.input("F"), shop.contents(S=k.feed)), respiration, *others)
    return "tank.n.X", u.mass


def induction(shop):
    """E. coli in batch, on an exponential feed once the sugar is gone, and then induced."""
    m, k, u = shop.system, shop.k, shop.units
    tank = shop.tank(X=k.biomass, S=k.sugar, E=0.0, I=0.0, P=0.0)
    c = tank.c
    induced = monod(c.I, 1.0, k.k_inducer * u.concentration)
    respired, others = aerobic_metabolism(
        shop, tank, k.capacity * u.rate * (1 - k.burden * induced), 1
    )
    share = k.share * induced * (1 - c.P / (k.content_max * c.X))
    base, since, exponent, switched = (
        m.discrete(key, 0.0) for key in ("base", "since", "exponent", "switched")
    )
    flow = base * ph.exp(exponent * (ph.time - since))
    inducer = Dose("inducer", shop.contents(I=k.inducer))
    shop.connect(
        tank,
        Feed(
            "feed", flow + switched * m.input("F") if k.stepped else flow, shop.contents(S=k.feed)
        ),
        inducer,
        shop.reaction("respiration", respired, S=-1, X=k.y_respired),
        shop.reaction("expression", k.y_respired * respired * share, X=-1, P=1),
        shop.reaction("proteolysis", k.proteolysis * u.rate * c.P, P=-1),
        *others,
    )
    mu_set = shop.setting("mu_set")
    demand = (mu_set / k.y_respired + k.upkeep * u.rate) * tank.n.X / (k.feed * u.concentration)
    m.event(
        name="feed_start",
        when=c.S <= k.depleted * u.concentration,
        assign={base: demand, since: ph.time, exponent: mu_set},
        once=True,
    )
    afterwards = (
        {base: 0.0, switched: 1.0} if k.stepped else {base: shop.setting("turndown") * flow}
    )
    m.event(
        name="induction",
        when=c.X >= shop.setting("threshold"),
        assign={inducer: k.shot * u.volume, exponent: 0.0} | afterwards,
        delay=k.delay * u.time or None,
        once=True,
    )
    if k.full:
        m.event(name="full", when=tank.volume >= k.full * u.volume, stop=True)
    return ("tank.n.P / time", u.mass * u.rate) if k.per_time else ("tank.n.P", u.mass)


def bolus(shop):
    """A cell culture that gets glucose at periodic checks, or whenever it runs low."""
    m, k, u = shop.system, shop.k, shop.units
    tank = shop.tank(X=k.biomass, S=k.sugar, L=0.0, P=0.0, salt=k.salt)
    c, unit = tank.c, u.concentration
    mu = monod(c.S, k.mu_max * u.rate, k.k_sugar * unit) * inhibition(c.L, k.k_toxic * unit)
    making = monod(c.S, k.making_max * u.rate, k.k_making * unit) * inhibition(
        c.L, k.k_quality * unit
    )
    spilling = monod(c.S, k.spilling_max * u.rate, k.k_spilling * unit)
    death = (
        k.death * (1 + c.L / (k.k_toxic * unit))
        + k.starving * inhibition(c.S, k.k_starving * unit) ** 2
    )
    shot = Dose("shot", shop.contents(S=k.feed, salt=k.feed_salt))
    shop.connect(
        tank,
        shot,
        shop.reaction(
            "growth", mu * c.X / (1 + (c.X / (k.crowding * unit)) ** 2), X=1, S=-k.c_growth
        ),
        shop.reaction("glycolysis", spilling * c.X, S=-1, L=k.y_waste),
        shop.reaction("secretion", making * c.X, S=-k.c_product, P=1),
        shop.reaction("death", death * u.rate * c.X, X=-1),
    )
    m.output("osmolality", (5.55 * c.S + 11.1 * c.L + 34 * c.salt) / unit)
    shots, low = m.discrete("shots", 0.0), c.S < shop.setting("low")
    if k.tops_up:
        target = shop.setting("target")
        size = tank.volume * (target - c.S) / (k.feed * unit - target)
    else:
        size = shop.setting("size")
    if k.period:
        assign = {shot: ph.where(low, size, 0), shots: shots + ph.where(low, 1, 0)}
        m.event(name="check", every=shop.setting("period"), assign=assign)
    else:
        m.event(
            name="dose",
            when=ph.all_of(low, shots < k.most_shots),
            assign={shot: size, shots: shots + 1},
        )
    if k.titre:
        return "tank.c.P", unit
    return "tank.n.P" + (f" - {k.shot_cost * u.mass!r} * shots" if k.shot_cost else ""), u.mass


def repeated(shop):
    """An ethanol fermentation that is partly harvested and refilled whenever it is ripe."""
    m, k, u = shop.system, shop.k, shop.units
    tank = shop.tank(X=k.biomass, S=k.sugar, P=0.0)
    c, unit = tank.c, u.concentration
    active = haldane(c.S, u.rate, k.k_sugar * unit, k.k_excess * unit) * c.X
    active *= ph.maximum(0, 1 - c.P / (k.product_max * unit))
    growth = k.mu_max * active * inhibition(c.P, k.k_toxic * unit)
    harvest, refill = Sample("harvest"), Dose("refill", {"S": shop.setting("strength")})
    shop.connect(
        tank,
        harvest,
        refill,
        shop.reaction("growth", growth, X=1, S=-k.c_growth, P=k.y_product),
        shop.reaction("fermentation", k.fermenting * active, S=-1, P=k.y_fermented),
        shop.reaction("death", k.death * u.rate * c.X, X=-1),
    )
    threshold, cycles = shop.setting("threshold"), m.discrete("cycles", 0.0)
    ripe = c.P >= threshold if k.on_product else c.S <= threshold
    portion = shop.setting("fraction") * k.volume * u.volume
    taking = {harvest: portion, cycles: cycles + 1}
    if k.delay:
        m.event(name="take", when=ripe, assign=taking)
        m.event(name="fill", when=ripe, assign={refill: portion}, delay=k.delay * u.time)
    else:
        m.event(name="exchange", when=ripe, assign=taking | {refill: portion})
    if k.cycles:
        m.event(name="done", when=cycles >= k.cycles, stop=True)
        return "harvest.totals.P / time", u.mass * u.rate
    objective = "harvest.totals.P" + (" + tank.n.P" if k.drains else "")
    objective += f" - {k.sugar_price!r} * refill.totals.S" if k.sugar_price else ""
    return f"{objective} - {k.volume_price * unit!r} * refill.total", u.mass


BUILDERS = {builder.__name__: builder for builder in (overflow, induction, bolus, repeated)}


def process(name, shuffled=False, other_units=False):
    """Return the system, the keyword arguments of ``ph.optimize``, and the objective's factor."""
    shop = Workshop(name, shuffled, other_units)
    drawn, u = shop.drawn, shop.units
    objective, factor = BUILDERS[drawn.family](shop)
    gauges = {
        "waste": ("path", "tank.c.E", u.concentration),
        "sugar": ("path", "tank.c.S", u.concentration),
        "biomass": ("path", "tank.c.X", u.concentration),
        "oxygen": ("path", "OUR", u.concentration * u.rate),
        "volume": ("path", "tank.volume", u.volume),
        "osmolality": ("path", "osmolality", 1.0),
        "medium": ("terminal", "refill.total", u.volume),
    }
    arguments = {"maximize": objective, "final_time": scaled(drawn.final_time, u.time)}
    for key, most in drawn.limits.items():
        kind, expression, unit = gauges[key]
        arguments.setdefault(kind, {})[expression] = (None, most * unit)
    for key, sides in drawn.parameters.items():
        arguments.setdefault("parameters", {})[ALIASES.get(key, key)] = scaled(sides, u.of(key))
    if pump := drawn.pump:
        times = pump.times and scaled(pump.times, u.time)
        arguments["controls"] = {
            "F": ph.Control(0, pump.most * u.flow, times=times, pieces=pump.pieces)
        }
    return Process(shop.system, arguments, factor)


def scaled(numbers, factor):
    return (
        tuple(x * factor for x in numbers)
        if isinstance(numbers, tuple | list)
        else numbers * factor
    )


def reference_values(name, other_units=False):
    """Return the reference plan as ``values`` for ``ph.simulate``, and the time to run to."""
    plan, u = reference(name).plan, Units(name, other_units)
    values = {ALIASES.get(key, key): value * u.of(key) for key, value in plan.parameters.items()}
    if plan.flows:
        values["F"] = ph.Schedule(scaled(plan.times, u.time), scaled(plan.flows, u.flow))
    return values, plan.final_time * u.time


def replay(name, best):
    """Return SciPy's objective and violation for an optimum of any variant of a process.

    The objective is in the units of the reference.
    """
    drawn, u = draw(name), Units(name, other=True)
    if best.run.model.time_unit != u.clock:
        u = Units(name, other=False)
    parameters = {
        key: best.parameters[ALIASES.get(key, key)] / u.of(key) for key in drawn.parameters
    }
    times = flows = ()
    if drawn.pump:
        times, flows = best.controls["F"].times / u.time, best.controls["F"].values / u.flow
    # A run that an event stops may report that time, which must not cut the replay short.
    free = isinstance(drawn.final_time, tuple)
    final_time = best.final_time / u.time if free else drawn.final_time
    return judge(name, Plan(parameters, list(times), list(flows), final_time))
