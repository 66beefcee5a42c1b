"""ph.optimize beside do-mpc and GEKKO on five feeding problems, each solve in a fresh process.

The peers get 100 equal intervals, states kept positive, and feeds guessed at 10 % of their range.
Every plan is replayed with SciPy. Time is CPU time, with model building and child processes but
without imports. Name problems as arguments to run only those.
"""

import contextlib
import io
import resource
import sys
import warnings

import numpy as np

from benchmarks.feeding_problems import PROBLEMS, replay, steps
from benchmarks.measuring import apart, megabytes

INTERVALS = 100
PEER_SECONDS = 60


def with_phsim(name, tolerance=1e-4):
    import phsim as ph
    import phsim.optimization
    from phsim.models import entry

    yield
    listed = entry(name)
    yield steps(ph.optimize(listed.build().compile(), **listed.problem, tolerance=tolerance))


def with_coarse_phsim(name):
    return with_phsim(name, 1e-3)


def with_do_mpc(name):
    import casadi as ca
    import do_mpc

    yield
    problem, free = PROBLEMS[name], isinstance(PROBLEMS[name].final_time, tuple)
    model = do_mpc.model.Model("continuous")
    x = [model.set_variable("_x", state) for state in problem.start]
    u = [model.set_variable("_u", feed) for feed in problem.feeds]
    duration = model.set_variable("_u", "duration") if free else problem.final_time
    for state, rate in zip(problem.start, problem.rates(x, u, ca.exp), strict=True):
        model.set_rhs(state, duration * rate)
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(n_horizon=INTERVALS, t_step=1 / INTERVALS, collocation_deg=3)
    mpc.settings.supress_ipopt_output()
    mpc.settings.nlpsol_opts["ipopt.max_cpu_time"] = PEER_SECONDS
    mpc.set_objective(mterm=-x[0] * x[-1], lterm=ca.DM(0))
    mpc.set_rterm(**dict.fromkeys(problem.feeds, 0))
    for state in problem.start:
        mpc.bounds["lower", "_x", state] = 0
        mpc.bounds["upper", "_x", state] = problem.path.get(state, np.inf)
        mpc.terminal_bounds["lower", state] = 0
        mpc.terminal_bounds["upper", state] = (problem.path | problem.terminal).get(state, np.inf)
    ranges = {feed: (0, most) for feed, most in problem.feeds.items()}
    for feed, sides in (ranges | ({"duration": problem.final_time} if free else {})).items():
        mpc.bounds["lower", "_u", feed], mpc.bounds["upper", "_u", feed] = sides
    mpc.prepare_nlp()
    if free:  # do-mpc has no free horizon, so an input that may not change stands for it
        mpc.nlp_cons.append(ca.diff(ca.vertcat(*mpc.opt_x["_u", :, 0, "duration"])))
        mpc.nlp_cons_lb.append(np.zeros(INTERVALS - 1))
        mpc.nlp_cons_ub.append(np.zeros(INTERVALS - 1))
    mpc.create_nlp()
    mpc.x0 = start = np.array(list(problem.start.values()), dtype=float)
    guess = [most / 10 for most in problem.feeds.values()] + [np.mean(problem.final_time)] * free
    mpc.u0 = np.array(guess)
    mpc.set_initial_guess()
    mpc.make_step(start)
    inputs = np.array(ca.hcat(mpc.opt_x_num["_u", :, 0])).T
    yield even_steps(inputs[:, : len(u)], inputs[0, -1] if free else problem.final_time)


def with_gekko(name):
    from gekko import GEKKO

    yield
    problem, m = PROBLEMS[name], GEKKO(remote=False)
    m.time = np.linspace(0, 1, INTERVALS + 1)
    x = [m.Var(value, 0, problem.path.get(state)) for state, value in problem.start.items()]
    u = [m.MV(most / 10, 0, most, fixed_initial=False) for most in problem.feeds.values()]
    duration = m.FV(np.mean(problem.final_time), *np.broadcast_to(problem.final_time, 2))
    duration.STATUS = int(isinstance(problem.final_time, tuple))
    for feed in u:
        feed.STATUS, feed.DCOST = 1, 0
    for state, rate in zip(x, problem.rates(x, u, m.exp), strict=True):
        m.Equation(state.dt() == duration * rate)
    last = m.Param((m.time == 1).astype(float))
    for state, most in problem.terminal.items():
        m.Equation(last * x[list(problem.start).index(state)] <= most)
    m.Maximize(last * x[0] * x[-1])
    m.options.IMODE, m.options.NODES, m.options.SOLVER = 6, 5, 3
    m.options.MAX_ITER, m.options.MAX_TIME = 3000, PEER_SECONDS
    try:
        m.solve(disp=False)
    finally:
        m.cleanup()
    # With five nodes, a value acts from its time on.
    yield even_steps(np.array([feed.value[:-1] for feed in u]).T, duration.value[0])


def even_steps(feeds, final_time):
    return np.linspace(0, final_time, len(feeds) + 1)[:-1], feeds, final_time


TOOLS = {
    "phsim": with_phsim,
    "phsim, coarse": with_coarse_phsim,
    "do-mpc": with_do_mpc,
    "GEKKO": with_gekko,
}


def usages():
    return [resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]


def seconds():
    return sum(usage.ru_utime + usage.ru_stime for usage in usages())


def measure(tool, name):
    """Return a tool's plan, or None if it failed, with its time and its peak memory."""
    warnings.simplefilter("ignore")
    stages = TOOLS[tool](name)
    with contextlib.redirect_stdout(io.StringIO()):
        next(stages)
        began = seconds()
        try:
            plan = next(stages)
        except Exception:  # GEKKO raises nothing more specific
            plan = None
    return plan, seconds() - began, max(map(megabytes, usages()))


def main():
    print(f"{'':19}{'tool':15}{'objective':>11}{'of record':>11}{'violation':>11}", end="")
    print(f"{'CPU s':>8}{'/ coarse':>10}{'MB':>6}")
    for name in sys.argv[1:] or PROBLEMS:
        results = {tool: apart(measure, tool, name) or (None, np.nan, np.nan) for tool in TOOLS}
        for tool, (plan, time, memory) in results.items():
            figures = f"{'no plan':>33}"
            if plan is not None:
                objective, violation = replay(PROBLEMS[name], *plan)
                gap = objective / PROBLEMS[name].record - 1
                figures = f"{objective:11.7g}{gap:+11.1e}{violation:11.0e}"
            ratio = time / results["phsim, coarse"][1]
            print(f"{name:19}{tool:15}{figures}{time:8.1f}{ratio:10.1f}{memory:6.0f}", flush=True)


if __name__ == "__main__":
    main()
