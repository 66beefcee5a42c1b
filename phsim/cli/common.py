"""Options and output that the subcommands share."""

from __future__ import annotations

import argparse
import contextlib
import json
import math
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from phsim.compiler.model import Model
from phsim.core.errors import DataError, ModelError
from phsim.loading import Source, open_source
from phsim.plotting.figures import image_format, save

_TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".xlsx")


def add_model(parser: argparse.ArgumentParser, *, settable: bool = True) -> None:
    """Add the model argument and, if `settable`, ``--set``."""
    parser.add_argument("model", help="a catalogue name, a .py file with build(), or an SBML file")
    if settable:
        parser.add_argument(
            "--set",
            action="append",
            default=[],
            metavar="NAME=VALUE",
            help="set a parameter, input or start value; an input also takes an expression or a "
            "set-point table such as feed.csv (repeatable)",
        )


def add_outputs(parser: argparse.ArgumentParser, *, out: str | None, plot: str | None) -> None:
    """Add ``--json``, and ``--out`` and ``--plot`` with the given descriptions."""
    if out:
        parser.add_argument("--out", metavar="FILE.csv", help=f"write {out}")
    if plot:
        parser.add_argument("--plot", metavar="FILE.png", help=f"draw {plot} (.png, .svg or .pdf)")
    parser.add_argument("--json", action="store_true", help="print one JSON object instead of text")


def open_model(args: argparse.Namespace) -> tuple[Source, Model]:
    """Load and compile the model, after checking that the results could be written."""
    for path in filter(None, (getattr(args, "out", None), getattr(args, "plot", None))):
        if not Path(path).expanduser().parent.is_dir():
            raise DataError(f"Cannot write '{path}': its folder does not exist.")
        if Path(path).is_dir():
            raise DataError(f"Cannot write '{path}': it is a folder.")
        if Path(path).resolve() == Path(args.model).resolve():
            raise DataError(f"Writing '{path}' would overwrite the model.")
    if Path(getattr(args, "out", None) or "").suffix.lower() in (".xlsx", ".xls"):
        raise DataError(f"Cannot write '{args.out}' as a workbook: end its name in .csv.")
    if getattr(args, "plot", None):
        image_format(args.plot)
    with contextlib.redirect_stdout(sys.stderr):  # what a model file prints is not a result
        source = open_source(args.model)
    return source, source.system.compile()


def split_pair(text: str, option: str, form: str) -> tuple[str, str]:
    """Split ``NAME=VALUE``; `form` is how the option should have been written."""
    name, equals, value = text.partition("=")
    if not (name.strip() and equals and value.strip()):
        raise ModelError(f"{option} takes {form}, not '{text}'.")
    return name.strip(), value.strip()


def read_settings(pairs: Iterable[str]) -> dict[str, Any]:
    """Return the ``values`` that the ``--set`` options give."""
    values: dict[str, Any] = {}
    for pair in pairs:
        name, text = split_pair(pair, "--set", "NAME=VALUE")
        try:
            values[name] = float(text)
        except ValueError:
            values[name] = _schedule(text, name) if text.lower().endswith(_TABLE_ENDINGS) else text
    return values


def _schedule(path: str, name: str) -> Any:
    from phsim.tables.reading import read_table
    from phsim.tables.schedule import Schedule

    several = name in read_table(path).columns
    return Schedule.from_csv(path, column=name) if several else Schedule.from_csv(path)


def read_range(text: str, option: str) -> tuple[float | None, float | None]:
    """Read ``LOW:HIGH``, of which either side may be left out."""
    try:
        low, high = (float(side) if side.strip() else None for side in text.split(":"))
    except ValueError:
        raise ModelError(
            f"{option} takes a range LOW:HIGH, such as 0:2 or :10, not '{text}'."
        ) from None
    return low, high


def read_ranges(pairs: Iterable[str], option: str) -> dict[str, tuple[float | None, float | None]]:
    """Read options of the form ``NAME=LOW:HIGH``."""
    split = (split_pair(pair, option, "NAME=LOW:HIGH") for pair in pairs)
    return {name: read_range(text, option) for name, text in split}


def write_files(args: argparse.Namespace, result: Any) -> None:
    """Write a result's table and plot, where the options ask for them."""
    if getattr(args, "out", None):
        result.to_csv(args.out)
    if getattr(args, "plot", None):
        save(result.plot(), args.plot)


def print_json(data: Any) -> None:
    """Print strict JSON, in which a number that is not finite is null."""
    print(json.dumps(_plain(data), allow_nan=False))


def _plain(data: Any) -> Any:
    if isinstance(data, np.ndarray | np.generic):
        data = data.tolist()
    if isinstance(data, dict):
        return {str(key): _plain(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_plain(item) for item in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data
