"""Record the interface of the importable release in `interface_VERSION.json`."""

import json
import warnings
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import cvxrecover as cr

from . import command_interface, hidden_options, outputs, python_interface

PARTS = {
    "names": python_interface.names,
    "exceptions": python_interface.exceptions,
    "hidden options": hidden_options.hidden_options,
    "members": python_interface.members,
    "dolfinx": python_interface.dolfinx,
    "commands": command_interface.commands,
    "summaries": outputs.summaries,
    "fit --json": outputs.fit_json,
    "predict --json": outputs.predict_json,
    "info --json": outputs.info_json,
    "place --json": outputs.place_json,
    "snapshots --json": outputs.snapshots_json,
    "demo --json": outputs.demo_json,
    "paper --json": outputs.paper_json,
}


def describe(part):
    """One part of the interface as it is now, worked out in an empty folder."""
    with TemporaryDirectory() as folder, chdir(folder), warnings.catch_warnings():
        warnings.simplefilter("ignore", cr.RecoveryWarning)
        return PARTS[part]()


def record():
    path = Path(__file__).with_name(f"interface_{cr.__version__}.json")
    if path.exists():
        raise SystemExit(f"{path} exists, and the record of a release is never rewritten")
    interface = {part: describe(part) for part in PARTS}
    path.write_text(json.dumps(interface, indent=1) + "\n")
    print(f"Recorded {Path(cr.__file__).parent} in {path}")


if __name__ == "__main__":
    record()
