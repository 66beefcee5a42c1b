"""One small object of each kind that phsim hands to a user, made through public names only.

A sample's name starts with its kind, which picks its function in `uses`. Stored fixtures keep
their names for ever, so add samples and leave the meaning of these alone.
"""

import contextlib
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

import phsim as ph
from phsim import analysis, control
from phsim import components as parts
from phsim.components import kinetics

SAMPLES = {}
LOG = (
    "Run 5, reactor B\n"
    "Date;Glucose;Fed;Sample;Reactor\n"
    ";(g/L);(mL);(mL);\n"
    "14.03.2024 08:00;10,2;0;;B\n"
    "14.03.2024 12:30;n.d.;45;5;B\n"
    "15.03.2024 08:00;<0,05;435;5;B\n"
)


def sample(build):
    SAMPLES[build.__name__] = build
    return build


def kind_of(name):
    return name.partition("_")[0]


def raised(function, *arguments):
    try:
        function(*arguments)
    except ph.PhsimError as error:
        return error
    raise AssertionError("nothing was raised")


@cache
def catalogue(name):
    return ph.load(name).compile()


# Models


def lag_system():
    m = ph.System("lag", time_unit="h")
    x = m.state("x", 1.0, unit="g/L")
    m.equation(ph.der(x), m.input("u", 0.0, bounds=(-5, 5)) - m.parameter("k", 0.5) * x)
    return m


@sample
@cache
def model_lag():
    return lag_system().compile()


@sample
def model_native():
    return lag_system().compile(native=True)


@sample
@cache
def model_culture():
    m = ph.System("culture", time_unit="h")
    tank = m.add(parts.Tank("tank", 1.0, {"X": 0.5, "S": 4.0}, units="g/L"))
    mu = kinetics.monod(tank.c.S, m.parameter("mu_max", 0.4), m.parameter("k_s", 2.0))
    m.connect(
        tank,
        m.add(parts.Feed("feed", m.input("F", unit="L/h"), {"S": 20.0})),
        m.add(parts.Reaction("growth", {"S": -2, "X": 1}, m.output("mu", mu) * tank.c.X)),
        m.add(parts.Dose("shot", {"S": 100.0})),
        m.add(parts.Sample("sample")),
    )
    m.require(tank.volume < 50, "{name} overflows")
    return m.compile()


@sample
@cache
def model_events():
    m = ph.System("refill")
    level, fills, ticks = m.state("level", 2.0), m.discrete("fills", 0), m.discrete("ticks", 0)
    m.equation(ph.der(level), -m.parameter("k", 1.0) * level)
    m.event(when=level <= 1, assign={level: 2, fills: fills + 1}, name="refill", priority=1)
    m.event(at=0.25, every=0.5, assign={ticks: ticks + 1}, name="tick")
    m.event(when=fills >= 2, delay=0.1, once=True, stop=True, name="done")
    return m.compile()


@sample
@cache
def model_dependent():
    m = ph.System("parallel")
    stores = [parts.C("a", 1.0), parts.C("b", 2.0, initial=4.0), parts.R("leak", 1.0)]
    m.connect(*map(m.add, stores), m.add(parts.Sf("source", m.input("i"))))
    return m.compile()


@sample
@cache
def model_circuit():
    m = ph.System("circuit")
    loop = m.add(parts.OneJunction("loop"))
    m.connect(m.add(parts.Se("source", m.input("u", 1.0))), loop)
    for part in (parts.C("c", 1.0), parts.I("l", 1.0), parts.R("r", 2.0)):
        m.connect(loop, m.add(part))
    return m.compile()


@sample
def model_thermal():
    return catalogue("van-der-vusse")


@sample
def model_chemical():
    return catalogue("enzyme")


@sample
def model_sbml():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        ph.sbml.write(lag_system(), "lag.xml")
        return ph.load("lag.xml").compile()


@sample
def text():
    return model_lag().equations()


@sample
def annotation():
    m = lag_system()
    m.annotate("note", source="a book")
    return m.compile().annotations[0]


@sample
def report():
    return model_circuit().report()


# Tables


@sample
def schedule_steps():
    return ph.Schedule([0, 2, 5], [0.0, 0.012, 0.036], unit="L/h", time_unit="h")


@sample
def schedule_ramps():
    return ph.Schedule([0, 2, 5], [0.0, 0.012, 0.036], kind="linear", unit="L/h", time_unit="h")


@sample
def schedule_logged():
    return table_file().schedule("Fed", cumulative=True)


@sample
def doses_given():
    return ph.Doses([1.0, 2.0], [0.01, 0.02])


@sample
def doses_logged():
    return table_file().doses("Sample")


def read_log(text):
    # A table remembers its file's name, so that must not be a full path.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("run5.csv").write_text(text, encoding="utf-8")
        return ph.read_table("run5.csv")


@sample
def table_file():
    return read_log(LOG)


@sample
def table_used():
    table = table_file()
    table["Glucose"], table.schedule("Fed", cumulative=True)  # columns are parsed on first use
    return table


@sample
def table_dict():
    t = np.arange(0.0, 4.5, 0.5)
    scatter = 0.01 * np.array([1, -1, 0, -1, 1, 1, 0, -1, 0])
    return ph.read_table({"time [h]": t, "x [g/L]": 2 * np.exp(-0.7 * t) + scatter})


# Simulations


@sample
def run_fed():
    model = model_culture()
    values = {
        "F": schedule_ramps(),
        "shot": ph.Doses([1.0], [0.01 * model["k_s"]]),
        "sample": ph.Doses([2.0], [0.05]),
    }
    return ph.simulate(model, np.linspace(0, 3, 7), values=values)


@sample
def run_events():
    return ph.simulate(model_events(), np.linspace(0, 2, 5), sensitivities=["k"])


@sample
def run_law():
    return ph.simulate(model_dependent(), np.linspace(0, 2, 5), values={"i": "-0.25 * b.q"})


@sample
def point():
    return run_fed().final


@sample
def values():
    return ph.simulate(model_culture(), 1.0).final | {"tank.c.S": 5.0}


@sample
def ensemble():
    return ph.ensemble(model_lag(), [0, 1, 2], {"k": [0.25, 0.5, 1.0]}, outputs=["x"])


# Errors


@sample
def error_solve():
    m = ph.System("runaway")
    x = m.state("x", 1.0)
    m.equation(ph.der(x), x**2)
    return raised(ph.simulate, m.compile(), [0, 0.5, 2])


@sample
def error_model():
    return raised(ph.Schedule, [1, 0], [0, 0])


@sample
def error_name():
    return raised(getattr, lag_system(), "y")


@sample
def error_data():
    return raised(lambda: read_log(LOG.replace("10,2", "1x2"))["Glucose"])


@sample
def error_base():
    return ph.PhsimError("a fault")


@sample
def error_warning():
    return ph.PhsimWarning("a doubt")


# Analyses


@sample
def steady_plain():
    return ph.steady_state(catalogue("haldane-fermenter"))


@sample
def steady_best():
    free = {"u": (0, 5)}
    return analysis.best_steady_state(model_lag(), maximize="x - u^2", free=free, starts=2)


@sample
def branch():
    m = ph.System("fold")
    x = m.state("x", 1.0)
    m.equation(ph.der(x), (m.parameter("r", 1.0) - x**2) * (x + 0.5))
    return ph.continuation(m.compile(), "r", (-1, 2))


@sample
def linear():
    model = model_circuit()
    return ph.linearize(model, at=ph.steady_state(model), outputs=["c.q"])


@sample
def portrait():
    return analysis.phase_portrait(model_circuit(), {"c.q": (0, 2), "l.p": (-1, 1)})


@sample
def audit():
    return ph.energy_audit(ph.simulate(model_circuit(), [0, 1, 2]))


@sample
def balance():
    return analysis.mass_balance(ph.simulate(model_culture(), [0, 1, 2], values={"F": 0.1}))


@sample
def species():
    return balance()["S"]


@sample
def network():
    return analysis.stoichiometry(catalogue("enzyme"))


@sample
def moiety():
    return network().moieties[0]


@sample
def hamiltonian():
    return ph.port_hamiltonian(model_circuit())


@sample
def form_circuit():
    return hamiltonian().at({"c.q": 0.5, "l.p": 0.25})


@sample
def form_thermal():
    return ph.port_hamiltonian(catalogue("heat-exchanger"), form="irreversible").at()


@sample
def affine():
    return analysis.control_system(model_circuit())


@sample
def derivative():
    return analysis.lie_derivative(model_circuit(), "c.q", "drift")


@sample
def rank():
    return analysis.reachability(model_circuit())


@sample
def degree():
    return analysis.relative_degree(model_circuit(), "c.q")


@sample
def zeros():
    return analysis.zero_dynamics(model_circuit(), "l.p + c.q", at={"c.q": 1.0})


