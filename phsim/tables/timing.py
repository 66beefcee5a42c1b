"""Chooses a table's time column and turns it into elapsed time."""

from __future__ import annotations

import datetime as dt
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from phsim.core.errors import PhsimWarning, listing
from phsim.core.symbols import is_number
from phsim.tables.cells import JOINER, Column, shown
from phsim.tables.headings import clean, is_date_name, split_heading, time_rank
from phsim.tables.layout import is_value
from phsim.tables.numbers import NumberReader, is_missing, is_numeric
from phsim.tables.stamps import (
    DAY,
    EPOCH,
    Stamps,
    column_kind,
    read_clocks,
    read_moment,
    read_stamps,
)

HOUR = 3600.0
# A first clock time before this is as likely to be a duration.
_EARLIEST_CLOCK = 6 * HOUR
_SUMMARY = re.compile(
    r"(?i)(?:totals?|summe?|mean|average|median|mittelwert|sd|std ?dev|min|max):?"
)
# Ranges of numbers that stand for dates: spreadsheet days, Unix seconds and milliseconds.
_SERIALS = (
    (2e4, 8e4, DAY, dt.datetime(1899, 12, 30)),
    (6e8, 5e9, 1.0, EPOCH.replace(tzinfo=dt.UTC)),
    (6e11, 5e12, 1e-3, EPOCH.replace(tzinfo=dt.UTC)),
)


class Elapsed(NamedTuple):
    """Times since the start, their unit, and the start's date if the table has dates."""

    t: NDArray[np.float64]
    unit: str | None
    start: dt.datetime | None = None


def guess_time(columns: Sequence[Column]) -> Column:
    """Return the one column that can be the time, preferring elapsed time to dates."""
    filled = [column for column in columns if column.sample()]
    ranks = {c: time_rank(c.name, c.unit) if is_numeric(c) else 0 for c in filled}
    kinds = {column: column_kind(column) for column in filled}
    if "clock" in kinds.values():  # beside clock times, the number of the day is half a time
        ranks |= {column: 0 for column in filled if _counts_days(column)}
    best = max(ranks.values(), default=0)
    tiers = [
        [column for column in filled if ranks[column] == best > 1],
        [column for column in filled if kinds[column] == "stamp"],
        [column for column in filled if kinds[column] == "clock"],
        [column for column in filled if kinds[column] == "date"],
        [column for column in filled if ranks[column] == 1],
        [column for column in filled if is_date_name(column.name) and is_numeric(column)],
    ]
    candidates = next((tier for tier in tiers if tier), [])
    if len({(column.packed, column.unit) for column in candidates}) == 1:
        return candidates[0]
    names = listing([column.name for column in candidates or columns], last="or")
    problem = "several columns could be" if candidates else "no heading says which column is"
    raise columns[0].source.error(f"{problem} the time. Name it with time=: {names}.")


def with_partner(chosen: Sequence[Column], columns: Sequence[Column]) -> Column:
    """Return the time column, joined to the column of dates or clock times that completes it."""
    own = chosen[0]
    parts: dict[str | None, Column] = {column_kind(column): column for column in chosen}
    if len(chosen) == 1 and column_kind(own) in ("date", "clock"):
        wanted = "clock" if "date" in parts else "date"
        others = [column for column in columns if _kind_of_part(column) == wanted]
        if len(others) > 1:
            raise own.source.error(
                f"{listing([other.name for other in others], last='or')} could complete "
                f"'{own.name}'. Name both columns, as in time=('{own.name}', '{others[0].name}')."
            )
        if others:
            parts[wanted] = others[0]
        elif wanted == "date":
            _check_no_loose_days(own, columns)
    elif len(chosen) == 1 and _kind_of_part(own) == "date":
        clocks = [column for column in columns if column_kind(column) == "clock"]
        parts = {"date": own, "clock": clocks[0]} if len(clocks) == 1 else parts
    elif len(chosen) > 1:
        parts = {_kind_of_part(column): column for column in chosen}
        if len(chosen) > 2 or set(parts) != {"date", "clock"}:
            raise own.source.error("two time columns must be one of dates and one of clock times.")
    if len(parts) == 1 or _is_duration(parts["clock"]):
        return own
    stamps, date = [], ""
    for day, clock in zip(parts["date"].cells(), parts["clock"].cells(), strict=True):
        date = day.removesuffix("T00:00:00") or date  # a date often stands only where it changes
        stamps.append(f"{date} {clock}".strip() if is_value(clock) else clock)
    return replace(own, packed=JOINER.join(stamps))


