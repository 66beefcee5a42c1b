import json

import pytest
from pytest import approx

import phsim as ph
from phsim.cli.main import main

pytest.importorskip("libsbml")


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("target", [["out.xml"], ["--out", "out.xml"]])
def test_a_model_is_written_with_its_feed_table(target, tmp_path, capsys):
    (tmp_path / "feed.csv").write_text("time,u\n0,10\n5,30\n")
    assert main(["convert", "penicillin", *target, "--set", "u=feed.csv", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    run = ph.simulate(ph.load(result["file"]).compile(), 10.0)
    assert run.final[result["ids"]["tank.volume"]] == approx(7 + (10 * 5 + 30 * 5) / 500)


def test_a_written_file_can_be_simulated(capsys):
    assert main(["convert", "enzyme", "out.sbml"]) == 0
    assert "out.sbml" in capsys.readouterr().out
    assert main(["check", "out.sbml"]) == 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "Name one file"),
        (["out.csv"], "ends in .xml"),
        (["absent/out.xml"], "folder does not exist"),
        (["out.xml", "--set", "nothing=1"], "nothing named"),
    ],
)
def test_a_mistake_is_one_message(words, message, tmp_path, capsys):
    assert main(["convert", "enzyme", *words]) == 1
    assert message in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []
