"""Time and memory to read logs of up to a million rows, beside pandas if it is installed."""

import datetime as dt
import importlib.util
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

import phsim as ph

SIZES = (10_000, 100_000, 1_000_000)
NAMES = ("T", "pH", "DO", "fed")


def write_log(path, rows, dated):
    """Write hours with decimal points, or day-first stamps with decimal commas."""
    values = np.random.default_rng(0).uniform(0, 100, (rows, len(NAMES)))
    start = dt.datetime(2024, 3, 14)
    with path.open("w") as stream:
        stream.write(";".join(("time", *NAMES)) + "\n")
        for row, numbers in enumerate(values):
            cells = ";".join(f"{number:.4f}" for number in numbers)
            if dated:
                stamp = start + dt.timedelta(seconds=row)
                stream.write(f"{stamp:%d.%m.%Y %H:%M:%S};{cells.replace('.', ',')}\n")
            else:
                stream.write(f"{row / 3600:.6f};{cells}\n")


def with_phsim(path, dated):
    table = ph.read_table(path)
    return [table[name] for name in NAMES]


def with_pandas(path, dated):
    import pandas

    frame = pandas.read_csv(path, sep=";", decimal="," if dated else ".")
    if dated:
        frame["time"] = pandas.to_datetime(frame["time"], format="%d.%m.%Y %H:%M:%S")
    return frame


def seconds(read, *arguments):
    began = time.process_time()
    read(*arguments)
    return time.process_time() - began


def peak_bytes(read, *arguments):
    tracemalloc.start()
    read(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main():
    has_pandas = importlib.util.find_spec("pandas") is not None
    print("times       rows  file MB  CPU s  µs/row  peak MB  bytes/row  CPU / pandas")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        for dated in (False, True):
            write_log(path, 100, dated)
            for read in (with_phsim, with_pandas)[: 1 + has_pandas]:
                read(path, dated)  # imports stay out of the timings
            for rows in SIZES:
                write_log(path, rows, dated)
                cpu, peak = seconds(with_phsim, path, dated), peak_bytes(with_phsim, path, dated)
                ratio = f"{cpu / seconds(with_pandas, path, dated):.1f}" if has_pandas else "-"
                print(
                    f"{'stamps' if dated else 'hours':6} {rows:9,} {path.stat().st_size / 1e6:8.1f}"
                    f" {cpu:6.2f} {1e6 * cpu / rows:7.1f} {peak / 1e6:8.1f} {peak / rows:10.0f}"
                    f" {ratio:>13}"
                )


if __name__ == "__main__":
    main()
