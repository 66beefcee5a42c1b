import json

import pytest
from pytest import approx

from phsim.cli.main import main

VUSSE = [
    *("linearize", "van-der-vusse", "--set", "D=10"),
    *("--fix", "tank.c.B=0.9", "--fix", "tank.temperature=407.15", "--free", "D", "--free", "Q"),
    *("--state", "tank.c.A", "--state", "tank.c.B", "--state", "tank.temperature"),
    *("--output", "tank.c.B", "--output", "tank.temperature"),
]


def test_json_and_files(capsys, tmp_path):
    table, plot = tmp_path / "matrices.csv", tmp_path / "poles.png"
    assert not main([*VUSSE, "--json", "--out", str(table), "--plot", str(plot)])
    result = json.loads(capsys.readouterr().out)
    assert result["u0"] == approx([19.52179, -451.5091], rel=1e-6)
    assert result["zeros"] == [approx([122.7103, 0], rel=1e-6)]
    assert table.read_text().startswith("of,tank.c.A,tank.c.B,tank.temperature,D,Q\nder(tank.c.A),")
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_text(capsys):
    assert not main(["linearize", "monod-chemostat"])
    text = capsys.readouterr().out
    assert "tank.c.S = 0.44" in text and "poles: -0.236364, -0.2 (stable)" in text


def test_a_law_stays_in_the_loop(capsys):
    law = "Q=40 * (350 - body2.temperature)"
    assert not main(["linearize", "heat-exchanger", "--set", law, "--json"])
    poles = [real for real, _ in json.loads(capsys.readouterr().out)["poles"]]
    assert poles == approx([-0.02780776, -0.00719224])


def test_a_fed_batch_is_linearised_at_its_start(capsys):
    assert main(["linearize", "haldane-fermenter-fed-batch"])
    assert "--at-start" in capsys.readouterr().err
    assert not main(["linearize", "haldane-fermenter-fed-batch", "--at-start"])
    assert "At the start: tank.volume = 1" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "message"),
    [(["--fix", "tank.c.S=low"], "takes a number"), (["--at-start", "--free", "D"], "leave out")],
)
def test_mistakes(capsys, options, message):
    assert main(["linearize", "monod-chemostat", *options])
    assert message in capsys.readouterr().err
