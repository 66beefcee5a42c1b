"""Writes the fixtures of a release. On a checkout of that release, from its root:

    python -m tests.compatibility.record tests/compatibility/RELEASE

The tests pick the new folder up. Never write a folder again: later code would replace what the
release wrote. First add what is new to `samples`, `uses` and `interface`; this script lists the
words of the Reference sections that the snapshot lacks, and what does not pickle.
"""

import contextlib
import copyreg
import gzip
import io
import json
import os
import pickle
import re
import sys
import tempfile
from pathlib import Path
from unittest import mock

import phsim as ph
from tests.compatibility import interface, samples, uses

ROOT = Path(__file__).resolve().parents[2]


def references(data):
    """Return the (module, name) pairs that a pickle imports, those of nested pickles included."""
    found = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            found.add((module, name))
            return super().find_class(module, name)

    # phsim reads nested pickles with a subclass that it makes on each call.
    with mock.patch.object(pickle, "Unpickler", Spy):
        Spy(io.BytesIO(data)).load()
    return {pair for pair in found if pair[0].partition(".")[0] == "phsim"}


def dumps(item):
    # If Dask is installed, tblib may have taught errors to pickle their tracebacks, paths and all.
    plain = {k: v for k, v in copyreg.dispatch_table.items() if not issubclass(k, BaseException)}
    with mock.patch.dict(copyreg.dispatch_table, plain, clear=True):
        return pickle.dumps(item)


def holds_a_path(data):
    # CasADi spells each byte of a function as two letters.
    for letters in re.findall(rb"[a-p]{100,}", data):
        for start in (0, 1):
            pairs = zip(letters[start::2], letters[start + 1 :: 2], strict=False)
            data += bytes(low - 97 + 16 * (high - 97) for low, high in pairs)
    folders = [ROOT, sys.prefix, tempfile.gettempdir(), Path.home()]
    return any(f"{folder}{os.sep}".encode() in data for folder in folders)


def write_json(path, sections):
    """Write one entry a line, which keeps the file short and searchable."""

    def block(entries):
        lines = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
        return "{\n" + ",\n".join(lines) + "\n }"

    blocks = [f" {json.dumps(title)}: {block(entries)}" for title, entries in sections.items()]
    path.write_text("{\n" + ",\n".join(blocks) + "\n}\n", encoding="utf-8")


def write_pickles(folder):
    folder.mkdir()
    observed, baselines, imports = {}, {}, {}
    for name, build in samples.SAMPLES.items():
        item = build()
        try:
            data = dumps(item)
        except Exception as error:  # CasADi raises no narrower class
            print(f"{name} does not pickle: {str(error).splitlines()[0]}")
            continue
        assert not holds_a_path(data), f"{name} holds a path"
        (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(data, mtime=0))
        for module, attribute in references(data):
            imports.setdefault(module, set()).add(attribute)
        observed[name] = uses.observe(name, item)
        if samples.kind_of(name) == "optimum":
            baselines[name] = uses.baselines(item)
    imports = {module: sorted(imports[module]) for module in sorted(imports)}
    return {"pickles": observed, "baselines": baselines, "imports": imports}


def write_files(folder):
    fit, best = samples.fit_lag(), samples.optimum_free()
    fit.save(folder / "fit.json")
    best.to_csv(folder / "plan.csv")
    pump = {"name": "F", "unit": "mL/min", "time_unit": "min", "resolution": 0.01}
    samples.schedule_steps().to_csv(folder / "pump-steps.csv", **pump, end=8)
    samples.schedule_ramps().to_csv(folder / "pump-ramps.csv", **pump)
    return {"fit.json": uses.observe("estimate", fit), "plan.csv": {"objective": best.objective}}


def unrecorded_words(snapshot):
    known = set(re.findall(r"\w+", json.dumps(snapshot)))
    for page in sorted((ROOT / "docs").glob("*.md")):
        reference = page.read_text(encoding="utf-8").partition("\n## Reference\n")[2]
        spans = " ".join(re.findall(r"`([^`\n]+)`", reference))
        words = set(re.findall(r"(?<=\.)[A-Za-z]\w*|[A-Za-z]\w*(?=[=(])", spans))
        if missing := sorted(words - known):
            yield f"{page.name}: {' '.join(missing)}"


def main(folder):
    assert Path(ph.__file__).is_relative_to(ROOT), "phsim is imported from another checkout"
    os.environ["MPLBACKEND"] = "agg"
    folder.mkdir()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        snapshot = interface.snapshot()
        write_json(folder / "interface.json", snapshot)
        expected = write_pickles(folder / "pickles") | {"files": write_files(folder)}
        write_json(folder / "expected.json", expected)
    print("Not in the snapshot:", *unrecorded_words(snapshot), sep="\n  ")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
