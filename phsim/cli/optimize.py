"""``phsim optimize``."""

from __future__ import annotations

import argparse
from typing import Any

from phsim.cli import common
from phsim.compiler.model import Model
from phsim.core.errors import ModelError
from phsim.optimization import Control, optimize


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's options; they override the model's own PROBLEM."""
    common.add_model(parser)
    goal = parser.add_mutually_exclusive_group()
    goal.add_argument("--maximize", metavar="EXPR", help="the objective, at the final time")
    goal.add_argument("--minimize", metavar="EXPR", help="the objective, at the final time")
    for option, text in (
        ("--control", "an input to optimise, and its range"),
        ("--path", "a limit that holds throughout; leave a side out, as in tank.volume=:10"),
        ("--terminal", "a limit at the final time"),
    ):
        parser.add_argument(
            option,
            action="append",
            default=[],
            metavar="NAME=LOW:HIGH",
            help=text + " (repeatable)",
        )
    parser.add_argument("--final-time", metavar="T", help="a number, or a range LOW:HIGH")
    add = parser.add_argument
    add("--pieces", type=int, metavar="N", help="use this many set-points for each control")
    add("--time-limit", type=float, metavar="SECONDS", help="stop refining after this long")
    add("--starts", type=int, metavar="N", help="solve from this many starting guesses")
    add("--fit", metavar="FILE.json", help="use the parameter values that 'phsim fit' saved")
    add("--scenarios", type=int, metavar="N", help="keep the limits for N draws from --fit")
    common.add_outputs(parser, out="the plan", plot="the feed, the states and the limits")


def run(args: argparse.Namespace) -> None:
    """Optimise, write the files that were asked for, and print the result."""
    source, model = common.open_model(args)
    best = optimize(model, **_problem(args, model, dict(source.problem or {})))
    common.write_files(args, best)
    if args.json:
        common.print_json(
            {
                "objective": best.objective,
                "violation": best.violation,
                "final_time": best.final_time,
            }
        )
    else:
        print(best.explain())


def _problem(args: argparse.Namespace, model: Model, problem: dict[str, Any]) -> dict[str, Any]:
    if args.maximize or args.minimize:
        problem |= {"maximize": args.maximize, "minimize": args.minimize}
    for key, option in (("controls", "control"), ("path", "path"), ("terminal", "terminal")):
        if ranges := common.read_ranges(getattr(args, option), "--" + option):
            problem[key] = dict(problem.get(key) or {}) | ranges
    if args.final_time is not None:
        try:
            problem["final_time"] = float(args.final_time)
        except ValueError:
            problem["final_time"] = common.read_range(args.final_time, "--final-time")
    if not (problem.get("maximize") is not None or problem.get("minimize") is not None):
        raise ModelError(
            f"'{args.model}' brings no PROBLEM, so state one: --maximize EXPR "
            "--control INPUT=LOW:HIGH --final-time T."
        )
    if args.pieces is not None:
        controls = dict(problem.get("controls") or {})
        problem["controls"] = {name: _stepped(c, args.pieces) for name, c in controls.items()}
    for option in ("time_limit", "starts"):
        if getattr(args, option) is not None:
            problem[option] = getattr(args, option)
    settings = common.read_settings(args.set)
    fitted, draws = _from_fit(args, model)
    problem["values"] = dict(problem.get("values") or {}) | fitted | settings
    if draws:
        problem["scenarios"] = {name: draws[name] for name in draws if name not in settings}
    return problem


def _stepped(control: Any, pieces: int) -> Control:
    if not isinstance(control, Control):
        return Control(*control, pieces=pieces)
    kept: dict[str, Any] = {"ramp": control.ramp, "start": control.start, "kind": control.kind}
    return Control(control.lo, control.hi, pieces=pieces, **kept)


def _from_fit(args: argparse.Namespace, model: Model) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the fitted values, and the draws around them, that the options ask for."""
    if args.fit is None:
        if args.scenarios is not None:
            raise ModelError("--scenarios draws from a fit, so it needs --fit FILE.json.")
        return {}, {}
    from phsim.estimation.storage import values_and_scenarios

    values, draws = values_and_scenarios(args.fit, model, args.scenarios)
    return dict(values), dict(draws or {})
