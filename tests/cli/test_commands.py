import json
import math
import subprocess
import sys

import pytest
from pytest import approx

import phsim as ph
from phsim.cli.main import main

MODEL = """
import phsim as ph

DURATION = 2.0

def build():
    m = ph.System("bucket", time_unit="h")
    volume = m.state("V", 1.0, unit="L")
    m.equation(ph.der(volume), m.input("F", unit="L/h") - m.parameter("leak", 0.0) * volume)
    return m
"""


@pytest.fixture
def bucket(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bucket.py").write_text(MODEL)
    return "bucket.py"


def as_json(capsys, *words):
    assert main([*words, "--json"]) == 0
    output = capsys.readouterr()
    assert output.err == ""
    return json.loads(output.out)


def test_list_names_the_five_problems(capsys):
    assert main(["list"]) == 0
    starred = {line.split()[0] for line in capsys.readouterr().out.splitlines() if " * " in line}
    assert {"park-ramirez", "lee-ramirez", "ethanol", "penicillin", "haldane-fed-batch"} <= starred


def test_check_describes_the_structure(capsys, tmp_path):
    assert main(["check", "haldane-fed-batch", "--plot", str(tmp_path / "graph.svg")]) == 0
    text = capsys.readouterr().out
    for part in ("index 0", "tank.n.S", "Unconnected ports: none", "effort from tank"):
        assert part in text
    assert "<svg" in (tmp_path / "graph.svg").read_text()
    assert as_json(capsys, "check", "haldane-fed-batch")["inputs"] == ["F"]


def test_simulate_with_numbers_expressions_and_tables(capsys, bucket, tmp_path):
    (tmp_path / "feed.csv").write_text("time [min],rate [mL/h]\n0,500\n60,0\n")
    for setting, volume in (("leak=0.5", 1 / math.e), ("F=time", 3), ("F=feed.csv", 1.5)):
        assert as_json(capsys, "simulate", bucket, "--set", setting)["final"]["V"] == approx(volume)


def test_an_optimal_plan_can_be_simulated_from_its_file(capsys, tmp_path):
    plan, plot = str(tmp_path / "feed.csv"), tmp_path / "feed.png"
    best = as_json(capsys, "optimize", "haldane-fed-batch", "--out", plan, "--plot", str(plot))
    assert (best.pop("converged"), best.pop("parameters")) == (True, {})
    assert best == approx({"objective": 48.786516, "violation": 0, "final_time": 12}, abs=5e-3)
    assert plot.read_bytes().startswith(b"\x89PNG")
    options = [f"--set=F={plan}", "--show=tank.n.X", "--rtol=1e-10"]
    replay = as_json(capsys, "simulate", "haldane-fed-batch", *options)
    assert replay["final"]["tank.n.X"] == approx(best["objective"], rel=1e-6)


def test_a_problem_from_options(capsys, bucket):
    options = ["--minimize=time", "--control=F=0:2", "--terminal=V=5:", "--final-time=1:10"]
    assert as_json(capsys, "optimize", bucket, *options, "--pieces=2")["final_time"] == approx(
        2, 1e-4
    )


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("simulate park-ramires", "Did you mean 'park-ramirez'"),
        ("simulate absent.py", "no such file"),
        ("simulate bucket.py --set lek=1", "Did you mean 'leak'"),
        ("simulate bucket.py --set leak", "NAME=VALUE"),
        ("simulate bucket.py --set leak=nan", "NaN"),
        ("simulate bucket.py --set F=V^2", "'V' blows up"),
        ("simulate bucket.py --out absent/run.csv", "folder does not exist"),
        ("simulate bucket.py --out bucket.py", "overwrite the model"),
        ("simulate bucket.py --plot run.docx", ".png"),
        ("simulate ethanol --set tank.volume=-1", "tank.volume"),
        ("optimize bucket.py", "--maximize"),
        ("optimize bucket.py --maximize V --control F=1:2 --path V=:2 --final-time 5", "'V'"),
    ],
)
def test_a_mistake_is_one_message(capsys, bucket, words, expected):
    assert main(words.split()) == 1
    output = capsys.readouterr()
    assert output.out == ""
    assert output.err.count("phsim: error:") == 1
    assert expected in output.err


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x = 1", "needs a function build"),
        ("def build():\n    return 3", "must return a ph.System"),
        ("def build():\n    return 1 / 0", "line 2: ZeroDivisionError"),
        ("def build(:", "line 1: SyntaxError"),
        ("import phsim as ph\ndef build():\n    return max(ph.time, 1)", "line 3: .*ph.maximum"),
    ],
)
def test_a_faulty_model_file_is_reported_with_its_line(tmp_path, text, expected):
    (tmp_path / "model.py").write_text(text)
    with pytest.raises(ph.ModelError, match=expected):
        ph.load(tmp_path / "model.py")


def test_a_model_file_with_a_bom_and_windows_line_ends_loads(tmp_path):
    (tmp_path / "model.py").write_bytes(MODEL.replace("\n", "\r\n").encode("utf-8-sig"))
    assert ph.load(tmp_path / "model.py").compile().states == ("V",)


def test_help_loads_no_heavy_library():
    script = "import sys, phsim.cli.main as m; m.main([]); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "casadi" in loaded.split()
    assert not {"scipy", "matplotlib", "pint", "rich", "libsbml", "openpyxl"} & set(loaded.split())


@pytest.mark.parametrize(
    ("line", "options", "message"),
    [
        ("VALUES = 3", [], "must be a dict"),
        ("raise SystemExit(0)", [], "SystemExit"),
        ("", ["--out", "run.xlsx"], "end its name in .csv"),
    ],
)
def test_slips_in_a_model_file_are_one_message(bucket, tmp_path, capsys, line, options, message):
    (tmp_path / bucket).write_text(MODEL + line)
    assert main(["simulate", bucket, *options]) == 1
    assert message in capsys.readouterr().err


def test_what_a_model_file_prints_stays_out_of_the_result(bucket, tmp_path, capsys):
    (tmp_path / bucket).write_text(MODEL + "print('hello')\nDURATION = [1, 3]")
    assert main(["simulate", bucket, "--json", "--points", "5", "--set", "F=1"]) == 0
    assert json.loads(capsys.readouterr().out)["final"]["V"] == approx(3)
