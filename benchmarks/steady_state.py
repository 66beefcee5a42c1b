"""A steady state and sparse Jacobian of tanks in series, beside SciPy's root finder."""

import casadi as ca
import numpy as np
from scipy.optimize import root

import phsim as ph
from benchmarks.measuring import cpu_time, megabytes
from phsim.components import Feed, Outflow, Pump, Reaction, Tank, kinetics

TANKS = (20, 200)
SPECIES = ("E", "S", "ES", "P")


def cascade(count):
    """Return empty tanks in series with a stiff enzyme reaction; each has five states."""
    m = ph.System("cascade")
    flow = m.input("F", 1.0)
    tanks = [m.add(Tank(f"t{k}", 1.0, dict.fromkeys(SPECIES, 0.0))) for k in range(count)]
    m.connect(tanks[0], m.add(Feed("feed", flow, {"E": 0.01, "S": 10.0})))
    m.connect(tanks[-1], m.add(Outflow("out", flow)))
    for k, tank in enumerate(tanks):
        binding = Reaction(f"binding{k}", "E + S <-> ES", kinetics.MassAction(1e3, 1e3))
        release = Reaction(f"release{k}", "ES -> E + P", kinetics.MassAction(5.0))
        m.connect(tank, m.add(binding), m.add(release))
        if k:
            pump = m.add(Pump(f"pump{k}", flow))
            m.connect(tanks[k - 1], pump.inlet)
            m.connect(pump.outlet, tank)
    return m


def with_scipy(model):
    """Solve for the amounts by MINPACK's hybrid method, with the exact Jacobian."""
    dae, start = model.dae, ph.simulate(model, [0]).final
    rows = [k for k, name in enumerate(model.states) if ".n." in name]
    others = [k for k in range(len(model.states)) if k not in rows]
    fixed = ca.vertcat(dae["x"][others], dae["p"], dae["u"])
    names = [*(model.states[k] for k in others), *model.parameters, *model.inputs]
    rates = ca.substitute(dae["ode"][rows], fixed, ca.DM([start[name] for name in names]))
    amounts = dae["x"][rows]
    rate = ca.Function("rate", [amounts], [rates])
    slopes = ca.Function("slopes", [amounts], [ca.jacobian(rates, amounts)])
    return lambda: root(
        lambda x: rate(x).full().ravel(), np.zeros(len(rows)), jac=lambda x: slopes(x).full()
    )


def measure(count):
    compiling, model = cpu_time(lambda: cascade(count).compile())
    solving, point = cpu_time(lambda: ph.steady_state(model))
    rates = [f"der({name})" for name in model.states]
    deriving, matrix = cpu_time(
        lambda: ph.jacobian(model, rates, model.states, at=point, sparse=True)
    )
    peak = megabytes()
    peer_time, peer = cpu_time(with_scipy(model))
    agrees = peer.success and np.isclose(peer.x[-1], point[f"t{count - 1}.n.P"])
    print(
        f"{len(model.states):6} {compiling:8.2f} {solving:8.2f} {deriving:9.2f} {matrix.nnz:9} "
        f"{peak:8.0f} {solving / peer_time:9.2f}{'' if agrees else '  (SciPy failed)'}"
    )


def main():
    print("CPU seconds, and the process's peak memory")
    print("states  compile   steady  Jacobian  nonzeros       MB  vs SciPy")
    for count in TANKS:
        measure(count)


if __name__ == "__main__":
    main()
