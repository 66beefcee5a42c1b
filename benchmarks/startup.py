"""Start-up time, over that of importing casadi and numpy: the least wall time of 15 rounds."""

import subprocess
import sys
import time

COMMANDS = {
    "import casadi, numpy": ["-c", "import casadi, numpy"],
    "import phsim": ["-c", "import phsim"],
    "phsim --help": ["-m", "phsim", "--help"],
}


def wall_time(words):
    began = time.perf_counter()
    subprocess.run([sys.executable, *words], check=True, capture_output=True)
    return time.perf_counter() - began


def main():
    rounds = [[wall_time(words) for words in COMMANDS.values()] for _ in range(15)]
    least = [min(times) for times in zip(*rounds, strict=True)]
    for name, seconds in zip(COMMANDS, least, strict=True):
        print(f"{name:22} {seconds:6.3f} s {seconds / least[0]:6.2f}")


if __name__ == "__main__":
    main()
