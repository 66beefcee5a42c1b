"""What a user does with each kind of object, and what that gives, as plain data.

A release records these for the objects that it made; the tests repeat them on what they load.
Keys may be added, but a stored key must keep its meaning. Files go to the current folder.
"""

import csv
from collections.abc import Mapping
from pathlib import Path

import numpy as np

import phsim as ph
from phsim import components as parts
from tests.compatibility import samples

USES = {}


def use(function):
    USES[function.__name__] = function
    return function


def observe(name, item):
    assert repr(item)
    return plain(USES[samples.kind_of(name)](item, name.partition("_")[2]))


def plain(data):
    if isinstance(data, np.ndarray | np.generic):
        data = data.tolist()
    if isinstance(data, Mapping):
        return {str(key): plain(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [plain(item) for item in data]
    return [data.real, data.imag] if isinstance(data, complex) else data


def read(item, names):
    return {name: getattr(item, name) for name in names.split()}


def last_row(path):
    headings, *rows = csv.reader(Path(path).read_text(encoding="utf-8-sig").splitlines())
    return dict(zip(headings, map(number_or_text, rows[-1]), strict=True))


def number_or_text(cell):
    try:
        return float(cell)
    except ValueError:
        return cell


def shown(result):
    assert result.plot().axes
    result.to_csv("result.csv")
    return {"csv": last_row("result.csv")}


def state_of(point, model):
    return {name: point[name] for name in model.states}


@use
def model(model, variant):
    assert model.equations() and model.equations(form="declared") and str(model.report())
    assert model.dae["ode"].numel() == len(model.states)
    end = {"thermal": 0.05}.get(variant, 1.5)
    final = ph.simulate(model, [0, end]).final
    return read(model, "name time_unit inputs native") | {
        "final": state_of(final, model),
        "parameters": {name: final[name] for name in model.parameters},
        "units": {name: model.unit(name) for name in model.states},
    }


@use
def loop(model, _):
    return {"final": state_of(ph.simulate(model, [0, 1.25]).final, model)}


@use
def text(text, _):
    return {"text": str(text), "repr": repr(text)}


@use
def annotation(annotation, _):
    return read(annotation, "kind data")


@use
def report(report, _):
    names = "name equations components index states dependent algebraic inputs parameters"
    return read(report, names + " events unconnected loops bonds")


@use
def schedule(schedule, _):
    fed = ph.simulate(samples.model_culture(), [0, 6], values={"F": schedule})
    schedule.to_csv("pump.csv", name="F")
    return read(schedule, "times values") | {
        "between": schedule(3.0),
        "fed": fed.final["feed.total"],
        "csv": last_row("pump.csv"),
    }


@use
def doses(doses, _):
    run = ph.simulate(samples.model_culture(), [0, 25], values={"sample": doses})
    return {"taken": run.final["sample.total"], "times": [event.time for event in run.events]}


@use
def table(table, variant):
    table.to_csv("table.csv")
    found = read(table, "t time_unit time_column columns units") | {
        "start": str(table.start),
        "rows": len(table),
        "cells": {name: table[name] for name in table.columns},
        "text": table.text(table.columns[-1]),
        "csv": last_row("table.csv"),
    }
    if variant != "dict":
        found["fed"] = table.schedule("Fed", cumulative=True).values
        found["runs"] = len(table.runs("Reactor"))
        found |= doses(table.doses("Sample"), variant)
    return found


@use
def run(run, variant):
    model, first = run.model, run.model.states[0]
    found = shown(run) | {
        "t": run.t,
        "series": run[f"2 * {first}"],
        "events": [(event.name, event.time) for event in run.events],
        "final": state_of(run.final, model),
        "between": state_of(run.at(0.6), model),
        "before": [run.before(event.time)[first] for event in run.events if event.time],
    }
    if variant == "events":
        found["sensitivity"] = run.sensitivity("level", "k")
    if variant == "law":
        found["dissipated"] = ph.energy_audit(run).dissipated[-1]
    if variant == "fed":
        found["produced"] = ph.analysis.mass_balance(run)["X"].produced[-1]
    return found


@use
def point(point, _):
    return values(point | {"F": 0.1}, _) | {"time": point.time, "mu": point["mu"]}


@use
def values(values, _):
    model = samples.model_culture()
    return {"later": state_of(ph.simulate(model, [3, 4], values=values).final, model)}


@use
def ensemble(runs, _):
    return shown(runs) | read(runs, "t failed") | {"x": runs["x"], "errors": len(runs.errors)}


@use
def error(error, variant):
    families = (ph.PhsimError, ph.ModelError, ph.SolveError, ph.DataError, ph.PhsimWarning)
    families += (ValueError, AttributeError, RuntimeError, UserWarning)
    found = {"text": str(error), "is": {f.__name__: True for f in families if isinstance(error, f)}}
    if variant == "solve":
        found |= read(error, "time variable") | {"x": error.run.at(0.5)["x"]}
    return found | (read(error, "line column") if variant == "data" else {})


@use
def steady(point, variant):
    model = samples.model_lag() if variant == "best" else samples.catalogue("haldane-fermenter")
    return read(point, "stable eigenvalues accumulating adjusted") | {
        "state": state_of(point, model),
        "poles": ph.linearize(model, at=point).poles,
        "objective": point.objective if variant == "best" else None,
    }


@use
def branch(branch, _):
    return (shown(branch) | read(branch, "name values stable")) | {
        "x": branch["x"],
        "first": next(iter(branch))["x"],
        "sizes": [len(branch.points), len(branch.eigenvalues), len(branch.crossing)],
        "special": [(point.kind, point.value, point["x"]) for point in branch.special],
    }


@use
def linear(linear, _):
    names = "A B C D states inputs outputs x0 u0 y0 rate stable controllable observable zeros"
    return shown(linear) | read(linear, names + " structurally_controllable")


@use
def audit(audit, _):
    found = shown(audit) | read(audit, "t stored supplied dissipated residual moved")
    return found | {"components": sorted(audit.components), "r": audit["r"].dissipated}


@use
def species(balance, _):
    found = shown(balance) | read(balance, "stored supplied produced residual moved")
    return found | {"feed": balance["feed"].supplied}


@use
def form(form, _):
    names = "J R G u y H gradient rate x states inputs form dissipation entropy_production"
    return read(form, names) | {"forces": {k: p.force for k, p in form.processes.items()}}


@use
def entry(entry, _):
    return read(entry, "name summary source duration") | {"states": entry.build().compile().states}


@use
def entries(entries, _):
    return {entry.name: entry.build().name for entry in entries}


@use
def moiety(moiety, _):
    total = ph.simulate(samples.catalogue("enzyme"), [0, 1])[moiety]
    return read(moiety, "weights vector") | {"text": str(moiety), "total": total}


@use
def vessel(vessel, _):
    constants = dict.fromkeys(["mu_max", "k_s", "q_max", "k_p", "k_i", "k_decay"], 0.5)
    model = ph.models.cultures.bacillus_subtilis(vessel, **constants).compile()
    return {"final": state_of(ph.simulate(model, [0, 1]).final, model)}


@use
def rate(law, _):
    m = ph.System("isomers")
    tank = m.add(parts.Tank("tank", 1.0, {"A": 1.0, "B": 0.5}))
    m.connect(tank, m.add(parts.Reaction("r", "A <-> B", law)))
    return {"B": ph.simulate(m.compile(), [0, 0.5]).final["tank.c.B"]}


@use
def domain(domain, _):
    return read(ph.Component("coil").add_port("port", domain).domain, "name effort flow")


@use
def control(control, _):
    best = ph.optimize(samples.model_lag(), maximize="x", controls={"u": control}, final_time=2)
    return {"objective": best.objective}


# For each optimum: its objective, and samples to check it on.
OPTIMA = {
    "free": ("tank.n.X", {"mu_max": [0.2, 0.5]}),
    "shaped": ("time", {"v": [-0.5, 0.5]}),
    "robust": ("tank.n.X", {"mu_max": [0.3, 0.7]}),
    "kink": ("gain", {"x": [0.0, 0.5]}),
    "used": ("x", {"k": [0.25, 1.0]}),
}


@use
def optimum(best, variant):
    objective, draws = OPTIMA[variant]
    span = [best.run.t[0], best.final_time]
    again = ph.simulate(best.run.model, span, values=best.values)
    found = read(best, "objective violation final_time converged parameters shadow_prices")
    return (found | shown(best)) | {
        "controls": {name: read(plan, "times values") for name, plan in best.controls.items()},
        "arcs": {name: [arc(one, None) for one in arcs] for name, arcs in best.arcs.items()},
        "run": best.run.final[objective],
        "runs": [run.final[objective] for run in best.runs],
        "simulated": again.final[objective],
        "check": read(best.check(draws), "rate rates objective broken"),
    }


def baselines(best):
    """Kept apart from `optimum`, since these are optimised anew."""
    assert repr(best) in best.explain()
    return {name: plan and plan.objective for name, plan in best.baselines.items()}


@use
def baseline(plan, _):
    run = ph.simulate(samples.model_lag(), [1, plan.final_time], values=plan.values | {"x": 1.0})
    return read(plan, "objective gain final_time") | {"simulated": run.final["x"]}


@use
def arc(arc, _):
    return read(arc, "kind start end limit")


@use
def check(check, _):
    return shown(check) | read(check, "rate rates objective violation broken failed")


@use
def experiment(experiment, _):
    return {"estimates": ph.fit(samples.model_lag(), [experiment], {"k": (0, 5)}).estimates}


@use
def estimate(fit, _):
    fit.save("fit.json")
    fit.to_csv("fit.csv")
    names = "values estimates names standard_errors intervals covariance correlation"
    return read(fit, names + " sum_of_squares notes") | {
        "sample": fit.sample(3, seed=1),
        "saved": ph.estimation.load_fit("fit.json").values,
        "csv": last_row("fit.csv"),
    }


@use
def fit(fit, _):
    assert fit.plot().axes
    run = fit.run("a")
    predicted = ph.simulate(run.model, [0, 2], values=fit.values_for("a"))
    return (estimate(fit, _) | read(fit, "residuals sigma undetermined")) | {
        "run": state_of(run.final, run.model),
        "predicted": state_of(predicted.final, run.model),
        "profile": fit.profile(fit.names[0]).intervals,
    }


@use
def profiles(profiles, _):
    return shown(profiles) | read(profiles, "intervals unbounded threshold") | {"k": profiles["k"]}


@use
def filtered(point, _):
    found = read(point, "time covariance innovations rejected")
    return found | {"x": point["x"], "error": point.standard_error("2 * x")}


@use
def kalman(kalman, _):
    first = filtered(kalman.step(1.0, {"x": 0.7}), _)
    rest = kalman.run(ph.read_table({"t": [2.0, 3.0], "x": [0.4, 0.2]}), {"x": "x"})
    return {"names": kalman.names, "first": first, "rest": rest["x"], "now": kalman.point["x"]}


@use
def track(track, _):
    found = {"t": track.t, "x": track["x"], "errors": track.standard_error("x")}
    return found | shown(track) | {"last": filtered(track.points[-1], _)}


@use
def controller(controller, variant):
    assert controller.law
    own = {
        "lqr": "gain poles coordinates x0 u0",
        "linearizing": "relative_degree zeros",
        "passive": "target",
    }
    names = "inputs measurements states parameters setpoints residual " + own.get(variant, "")
    return read(controller, names) | {
        "storage": controller.storage is not None,
        "closed": loop(controller.close(samples.plant(variant)), variant),
        "started": stepper(controller.start(0.5), variant),
    }


@use
def stepper(stepper, variant):
    inputs = [stepper.step(samples.readings(variant, level)) for level in (1.4, 1.6)]
    found = {"inputs": inputs, "time": stepper.time}
    return found | ({"k": stepper["estimate.k"]} if variant == "mpc" else {})