def _check_no_loose_days(clocks: Column, columns: Sequence[Column]) -> None:
    days = next(filter(_counts_days, columns), None)
    if days is not None and not _is_duration(clocks):
        raise days.error(
            0,
            f"the clock times in '{clocks.name}' fall on several days, but these are not full "
            "dates. Write them as in 2024-03-14, or add a column of elapsed time.",
        )


def _counts_days(column: Column) -> bool:
    """Return whether a column tells days apart without dating them, as 1, 2 or 14.03. do."""
    if column.name.lower() not in ("day", "tag", "date", "datum") or column_kind(column):
        return False
    days = {cell for cell in column.cells() if cell and cell != column.heading}
    is_elapsed = column.name.lower() in ("day", "tag") and is_numeric(column)
    return len(days) > 1 and (not is_elapsed or all(day.isdecimal() for day in days))


def _kind_of_part(column: Column) -> str | None:
    """Like `column_kind`, but a workbook's dates are stamps at midnight."""
    kind = column_kind(column)
    at_midnight = kind == "stamp" and all(cell.endswith("T00:00:00") for cell in column.sample())
    return "date" if at_midnight else kind


def _is_duration(column: Column) -> bool:
    """Return whether clock-like cells are elapsed time: by name, or by counting days or past 24."""
    hours = (cell.partition(":")[0] for cell in column.cells())
    named = time_rank(column.name, None) == 2 and "time" not in column.name.lower().split()
    named |= "elapsed" in column.name.lower() or "ss" in (column.unit or "")[:5]
    return named or any(" d" in hour or (hour.isdecimal() and int(hour) > 24) for hour in hours)


def timed_rows(time: Column, columns: Sequence[Column]) -> NDArray[np.intp] | None:
    """Return the rows that have a time, or None if all do. Remarks and totals are left out."""
    cells = time.cells()
    untimed = [
        row
        for row, cell in enumerate(cells)
        if not cell[:1].isdigit() and not is_value(cell) and cell[:1] != "="
    ]
    summaries = _summary_rows(columns[0])
    untimed = sorted({*untimed, *summaries})
    if not untimed:
        return None
    timed = np.setdiff1d(np.arange(len(cells)), untimed)
    if not timed.size:
        raise time.error(0, f"{shown(cells[0])} is not a time, and neither is any cell below.")
    holds_data = np.zeros(len(untimed), dtype=bool)
    skipped = {c: c.take(np.array(untimed)).cells() for c in columns if is_numeric(c)}
    for column, own in skipped.items():
        if column.name != time.name:
            holds_data |= [is_value(cell) for cell in own]
    for index, row in enumerate(untimed):
        if timed[0] < row < timed[-1] and not holds_data[index]:
            texts = {column: own[index] for column, own in skipped.items()}
            _check_later_headings(time, row, cells[row], texts)
    lost = []
    for row, has_data in zip(untimed, holds_data, strict=True):
        if has_data and not cells[row].startswith("#") and cells[row] != time.heading:
            if not is_missing(cells[row]) and row < timed[-1] and row not in summaries:
                raise time.error(row, f"{shown(cells[row])} is not a time.")
            lost.append(row)
        elif has_data and is_missing(cells[row]):
            lost.append(row)
    if lost:
        more = f" and {len(lost) - 1} more" if len(lost) > 1 else ""
        problem = f"this row{more} had values but no time, and will be left out."
        warnings.warn(str(time.error(lost[0], problem)), PhsimWarning, stacklevel=4)
    return timed


def _check_later_headings(time: Column, row: int, cell: str, texts: dict[Column, str]) -> None:
    """Refuse headings in mid-table that name other columns, units or places than the first."""
    stated = {column: split_heading(clean(text)) for column, text in texts.items() if text}
    headings = (split_heading(clean(cell)), *stated.values())
    if not any(time_rank(*heading) > 1 or is_date_name(heading[0]) for heading in headings):
        return
    for column, (name, unit) in stated.items():
        own_name, own_unit = split_heading(column.heading)
        is_same = name == own_name and unit in (None, own_unit, column.unit)
        if not is_same and len({cell, *texts.values()} - {""}) > 1:  # one cell is a remark
            raise column.error(
                row,
                f"another table begins here, with {shown(texts[column])} in this column. Save "
                "each table in a file or sheet of its own.",
            )


