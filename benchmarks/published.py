"""ph.optimize on published optimal-control problems, from no guess; SciPy replays each plan.

Problems with on/off controls are solved twice: relaxed, and on/off. Set ``PHSIM_TEST_DATA`` to the
folder that holds ``optimal-control.json``. Name problems as arguments to run only those.
"""

import sys
import warnings

import phsim as ph
from benchmarks.measuring import cpu_time
from benchmarks.published_problems import read, replay, shortfall, stated
from benchmarks.sbml_suite import data_folder


def solve(problem, on_off):
    model, arguments = stated(problem, on_off)
    return ph.optimize(model, **arguments)


def main():
    warnings.simplefilter("ignore", ph.PhsimWarning)
    problems = read(data_folder())
    print(f"{'':32}{'short by':>10}{'violation':>11}{'CPU s':>7}  converged")
    for name in sys.argv[1:] or problems:
        for on_off in (False, True)[: 1 + bool(problems[name]["binary"])]:
            seconds, best = cpu_time(solve, problems[name], on_off)
            objective, violation = replay(problems[name], best)
            short = shortfall(problems[name], objective, on_off)
            figures = f"{short:+10.1e}{violation:11.0e}{seconds:7.1f}  {best.converged}"
            print(f"{name + ', on/off' * on_off:32}{figures}", flush=True)


if __name__ == "__main__":
    main()
