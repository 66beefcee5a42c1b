"""A program written against an earlier release's manual still finds its names and arguments."""

import json
from pathlib import Path

import pytest

import phsim as ph
from tests.compatibility import interface, samples

SNAPSHOTS = {
    path.parent.name: json.loads(path.read_text(encoding="utf-8"))
    for path in sorted(Path(__file__).parent.glob("*/interface.json"))
}
each_release = pytest.mark.parametrize("release", SNAPSHOTS)


def each(section):
    cases = [(release, name) for release in SNAPSHOTS for name in SNAPSHOTS[release][section]]
    return pytest.mark.parametrize(("release", "name"), cases)


def faults(get, promised):
    found = {}
    for name, parameters in promised.items():
        try:
            item = get(name)
        except AttributeError as error:
            found[name] = [str(error)]
            continue
        if parameters is not None and (refused := interface.refusals(parameters, item)):
            found[name] = refused
    return found


@each_release
def test_every_name_resolves_and_takes_its_arguments(release):
    assert faults(interface.resolve, SNAPSHOTS[release]["names"]) == {}


@each("members")
def test_a_new_result_has_its_members(release, name):
    # Not a loaded one, which would bring its old attributes with it.
    item = interface.build(name)
    assert faults(lambda member: getattr(item, member), SNAPSHOTS[release]["members"][name]) == {}


@each_release
def test_the_library_gives_its_variables(release):
    model, promised = interface.library(), SNAPSHOTS[release]["library"]
    names = [f"{part}.{name}" for part in promised for name in promised[part]]
    assert [name for name in names if name not in model] == []


@each("catalogue")
def test_a_catalogue_model_keeps_its_names(release, name):
    assert name in ph.models.names()
    model = samples.catalogue(name)
    assert [own for own in SNAPSHOTS[release]["catalogue"][name] if own not in model] == []


@each("commands")
def test_a_command_takes_its_flags(release, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    promised = SNAPSHOTS[release]["commands"][name]
    assert promised.items() <= interface.flags(name).items()
    # Status 2 is a line that cannot be parsed. Any other ends soon, as there is no such model.
    operands = {"list": [], "fit": ["none", "a.csv", "b.csv"], "convert": ["none", "a.xml"]}
    for flag, takes_value in promised.items():
        value = "," if flag == "--decimal" else "1"
        words = [name, *operands.get(name, ["none"]), flag, *[value] * takes_value]
        status, output = interface.command_line(*words)
        assert status in (0, 1), output


def test_the_version_flag_stays():
    assert interface.command_line("--version") == (0, f"phsim {ph.__version__}\n")


@pytest.mark.parametrize(
    ("now", "accepted"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a=0, b=1, c=None, d=3, *, e=4: 0, True),
        (lambda a, b=1, **options: 0, True),
        (lambda x, b=1, *, c=2: 0, False),
        (lambda a, /, b=1, *, c=2: 0, False),
        (lambda a, d=0, b=1, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, b, *, c=2: 0, False),
        (lambda a, b=1: 0, False),
        (lambda a, b=1, *, c=3: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
    ],
)
def test_a_changed_signature_is_judged(now, accepted):
    then = interface.parameters(lambda a, b=1, *, c=2: 0)
    assert (interface.refusals(then, now) == []) is accepted
