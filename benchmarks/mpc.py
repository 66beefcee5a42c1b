"""The time of an MPC step on the van der Vusse reactor, beside do-mpc on the same problem.

Both have the same horizon, sample time, cost, bounds and three-point Radau collocation, and both
steer the same simulated plant through unannounced set-point steps. do-mpc also runs with its
default of two points, and tuned with phsim's IPOPT options for a warm start. The first step,
which builds phsim's program, is counted as set-up. Each step's time is the least of three
interleaved rounds.
"""

import time
import warnings

import casadi as ca
import numpy as np

import phsim as ph

PERIOD, HORIZON, STEPS = 0.005, 20, 120
BOUNDS = {"D": (5.0, 45.0), "Q": (-2000.0, 0.0)}
WEIGHTS = {"tank.c.B": 100.0, "tank.temperature": 0.1}
MOVES = {"D": 1e-3, "Q": 1e-6}
STATE = ("tank.c.A", "tank.c.B", "tank.temperature")
TEMPERATURE = 407.15
PRODUCT = ph.Schedule([0, 0.2 - 1e-9, 0.4 - 1e-9], [1.0, 0.7, 1.05])
PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
WARM = {"warm_start_init_point": "yes", "mu_init": 1e-7} | {f"warm_start_{k}": 1e-7 for k in PUSHES}
PEERS = {
    "do-mpc": (3, {"tol": 1e-6}),
    "do-mpc, 2 points": (2, {"tol": 1e-6}),
    "do-mpc, tuned": (3, {"tol": 1e-6} | WARM),
}


def with_phsim(model):
    stepper = ph.control.mpc(
        model,
        {"tank.c.B": 1.0, "tank.temperature": TEMPERATURE},
        controls=BOUNDS,
        sample_time=PERIOD,
        horizon=HORIZON,
        weights=WEIGHTS,
        move_weights=MOVES,
        preview=False,
        fallback="raise",
    ).start(values={"setpoint.tank.c.B": PRODUCT})
    return lambda state: stepper.step(dict(zip(STATE, state, strict=True)) | {"tank.volume": 1.0})


def with_do_mpc(model, degree, options):
    import do_mpc

    peer = do_mpc.model.Model("continuous", "SX")
    a, b, temperature = (peer.set_variable("_x", name) for name in "abT")
    dilution, heat = (peer.set_variable("_u", name) for name in BOUNDS)
    wanted = peer.set_variable("_tvp", "wanted")
    k1, k3 = 1.287e12 * ca.exp(-9758.3 / temperature), 9.043e9 * ca.exp(-8560 / temperature)
    released = -4.2 * k1 * a + 11 * k1 * b + 41.85 * k3 * a**2
    peer.set_rhs("a", dilution * (5 - a) - k1 * a - k3 * a**2)
    peer.set_rhs("b", k1 * (a - b) - dilution * b)
    peer.set_rhs("T", dilution * (403.15 - temperature) + (released + heat) / (0.9342 * 3.01))
    peer.setup()

    mpc = do_mpc.controller.MPC(peer)
    mpc.settings.n_horizon, mpc.settings.t_step = HORIZON, PERIOD
    mpc.settings.collocation_deg, mpc.settings.store_lagr_multiplier = degree, False
    mpc.settings.supress_ipopt_output()
    mpc.settings.nlpsol_opts |= {f"ipopt.{name}": value for name, value in options.items()}
    errors = b - wanted, temperature - TEMPERATURE
    cost = sum(weight * error**2 for weight, error in zip(WEIGHTS.values(), errors, strict=True))
    mpc.set_objective(mterm=cost, lterm=cost)
    mpc.set_rterm(**MOVES)
    for name, (lower, upper) in BOUNDS.items():
        mpc.bounds["lower", "_u", name], mpc.bounds["upper", "_u", name] = lower, upper
    mpc.bounds["lower", "_x", "a"] = mpc.bounds["lower", "_x", "b"] = 0.0
    mpc.scaling["_x", "T"] = 400.0
    template = mpc.get_tvp_template()

    def set_points(now):
        template.master = ca.DM(np.full(HORIZON + 1, float(PRODUCT(np.ravel(now)[0]))))
        return template

    mpc.set_tvp_fun(set_points)
    mpc.setup()
    start = ph.simulate(model, [0]).final
    mpc.x0, mpc.u0 = (np.array([start[name] for name in names]) for names in (STATE, BOUNDS))
    mpc.set_initial_guess()
    return lambda state: dict(zip(BOUNDS, mpc.make_step(np.array(state)).ravel(), strict=True))


def closed_loop(model, make, *arguments):
    """Return the seconds of set-up, those of each later step, and the closed-loop cost."""
    began = time.process_time()
    step, point = make(model, *arguments), ph.simulate(model, [0]).final
    seconds, cost = [time.process_time() - began], 0.0
    for now in PERIOD * np.arange(STEPS):
        state = [point[name] for name in STATE]
        began = time.process_time()
        inputs = step(state)
        seconds.append(time.process_time() - began)
        cost += sum(weight * (inputs[name] - point[name]) ** 2 for name, weight in MOVES.items())
        inputs = {name: float(np.clip(value, *BOUNDS[name])) for name, value in inputs.items()}
        point = ph.simulate(model, [now, now + PERIOD], values=point | inputs).final
        for (name, weight), target in zip(
            WEIGHTS.items(), (PRODUCT(now), TEMPERATURE), strict=True
        ):
            cost += weight * (point[name] - target) ** 2
    return sum(seconds[:2]), np.array(seconds[2:]), cost


def main():
    model = ph.load("van-der-vusse").compile()
    makers = {"phsim": (with_phsim,)} | {k: (with_do_mpc, *v) for k, v in PEERS.items()}
    with warnings.catch_warnings(action="ignore"):
        import do_mpc  # noqa: F401  (so that importing it is not timed)

        rounds = [[closed_loop(model, *maker) for maker in makers.values()] for _ in range(3)]
    print(f"{'':18}{'mean ms':>9}{'worst ms':>10}{'phsim / it':>12}{'cost':>12}{'set-up s':>10}")
    rows = {
        name: [np.min(figure, axis=0) for figure in zip(*runs, strict=True)]
        for name, *runs in zip(makers, *rounds, strict=True)
    }
    for name, (setup, seconds, cost) in rows.items():
        ratio = rows["phsim"][1].mean() / seconds.mean()
        times = f"{1e3 * seconds.mean():9.2f}{1e3 * seconds.max():10.2f}"
        print(f"{name:18}{times}{ratio:12.2f}{cost:12.5f}{setup:10.2f}")


if __name__ == "__main__":
    main()
