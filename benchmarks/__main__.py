"""Runs every benchmark, or those named, each in a process of its own, and reports its memory."""

import os
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.measuring import megabytes


def main():
    scripts = sorted(Path(__file__).parent.glob("[a-z]*.py"))
    names = [path.stem for path in scripts if "\ndef main(" in path.read_text(encoding="utf-8")]
    chosen = sys.argv[1:] or names
    if unknown := set(chosen) - set(names):
        sys.exit(f"There is no benchmark {', '.join(unknown)}. Choose from: {', '.join(names)}")
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    failed = []
    for name in chosen:
        print(f"\n== {name} ==", flush=True)
        began = time.perf_counter()
        process = subprocess.Popen([sys.executable, "-m", f"benchmarks.{name}"], env=environment)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = status
        print(f"({time.perf_counter() - began:.0f} s, peak memory {megabytes(usage):.0f} MB)")
        failed += [name] if status else []
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
