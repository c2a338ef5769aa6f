"""Time and memory of reading and predicting 100,000 and 1,000,000 rows of readings.

Each figure is the median of three fresh processes: the CPU time for the work alone, and how far
the peak resident memory rose above what was held after the imports.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import cvxrecover as cr

SENSORS, VALUES = 8, 40
ROWS = (100_000, 1_000_000)
REPEATS = 3
MEASURE = """
import contextlib, json, sys, time
import cvxrecover as cr, cvxrecover.io.export, cvxrecover.io.readings
from cvxrecover.cli import main

def peak():
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) / 1024 for line in status if line.startswith("VmHWM"))

task, model, log, output = sys.argv[1:]
cr.load(model)
held, start = peak(), time.process_time()
if task == "read_readings":
    cr.read_readings(log)
else:
    try:
        main(["predict", model, log, "-o", output, "--force"])
    except SystemExit as stop:
        assert not stop.code
print(json.dumps([time.process_time() - start, peak() - held]))
"""


def write_log(path: Path, readings: np.ndarray, european: bool) -> None:
    """A logger's file; the European one has semicolons, decimal commas and a gap in 1% of rows."""
    stamps = (np.datetime64("2024-01-01T00:00:00") + np.arange(len(readings))).astype(str)
    with open(path, "w", encoding="utf-8") as file:
        header = ",".join(["time", *(f"s{i + 1}" for i in range(SENSORS))])
        file.write(f"Test rig\n{header.replace(',', ';') if european else header}\n")
        for number, (stamp, row) in enumerate(zip(stamps, readings, strict=True)):
            cells = [f"{value:.5f}" for value in row.tolist()]
            if european:
                cells = [cell.replace(".", ",") for cell in cells]
                cells[0] = cells[0] if number % 100 else ""
            file.write((";" if european else ",").join([stamp, *cells]) + "\n")


def measure(task: str, model: Path, log: Path) -> list[float]:
    command = [sys.executable, "-c", MEASURE, task, model, log, log.with_name("fields.npy")]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def main() -> None:
    rng = np.random.default_rng(0)
    modes = rng.normal(size=(5, VALUES))
    snapshots = rng.normal(size=(300, 5)) @ modes
    recovery = cr.fit(snapshots, np.arange(SENSORS), method="mean-square", noise=1e-3)
    print("| Task | File | 100,000 rows | 1,000,000 rows | Time ratio | Memory ratio |")
    print("|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        model = Path(name, "model.npz")
        recovery.save(model)
        for european in (False, True):
            logs = [Path(name, f"{rows}.csv") for rows in ROWS]
            for log, rows in zip(logs, ROWS, strict=True):
                write_log(log, rng.normal(size=(rows, 5)) @ modes[:, :SENSORS], european)
            for task in ("read_readings", "predict"):
                runs = [[measure(task, model, log) for log in logs] for _ in range(REPEATS)]
                small, large = np.median(runs, axis=0)
                sizes = " | ".join(
                    f"{time:.2f} s, {memory:.0f} MB" for time, memory in (small, large)
                )
                ratios = " | ".join(f"{b / a:.1f}" for a, b in zip(small, large, strict=True))
                kind = "decimal commas, gaps" if european else "plain CSV"
                print(f"| `{task}` | {kind} | {sizes} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
