"""A table of measurements over time."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from phsim.core.errors import DataError, listing
from phsim.core.files import FilePath
from phsim.core.schedule import Doses
from phsim.core.symbols import number
from phsim.tables.cells import Column
from phsim.tables.clock import Clock
from phsim.tables.headings import clean
from phsim.tables.layout import find_column
from phsim.tables.logs import LoggedDoses, RateOfTotal
from phsim.tables.numbers import is_numeric
from phsim.tables.rows import rows_by_label
from phsim.tables.schedule import Schedule
from phsim.tables.writing import heading, write_csv

# A running total may fall back by this part of its range, as a balance's reading does.
_NOISE = 0.02


class Table:
    """Columns over time, sorted by it; ``ph.read_table`` makes one.

    ``table[name]`` is an array of numbers with NaN where nothing was measured, or of strings for
    a column of text. A cell that cannot be read is reported when its column is first used.

    Attributes
    ----------
    t, time_unit, time_column
        The time of each row, its unit (None if the table does not say) and its column's name.
    start
        The date and time at which ``t`` is zero, if the table has dates.
    columns, units
        The names, and the unit or None under each name.
    """

    def __init__(self, columns: Sequence[Column], time: Column, clock: Clock) -> None:
        t, self.time_unit, start = clock.elapsed(time)
        self._order = np.argsort(t, kind="stable")
        self._columns, self._time, self._clock = columns, time, clock
        self._by_name = {column.name: column for column in columns}
        self.t = t[self._order]
        self.t.flags.writeable = False
        self.start: dt.datetime | None = start
        self.time_column = time.name
        self.columns = [column.name for column in columns]
        self.units = {column.name: column.unit for column in columns} | {time.name: self.time_unit}
        self._read: dict[str, NDArray[Any]] = {time.name: self.t}

    def __len__(self) -> int:
        return len(self.t)

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __contains__(self, name: str) -> bool:
        try:
            return bool(self._column(name))
        except DataError:
            return False

    def __getitem__(self, name: str) -> NDArray[Any]:
        column = self._column(name)
        if column.name not in self._read and not is_numeric(column):
            return self.text(name)
        return self._numbers(name)

    def __repr__(self) -> str:
        others = [heading(n, self.units[n]) for n in self.columns if n != self.time_column]
        since = f" since {self.start:%Y-%m-%d %H:%M:%S}" if self.start else ""
        return (
            f"<Table: {len(self)} rows, '{self.time_column}' from {self.t[0]:g} to {self.t[-1]:g}"
            f"{' ' + self.time_unit if self.time_unit else ''}{since}; {listing(others)}>"
        )

    def text(self, column: str) -> NDArray[Any]:
        """Return a column's cells as strings."""
        cells = self._column(column).cells()
        cleaned = {cell: clean(cell) for cell in set(cells)}
        return np.array([cleaned[cell] for cell in cells], dtype=object)[self._order]

    def runs(self, column: str) -> dict[str, Table]:
        """Split a long table into one table for each label in `column`."""
        rows = rows_by_label(self._column(column))
        return {
            label: Table([c.take(kept) for c in self._columns], self._time.take(kept), self._clock)
            for label, kept in rows.items()
        }

    def schedule(
        self,
        column: str,
        *,
        cumulative: bool = False,
        kind: Literal["step", "linear"] = "step",
        scale: float = 1.0,
        unit: str | None = None,
    ) -> Schedule:
        """Return a logged input as a schedule, leaving out the rows where it is empty.

        Parameters
        ----------
        cumulative
            The column is a running total, such as the volume fed. The schedule is then the
            stepped rate that delivers it, and zero after the last row.
        kind
            Whether each value holds until the next, or is interpolated.
        scale, unit
            A calibration: the column is multiplied by `scale` and is then in `unit`. For the
            weight of a feed bottle in g, ``scale=-1/density, unit="mL"``.
        """
        rows, values, unit = self._logged(column, scale, unit)
        t = self.t[rows]
        repeats = np.flatnonzero((np.diff(t) == 0) & (np.diff(values) != 0))
        # Loggers may write a step as two rows of one time: the old value, then the new.
        unclear = repeats[(repeats == 0) | (values[repeats] != values[repeats - 1])]
        if repeats.size and not unclear.size and (cumulative or kind != "step"):
            raise self._error(
                column,
                rows[repeats[0] + 1],
                f"it jumps at time {t[repeats[0]]:g}, which neither a ramp nor the rate of a total "
                "can do. Give this row a later time, or read boluses with table.doses.",
            )
        if unclear.size:
            raise self._error(
                column,
                rows[unclear[0] + 1],
                f"there is another value for time {t[unclear[0]]:g}. If the table holds several "
                "runs, choose one with run=.",
            )
        last = np.append(np.diff(t) > 0, True)
        rows, t, values = rows[last], t[last], values[last]
        if cumulative:
            if kind != "step":
                raise DataError("The rate of a cumulative column is stepped; leave out kind=.")
            values = np.append(np.diff(self._rising(column, rows, values)) / np.diff(t), 0.0)
        if kind == "step":  # a simulation restarts at every row, so keep only the changes
            changes = np.append(True, np.diff(values) != 0)
            t, values = t[changes], values[changes]
        if cumulative:
            return RateOfTotal(t, values, unit, self.time_unit)
        return Schedule(t, values, kind, unit=unit, time_unit=self.time_unit)

    def doses(
        self,
        column: str,
        *,
        cumulative: bool = False,
        scale: float = 1.0,
        unit: str | None = None,
    ) -> Doses:
        """Return logged samples or boluses as doses; empty cells and zeros are no dose.

        With `cumulative`, each rise of a running total is a dose. `scale` and `unit` are a
        calibration, as for `schedule`.
        """
        rows, volumes, unit = self._logged(column, scale, unit)
        if cumulative:
            volumes = np.diff(self._rising(column, rows, volumes), prepend=np.nan)
            volumes[0] = 0.0
        if (volumes < 0).any():
            problem = "a dose cannot be negative. If withdrawals are logged so, give scale=-1."
            raise self._error(column, rows[np.argmax(volumes < 0)], problem)
        return LoggedDoses(self.t[rows][volumes > 0], volumes[volumes > 0], unit, self.time_unit)

    def to_csv(self, path: FilePath) -> None:
        """Write the table as it was understood: plain CSV, with the time first."""
        names = sorted(self.columns, key=lambda name: name != self.time_column)
        write_csv(path, [heading(n, self.units[n]) for n in names], [self[n] for n in names])

    def _column(self, name: str) -> Column:
        return self._by_name.get(str(name)) or find_column(self._columns, name)

    def _numbers(self, name: str) -> NDArray[np.float64]:
        column = self._column(name)
        if column.name not in self._read:
            values = self._clock.numbers.read(column)[self._order]
            values.flags.writeable = False
            self._read[column.name] = values
        return self._read[column.name]

    def _measured(self, name: str) -> tuple[NDArray[np.intp], NDArray[np.float64], str | None]:
        """Return the rows of a column that hold numbers, those numbers, and their unit."""
        values = self._numbers(name)
        if np.isinf(values).any():
            raise self._error(name, int(np.argmax(np.isinf(values))), "the value is infinite.")
        rows = np.flatnonzero(~np.isnan(values))
        return rows, values[rows], self.units[self._column(name).name]

    def _logged(
        self, name: str, scale: float, unit: str | None
    ) -> tuple[NDArray[np.intp], NDArray[np.float64], str | None]:
        rows, values, own_unit = self._measured(name)
        if not rows.size:
            raise self._time.source.error("it has no values.", column=name)
        return rows, values * number(scale, "scale="), unit or own_unit

    def _rising(
        self, name: str, rows: NDArray[np.intp], totals: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """Return the nearest total that never falls; refuse a fall that is more than noise."""
        falls = np.maximum.accumulate(totals) - totals
        if falls.max() > _NOISE * np.ptp(totals):
            raise self._error(
                name,
                rows[np.argmax(falls > _NOISE * np.ptp(totals))],
                "the running total falls. If it counts down, give a negative scale=; if it was "
                "reset or refilled, correct the rows from here on.",
            )
        if not falls.any():
            return totals
        from scipy.optimize import isotonic_regression

        return np.asarray(isotonic_regression(totals).x)

    def _error(self, name: str, row: int | np.intp, problem: str) -> DataError:
        return self._column(name).error(int(self._order[row]), problem)
