"""The numbers of 48 seeded processes, 12 in each of four families.

Amounts are in g and volumes in L. Times are in hours, and for the cell cultures in days. Limits
and pumps are sized from a rough mass balance, so that they matter. A process's number decides its
recipe, and its name seeds its constants.
"""

import math
import random
from functools import cache
from types import SimpleNamespace
from typing import NamedTuple

FAMILIES = ("overflow", "induction", "bolus", "repeated")
NAMES = tuple(f"{family}-{number:02}" for family in FAMILIES for number in range(12))


class Pump(NamedTuple):
    """A stepped feed from zero to `most`, with fixed `times` or a number of free `pieces`."""

    most: float
    times: tuple | None = None
    pieces: int | None = None


class Draw(NamedTuple):
    """A process. Decisions have a range in `parameters`, and a default among the constants."""

    family: str
    constants: dict
    parameters: dict
    final_time: float | tuple
    limits: dict
    pump: Pump | None = None


def rounded(value):
    return float(f"{value:.3g}")


class Dice(random.Random):
    """Draws of three digits, from the one method whose sequence Python promises to keep."""

    def between(self, lo, hi):
        return rounded(lo + (hi - lo) * self.random())

    def decades(self, lo, hi):
        return rounded(lo * (hi / lo) ** self.random())


def overflow(dice, number):
    between = dice.between
    k = SimpleNamespace(
        volume=between(0.5, 5),
        biomass=between(1, 4),
        sugar=between(0.1, 0.8),
        uptake_max=between(1.5, 3.5),
        k_sugar=dice.decades(0.001, 0.1),
        capacity=between(0.12, 0.26),
        o_sugar=between(0.3, 0.42),
        o_waste=between(1.1, 1.5),
        y_respired=between(0.45, 0.52),
        y_spilt=between(0.04, 0.1),
        y_waste=between(0.4, 0.48),
        y_burnt=between(0.55, 0.72),
        burning_max=between(0.15, 0.45),
        k_waste=between(0.05, 0.15),
        k_repression=between(0.08, 0.3),
        k_toxic=between(10, 40),
        upkeep=between(0.01, 0.035),
        feed=between(200, 500),
    )
    mu, growth = k.y_respired * k.capacity / k.o_sugar, between(12, 30)
    final_time = float(round(math.log(growth) / mu))
    final = k.biomass * k.volume * math.exp(mu * final_time)
    fed = final / k.y_respired / k.feed
    limits = {
        "waste": between(0.6, 3),
        "oxygen": rounded(between(0.65, 1.05) * k.capacity * final / (k.volume + fed)),
        "volume": rounded(k.volume + between(0.7, 1.15) * fed),
    }
    most, steps = rounded(between(2.5, 8) * mu * fed), 3 + number % 4
    times = tuple(rounded(final_time * step / steps) for step in range(steps))
    pump = Pump(most, pieces=3) if number >= 9 else Pump(most, times)
    return Draw("overflow", vars(k), {}, final_time, limits, pump)


def induction(dice, number):
    between = dice.between
    stops, free, stepped = number % 4 == 1, number % 4 == 2, number >= 8
    k = SimpleNamespace(
        volume=between(1, 8),
        biomass=between(0.1, 0.4),
        sugar=between(8, 16),
        uptake_max=between(1.1, 1.5),
        k_sugar=dice.decades(0.005, 0.1),
        capacity=between(0.28, 0.36),
        o_sugar=between(0.38, 0.44),
        o_waste=between(0.5, 0.7),
        y_respired=between(0.45, 0.52),
        y_spilt=between(0.1, 0.18),
        y_waste=between(0.4, 0.55),
        y_burnt=between(0.3, 0.42),
        burning_max=between(0.12, 0.25),
        k_waste=between(0.04, 0.1),
        k_toxic=between(6, 14),
        upkeep=between(0.025, 0.05),
        feed=between(400, 650),
        depleted=between(0.02, 0.1),
        inducer=between(30, 60),
        k_inducer=between(0.01, 0.04),
        burden=between(0.55, 0.7) if stepped else between(0.25, 0.55),
        share=between(0.25, 0.45),
        content_max=between(0.25, 0.5),
        proteolysis=between(0.005, 0.04),
        delay=between(0.3, 1.5) if number % 3 == 0 else 0.0,
        mu_set=0.15,
        threshold=20.0,
        turndown=1.0,
        stepped=stepped,
        per_time=free,
    )
    k.shot = rounded(0.005 * k.volume)
    after_batch = k.biomass + k.y_respired * k.sugar
    batch = math.log(after_batch / k.biomass) / 0.42
    final_time = float(round(batch + (between(9, 12) if stepped else between(12, 18))))
    full = rounded(k.volume * between(1.2, 1.45))
    k.full = full if stops else 0.0
    spilt = k.sugar * k.y_waste * (1 - k.capacity / k.o_sugar / k.uptake_max)
    limits = {"waste": rounded(between(1.05, 1.5) * spilt), "oxygen": between(5, 9)}
    limits |= {} if stops else {"volume": full}
    parameters = {"mu_set": (0.05, 0.5), "threshold": (float(math.ceil(1.2 * after_batch)), 70.0)}
    pump = None
    if stepped:
        steps = 2 + number % 2
        late = [
            rounded(final_time - (final_time - batch) * i / (steps + 1)) for i in range(1, steps)
        ]
        pump = Pump(rounded(between(0.1, 0.25) * k.volume), (0.0, *sorted(late)))
    elif number not in (0, 5):
        parameters["turndown"] = (0.1, 2.0)
    horizon = (float(round(batch + 3)), final_time + 8) if free else final_time
    return Draw("induction", vars(k), parameters, horizon, limits, pump)


