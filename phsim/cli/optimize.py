"""``phsim optimize``."""

from __future__ import annotations

import argparse
from typing import Any

from phsim.cli import common
from phsim.core.errors import ModelError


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
    common.add_outputs(parser, out="the plan", plot="the feed, the states and the limits")


def run(args: argparse.Namespace) -> None:
    """Optimise, write the files that were asked for, and print the result."""
    from phsim.optimization import optimize

    source, model = common.open_model(args)
    best = optimize(model, **_problem(args, dict(source.problem or {})))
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
        print(best)


def _problem(args: argparse.Namespace, problem: dict[str, Any]) -> dict[str, Any]:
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
    problem["values"] = dict(problem.get("values") or {}) | common.read_settings(args.set)
    return problem