@sample
def invariance():
    return analysis.is_invariant(model_circuit(), "c.q")


@sample
def region():
    model = catalogue("haldane-fermenter")
    return analysis.region_of_attraction(model, at=steady_plain(), directions=20)


@sample
def entry():
    return ph.models.entry("haldane-fed-batch")


@sample
def entries():
    # Each names the module of its `build`.
    return [ph.models.entry(name) for name in ph.models.names()]


@sample
def vessel():
    return ph.models.structures.Vessel(X=0.5, S=4.0, mode="fed-batch", F=0.1, S_in=20.0)


@sample
def rate_law():
    return kinetics.MassAction(2.0, 1.0)


@sample
def rate_balanced():
    return kinetics.DetailedBalance(2.0)


@sample
def domain():
    return ph.Domain("magnetic", effort="A", flow="V")


@sample
def system():
    return lag_system()


# Optima


@sample
def control_shaped():
    return ph.Control(0, 1, pieces=2, ramp=4.0, start=0.5)


@sample
def control_timed():
    return ph.Control(0, 1, times=[0.5, 1.0], kind="linear")


@sample
def optimum_free():
    return ph.optimize(
        model_culture(),
        maximize="tank.n.X",
        controls={"F": (0, 0.5)},
        final_time=3,
        path={"tank.c.S": (None, 6)},
        tolerance=1e-3,
    )


@sample
def optimum_shaped():
    m = ph.System("filling", time_unit="h")
    m.equation(ph.der(m.state("v", 0.0, unit="L")), m.input("F") + m.input("G"))
    return ph.optimize(
        m.compile(),
        minimize="time",
        controls={"F": control_shaped(), "G": ph.Control(0, 2, pieces=2, ramp=1.0, kind="linear")},
        final_time=(1, 5),
        terminal={"v": (5.5, None)},
    )


@sample
def optimum_robust():
    m = ph.System("dosed", time_unit="d")
    tank = m.add(parts.Tank("tank", 1.0, {"X": 0.3, "S": 4.0}))
    activity = m.discrete("activity", 1.0)
    rate = activity * m.parameter("mu_max", 0.7) * tank.c.S / 4
    m.connect(
        tank,
        m.add(parts.Reaction("growth", {"S": -2, "X": 1}, rate)),
        m.add(parts.Dose("shot", {"S": 100.0})),
        m.add(parts.Feed("water", m.input("W"), {})),
        m.add(parts.Feed("feed", m.input("F"), {"S": 10.0})),
    )
    m.event(at=2.0, assign={activity: 0.5}, name="shift")
    m.event(at=1.0, assign={m.shot: m.parameter("v", 0.0)}, name="bolus")
    water = ph.Schedule([0, 2], [0, 0.02], kind="linear")
    return ph.optimize(
        m.compile(),
        maximize="tank.n.X",
        controls={"F": ph.Control(0, 0.01, times=[2.0])},
        parameters={"v": (0, 0.1), "tank.c.S": (1, 6)},
        final_time=3,
        terminal={"tank.c.S": (None, 7)},
        values={"shot": ph.Doses([2], [0.005]), "W": water},
        scenarios={"mu_max": [0.6, 0.8]},
        aggregate="worst",
        tolerance=1e-3,
    )


@sample
def optimum_kink():
    m = ph.System("saturating")
    x, w, u = m.state("x", 0.0), m.variable("w"), m.input("u")
    m.equation(ph.der(x), u)
    m.equation(w**3 + w, x**3 + x)  # w = x, but left to the solver
    m.integral("gain", ph.minimum(w, 1) - 0.1 * u)
    controls = {"u": ph.Control(0, 1, pieces=2)}
    return ph.optimize(m.compile(), maximize="gain", controls=controls, final_time=3)


@sample
def optimum_used():
    best = ph.optimize(
        model_lag(),
        maximize="x",
        controls={"u": ph.Control(0, 1, pieces=1)},
        final_time=3,
        start_time=1,
        values=ph.simulate(model_lag(), 1.0).final | {"x": 1.0},
    )
    repr(best), best.runs, best.check({"k": [0.5]})  # what these cache is pickled too
    return best


@sample
def baseline():
    return optimum_used().baselines["constant"]


@sample
def arc():
    return optimum_used().arcs["u"][0]


@sample
def check():
    return optimum_free().check({"mu_max": [0.2, 0.45, 0.5, 0.6]})


# Fits and filters


