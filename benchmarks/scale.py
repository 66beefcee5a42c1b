"""Time and memory against size: a nonlinear RC ladder, and tanks in series.

Each size runs in a fresh process. "Added" memory is the peak less that after a small warm-up.
"""

import numpy as np
from scipy.stats import gamma

import phsim as ph
from benchmarks.measuring import apart, cpu_time, megabytes
from phsim import components as parts


def ladder(sections):
    m = ph.System("ladder")
    left = m.add(parts.Se("source", 1.0))
    for k in range(sections):
        series, node = m.add(parts.OneJunction(f"j{k}")), m.add(parts.ZeroJunction(f"n{k}"))
        m.connect(left, series)
        m.connect(series, m.add(parts.R(f"r{k}", relation=lambda e, f: f - e - e**3)))
        m.connect(series, node)
        m.connect(node, m.add(parts.C(f"c{k}", 1.0)))
        left = node
    return m


def compile_ladder(sections):
    return len(ladder(sections).compile().flat.equations), None


def cascade(count):
    """Tanks that start empty, with stiff binding A + B = C and a tracer T."""
    m = ph.System("cascade")
    flow = m.parameter("F", float(count))
    inlet = m.add(parts.Feed("feed", flow, {"A": 1.0, "B": 0.5, "T": 1.0}))
    for k in range(count):
        tank = m.add(parts.Tank(f"tank{k}", 1.0, dict.fromkeys("ABCT", 0.0)))
        binding = parts.Reaction(f"binding{k}", "A + B -> C", parts.kinetics.MassAction(1e4, 1e2))
        pump = m.add((parts.Pump if k < count - 1 else parts.Outflow)(f"pump{k}", flow))
        m.connect(tank, inlet, m.add(binding), pump.inlet if k < count - 1 else pump)
        inlet = pump.outlet if k < count - 1 else None
    return m


def simulate_cascade(count):
    model = cascade(count).compile()
    run = ph.simulate(model, np.linspace(0, 2, 101))
    error = np.abs(run[f"tank{count - 1}.c.T"] - gamma.cdf(run.t * count, count)).max()
    return len(model.flat.equations), error


def measure(work, size):
    work(3)
    before = megabytes()
    seconds, (equations, error) = cpu_time(work, size)
    return equations, seconds, megabytes(), megabytes() - before, error


def main():
    print(f"{'case':28} {'equations':>9} {'CPU s':>7} {'peak MB':>8} {'added MB':>9} {'error':>8}")
    for title, work, sizes in (
        ("ladder, build and compile", compile_ladder, (1900, 19000)),
        ("tanks, build to result", simulate_cascade, (100, 1000)),
    ):
        small, large = rows = [apart(measure, work, size) for size in sizes]
        for equations, seconds, peak, added, error in rows:
            shown = "" if error is None else f"{error:8.1e}"
            print(f"{title:28} {equations:9} {seconds:7.2f} {peak:8.0f} {added:9.0f} {shown}")
        ratios = [b / a for a, b in zip(small[:4], large[:4], strict=True)]
        print("{:28} {:9.1f} {:7.1f} {:8.1f} {:9.1f}".format("  ratio", *ratios))


if __name__ == "__main__":
    main()
