"""Published optimal-control problems, read from the outside test data, and a replay by SciPy."""

import ast
import json
import operator
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

import phsim as ph

_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
}


def read(folder):
    """Return the problems by name."""
    listed = json.loads((folder / "optimal-control.json").read_text(encoding="utf-8"))
    return {problem["name"]: problem for problem in listed}


def formula(text, maths):
    """Return a function of a dict of names; `maths` is the module that has exp and the like."""

    def build(node):
        match node:
            case ast.Constant(value):
                return lambda _: value
            case ast.Name(name):
                return operator.itemgetter(name)
            case ast.UnaryOp(op, operand):
                apply, a = _OPERATORS[type(op)], build(operand)
            case ast.Call(ast.Name(name), [argument]):
                apply, a = getattr(maths, name), build(argument)
            case ast.BinOp(left, op, right):
                combine, a, b = _OPERATORS[type(op)], build(left), build(right)
                return lambda names: combine(a(names), b(names))
        return lambda names: apply(a(names))

    return build(ast.parse(text.replace("^", "**"), mode="eval").body)


def stated(problem, on_off=False):
    """Return the model and the arguments of ``ph.optimize``."""
    m = ph.System(problem["name"])
    chosen = {k: tuple(v) for k, v in problem["states"].items() if isinstance(v, list)}
    names = {name: m.state(name, np.mean(start)) for name, start in problem["states"].items()}
    names |= {name: m.input(name) for name in problem["controls"]} | {"time": ph.time}
    for name, text in problem["odes"].items():
        m.equation(ph.der(names[name]), formula(text, ph)(names))
    final_time, times = problem["final_time"], None
    if "stages" in problem:
        times = np.linspace(0, final_time, problem["stages"] + 1)[:-1]
    controls = {name: ph.Control(*pair, times=times) for name, pair in problem["controls"].items()}
    if on_off:
        controls |= {name: ph.Control(levels=[0, 1], times=times) for name in problem["binary"]}
    return m.compile(), {
        problem["sense"]: problem["objective"],
        "controls": controls,
        "parameters": chosen,
        "final_time": final_time,
        "path": problem["path"],
        "terminal": problem["terminal"],
    }


def replay(problem, best):
    """Return the objective and the violation of a stepped plan."""
    rates = [formula(problem["odes"][name], np) for name in problem["states"]]
    x = list((problem["states"] | best.parameters).values())
    times = np.unique(np.concatenate([schedule.times for schedule in best.controls.values()]))
    violation = 0.0

    def named(t, x, u):
        return dict(zip(problem["states"], x, strict=True)) | u | {"time": t}

    def excess(limits, names):
        beyond = [
            np.max(side * (formula(text, np)(names) - bound)) / max(1, abs(bound))
            for text, pair in limits.items()
            for side, bound in zip((-1, 1), pair, strict=True)
            if bound is not None
        ]
        return max(beyond, default=0.0)

    for span in pairwise([*times, best.final_time]):
        u = {name: schedule(span[0]) for name, schedule in best.controls.items()}
        path = solve_ivp(
            lambda t, x, u=u: [rate(named(t, x, u)) for rate in rates],
            span,
            x,
            "LSODA",
            np.linspace(*span, 41),
            rtol=1e-11,
            atol=1e-13,
        )
        x = path.y[:, -1]
        violation = max(violation, excess(problem["path"], named(path.t, path.y, u)))
    end = named(best.final_time, x, u)
    return formula(problem["objective"], np)(end), max(violation, excess(problem["terminal"], end))


def shortfall(problem, objective, on_off=False):
    """Return by what share an objective is worse than the published one."""
    published = problem["published_integer" if on_off else "published"]
    return (objective / published - 1) * (1 if problem["sense"] == "minimize" else -1)
