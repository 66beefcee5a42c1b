"""The generated processes as plain equations and recipes, which use neither phsim nor CasADi.

``y`` holds the amounts and the volume, and ``k`` the constants, the decisions and the recipe's
present settings. A recipe returns its objective. It calls ``advance(y, k, t, end, peaks)``, which
moves ``y`` on until ``end`` or until a trigger rises through zero, raises ``peaks`` to the largest
gauges on the way, and returns the time and the trigger's index, or -1. All of this is written so
that numba can compile it as it is.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

SETTINGS = ("flow", "exponent", "phase")
BATCH, FED, WAITING, INDUCED = 0.0, 1.0, 2.0, 3.0


def saturation(c, constant):
    # The absolute value removes the pole that an integrator's trial step could cross.
    return c / (constant + abs(c))


def overflow_fluxes(y, k):
    sugar, waste = y[1] / y[3], y[2] / y[3]
    uptake = k.uptake_max * saturation(sugar, k.k_sugar) / (1 + waste / k.k_toxic)
    respired = min(uptake, k.capacity / k.o_sugar)
    appetite = k.burning_max * saturation(waste, k.k_waste) / (1 + sugar / k.k_repression)
    burnt = min(appetite, (k.capacity - k.o_sugar * respired) / k.o_waste)
    return respired, uptake - respired, burnt, k.upkeep * saturation(sugar, k.k_sugar)


def overflow_rates(y, k):
    respired, spilt, burnt, upkeep = overflow_fluxes(y, k)
    return (
        (k.y_respired * respired + k.y_spilt * spilt + k.y_burnt * burnt) * y[0],
        k.flow * k.feed - (respired + spilt + upkeep) * y[0],
        (k.y_waste * spilt - burnt) * y[0],
        k.flow,
    )


def overflow_gauges(y, k):
    respired, _, burnt, upkeep = overflow_fluxes(y, k)
    oxygen = k.o_sugar * respired + k.o_waste * burnt + 1.07 * upkeep
    return y[2] / y[3], oxygen * y[0] / y[3], y[3]


def overflow_triggers(y, k):
    return (-1.0,)


def overflow_recipe(advance, k, times, flows, final_time, peaks):
    y = np.array([k.biomass * k.volume, k.sugar * k.volume, 0.0, k.volume])
    for step in range(len(times)):
        k.flow = flows[step]
        end = times[step + 1] if step + 1 < len(times) else final_time
        advance(y, k, times[step], end, peaks)
    return y[0]


def induction_fluxes(y, k):
    sugar, waste = y[1] / y[3], y[2] / y[3]
    inducer = k.shot * k.inducer / y[3] if k.phase == INDUCED else 0.0
    induced = saturation(inducer, k.k_inducer)
    capacity = k.capacity * (1 - k.burden * induced)
    uptake = k.uptake_max * saturation(sugar, k.k_sugar) / (1 + waste / k.k_toxic)
    respired = min(uptake, capacity / k.o_sugar)
    appetite = k.burning_max * saturation(waste, k.k_waste)
    burnt = min(appetite, (capacity - k.o_sugar * respired) / k.o_waste)
    return respired, uptake - respired, burnt, k.upkeep * saturation(sugar, k.k_sugar), induced


def induction_rates(y, k):
    """The states are biomass, sugar, acetate, volume, protein and the flow."""
    respired, spilt, burnt, upkeep, induced = induction_fluxes(y, k)
    built = k.y_respired * respired * y[0]
    protein = built * k.share * induced * (1 - y[4] / y[0] / k.content_max)
    return (
        built - protein + (k.y_spilt * spilt + k.y_burnt * burnt) * y[0],
        y[5] * k.feed - (respired + spilt + upkeep) * y[0],
        (k.y_waste * spilt - burnt) * y[0],
        y[5],
        protein - k.proteolysis * y[4],
        k.exponent * y[5],
    )


def induction_gauges(y, k):
    respired, _, burnt, upkeep, _ = induction_fluxes(y, k)
    oxygen = k.o_sugar * respired + k.o_waste * burnt + 1.07 * upkeep
    return y[2] / y[3], oxygen * y[0] / y[3], y[3]


def induction_triggers(y, k):
    return (
        k.depleted - y[1] / y[3] if k.phase == BATCH else -1.0,
        y[0] / y[3] - k.threshold if k.phase == FED else -1.0,
        y[3] - k.full if k.full else -1.0,
    )


def induction_recipe(advance, k, times, flows, final_time, peaks):
    y = np.array([k.biomass * k.volume, k.sugar * k.volume, 0.0, k.volume, 0.0, 0.0])
    k.phase, k.exponent = BATCH, 0.0
    t, due = 0.0, np.inf
    while t < final_time:
        end = min(final_time, due)
        if k.stepped and k.phase == INDUCED:
            step = (times <= t).sum()
            y[5] = flows[step - 1]
            end = min(end, times[step]) if step < len(times) else end
        t, fired = advance(y, k, t, end, peaks)
        if fired == 0:
            k.phase, k.exponent = FED, k.mu_set
            y[5] = (k.mu_set / k.y_respired + k.upkeep) * y[0] / k.feed
        elif fired == 1:
            k.phase, due = WAITING, t + k.delay
        if t >= due:
            k.phase, k.exponent, due = INDUCED, 0.0, np.inf
            y[3] += k.shot
            y[5] *= k.turndown
            advance(y, k, t, t, peaks)
        if fired == 2 or 0 < k.full <= y[3]:
            break
    return y[4] / t if k.per_time else y[4]


def bolus_rates(y, k):
    """The states are cells, glucose, lactate, volume and product."""
    cells, sugar, waste = y[0] / y[3], y[1] / y[3], y[2] / y[3]
    mu = k.mu_max * saturation(sugar, k.k_sugar) / (1 + waste / k.k_toxic)
    growth = mu * y[0] / (1 + (cells / k.crowding) ** 2)
    spilt = k.spilling_max * saturation(sugar, k.k_spilling) * y[0]
    made = k.making_max * saturation(sugar, k.k_making) / (1 + waste / k.k_quality) * y[0]
    death = (
        k.death * (1 + waste / k.k_toxic) + k.starving * (1 - saturation(sugar, k.k_starving)) ** 2
    )
    return (
        growth - death * y[0],
        -k.c_growth * growth - spilt - k.c_product * made,
        k.y_waste * spilt,
        0.0,
        made,
    )


def bolus_gauges(y, k):
    salt = k.salt * k.volume + k.feed_salt * (y[3] - k.volume)
    return y[3], (5.55 * y[1] + 11.1 * y[2] + 34 * salt) / y[3]


def bolus_triggers(y, k):
    return (k.low - y[1] / y[3] if k.phase == FED else -1.0,)


def bolus_recipe(advance, k, times, flows, final_time, peaks):
    y = np.array([k.biomass * k.volume, k.sugar * k.volume, 0.0, k.volume, 0.0])
    t, checks, shots = 0.0, 0, 0
    while t < final_time:
        if k.period:
            k.phase = BATCH
            checks += 1
            t, _ = advance(y, k, t, min(checks * k.period, final_time), peaks)
            wanted = checks * k.period <= final_time and y[1] / y[3] < k.low
        else:
            k.phase = FED if shots < k.most_shots else BATCH
            t, fired = advance(y, k, t, final_time, peaks)
            wanted = fired == 0
        if wanted:
            size = (k.target * y[3] - y[1]) / (k.feed - k.target) if k.tops_up else k.size
            y[1] += size * k.feed
            y[3] += size
            shots += 1
    advance(y, k, t, t, peaks)
    return y[4] / y[3] if k.titre else y[4] - k.shot_cost * shots


def repeated_rates(y, k):
    """The states are biomass, sugar, product, volume and the medium used."""
    sugar, product = y[1] / y[3], y[2] / y[3]
    active = sugar / (k.k_sugar + abs(sugar) + sugar**2 / k.k_excess) * y[0]
    active *= max(0.0, 1 - product / k.product_max)
    growth, fermented = k.mu_max * active / (1 + product / k.k_toxic), k.fermenting * active
    return (
        growth - k.death * y[0],
        -k.c_growth * growth - fermented,
        k.y_product * growth + k.y_fermented * fermented,
        0.0,
        0.0,
    )


def repeated_gauges(y, k):
    return y[1] / y[3], y[0] / y[3], y[4]


def repeated_triggers(y, k):
    ripe = y[2] / y[3] - k.threshold if k.on_product else k.threshold - y[1] / y[3]
    return (ripe if k.phase == BATCH else -1.0,)


def repeated_recipe(advance, k, times, flows, final_time, peaks):
    y = np.array([k.biomass * k.volume, k.sugar * k.volume, 0.0, k.volume, 0.0])
    t, cycles, harvested = 0.0, 0, 0.0
    while True:
        k.phase = BATCH
        t, fired = advance(y, k, t, final_time, peaks)
        if fired < 0:
            break
        harvested += k.fraction * y[2]
        y[:4] *= 1 - k.fraction
        cycles += 1
        if cycles == k.cycles:
            break
        k.phase, due = WAITING, t + k.delay
        t, _ = advance(y, k, t, min(due, final_time), peaks)
        if due > final_time:
            break
        added = k.volume - y[3]
        y[1] += added * k.strength
        y[3] += added
        y[4] += added
    if k.cycles:
        return harvested / t
    cost = (k.sugar_price * k.strength + k.volume_price) * y[4]
    return harvested + (y[2] if k.drains else 0.0) - cost


class Equations(NamedTuple):
    rates: Callable
    gauges: Callable
    triggers: Callable
    recipe: Callable
    gauged: tuple


HELPERS = (saturation, overflow_fluxes, induction_fluxes)
EQUATIONS = {
    "overflow": Equations(
        overflow_rates,
        overflow_gauges,
        overflow_triggers,
        overflow_recipe,
        ("waste", "oxygen", "volume"),
    ),
    "induction": Equations(
        induction_rates,
        induction_gauges,
        induction_triggers,
        induction_recipe,
        ("waste", "oxygen", "volume"),
    ),
    "bolus": Equations(
        bolus_rates, bolus_gauges, bolus_triggers, bolus_recipe, ("volume", "osmolality")
    ),
    "repeated": Equations(
        repeated_rates,
        repeated_gauges,
        repeated_triggers,
        repeated_recipe,
        ("sugar", "biomass", "medium"),
    ),
}