def bolus(dice, number):
    between = dice.between
    periodic, tops_up = number % 2 == 0, number % 4 == 0
    k = SimpleNamespace(
        volume=between(1, 10),
        biomass=between(0.15, 0.4),
        sugar=between(4, 7),
        mu_max=between(0.55, 0.85),
        k_sugar=between(0.15, 0.6),
        k_toxic=between(2, 5),
        crowding=between(12, 30),
        death=between(0.01, 0.04),
        starving=between(0.5, 1.0),
        k_starving=between(0.1, 0.25),
        c_growth=between(0.5, 1.0),
        spilling_max=between(0.2, 0.5),
        k_spilling=between(3, 8),
        y_waste=between(0.6, 0.85),
        making_max=between(0.03, 0.06),
        k_making=between(0.08, 0.3),
        k_quality=between(2, 5),
        c_product=between(2, 4),
        salt=between(7.5, 8.5),
        feed=between(150, 400),
        feed_salt=between(15, 40),
        period=(1.0, 0.5, 1.0)[number % 3] if periodic else 0.0,
        most_shots=0.0 if periodic else float(round(between(6, 14))),
        low=1.0,
        target=5.0,
        tops_up=tops_up,
        titre=number % 3 == 0,
    )
    k.size = rounded(3 * k.volume / k.feed)
    # A price on each dose keeps the best rule from being a continuous feed.
    k.shot_cost = rounded(between(0.005, 0.02) * k.volume) if number % 3 == 1 else 0.0
    final_time = round(between(10, 14)) + 0.25
    budget = between(16, 30)
    limits = {
        "volume": rounded(k.volume * (1 + budget / k.feed)),
        "osmolality": rounded(
            34 * k.salt + between(0.65, 1.0) * budget * (2 + 34 * k.feed_salt / k.feed)
        ),
    }
    parameters = {"low": (0.1, 2.0 if tops_up else 4.0)}
    if tops_up:
        parameters["target"] = (2.0, 10.0)
    else:
        parameters["size"] = (rounded(0.1 * k.size), rounded(4 * k.size))
    if number >= 6:
        parameters["sugar"] = (4.5 if not periodic else 1.0, 20.0)
    if number in (4, 10):
        parameters["period"] = (0.4, 2.0)
    return Draw("bolus", vars(k), parameters, final_time, limits)


def repeated(dice, number):
    between = dice.between
    counted, on_product = number >= 9, number % 3 == 2
    k = SimpleNamespace(
        volume=between(2, 20),
        biomass=between(0.2, 0.8),
        sugar=between(70, 100) if on_product else between(45, 70),
        mu_max=between(0.25, 0.45),
        k_sugar=dice.decades(0.3, 3),
        k_excess=between(120, 350),
        k_toxic=between(15, 35),
        product_max=between(65, 95),
        c_growth=between(8, 12),
        fermenting=between(0.1, 0.3),
        y_fermented=between(0.42, 0.48),
        death=between(0.005, 0.025),
        delay=between(0.5, 2) if number % 2 else 0.0,
        cycles=float(round(between(3, 6))) if counted else 0.0,
        threshold=20.0 if on_product else 5.0,
        fraction=0.6,
        strength=100.0,
        on_product=on_product,
        drains=not counted and number % 4 == 3,
    )
    k.y_product = rounded(between(0.4, 0.46) * k.c_growth)
    k.sugar_price = between(0.1, 0.25) if not counted and number % 3 != 1 else 0.0
    k.volume_price = 0.0 if counted else between(3, 10)
    final_time = float(round(between(60, 110)))
    limits = {"sugar": rounded(k.sugar * between(1.02, 1.3))}
    if counted:
        final_time = 200.0
        limits["biomass"] = rounded(k.biomass + between(0.75, 0.95) * k.sugar / k.c_growth)
    else:
        limits["medium"] = rounded(k.volume * final_time / between(18, 34))
    parameters = {
        "threshold": (10.0, 45.0) if on_product else (0.2, 30.0),
        "fraction": (0.2, 0.95),
        "strength": (40.0, 250.0),
    }
    return Draw("repeated", vars(k), parameters, final_time, limits)


@cache
def draw(name):
    """Return the process of that name."""
    if name not in NAMES:
        raise KeyError(f"There is no process {name!r}. They are named like {NAMES[0]!r}.")
    family, number = name.split("-")
    drawer = {each.__name__: each for each in (overflow, induction, bolus, repeated)}[family]
    return drawer(Dice(name), int(number))


def chosen(words):
    """Return the processes that these names and families stand for; all if there are none."""
    if unknown := set(words) - {*NAMES, *FAMILIES}:
        raise SystemExit(
            f"There is no process {', '.join(sorted(unknown))}. "
            f"Name one like {NAMES[0]}, or a family: {', '.join(FAMILIES)}."
        )
    return [name for name in NAMES if not words or {name, draw(name).family} & set(words)]
