"""`cvxrecover demo`: the whole job on a small problem, and files to try the other commands on."""

import os
import shlex
import shutil
import sys
import sysconfig
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cvxrecover.cli.console import JsonFlag, progress, say, say_json, say_table

if TYPE_CHECKING:
    from cvxrecover.estimators.recovery import Recovery
    from cvxrecover_fem.paper.demonstration import Demonstration
    from cvxrecover_fem.paper.folder import Folder

BackendOption = Annotated[str, typer.Option(help="auto, dolfinx or scikit-fem.")]

_NORM = "H1_0 norm"
_OPENING = (
    "A diffusion problem with {parameters} unknown conductivities, solved by {backend} on "
    "{values} nodes.\n"
    "{training} snapshots train each map to rebuild the field from {sensors} sensors; "
    "{held_out} more are held out.\n"
    "Largest errors, in the {norm}, in which a typical field measures {typical_norm:.3g}:\n"
)
_WHY_SEARCH = (
    "Random snapshots miss the corners of the conductivities' range. The searched map is the\n"
    "worst-case map of that whole range."
)


def demo(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FOLDER", help="Where to write.")
    ] = Path("cvxrecover-demo"),
    backend: BackendOption = "auto",
    as_json: JsonFlag = False,
) -> None:
    """Solve a small problem, compare the maps on it, and write files to try."""
    from cvxrecover_fem.backends import checkerboard
    from cvxrecover_fem.paper.demonstration import BLOCKS, CELLS, demonstrate
    from cvxrecover_fem.paper.folder import Folder

    folder = Folder(output, settings="demo")
    with progress("Demo") as show:
        result = demonstrate(checkerboard(BLOCKS, CELLS, backend), folder, show)
    commands = _next_commands(folder, result.files)
    if as_json:
        files = {name: str(path) for name, path in result.files.items()}
        say_json({**result.numbers, "files": files, "next": commands})
        return

    _say_errors(result)
    for usual_name, path in result.files.items():
        if path.name != usual_name:
            say(f"{output / usual_name} is yours, so it is kept; the demo's is {path.name}.")
    say(f"Look at {result.files['demo.png']}. Beside it are the files for these next steps:\n")
    for command in commands:
        say(f"  {command}")


def _say_errors(result: "Demonstration") -> None:
    numbers = result.numbers
    say(_OPENING.format(norm=_NORM, **numbers))
    header = ("map", "training", "held out", f"{numbers['corners']} corners")
    say_table(header, [tuple(row.values()) for row in numbers["maps"]])

    gap = numbers["certificate"]["gap"]
    say(f"\nWorst-case certificate (gap {gap:.1e}):")
    _say_certificate(result.worst_case)
    say(f"{_WHY_SEARCH} Its certificate:")
    _say_certificate(result.searched)
    say()


def _say_certificate(recovery: "Recovery") -> None:
    """In the words of every summary, with a line for each clause."""
    from cvxrecover.estimators.wording import certificate_sentence

    assert recovery.certificate is not None
    sentence = certificate_sentence(recovery.certificate, _NORM, recovery.details)
    in_lines = sentence.replace("; ", ";\n  ")
    say(f"  {in_lines}.")


def _next_commands(folder: "Folder", files: dict[str, Path]) -> list[str]:
    """Their outputs get names that are not taken, so they work after any earlier tries."""
    inputs = {name: _argument(path) for name, path in files.items()}
    model = inputs["model.npz"]
    new_model = _argument(folder.path / folder.free_name("noisy.npz"))
    report = _argument(folder.path / folder.free_name("report.html"))
    fields = _argument(folder.path / folder.free_name("fields.npy"))
    program = _program()
    return [
        f"{program} info {model}",
        f"{program} predict {model} {inputs['readings.csv']} -o {fields}",
        f"{program} evaluate {model} {inputs['held_out.npy']}",
        (
            f"{program} fit {inputs['snapshots.npy']} --sensors {inputs['sensors.csv']} "
            f"--mesh {inputs['mesh.npz']} --product {inputs['product.npz']} "
            f"--noise 0.1% -o {new_model} --report {report}"
        ),
    ]


def _argument(path: Path) -> str:
    """`path` as one word for a shell, which the program cannot take for an option."""
    text = str(path)
    if text.startswith("-"):
        text = f"./{text}"
    return shlex.quote(text)


def _program() -> str:
    """What to type for this installation, whose environment need not be activated."""
    launcher = os.environ.get("CVXRECOVER_LAUNCHER")
    if launcher:
        return shlex.quote(launcher)
    own_script = shutil.which("cvxrecover", path=sysconfig.get_path("scripts"))
    if own_script is None:
        return f"{shlex.quote(sys.executable)} -m cvxrecover"
    on_path = shutil.which("cvxrecover")
    if on_path is not None and os.path.samefile(on_path, own_script):
        return "cvxrecover"
    if Path(own_script).is_relative_to(Path.cwd()):
        return shlex.quote(os.path.join(".", os.path.relpath(own_script)))
    return shlex.quote(own_script)