@sample
def experiment():
    return ph.Experiment(table_dict(), {"x": "x"}, sigma=0.01, parameters={"x": (0, 5)}, name="a")


@sample
def fit_lag():
    return ph.fit(model_lag(), [experiment()], {"k": (0, 5)})


@sample
def fit_fed():
    model, t = model_culture(), np.arange(7.0)
    values = {"F": schedule_logged(), "sample": doses_logged()}
    run = ph.simulate(model, t, values=values | {"mu_max": 0.5})
    scatter = 1 + 0.02 * np.array([1, -1, 0, 1, -1, -1, 1])
    table = ph.read_table({"t": t, "OD": run["tank.c.X"] / 0.4 * scatter, "S": run["tank.c.S"]})
    measured = ph.Experiment(
        table,
        {model["tank.c.X"] / 0.4: "OD", "tank.c.S": "S"},
        values=values,
        sigma={"S": 0.05},
        relative={"OD": 0.02},
        name="a",
    )
    return ph.fit(model, [measured], {"mu_max": (0, 2)})


@sample
def estimate():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        fit_lag().save("fit.json")
        return ph.estimation.load_fit("fit.json")


@sample
def profiles():
    return fit_lag().profile("k")


@sample
def kalman_new():
    return ph.estimation.KalmanFilter(model_lag(), sigma={"x": 0.1}, uncertainty={"x": 0.2})


@sample
def kalman_running():
    kalman = ph.estimation.KalmanFilter(
        model_lag(), sigma={"x": 0.1}, uncertainty={"x": 0.2, "k": 0.1}, drift={"x": 0.01}, reject=6
    )
    kalman.step(0.5, {"x": 0.7}, values={"u": 0.1})
    return kalman


@sample
def filtered():
    return kalman_new().step(1.0, {"x": 0.7})


@sample
def track():
    return kalman_new().run(table_dict(), {"x": "x"})


# Controllers, each also as a closed loop and running


CONTROLLERS = {
    "pid": lambda: control.pid(model_lag(), "x", 2.0, input="u", kp=1.0, ki=0.5),
    "law": lambda: control.law(
        model_lag(),
        {"u": "k * x + z"},
        parameters={"gain": 1.0},
        setpoints={"wanted": 2.0},
        states={"z": (0.0, "gain * (wanted - x)")},
    ),
    "lqr": lambda: control.lqr(model_lag(), at={"x": 0.0}, Q=2.0, R=1.0),
    "linearizing": lambda: control.io_linearization(model_lag(), {"x": 2.0}, poles=[-2]),
    "passive": lambda: control.interconnection(model_circuit(), {"c.q": 2}, stiffness=3, gain=1.5),
    "growth": lambda: control.invariant_feed(model_culture(), 0.2),
    "mpc": lambda: control.mpc(
        model_lag(),
        {"x": 2.0},
        controls={"u": (0, 2)},
        sample_time=0.5,
        horizon=4,
        path={"x": (None, 1.8)},
        adapt=["k"],
    ),
    "shrinking": lambda: control.shrinking_mpc(
        model_lag(),
        maximize="x",
        controls={"u": (0, 2)},
        final_time=1.5,
        sample_time=0.5,
        path={"x": (None, 1.8)},
        scenarios={"k": [0.4, 0.6]},
    ),
}


def plant(name):
    return {"passive": model_circuit, "growth": model_culture}.get(name, model_lag)()


def readings(name, level):
    measured = {"passive": ["c.q", "l.p"], "growth": ["tank.c.X", "tank.volume"]}
    return dict.fromkeys(measured.get(name, ["x"]), level)


def running(name):
    stepper = CONTROLLERS[name]().start(0.5)
    stepper.step(readings(name, 1.0))
    return stepper


for name, design in CONTROLLERS.items():
    SAMPLES[f"controller_{name}"] = design
    SAMPLES[f"stepper_{name}"] = lambda name=name: running(name)
for name in ("pid", "passive", "mpc", "shrinking"):
    SAMPLES[f"loop_{name}"] = lambda name=name: CONTROLLERS[name]().close(plant(name))


@sample
def loop_sampled():
    return CONTROLLERS["pid"]().close(model_lag(), limits=(0, 0.8), sample_time=0.25)


@sample
def run_predictive():
    return ph.simulate(SAMPLES["loop_mpc"](), [0, 0.5, 1])


@sample
def comparison():
    controllers = {name: CONTROLLERS[name]() for name in ("pid", "linearizing")}
    return control.compare(model_lag(), controllers, 2.0, targets={"x": 2.0})
