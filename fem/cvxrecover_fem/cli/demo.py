"""`cvxrecover demo`: the whole job on a small problem, and files to try the other commands on."""

import os
import shlex
import shutil
import sys
import sysconfig
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cvxrecover.cli.console import JsonFlag, progress, say, say_json, say_table

if TYPE_CHECKING:
    from cvxrecover_fem.paper.folder import Folder

BackendOption = Annotated[str, typer.Option(help="auto, dolfinx or scikit-fem.")]

_OPENING = """\
A diffusion problem with {parameters} unknown conductivities, solved by {backend} on {values} nodes.
{training} snapshots train each map to rebuild the field from {sensors} sensors; {held_out} more are held out.
Largest errors, in the H1_0 norm, in which a typical field measures {typical_norm:.3g}:
"""  # noqa: E501
_CLOSING = """
Worst-case certificate: no training error exceeds {certificate[upper]:.6g}, and no affine map gets below
{certificate[lower]:.6g} (gap {certificate[gap]:.1e}). That is proved on the training set only.
Random snapshots miss the corners of the conductivities' range. The searched map is the worst-case
map of that whole range: its search found no error above {search[upper]:.4g}, which is not a proof,
and no affine map gets below {search[lower]:.4g} there.
"""  # noqa: E501


def demo(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FOLDER", help="Where to write.")
    ] = Path("cvxrecover-demo"),
    backend: BackendOption = "auto",
    as_json: JsonFlag = False,
) -> None:
    """Solve a small problem, compare the maps on it, and write files to try."""
    from cvxrecover_fem.board import checkerboard
    from cvxrecover_fem.paper.demonstration import BLOCKS, CELLS, demonstrate
    from cvxrecover_fem.paper.folder import Folder

    folder = Folder(output, "demo")
    with progress("Demo") as tell:
        report = demonstrate(checkerboard(BLOCKS, CELLS, backend), folder, tell)
    files = report["files"]
    report["next"] = _next_commands(folder, files)
    if as_json:
        return say_json(report)
    say(_OPENING.format(**report))
    header = ("map", "training", "held out", f"{report['corners']} corners")
    say_table(header, [tuple(row.values()) for row in report["maps"]])
    say(_CLOSING.format(**report))
    for wanted, path in files.items():
        if path.name != wanted:
            say(f"{output / wanted} is yours, so it is kept; the demo's is {path.name}.")
    say(f"Look at {files['demo.png']}. Beside it are the files for these next steps:\n")
    say("\n".join(f"  {command}" for command in report["next"]))


def _next_commands(folder: "Folder", files: dict[str, Path]) -> list[str]:
    """Their outputs get names that are not taken, so they work after any earlier tries."""
    model, page, fields = (
        folder.path / folder.free_name(name) for name in ("noisy.npz", "report.html", "fields.npy")
    )
    commands: list[list[Any]] = [
        ["info", files["model.npz"]],
        ["predict", files["model.npz"], files["readings.csv"], "-o", fields],
        ["evaluate", files["model.npz"], files["held_out.npy"]],
        [
            *("fit", files["snapshots.npy"], "--sensors", files["sensors.csv"]),
            *("--mesh", files["mesh.npz"], "--product", files["product.npz"]),
            *("--noise", "0.1%", "-o", model, "--report", page),
        ],
    ]
    return [f"{_program()} {shlex.join(map(_word, command))}" for command in commands]


def _word(part: str | Path) -> str:
    """A path must not pass for an option."""
    return f"./{part}" if isinstance(part, Path) and str(part).startswith("-") else str(part)


def _program() -> str:
    """What to type for this installation, whose environment need not be activated."""
    if launcher := os.environ.get("CVXRECOVER_LAUNCHER"):
        return shlex.quote(launcher)
    ours = shutil.which("cvxrecover", path=sysconfig.get_path("scripts"))
    if ours is None:
        return f"{shlex.quote(sys.executable)} -m cvxrecover"
    found = shutil.which("cvxrecover")
    if found is not None and os.path.samefile(found, ours):
        return "cvxrecover"
    near = Path(ours).is_relative_to(Path.cwd())
    return shlex.quote(os.path.join(".", os.path.relpath(ours)) if near else ours)
