"""Run the benchmarks named, or all of them, each in a process of its own, and print Markdown."""

import subprocess
import sys
from pathlib import Path

NAMES = ("peers", "solvers", "methods", "bounds", "placement", "snapshots", "readings")


def main():
    for name in sys.argv[1:] or NAMES:
        if name not in NAMES:
            sys.exit(f"unknown benchmark {name!r}; choose from {', '.join(NAMES)}")
        print(f"\n## {name}", flush=True)
        subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")], check=True)


if __name__ == "__main__":
    main()