def _summary_rows(first: Column) -> set[int]:
    """Return the last rows whose first cell says that they are totals or means."""
    last = first.packed.rsplit(JOINER, 5)[1:]
    rows = range(len(first.lines) - len(last), len(first.lines))
    found = {row for row, cell in zip(rows, last, strict=True) if _SUMMARY.fullmatch(cell)}
    # In a long table, "total" may be the name of a quantity; then it is not only at the end.
    at_end = found == set(rows[len(rows) - len(found) :])
    return found if at_end and not any(map(_SUMMARY.fullmatch, first.sample()[:2])) else set()


@dataclass(frozen=True)
class Clock:
    """Reads the time of a run. ``whole`` is the time column with the rows of every run."""

    whole: Column
    numbers: NumberReader
    day_first: bool | None
    start: Any

    def elapsed(self, column: Column) -> Elapsed:
        """Return the times of these rows: numbers as they are, anything else in hours."""
        kind = column_kind(column)
        if kind == "clock":
            return self._from_clocks(column)
        if kind is not None:
            return self._from_stamps(read_stamps(column, self.day_first, self.whole), column)
        t = self.numbers.read(column)
        if not np.isfinite(t).all():
            row = int(np.argmin(np.isfinite(t)))
            raise column.error(row, f"{shown(column.cells()[row])} is not a time.")
        for low, high, seconds, origin in _SERIALS if is_date_name(column.name) else ():
            if low < t.min() and t.max() < high and not (column.unit and seconds == DAY):
                return self._from_stamps(Stamps(np.round(t * seconds, 3), origin), column)
        if self.start is not None and not is_number(self.start):
            raise column.source.error(
                f"start= is {self.start!r}, but the times are plain numbers. Give a number, or "
                "choose a column of dates with time=.",
                column=column.name,
            )
        unit = column.unit
        return Elapsed(
            t - float(self.start or 0.0), unit.lower() if unit in ("H", "S", "D") else unit
        )

    def _from_stamps(self, stamps: Stamps, column: Column) -> Elapsed:
        seconds, origin = stamps
        assert origin is not None
        zero = float(seconds.min())
        start = self._moment(column)
        if isinstance(start, float):  # a clock time, on the first day
            first = origin + dt.timedelta(seconds=zero)
            midnight = first.replace(hour=0, minute=0, second=0, microsecond=0)
            start = midnight + dt.timedelta(seconds=start)
        if start is not None:
            if start.tzinfo is not None and origin.tzinfo is None:
                problem = "start= has a time zone, but the table's times do not."
                raise column.source.error(problem, column=column.name)
            zero = (start.replace(tzinfo=start.tzinfo or origin.tzinfo) - origin).total_seconds()
        return Elapsed((seconds - zero) / HOUR, "h", origin + dt.timedelta(seconds=zero))

    def _from_clocks(self, column: Column) -> Elapsed:
        seconds = read_clocks(column)
        start = self._moment(column)
        if isinstance(start, dt.datetime):
            start = HOUR * start.hour + 60.0 * start.minute + start.second
        steps = np.diff(seconds)
        if _is_duration(column) or (seconds[0] == 0 and (steps > -DAY / 2).all()):
            return Elapsed((seconds - (start or 0.0)) / HOUR, "h")
        if start is None and 0 < seconds[0] < _EARLIEST_CLOCK:
            raise column.error(
                0,
                f"{shown(column.cells()[0])} could be a time of day or the time elapsed. Say when "
                "time is zero with start=; start='0:00' reads these as elapsed.",
            )
        unclear = np.flatnonzero((steps < 0) & ((steps > -DAY / 2) | (seconds[1:] == seconds[0])))
        if unclear.size:
            row = int(unclear[0]) + 1
            raise column.error(
                row,
                f"{shown(column.cells()[row])} is earlier than the time before it, so it could "
                "be the next day or out of order. Add a column of dates, or choose one run.",
            )
        seconds += DAY * np.append(0, np.cumsum(steps < 0))
        if start is not None and start - seconds[0] > DAY / 2:  # it began the evening before
            start -= DAY
        return Elapsed((seconds - (seconds[0] if start is None else start)) / HOUR, "h")

    def _moment(self, column: Column) -> dt.datetime | float | None:
        """Return ``start`` as a date, or as the seconds of a clock time."""
        if self.start is None:
            return None
        text = self.start.isoformat() if hasattr(self.start, "isoformat") else str(self.start)
        moment = read_moment(text, self.day_first, self.whole)
        if moment is None:
            raise column.source.error(
                f"start= must be a date or clock time such as '2024-03-14 08:30', not {text!r}.",
                column=column.name,
            )
        return moment
