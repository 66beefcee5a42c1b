"""Saves a fit as a small versioned JSON file, and reads it back."""

from __future__ import annotations

import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from phsim.compiler.model import Model
from phsim.core.errors import DataError, listing
from phsim.core.files import FilePath, atomic_write
from phsim.estimation.estimate import Estimate, Unknown
from phsim.estimation.uncertainty import correlation
from phsim.tables import units

FORMAT, VERSION = "phsim-fit", 1
MAX_BYTES = 50_000_000


def as_json(estimate: Estimate) -> dict[str, Any]:
    """Return the content of a fit's file. JSON has no infinity, so null stands for it."""

    def finite(number: float) -> float | None:
        return number if math.isfinite(number) else None

    return {
        "format": FORMAT,
        "version": VERSION,
        "model": estimate._model_name,
        "unknowns": [
            {
                "name": unknown.name,
                "experiment": unknown.run,
                "value": estimate.estimates[unknown.label],
                "unit": unknown.unit,
                "bounds": [finite(unknown.lower), finite(unknown.upper)],
            }
            for unknown in estimate._unknowns
        ],
        "covariance": [list(map(finite, row)) for row in estimate.covariance.tolist()],
        "sum_of_squares": estimate.sum_of_squares,
        "degrees_of_freedom": estimate._degrees_of_freedom,
        "notes": list(estimate.notes),
    }


def save_fit(estimate: Estimate, path: FilePath) -> None:
    """Write a fit atomically."""
    with atomic_write(path) as stream:
        stream.write(json.dumps(as_json(estimate), indent=1, allow_nan=False).encode() + b"\n")


def load_fit(path: FilePath) -> Estimate:
    """Read a fit that ``fit.save`` or ``phsim fit`` wrote: its values, errors and ``sample``."""
    label = f"'{os.fspath(path)}'"
    try:
        with Path(path).expanduser().open("rb") as stream:
            data = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise DataError(f"Cannot read {label}: {error.strerror}.") from None
    if len(data) > MAX_BYTES:
        raise DataError(f"{label} is larger than {MAX_BYTES // 10**6} MB, so it is not a fit.")
    try:
        content = json.loads(data)
    except json.JSONDecodeError as error:
        raise DataError(
            f"{label}, line {error.lineno}: this is not a saved fit, or it is damaged "
            f"({error.msg}).",
            line=error.lineno,
            column=error.colno,
        ) from None
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise DataError(f"{label} is not a saved fit. fit.save() and phsim fit --out write one.")
    version = content.get("version")
    if isinstance(version, int) and version > VERSION:
        raise DataError(
            f"{label} has version {version} of the format, but this phsim reads up to "
            f"{VERSION}. Upgrade phsim."
        )
    try:
        _require(version == VERSION, "its version is not valid")
        return _estimate(content)
    except KeyError as error:
        raise DataError(f"{label} is damaged: it has no {error}. Save the fit again.") from None
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(f"{label} is damaged: {error}. Save the fit again.") from None


def _require(condition: object, problem: str) -> None:
    if not condition:
        raise ValueError(problem)


def _number(value: Any, what: str, absent: float | None = None) -> float:
    if value is None and absent is not None:
        return absent
    _require(type(value) in (int, float) and math.isfinite(value), f"{what} is not a number")
    return float(value)


def _estimate(content: dict[str, Any]) -> Estimate:
    unknowns, point = [], []
    for item in content["unknowns"]:
        name, run, unit = item["name"], item["experiment"], item["unit"]
        texts = (name, run or "", unit or "")
        _require(all(isinstance(text, str) for text in texts), "a name or a unit is not text")
        lower, upper = item["bounds"]
        lower = _number(lower, f"a bound of '{name}'", -math.inf)
        upper = _number(upper, f"a bound of '{name}'", math.inf)
        point.append(_number(item["value"], f"the value of '{name}'"))
        _require(lower <= point[-1] <= upper and lower < upper, f"'{name}' is outside its bounds")
        unknowns.append(Unknown(name, run, lower, upper, unit))
    count = len(unknowns)
    _require(0 < count == len({u.label for u in unknowns}), "its names are missing or repeated")
    rows = content["covariance"]
    square = len(rows) == count and all(len(row) == count for row in rows)
    _require(square, f"the covariance is not {count} by {count}")
    covariance = np.array(
        [
            [
                _number(cell, "a covariance", math.inf if i == j else None)
                for j, cell in enumerate(row)
            ]
            for i, row in enumerate(rows)
        ]
    )
    _require(_is_covariance(covariance), "the covariance is not symmetric and positive")
    freedom, notes = content["degrees_of_freedom"], content["notes"]
    counted = type(freedom) is int and 0 <= freedom < 10**12
    _require(freedom is None or counted, "degrees_of_freedom is not a count")
    _require(freedom != 0 or np.isinf(covariance.diagonal()).all(), "degrees_of_freedom is zero")
    _require(
        isinstance(notes, list) and all(isinstance(n, str) for n in notes), "a note is not text"
    )
    cost = _number(content["sum_of_squares"], "sum_of_squares")
    return Estimate(
        str(content["model"]), unknowns, np.array(point), covariance, cost, freedom, notes
    )


def _is_covariance(matrix: NDArray[np.float64]) -> bool:
    variances = matrix.diagonal()
    if (variances < 0).any() or not np.allclose(matrix, matrix.T, rtol=1e-6, atol=0):
        return False
    errors = np.sqrt(np.where(np.isfinite(variances), variances, 0))
    off_diagonal = ~np.eye(len(matrix), dtype=bool)
    if (np.abs(matrix) > 1.000001 * np.outer(errors, errors))[off_diagonal].any():
        return False
    return bool(np.linalg.eigvalsh(np.nan_to_num(correlation(matrix)))[0] > -1e-6)


def values_and_scenarios(
    path: FilePath, model: Model, count: int | None = None, seed: int = 0
) -> tuple[dict[str, float], dict[str, NDArray[np.float64]] | None]:
    """Return a saved fit's values for `model`, in its units, and `count` samples if asked for."""
    estimate = load_fit(path)
    foreign = [name for name in estimate.values if name not in model]
    if foreign:
        raise DataError(
            f"'{os.fspath(path)}' is a fit of the model '{estimate._model_name}', and sets "
            f"{listing(foreign)}, which '{model.name}' does not have."
        )
    own = {unknown.name: unknown.unit for unknown in estimate._unknowns}

    def converted(name: str, value: Any) -> NDArray[np.float64]:
        return units.convert(value, own[name], model.unit(name), f"The fitted '{name}'")

    values = {name: float(converted(name, value)) for name, value in estimate.values.items()}
    if count is None:
        return values, None
    draws = estimate.sample(count, seed=seed)
    return values, {name: converted(name, row) for name, row in draws.items()}


def values_by_experiment(path: FilePath, model: Model) -> dict[str, dict[str, float]]:
    """Return what a saved fit has for single experiments, by name, in the model's units."""
    estimate = load_fit(path)
    found: dict[str, dict[str, float]] = {}
    for unknown in estimate._unknowns:
        if unknown.run is not None:
            name, value = unknown.name, estimate.estimates[unknown.label]
            unit = model.unit(name) if name in model else None
            converted = units.convert(value, unknown.unit, unit, f"The fitted '{name}'")
            found.setdefault(name, {})[unknown.run] = float(converted)
    return found
